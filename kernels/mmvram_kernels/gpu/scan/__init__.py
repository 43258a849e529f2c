"""Scans, plain, segmented and exact; linear recurrences; and DIFF, the inverse of a scan.

Start with `scan`. It may import `segments`, `tile` and `runtime`.
"""
