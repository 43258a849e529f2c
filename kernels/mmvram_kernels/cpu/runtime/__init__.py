"""Compiles, caches and loads kernels, and runs them on torch's threads."""
