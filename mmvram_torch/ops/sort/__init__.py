"""`compress` and its adjoint."""
