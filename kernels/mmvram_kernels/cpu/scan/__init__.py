"""Scans and segmented scans, their exact forms, linear recurrences, and DIFF.

It may import `segments`, `tile`, `runtime` and `simd`.
"""
