"""Kernels and their launchers. `cpu.launchers` and `gpu.launchers` each implement `interface.Launchers`."""
