"""Ops that reorder or select: radix sort, grouping by an index, top-k, top-p, and COMPRESS and its adjoint.

It may import `reduce`, `scan`, `segments`, `tile` and `runtime`.
"""
