"""Tells what each layer of a model runs on."""

from typing import Any

import torch
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric.aggregation import Reducer
from mmvram_torch.compat.torch_geometric.attention import has_plain_attention
from mmvram_torch.compat.torch_geometric.layers import CACHE
from mmvram_torch.compat.torch_geometric.obstacles import WEIGHTS, observer, obstacle
from mmvram_torch.compat.torch_geometric.running import last_steps


def report(model: torch.nn.Module) -> dict[str, str]:
    """For each `MessagePassing` layer, by name, what it ran on, and then any reason.

    That is "fused", "partly fused", "aggregation" or "unchanged". It tells of the layer's last call outside
    compiled code. With no such call, or if hooks or an explanation have come or gone since, it tells what
    a call on floats and an `edge_index` will get.
    """
    layers = model.named_modules()
    return {name: _verdict(layer) for name, layer in layers if isinstance(layer, nn.MessagePassing)}


def _verdict(layer: Any) -> str:
    reason = (obstacle(layer) or observer(layer)) if CACHE in vars(layer) else "it has not been accelerated"
    steps = last_steps.get(layer)
    if reason is None and (steps is None or "declined" not in steps):
        stores_rows = "attention declined" in (steps or ()) or (
            WEIGHTS[type(layer).message] == "alpha" and not has_plain_attention(layer)
        )
        if stores_rows or (steps is None and getattr(layer, "lin_edge", None) is not None):
            return "partly fused: PyG works out its attention, edge by edge"
        return "fused"
    if reason is None and steps is not None and "fused" in steps:
        return "partly fused: some of its inputs were left to PyG"
    reduces = _will_reduce(layer) if steps is None or "fused" in steps else "reduced" in steps
    return f"{'aggregation' if reduces else 'unchanged'}: {reason or 'its inputs were left to PyG'}"


def _will_reduce(layer: Any) -> bool:
    """An `aggregate` of the layer's own may never call its aggregation."""
    names = _names_in(layer.aggregate)
    return ("aggr_module" in names or "aggregate" in names) and _reduces(
        layer.aggr_module, layer.node_dim == -2
    )


def _reduces(module: Any, is_flat: bool) -> bool:
    """Layers whose messages have heads or towers count the nodes' dimension from the left."""
    if isinstance(module, nn.MultiAggregation):  # PyG fuses some of them, if the messages are flat
        return any(
            _reduces(each, is_flat)
            for each, is_fused in zip(module.aggrs, module.is_fused_aggr, strict=True)
            if module.fused_aggr is None or not (is_fused and is_flat)
        )
    if not isinstance(module, nn.Aggregation) or isinstance(module, nn.MulAggregation):
        return False
    if isinstance(module.reduce, Reducer) and "reduce" in _names_in(module.forward):
        return True
    return any(_reduces(child, is_flat) for child in module.children())


def _names_in(method: Any) -> tuple[str, ...]:
    return getattr(getattr(method, "__code__", None), "co_names", ())
