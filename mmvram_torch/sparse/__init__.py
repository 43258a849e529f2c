"""`SparseMatrix`, and the products that take it or a sparse tensor."""
