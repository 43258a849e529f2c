"""The drop-ins' private ops: steps that read index values, or that have derivatives of their own."""

from mmvram_torch.compat.ops import extremes, indices, reorder  # noqa: F401
