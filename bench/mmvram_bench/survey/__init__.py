"""`mmvram bench --survey`: calls drawn at random over every op, each verified and raced against torch.

The calls whose time on a GPU is estimated are here too, since they share the survey's oracles and peers.
It may import every other folder of the benchmarks but `paper`.
"""
