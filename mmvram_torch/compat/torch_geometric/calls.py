"""What stand-ins share. It reads the arguments of `propagate` or `edge_updater` as PyG does."""

from typing import Any

from torch import Tensor
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric.aggregation import is_ordinary, plain
from mmvram_torch.compat.torch_geometric.graphs import Cache, Graph, Targets
from mmvram_torch.dispatch.internals import has_hooks


class StandIn:
    """It takes the place of one of a layer's methods."""

    def __init__(self, layer: Any, cache: Cache) -> None:
        self.layer, self.cache = layer, cache


def is_replaced(module: Any, method: str) -> bool:
    """Whether someone else has given this one module a method of that name."""
    own = module.__dict__.get(method)
    return own is not None and not isinstance(own, StandIn)


def is_watched(module: Any) -> bool:
    """Whether anyone would miss a call of this module."""
    return has_hooks(module) or is_replaced(module, "forward")


def is_generated(method: Any) -> bool:
    """Whether PyG wrote it for the layer's class. Where that fails, the layer has `MessagePassing`'s."""
    return method.__module__ != nn.MessagePassing.__module__


def graph_for(
    layer: Any, cache: Cache, edge_index: Any, nodes: Any, size: Any, by_role: bool = False
) -> tuple[Targets, Graph, Tensor, Any] | None:
    """The grouped edges, and the features of the sources and of the targets.

    With `by_role`, the nodes are two separate arguments, of the sources and of the targets. A pair that is
    one argument has its sizes in the order of the edges' rows, whatever the flow.

    It gives None for a call that is not plainly right, which PyG then serves or refuses.
    """
    is_pair = isinstance(nodes, (tuple, list))
    pair = nodes if is_pair else (nodes, nodes)
    target = int(layer.flow == "source_to_target")
    # The generated methods take a pair's first for the sources in either flow. The others swap the two.
    if is_pair and not (target or by_role) and not is_generated(type(layer).propagate):
        return None
    if len(pair) != 2 or not is_ordinary(x := pair[0], edge_index):
        return None
    if edge_index.dim() != 2 or edge_index.shape[0] != 2 or x.dim() < 2 or layer.node_dim % x.dim() != 0:
        return None
    sizes: list[Any] = list(
        edge_index.sparse_size() if hasattr(edge_index, "sparse_size") else size or (None, None)
    )
    for side, features in enumerate(pair[::-1] if by_role and not target else pair):
        if isinstance(features, Tensor):
            if features.dim() != x.dim() or (sizes[side] is not None and sizes[side] != features.shape[0]):
                return None
            sizes[side] = features.shape[0]
    counts = x.shape[0], x.shape[0] if sizes[target] is None else sizes[target]
    edges = plain(edge_index)
    return *cache.graph(edges[1 - target], edges[target], counts), x, pair[1]
