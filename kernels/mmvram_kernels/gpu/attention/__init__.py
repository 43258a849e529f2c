"""Fused sparse attention: over a pattern's blocks, forward and backward, and by key ranges for a few queries.

It may import any folder but `paper` and `debug`.
"""
