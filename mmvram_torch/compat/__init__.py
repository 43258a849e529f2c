"""Drop-ins for torch_scatter, `torch.segment_reduce`, `torch.cumsum`, transformers and PyG.

They may import the public functions and all below them, but not `distributed` or `cli`.
"""

import importlib
from typing import Any

from mmvram_torch.compat import ops, torch_scatter, transformers  # noqa: F401  (registers the ops)
from mmvram_torch.compat.torch_cumsum import cumsum
from mmvram_torch.compat.torch_segment_reduce import segment_reduce

__all__ = ["cumsum", "segment_reduce", "torch_scatter", "transformers"]


def __getattr__(name: str) -> Any:
    """PyG is optional, and takes seconds to import."""
    if name != "torch_geometric":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")
