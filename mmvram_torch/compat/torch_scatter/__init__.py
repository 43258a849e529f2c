"""torch_scatter 2.1's functions, with its signatures and semantics. docs/api.md lists the differences.

It may import whatever `compat` does.
"""

import sys

from mmvram_torch.compat.torch_scatter import composite, coo, csr, unsorted, utils
from mmvram_torch.compat.torch_scatter.composite import (
    scatter_log_softmax,
    scatter_logsumexp,
    scatter_softmax,
    scatter_std,
)
from mmvram_torch.compat.torch_scatter.coo import (
    gather_coo,
    segment_add_coo,
    segment_coo,
    segment_max_coo,
    segment_mean_coo,
    segment_min_coo,
    segment_sum_coo,
)
from mmvram_torch.compat.torch_scatter.csr import (
    gather_csr,
    segment_add_csr,
    segment_csr,
    segment_max_csr,
    segment_mean_csr,
    segment_min_csr,
    segment_sum_csr,
)
from mmvram_torch.compat.torch_scatter.unsorted import (
    scatter,
    scatter_add,
    scatter_max,
    scatter_mean,
    scatter_min,
    scatter_mul,
    scatter_sum,
)
from mmvram_torch.compat.torch_scatter.utils import broadcast

# torch_scatter's own module paths. Three are also names of its functions, which an import must not replace.
for _path, _module in {
    "scatter": unsorted,
    "segment_coo": coo,
    "segment_csr": csr,
    **dict.fromkeys(("composite.logsumexp", "composite.softmax", "composite.std"), composite),
}.items():
    sys.modules[f"{__name__}.{_path}"] = _module

__version__ = "2.1.2"
"""The release whose interface this is."""

__all__ = [
    "broadcast",
    "composite",
    "gather_coo",
    "gather_csr",
    "scatter",
    "scatter_add",
    "scatter_log_softmax",
    "scatter_logsumexp",
    "scatter_max",
    "scatter_mean",
    "scatter_min",
    "scatter_mul",
    "scatter_softmax",
    "scatter_std",
    "scatter_sum",
    "segment_add_coo",
    "segment_add_csr",
    "segment_coo",
    "segment_csr",
    "segment_max_coo",
    "segment_max_csr",
    "segment_mean_coo",
    "segment_mean_csr",
    "segment_min_coo",
    "segment_min_csr",
    "segment_sum_coo",
    "segment_sum_csr",
    "utils",
]
