"""Scans and segmented scans, their exact forms, linear recurrences, the causal convolution, and DIFF.

It may import `segments`, `tile`, `runtime` and `simd`.
"""
