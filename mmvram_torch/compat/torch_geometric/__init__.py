"""Speeds up a PyTorch Geometric model with one line: `accelerate(model)`. It needs `torch_geometric`.

Nothing else imports it, so PyG stays optional. It may import whatever `compat` does.
"""

from mmvram_torch.compat.torch_geometric.aggregation import (
    MaxAggregation,
    MeanAggregation,
    MinAggregation,
    SumAggregation,
    global_add_pool,
    global_max_pool,
    global_mean_pool,
)
from mmvram_torch.compat.torch_geometric.layers import accelerate
from mmvram_torch.compat.torch_geometric.reports import report

__all__ = [
    "MaxAggregation",
    "MeanAggregation",
    "MinAggregation",
    "SumAggregation",
    "accelerate",
    "global_add_pool",
    "global_max_pool",
    "global_mean_pool",
    "report",
]
