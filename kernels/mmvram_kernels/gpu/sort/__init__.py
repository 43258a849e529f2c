"""COMPRESS and its adjoint."""
