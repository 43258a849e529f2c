"""Ops that follow an unsorted index: the scattered sum, and gather.

It may import `sort`, `reduce`, `scan`, `segments`, `tile`, `runtime` and `simd`, but not `sparse`.
"""
