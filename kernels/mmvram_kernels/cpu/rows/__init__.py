"""The row engine: the total, the expansion and the dot of rows that may be gathered and weighted.

A worker knows no dtype. It lists where a tile's rows lie, and hands that to a helper that is compiled for
one `Variant`, which holds them in the machine's widest registers.

It may import `segments`, `tile`, `runtime` and `simd`.
"""
