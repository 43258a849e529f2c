"""Gives a model's layers, aggregations and norms our stand-ins for their methods."""

from typing import Any, TypeVar

import torch
from torch import Tensor
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric.aggregation import Reducer, plain
from mmvram_torch.compat.torch_geometric.attention import EdgeUpdater, has_plain_attention
from mmvram_torch.compat.torch_geometric.calls import StandIn, is_replaced, is_watched
from mmvram_torch.compat.torch_geometric.graphs import Cache
from mmvram_torch.compat.torch_geometric.messages import FUSIONS
from mmvram_torch.compat.torch_geometric.neighbours import REDUCTIONS, parts_of
from mmvram_torch.compat.torch_geometric.norms import NORM_CLASSES, NORMS, Normalizer
from mmvram_torch.compat.torch_geometric.obstacles import changeable_obstacle, observer, obstacle
from mmvram_torch.compat.torch_geometric.running import is_in_module, note, run
from mmvram_torch.compat.torch_geometric.sizes import leaves_to_pyg
from mmvram_torch.compat.torch_geometric.substitutes import Substituted, substituted
from mmvram_torch.ops.common.checks import INDEX_TYPES

Model = TypeVar("Model", bound=torch.nn.Module)

CACHE = "_mmvram_cache"
"""The attribute that marks a module as accelerated."""


def accelerate(model: Model) -> Model:
    """Makes the model's PyG layers run on our ops, in place. Its weights and its state dict stay as they are.

    GCN, SAGE, GIN, GAT, GATv2, TransformerConv, PNA and their like store no message for each edge. Any other
    `MessagePassing` layer gets our aggregation and softmax. Norms by graph and aggregation modules run on our
    ops too, and whatever cannot be sped up runs as before. `report` says which is which.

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
        if isinstance(module, (nn.MessagePassing, nn.Aggregation, *NORM_CLASSES)):
            setattr(module, CACHE, cache)
        if isinstance(module, nn.Aggregation) and type(module).reduce is nn.Aggregation.reduce:
            module.reduce = Reducer(module, cache)
        elif isinstance(module, nn.MessagePassing):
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
    edges = _edges_among(*args, *kwargs.values())

    def body() -> Any:
        if _keeps_weights_to_itself(layer, args, kwargs):
            note("weights unseen")
        return call(*args, **kwargs)

    return run(layer, _stand_ins(layer, cache), edges, False, body)


def _keeps_weights_to_itself(layer: Any, args: tuple, kwargs: dict[str, Any]) -> bool:
    """These layers take x, the edges and their features first. A hook could add an argument."""
    return (
        type(layer).forward in (nn.GATConv.forward, nn.GATv2Conv.forward, nn.TransformerConv.forward)
        and len(args) <= 3
        and kwargs.get("return_attention_weights") is None
        and not is_watched(layer)
    )


def _wrap_call(kind: Any) -> None:
    """The same for a class of aggregations or norms. The compiler gets PyG's code, which it can fuse."""
    own = kind.__dict__.get("__call__")

    def call(module: Any, *args: Any, **kwargs: Any) -> Any:
        if (cache := module.__dict__.get(CACHE)) is None or torch.compiler.is_compiling():
            return original(module, *args, **kwargs)
        is_pooling = kind is nn.Aggregation and not is_in_module()

        def body() -> Any:
            if is_pooling and isinstance(x := args[0] if args else kwargs.get("x"), Tensor):
                has_extremes = any(REDUCTIONS.get(type(each)) in ("max", "min") for each in module.modules())
                leaves_to_pyg("pooled extremes" if has_extremes else "pooled sums", x.numel())
            return original(module, *args, **kwargs)

        return run(module, _stand_ins(module, cache), None, True, body)

    def original(module: Any, *args: Any, **kwargs: Any) -> Any:
        return super(kind, module).__call__(*args, **kwargs) if own is None else own(module, *args, **kwargs)

    kind.__call__ = call


nn.MessagePassing.__call__ = _call
for _kind in (nn.Aggregation, *NORM_CLASSES):
    _wrap_call(_kind)


def _stand_ins(module: Any, cache: Cache) -> dict[str, StandIn]:
    """Those that last for one call."""
    found: dict[str, StandIn] = {
        method: Substituted(module, cache, method, names) for method, names in substituted(module).items()
    }
    if type(module).forward in NORMS:
        found["forward"] = Normalizer(module, cache)
    return {method: each for method, each in found.items() if not is_replaced(module, method)}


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
    if extremes := [
        part for part in parts_of(layer.aggr_module) if REDUCTIONS.get(type(part)) in ("max", "min")
    ]:
        return is_product or any(part._deterministic for part in extremes)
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
            fusion = FUSIONS[type(layer).message]
            if is_simple and (result := fusion(layer, self.cache, edge_index, kwargs)) is not None:
                note("fused")
                return result
            note("declined")
        return type(layer).propagate(layer, edge_index, *args, **kwargs)
