"""Each op's `Rule`. Importing registers them."""

from mmvram_torch.ops.derivatives import moves, paper, reductions, scans, sparse  # noqa: F401
