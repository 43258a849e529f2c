"""`mmvram bench --survey`: calls drawn at random over every op, each verified and raced against torch.

It may import every other folder of the benchmarks but `paper`.
"""
