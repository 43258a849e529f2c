"""Loads, stores and scans one tile, on the matrix unit or the vector unit."""
