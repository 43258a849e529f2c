"""Ops that follow an unsorted index: totals, and gather.

It may import `sort`, `reduce`, `scan`, `rows`, `segments`, `tile`, `runtime` and `simd`, but not `sparse`.
"""
