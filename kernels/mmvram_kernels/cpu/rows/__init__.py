"""The row engine: the total, the expansion and the dot of rows that may be gathered and weighted.

A worker knows no dtype. It lists the addresses of a tile's rows, and hands them to a helper that is compiled
for one `Variant`, which holds them in the machine's widest registers.

It may import `segments`, `tile`, `runtime` and `simd`.
"""
