"""Gives a model's layers our `propagate`, where a message is only a neighbour's features times a weight."""

from typing import Any, TypeVar

import torch
from torch import Tensor
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric.aggregation import Reducer, is_ordinary, plain
from mmvram_torch.compat.torch_geometric.attention import EdgeUpdater, has_plain_attention
from mmvram_torch.compat.torch_geometric.calls import StandIn, graph_for
from mmvram_torch.compat.torch_geometric.graphs import Cache
from mmvram_torch.compat.torch_geometric.obstacles import (
    REDUCTIONS,
    WEIGHTS,
    changeable_obstacle,
    observer,
    obstacle,
)
from mmvram_torch.compat.torch_geometric.running import note, run
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.checks import INDEX_TYPES

Model = TypeVar("Model", bound=torch.nn.Module)

CACHE = "_mmvram_cache"
"""The attribute that marks a layer as accelerated."""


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

    >>> from mmvram_torch.compat.torch_geometric import report
    >>> report(accelerate(nn.GCN(8, 8, num_layers=2)))
    {'convs.0': 'fused', 'convs.1': 'fused'}
    """
    if not isinstance(model, torch.nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise TypeError(f"model must be a torch.nn.Module that is not scripted, got {type(model).__name__}")
    cache = Cache()
    for module in model.modules():
        if isinstance(module, nn.Aggregation) and type(module).reduce is nn.Aggregation.reduce:
            module.reduce = Reducer(module, cache)
        elif isinstance(module, nn.MessagePassing):
            setattr(module, CACHE, cache)
            _attach(module, cache)
    return model


def _attach(layer: Any, cache: Cache) -> None:
    if not layer.explain and obstacle(layer) is None:
        layer.propagate = _Propagate(layer, cache)
        if has_plain_attention(layer):
            layer.edge_updater = EdgeUpdater(layer, cache)


def _call(layer: Any, *args: Any, **kwargs: Any) -> Any:
    """`MessagePassing.__call__`. Hooks could do this too, but a layer that has them cannot be scripted."""
    if (cache := layer.__dict__.get(CACHE)) is None:
        return super(nn.MessagePassing, layer).__call__(*args, **kwargs)
    own = layer.__dict__.get("propagate")
    if isinstance(own, StandIn):
        if own.layer is not layer:  # a replica or a shallow copy has its original's attributes
            for name in ("propagate", "edge_updater"):
                if isinstance(copied := layer.__dict__.get(name), StandIn):
                    setattr(layer, name, type(copied)(layer, cache))
    elif own is not None:  # PyG puts its own there when an explanation starts, and when it ends
        _attach(layer, cache)
    call = super(nn.MessagePassing, layer).__call__
    if torch.compiler.is_compiling():
        return call(*args, **kwargs)
    return run(layer, _edges_among(*args, *kwargs.values()), call, args, kwargs)


nn.MessagePassing.__call__ = _call


def _edges_among(*arguments: Any) -> Tensor | None:
    for each in arguments:
        if isinstance(each, Tensor) and each.dtype in INDEX_TYPES and each.dim() == 2 and each.shape[0] == 2:
            return plain(each) if each.layout == torch.strided else None
    return None


def _differs_when_sorted(layer: Any, edge_index: Any) -> bool:
    """PyG has two more routes for a sorted `EdgeIndex`. One ignores the flow, and both differ on ties."""
    if getattr(edge_index, "sort_order", None) is None:
        return False
    is_product = layer.SUPPORTS_FUSED_EDGE_INDEX and edge_index.is_sorted_by_col
    if REDUCTIONS[type(layer.aggr_module)] in ("max", "min"):
        return is_product or layer.aggr_module._deterministic
    return is_product and layer.flow != "source_to_target"


class _Propagate(StandIn):
    """It stands in for one layer's method `propagate`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Layers that earlier releases saved have no mark."""
        self.__dict__.update(state)
        self.layer.__dict__.setdefault(CACHE, self.cache)

    def __call__(self, edge_index: Any, *args: Any, **kwargs: Any) -> Tensor:
        layer = self.layer
        if observer(layer) is None:
            is_simple = not (args or changeable_obstacle(layer) or _differs_when_sorted(layer, edge_index))
            if is_simple and (result := self._fused(edge_index, kwargs)) is not None:
                note("fused")
                return result
            note("declined")
        return type(layer).propagate(layer, edge_index, *args, **kwargs)

    def _fused(self, edge_index: Any, given: dict[str, Any]) -> Tensor | None:
        layer = self.layer
        name = WEIGHTS[type(self.layer).message]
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
        reduce = REDUCTIONS[type(layer.aggr_module)]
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
