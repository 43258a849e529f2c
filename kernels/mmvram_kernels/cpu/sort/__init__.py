"""Ops that reorder or select elements: sort, group, top-k, top-p, sampling, and COMPRESS with its adjoint.

It may import `reduce`, `scan`, `segments`, `tile`, `runtime` and `simd`.
"""
