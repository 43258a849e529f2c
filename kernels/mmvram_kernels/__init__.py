"""The kernels. `cpu` and `gpu` have the same planners, in the same folders: see `interface`.

It imports nothing of `mmvram_torch`, and neither back end imports the other.
"""
