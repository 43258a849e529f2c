"""The CPU back end: Numba kernels with explicit SIMD, run on torch's thread pool.

Kernels are compiled for an accumulator type only. Every other dtype, stride and direction passes through a
small buffer by way of a *mover* (streams.py), which keeps the kernels few and quick to compile.
"""
