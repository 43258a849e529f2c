"""Drop-ins for torch_scatter, `torch.segment_reduce`, `torch.cumsum` and the attention of transformers."""

from mmvram_torch.compat import ops, torch_scatter, transformers  # noqa: F401  (registers the ops)
from mmvram_torch.compat.torch_cumsum import cumsum
from mmvram_torch.compat.torch_segment_reduce import segment_reduce

__all__ = ["cumsum", "segment_reduce", "torch_scatter", "transformers"]
