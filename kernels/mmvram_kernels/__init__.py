"""The kernels. `cpu` and `gpu` have the same planners, in the same folders: see `interface`."""
