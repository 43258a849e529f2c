"""Ops that follow an unsorted index: the scatter sum, and gather.

It may import `sort`, `reduce`, `scan`, `segments`, `tile` and `runtime`.
"""
