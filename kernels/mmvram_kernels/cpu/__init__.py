"""The CPU back end: Numba kernels with explicit SIMD, run on torch's thread pool.

A step makes one native call, to its *entry*, which cuts the work into a job and launches *workers* on it.
Workers are compiled for an accumulator type only. Every other dtype, stride and direction passes through a
small buffer by way of a *converter* (tile/streams.py), which keeps them few and quick to compile.
"""
