"""What one thread does with one tile: it reads and writes it, and scans or totals it, plainly or exactly.

It may import `runtime` and `simd`.
"""
