"""Gives a model's layers our `propagate`, where a message is only a neighbour's features times a weight."""

from typing import Any, TypeVar

import torch
from torch import Tensor
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric import aggregation
from mmvram_torch.compat.torch_geometric.aggregation import Reducer, is_ordinary
from mmvram_torch.compat.torch_geometric.attention import EdgeUpdater, has_plain_attention
from mmvram_torch.compat.torch_geometric.calls import graph_for
from mmvram_torch.compat.torch_geometric.graphs import Cache
from mmvram_torch.dispatch.library import OPS

Model = TypeVar("Model", bound=torch.nn.Module)

# By a layer's method `message`, so that a subclass with one of its own is left out: the name of its weights.
_WEIGHTS: dict[Any, str | None] = {
    **{layer.message: None for layer in (nn.MessagePassing, nn.SAGEConv, nn.GINConv)},
    **{
        layer.message: "edge_weight"
        for layer in (nn.GCNConv, nn.GraphConv, nn.SGConv, nn.LGConv, nn.APPNP, nn.TAGConv)
    },
    **{layer.message: "alpha" for layer in (nn.GATConv, nn.GATv2Conv)},
}
_REDUCTIONS = {
    getattr(module, f"{name.title()}Aggregation"): name
    for module in (nn, aggregation)
    for name in aggregation.REDUCTIONS
}
_THROUGH_REDUCE = (
    *_REDUCTIONS,
    nn.VarAggregation,
    nn.StdAggregation,
    nn.SoftmaxAggregation,
    nn.PowerMeanAggregation,
)
_HOOKS = [
    f"_{step}_forward_{when}hooks" for step in ("propagate", "message", "aggregate") for when in ("pre_", "")
]


def accelerate(model: Model) -> Model:
    """Makes the model's PyG layers run on our ops, in place. Its weights and its state dict stay as they are.

    GCN, SAGE, GIN, GAT and their like store no message for each edge. Any other `MessagePassing` layer gets
    our aggregation, and whatever cannot be sped up runs as before. `report` says which is which.

    Args:
        model: Any module, or one layer.

    Returns:
        The same model.

    Raises:
        TypeError: It is not a module, or it is a scripted one.

    >>> report(accelerate(nn.GCN(8, 8, num_layers=2)))
    {'convs.0': 'fused', 'convs.1': 'fused'}
    """
    if not isinstance(model, torch.nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise TypeError(f"model must be a torch.nn.Module that is not scripted, got {type(model).__name__}")
    cache = Cache()
    for module in model.modules():
        if isinstance(module, nn.Aggregation) and type(module).reduce is nn.Aggregation.reduce:
            module.reduce = Reducer(module, cache)
        elif isinstance(module, nn.MessagePassing) and _obstacle(module) is None:
            module.propagate = _Propagate(module, cache)
            if has_plain_attention(module):
                module.edge_updater = EdgeUpdater(module, cache)
    return model


def report(model: torch.nn.Module) -> dict[str, str]:
    """For each `MessagePassing` layer, by name: "fused", "aggregation" or "unchanged", and then any reason.

    A call with a sparse adjacency matrix, or on integers, runs unchanged in any layer.
    """
    found = {}
    for name, layer in model.named_modules():
        if isinstance(layer, nn.MessagePassing):
            reason = _obstacle(layer) or _observer(layer)
            is_ours = isinstance(vars(layer).get("propagate"), _Propagate)
            reduces = any(
                isinstance(each, _THROUGH_REDUCE) and isinstance(each.reduce, Reducer)
                for each in ([] if layer.aggr_module is None else layer.aggr_module.modules())
            ) and not isinstance(layer.aggr_module, nn.MultiAggregation)
            if is_ours and reason is None:
                found[name] = "fused"
            else:
                found[name] = (
                    f"{'aggregation' if reduces else 'unchanged'}: {reason or 'it has not been accelerated'}"
                )
    return found


def _obstacle(layer: Any) -> str | None:
    """Why this layer's messages must be made."""
    kind = type(layer)
    for method in ("aggregate", "update", "propagate", "message"):
        own = vars(layer).get(method)
        if own is not None and not isinstance(own, _Propagate):
            return f"its {method} has been replaced"
    if type(layer.aggr_module) not in _REDUCTIONS:
        return f"it aggregates by {type(layer.aggr_module).__name__}"
    for method in ("aggregate", "update"):
        if getattr(kind, method) is not getattr(nn.MessagePassing, method):
            return f"it has its own {method}"
    # PyG writes a `propagate` for each class, and keeps the one that it replaces.
    bases = [vars(base) for base in kind.__mro__ if base is not nn.MessagePassing]
    if any("propagate" in own and "_orig_propagate" not in own for own in bases):
        return "it has its own propagate"
    return None if kind.message in _WEIGHTS else "it has its own message"


def _observer(layer: Any) -> str | None:
    """Why someone wants to see this layer's messages just now."""
    if layer.explain:
        return "it is being explained"
    module = layer.aggr_module
    if any(getattr(layer, hooks) for hooks in _HOOKS) or (
        module is not None and (module._forward_hooks or module._forward_pre_hooks)
    ):
        return "it has hooks"
    return None


class _Propagate:
    """It stands in for one layer's method `propagate`."""

    def __init__(self, layer: Any, cache: Cache) -> None:
        self.layer, self.cache = layer, cache

    def __call__(self, edge_index: Any, *args: Any, **kwargs: Any) -> Tensor:
        layer = self.layer
        is_simple = not args and _observer(layer) is None and type(layer.aggr_module) in _REDUCTIONS
        if is_simple and (result := self._fused(edge_index, kwargs)) is not None:
            return result
        return type(layer).propagate(layer, edge_index, *args, **kwargs)

    def _fused(self, edge_index: Any, given: dict[str, Any]) -> Tensor | None:
        layer = self.layer
        name = _WEIGHTS[type(self.layer).message]
        if (found := graph_for(layer, self.cache, edge_index, given.get("x"), given.get("size"))) is None:
            return None
        (targets, graph, x, _), has_heads = found, name == "alpha"
        dtype = x.dtype
        weights = None if name is None else given.get(name)
        if x.dim() != 2 + has_heads:
            return None
        if weights is not None:
            if not (is_ordinary(weights, edge_index) and weights.shape == (*graph.col.shape, *x.shape[1:-1])):
                return None
            dtype = torch.promote_types(dtype, weights.dtype)
            weights = weights if has_heads else weights[:, None]
            weights = graph.in_order(weights)
        reduce = _REDUCTIONS[type(layer.aggr_module)]
        result = OPS._aggregate(
            x if has_heads else x[:, None],
            graph.crow,
            graph.col,
            weights,
            *(graph.transpose() if x.requires_grad and torch.is_grad_enabled() else ()),
            reduce="sum" if reduce == "mean" else reduce,
            counts_zero=True,  # PyG reduces into zeros, which take a share of the gradient if they tie
        )
        result = result if has_heads else result.squeeze(1)
        return (result / targets.degrees(result) if reduce == "mean" else result).to(dtype)
