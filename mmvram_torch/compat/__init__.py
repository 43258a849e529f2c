"""Drop-ins for torch_scatter, `torch.segment_reduce` and `torch.cumsum`."""

from mmvram_torch.compat import ops, torch_scatter  # noqa: F401  (registers the ops)
from mmvram_torch.compat.torch_cumsum import cumsum
from mmvram_torch.compat.torch_segment_reduce import segment_reduce

__all__ = ["cumsum", "segment_reduce", "torch_scatter"]
