"""Scans, plain, segmented and exact; linear recurrences; the causal convolution; and DIFF, a scan's inverse.

Start with `scan`. It may import `segments`, `tile` and `runtime`.
"""
