"""GAT's attention weights, worked out in the order of the targets, where each softmax is one segment."""

from typing import Any

from torch import Tensor
from torch.nn import functional
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric.calls import StandIn, graph_for, is_generated
from mmvram_torch.compat.torch_geometric.obstacles import has_own
from mmvram_torch.compat.torch_geometric.running import note
from mmvram_torch.dispatch.library import OPS


def has_plain_attention(layer: Any) -> bool:
    kind, own = type(layer), layer.__dict__.get("edge_updater")
    return (
        kind.edge_update is nn.GATConv.edge_update
        and "edge_update" not in layer.__dict__
        and (own is None or isinstance(own, StandIn))
        and is_generated(kind.edge_updater)
        and not has_own(kind, "edge_updater")
    )


class EdgeUpdater(StandIn):
    """It stands in for one GAT layer's method `edge_updater`."""

    def __call__(self, edge_index: Any, *args: Any, **kwargs: Any) -> Tensor:
        layer = self.layer
        is_watched = layer._edge_update_forward_pre_hooks or layer._edge_update_forward_hooks
        is_simple = (
            not (args or is_watched or "edge_update" in layer.__dict__) and kwargs.get("edge_attr") is None
        )
        if is_simple and (weights := self._weights(edge_index, kwargs)) is not None:
            return weights
        note("attention declined")
        return type(layer).edge_updater(layer, edge_index, *args, **kwargs)

    def _weights(self, edge_index: Any, given: dict[str, Any]) -> Tensor | None:
        layer, scores = self.layer, given.get("alpha")
        if not (isinstance(scores, tuple) and all(isinstance(s, Tensor) and s.dim() == 2 for s in scores)):
            return None
        if (found := graph_for(layer, self.cache, edge_index, scores, given.get("size"))) is None:
            return None
        _, graph, of_sources, of_targets = found
        if of_targets.shape[0] != graph.crow.shape[0] - 1:  # a pair of two sizes, in the reversed flow
            return None
        t_crow, _, t_order = graph.transpose()
        logits = OPS.segmented_expand(of_sources, offsets=t_crow, order=t_order)
        logits = logits + OPS.segmented_expand(of_targets, offsets=graph.crow, size=graph.col.shape[0])
        weights = OPS.segmented_softmax(
            functional.leaky_relu(logits, layer.negative_slope), offsets=graph.crow
        )
        weights = graph.by_edge(weights)
        return functional.dropout(weights, layer.dropout, layer.training)
