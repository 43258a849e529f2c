"""Reads the arguments of a layer's `propagate` or `edge_updater` as PyG does."""

from typing import Any

from torch import Tensor
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric.aggregation import is_ordinary, plain
from mmvram_torch.compat.torch_geometric.graphs import Cache, Graph, Targets


class StandIn:
    """It takes the place of one of a layer's methods."""

    def __init__(self, layer: Any, cache: Cache) -> None:
        self.layer, self.cache = layer, cache


def is_generated(method: Any) -> bool:
    """Whether PyG wrote it for the layer's class. Where that fails, the layer has `MessagePassing`'s."""
    return method.__module__ != nn.MessagePassing.__module__


def graph_for(
    layer: Any, cache: Cache, edge_index: Any, nodes: Any, size: Any
) -> tuple[Targets, Graph, Tensor, Any] | None:
    """The grouped edges, and the features of the sources and of the targets.

    It gives None for a call that is not plainly right, which PyG then serves or refuses.
    """
    is_pair = isinstance(nodes, (tuple, list))
    pair = nodes if is_pair else (nodes, nodes)
    target = int(layer.flow == "source_to_target")
    # The generated methods take a pair's first for the sources in either flow. The others swap the two.
    if is_pair and not target and not is_generated(type(layer).propagate):
        return None
    if len(pair) != 2 or not is_ordinary(x := pair[0], edge_index):
        return None
    if edge_index.dim() != 2 or edge_index.shape[0] != 2 or x.dim() < 2 or layer.node_dim % x.dim() != 0:
        return None
    sizes: list[Any] = list(
        edge_index.sparse_size() if hasattr(edge_index, "sparse_size") else size or (None, None)
    )
    for side, features in enumerate(pair):
        if isinstance(features, Tensor):
            if features.dim() != x.dim() or (sizes[side] is not None and sizes[side] != features.shape[0]):
                return None
            sizes[side] = features.shape[0]
    counts = x.shape[0], x.shape[0] if sizes[target] is None else sizes[target]
    edges = plain(edge_index)
    return *cache.graph(edges[1 - target], edges[target], counts), x, pair[1]
