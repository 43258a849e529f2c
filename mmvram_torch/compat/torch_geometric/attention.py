"""GAT's and GATv2's attention weights, in the order of the targets, where each softmax is one segment."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric.aggregation import is_ordinary
from mmvram_torch.compat.torch_geometric.calls import StandIn, graph_for, is_generated, is_replaced
from mmvram_torch.compat.torch_geometric.graphs import Graph
from mmvram_torch.compat.torch_geometric.obstacles import has_own
from mmvram_torch.compat.torch_geometric.running import hand_over, note
from mmvram_torch.compat.torch_geometric.substitutes import softmax_dtype
from mmvram_torch.dispatch.library import OPS


def has_plain_attention(layer: Any) -> bool:
    kind = type(layer)
    return (
        kind.edge_update in (nn.GATConv.edge_update, nn.GATv2Conv.edge_update)
        and not (is_replaced(layer, "edge_update") or is_replaced(layer, "edge_updater"))
        and is_generated(kind.edge_updater)
        and not has_own(kind, "edge_updater")
    )


def is_attention_watched(layer: Any) -> bool:
    return bool(layer._edge_update_forward_pre_hooks or layer._edge_update_forward_hooks)


def _first_scores(layer: Any, graph: Graph, of_sources: Tensor, of_targets: Tensor) -> Tensor | None:
    """GAT adds a score of the source's and one of the target's."""
    if of_sources.dim() != 2:
        return None
    t_crow, _, t_order = graph.transpose()
    logits = OPS.segmented_expand(of_sources, offsets=t_crow, order=t_order)
    logits = logits + OPS.segmented_expand(of_targets, offsets=graph.crow, size=graph.col.shape[0])
    return functional.leaky_relu(logits, layer.negative_slope)


def _second_scores(layer: Any, graph: Graph, sources: Tensor, targets: Tensor) -> Tensor | None:
    """GATv2 adds their features, and scores the sum."""
    att, row = layer.att, sources.shape[1:]
    if len(row) != 2 or targets.shape[1:] != row or att.shape != (1, *row):
        return None
    transpose = graph.transpose_for(sources, targets, att)
    scores = OPS._additive_scores(
        sources, targets, att[0], graph.crow, graph.col, *transpose, slope=float(layer.negative_slope)
    )
    return scores.to(torch.promote_types(torch.promote_types(sources.dtype, targets.dtype), att.dtype))


class EdgeUpdater(StandIn):
    """It stands in for one GAT or GATv2 layer's method `edge_updater`."""

    def __call__(self, edge_index: Any, *args: Any, **kwargs: Any) -> Tensor:
        layer = self.layer
        is_simple = not (args or is_attention_watched(layer) or is_replaced(layer, "edge_update"))
        if is_simple and (weights := self._weights(edge_index, kwargs)) is not None:
            return weights
        note("attention declined")
        return type(layer).edge_updater(layer, edge_index, *args, **kwargs)

    def _weights(self, edge_index: Any, given: dict[str, Any]) -> Tensor | None:
        layer = self.layer
        is_first = type(layer).edge_update is nn.GATConv.edge_update
        pair = given.get("alpha" if is_first else "x")
        if given.get("edge_attr") is not None or not isinstance(pair, tuple):
            return None
        if not all(is_ordinary(each, edge_index) for each in pair):
            return None
        if (found := graph_for(layer, self.cache, edge_index, pair, given.get("size"))) is None:
            return None
        _, graph, sources, targets = found
        if targets.shape[0] != graph.crow.shape[0] - 1:  # a pair of two sizes, in the reversed flow
            return None
        if (
            scores := (_first_scores if is_first else _second_scores)(layer, graph, sources, targets)
        ) is None:
            return None
        weights = OPS.segmented_softmax(scores.to(softmax_dtype(scores)), offsets=graph.crow)
        by_edge = graph.by_edge(weights)
        if layer.training and layer.dropout:
            return functional.dropout(by_edge, layer.dropout)
        hand_over(graph, by_edge, weights)
        return by_edge
