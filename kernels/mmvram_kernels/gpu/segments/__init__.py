"""Finds where segments start and end, from flags, offsets or ids, and checks the offsets and ids.

Start with `segments`, which serves every description. `prologue` applies a formula that needs each element's
segment. It may import `tile` and `runtime`.
"""
