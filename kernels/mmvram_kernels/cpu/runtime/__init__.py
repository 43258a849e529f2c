"""Compiles, caches and loads kernels, and launches them on torch's threads.

It may import `simd`.
"""
