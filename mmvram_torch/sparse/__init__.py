"""`SparseMatrix`, and the products that take it or a sparse tensor.

It may import `ops` and `dispatch`.
"""
