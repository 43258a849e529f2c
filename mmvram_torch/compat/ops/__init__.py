"""The drop-ins' private ops: steps that read index values, or that have derivatives of their own.

They may import `mmvram_torch.ops` and `dispatch`.
"""

from mmvram_torch.compat.ops import extremes, indices  # noqa: F401
