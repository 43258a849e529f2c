"""Ops that reorder or select: sorting, grouping by an index, top-k, top-p, sampling, and COMPRESS.

`network` sorts a tile in registers, for `short` rows and for `merge`. `radix` sorts by digits. `cut` is the
one way to select, among the candidates that `tree` or `nucleus` finds.

It may import `reduce`, `scan`, `segments`, `tile` and `runtime`.
"""
