"""Kernels and their launchers. `cpu` and `gpu` each implement `interface.Launchers`."""
