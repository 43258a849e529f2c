"""The instructions that kernels are written in, as LLVM IR, and the Numba front end that lowers kernels.

It has vectors, raw pointers, dtype conversions, operators, gathers, sort keys, exp and small dense products.
It imports no other folder.
"""
