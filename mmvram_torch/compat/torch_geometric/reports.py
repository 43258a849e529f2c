"""Tells what each layer of a model runs on."""

from typing import Any

import torch
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric.aggregation import Reducer
from mmvram_torch.compat.torch_geometric.attention import has_plain_attention, is_attention_watched
from mmvram_torch.compat.torch_geometric.calls import is_replaced
from mmvram_torch.compat.torch_geometric.layers import CACHE
from mmvram_torch.compat.torch_geometric.messages import will_store_rows
from mmvram_torch.compat.torch_geometric.norms import NORM_CLASSES, NORMS, reduces_by_graph
from mmvram_torch.compat.torch_geometric.obstacles import observer, obstacle
from mmvram_torch.compat.torch_geometric.running import last_steps
from mmvram_torch.compat.torch_geometric.substitutes import substituted

_NOT_ACCELERATED = "it has not been accelerated"


def report(model: torch.nn.Module, *, everything: bool = False) -> dict[str, str]:
    """For each `MessagePassing` layer, by name, what it ran on, and then any reason.

    That is "fused", "partly fused", "aggregation" or "unchanged". It tells of the layer's last call outside
    compiled code. With no such call, or if hooks or an explanation have come or gone since, it tells what
    a call on floats and an `edge_index` will get.

    With `everything`, it also tells of the norms by graph, and of the aggregations that are not a layer's.
    """
    found, inner = {}, set()
    for name, module in model.named_modules():
        if isinstance(module, nn.MessagePassing):
            found[name] = _verdict(module)
        elif everything and isinstance(module, NORM_CLASSES):
            found[name] = _norm_verdict(module)
        elif everything and isinstance(module, nn.Aggregation) and module not in inner:
            found[name] = _pooling_verdict(module)
        if isinstance(module, nn.MessagePassing | nn.Aggregation):
            inner.update(module.modules())
    return found


def _verdict(layer: Any) -> str:
    reason = (obstacle(layer) or observer(layer)) if CACHE in vars(layer) else _NOT_ACCELERATED
    if reason is None and "propagate" not in vars(layer):
        reason = "it can be fused now, by accelerating it again"
    steps = last_steps.get(layer)
    if reason is None and (steps is None or "declined" not in steps):
        if _leaves_attention(layer, steps):
            return "partly fused: PyG works out its attention, edge by edge"
        if "stores rows" in steps if steps and "fused" in steps else will_store_rows(layer):
            return "partly fused: it stores a row for each edge"
        return "fused"
    if reason is None and steps is not None and "fused" in steps:
        return "partly fused: some of its inputs were left to PyG"
    reduces = _will_reduce(layer) if steps is None or "fused" in steps else _has_reduced(steps)
    return f"{'aggregation' if reduces else 'unchanged'}: {reason or _why_left(steps)}"


def _leaves_attention(layer: Any, steps: set[str] | None) -> bool:
    if type(layer).message not in (nn.GATConv.message, nn.GATv2Conv.message):
        return False
    if not (has_plain_attention(layer) and "edge_updater" in vars(layer)) or is_attention_watched(layer):
        return True
    return layer.lin_edge is not None if steps is None else "attention declined" in steps


def _norm_verdict(norm: Any) -> str:
    if (steps := last_steps.get(norm)) is not None and "normalized" in steps:
        return "fused"
    if CACHE not in vars(norm):
        return f"unchanged: {_NOT_ACCELERATED}"
    if type(norm).forward not in NORMS or is_replaced(norm, "forward"):
        return "unchanged: it has its own forward"
    if not reduces_by_graph(norm):
        return "unchanged: it takes no statistics by graph"
    return "fused" if steps is None else f"unchanged: {_why_left(steps)}"


def _pooling_verdict(module: Any) -> str:
    steps, can_reduce = last_steps.get(module), _reduces(module)
    if can_reduce if steps is None else _has_reduced(steps):
        return "aggregation"
    if can_reduce:
        return f"unchanged: {_why_left(steps)}"
    return f"unchanged: {'we have no op for it' if CACHE in vars(module) else _NOT_ACCELERATED}"


def _why_left(steps: set[str] | None) -> str:
    return (
        "PyG is quicker on so small an input"
        if "too small" in (steps or ())
        else "its inputs were left to PyG"
    )


def _has_reduced(steps: set[str]) -> bool:
    return "reduced" in steps or "softmax" in steps


def _will_reduce(layer: Any) -> bool:
    """An `aggregate` of the layer's own may never call its aggregation."""
    if CACHE in vars(layer) and substituted(layer):
        return True
    names = _names_in(layer.aggregate)
    return ("aggr_module" in names or "aggregate" in names) and _reduces(layer.aggr_module)


def _reduces(module: Any) -> bool:
    if not isinstance(module, nn.Aggregation) or isinstance(module, nn.MulAggregation):
        return False
    if isinstance(module.reduce, Reducer) and "reduce" in _names_in(module.forward):
        return True
    if isinstance(module, nn.MultiAggregation):
        return any(_reduces(each) for each in module.aggrs)
    is_substituted = CACHE in vars(module) and bool(substituted(module))
    return is_substituted or any(_reduces(child) for child in module.children())


def _names_in(method: Any) -> tuple[str, ...]:
    return getattr(getattr(method, "__code__", None), "co_names", ())
