"""Gives a model's layers our `propagate`, where a message is only a neighbour's features times a weight."""

from typing import Any, TypeVar

import torch
from torch import Tensor
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric import aggregation
from mmvram_torch.compat.torch_geometric.aggregation import Reducer, is_ordinary, plain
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
    """
    if not isinstance(model, torch.nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise TypeError(f"model must be a torch.nn.Module that is not scripted, got {type(model).__name__}")
    cache = Cache()
    for module in model.modules():
        if isinstance(module, nn.Aggregation) and type(module).reduce is nn.Aggregation.reduce:
            module.reduce = Reducer(module, cache)
        elif isinstance(module, nn.MessagePassing) and _obstacle(module) is None:
            module.propagate = _Propagate(module, cache)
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
        """None for a call that is not plainly right, which PyG then serves or refuses."""
        layer, pair = self.layer, given.get("x")
        name, by_targets = _WEIGHTS[type(layer).message], int(layer.flow == "source_to_target")
        pair = pair if isinstance(pair, (tuple, list)) else (pair, pair)
        x, weights = pair[1 - by_targets], None if name is None else given.get(name)
        if not (
            is_ordinary(x, edge_index)
            and edge_index.dim() == 2
            and edge_index.shape[0] == 2
            and len(pair) == 2
        ):
            return None
        has_heads, edges = name == "alpha", edge_index.shape[1]
        if x.dim() != 2 + has_heads or layer.node_dim % x.dim() != 0:
            return None
        if weights is not None and not (
            is_ordinary(weights, edge_index) and weights.shape == (edges, *x.shape[1:-1])
        ):
            return None
        sizes = _sizes(
            pair, edge_index.sparse_size() if hasattr(edge_index, "sparse_size") else given.get("size")
        )
        if sizes is None:
            return None
        dtype = x.dtype if weights is None else torch.promote_types(x.dtype, weights.dtype)
        edge_index, needs_transpose = plain(edge_index), x.requires_grad and torch.is_grad_enabled()
        targets, graph = self.cache.graph(
            edge_index[1 - by_targets],
            edge_index[by_targets],
            (sizes[1 - by_targets], sizes[by_targets]),
            needs_transpose,
        )
        if weights is not None:
            weights = OPS.segmented_expand(weights, index=graph.order)
            weights = weights.T if has_heads else weights[None]
        reduce = _REDUCTIONS[type(layer.aggr_module)]
        result = OPS._aggregate(
            x.transpose(0, 1) if has_heads else x[None],
            graph.crow,
            graph.col,
            weights,
            *(graph.transpose() if needs_transpose else ()),
            reduce="sum" if reduce == "mean" else reduce,
            counts_zero=True,  # PyG reduces into zeros, which take a share of the gradient if they tie
        )
        result = result / targets.degrees[:, None] if reduce == "mean" else result
        return (result.transpose(0, 1).contiguous() if has_heads else result.squeeze(0)).to(dtype)


def _sizes(pair: Any, given: Any) -> list[int] | None:
    """The numbers of nodes on either side, as PyG finds them, or None if they disagree."""
    sizes = list(given or (None, None))
    for side, nodes in enumerate(pair):
        if isinstance(nodes, Tensor):
            if sizes[side] is not None and sizes[side] != nodes.shape[0]:
                return None
            sizes[side] = nodes.shape[0]
    return [sizes[1 - side] if sizes[side] is None else sizes[side] for side in range(2)]
