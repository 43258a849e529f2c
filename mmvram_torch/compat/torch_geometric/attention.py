"""GAT's attention weights, worked out in the order of the targets, where each softmax is one segment."""

from typing import Any

from torch import Tensor
from torch.nn import functional
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric.calls import graph_for
from mmvram_torch.compat.torch_geometric.graphs import Cache
from mmvram_torch.dispatch.library import OPS


def has_plain_attention(layer: Any) -> bool:
    return type(layer).edge_update is nn.GATConv.edge_update and "edge_update" not in vars(layer)


class EdgeUpdater:
    """It stands in for one GAT layer's method `edge_updater`."""

    def __init__(self, layer: Any, cache: Cache) -> None:
        self.layer, self.cache = layer, cache

    def __call__(self, edge_index: Any, *args: Any, **kwargs: Any) -> Tensor:
        layer = self.layer
        is_watched = layer._edge_update_forward_pre_hooks or layer._edge_update_forward_hooks
        is_simple = not (args or is_watched) and kwargs.get("edge_attr") is None
        if is_simple and (weights := self._weights(edge_index, kwargs)) is not None:
            return weights
        return type(layer).edge_updater(layer, edge_index, *args, **kwargs)

    def _weights(self, edge_index: Any, given: dict[str, Any]) -> Tensor | None:
        layer, scores = self.layer, given.get("alpha")
        if not (isinstance(scores, tuple) and all(isinstance(s, Tensor) and s.dim() == 2 for s in scores)):
            return None
        if (found := graph_for(layer, self.cache, edge_index, scores, given.get("size"))) is None:
            return None
        _, graph, of_sources, of_targets = found
        t_crow, _, t_order = graph.transpose()
        logits = OPS.segmented_expand(of_sources, offsets=t_crow, order=t_order)
        logits = logits + OPS.segmented_expand(of_targets, offsets=graph.crow, size=graph.col.shape[0])
        weights = OPS.segmented_softmax(
            functional.leaky_relu(logits, layer.negative_slope), offsets=graph.crow
        )
        weights = graph.by_edge(weights)
        return functional.dropout(weights, layer.dropout, layer.training)
