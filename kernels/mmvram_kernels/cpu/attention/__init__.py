"""Fused sparse attention: by pairs of blocks, forward and backward, or query by query when they are few.

It may import every other folder but `paper`.
"""
