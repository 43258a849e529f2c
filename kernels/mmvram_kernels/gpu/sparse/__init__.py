"""SpMV, SpMM and SDDMM, and the analysis that cuts a matrix into tiles.

It may import `sort`, `reduce`, `scan`, `segments`, `tile` and `runtime`.
"""
