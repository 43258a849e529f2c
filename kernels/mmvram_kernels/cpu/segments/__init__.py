"""Finds where segments start and end, partitions their work among tasks, and computes prologues on them.

It may import `tile`, `runtime` and `simd`.
"""
