"""Work on one tile, like CUB's block-level primitives: loads, stores, products and scans on either unit.

Start with `tiles`, which addresses a tile, and `tile_scan`, which scans one by `mmu` and `vcu`. The other
files hold the number formats that those need, and the paper's blocks. It may import only `runtime`.
"""
