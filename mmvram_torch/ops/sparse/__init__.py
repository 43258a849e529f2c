"""SpMV, SpMM, SDDMM and a graph's aggregation, on a matrix that is given as its arrays.

Of the other folders of `ops`, it may import `scan` and `common`.
"""
