"""Segmented reductions, their epilogues, exact sums, expansion, and the conversion of segments to offsets.

It may import `scan`, `rows`, `segments`, `tile`, `runtime` and `simd`.
"""
