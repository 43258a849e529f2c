"""Segmented reductions, expansion, and the conversion of flags, lengths or ids to offsets.

Start with `reduce`, whose kernel also serves SpMV. It may import `scan`, `segments`, `tile` and `runtime`.
"""
