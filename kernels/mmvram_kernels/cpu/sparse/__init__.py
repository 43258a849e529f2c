"""SpMV, SpMM and SDDMM, and the analysis of a matrix's structure that speeds them up.

It may import `sort`, `reduce`, `scan`, `rows`, `segments`, `tile`, `runtime` and `simd`, but not `scatter`.
"""
