"""What stands in for making and aggregating messages, for each `message` method of PyG's that we know.

Each function takes the arguments of `propagate`. It gives None for a call that is not plainly right, before
it has drawn a random number or called a module.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric.aggregation import is_ordinary
from mmvram_torch.compat.torch_geometric.calls import graph_for, is_watched
from mmvram_torch.compat.torch_geometric.graphs import Cache, Graph
from mmvram_torch.compat.torch_geometric.neighbours import REDUCTIONS, Neighbours
from mmvram_torch.compat.torch_geometric.running import handed_over, is_noted, note
from mmvram_torch.compat.torch_geometric.sizes import leaves_to_pyg
from mmvram_torch.compat.torch_geometric.substitutes import softmax_dtype
from mmvram_torch.dispatch.internals import is_autocasting, is_plain_tensor, is_recorded
from mmvram_torch.dispatch.library import OPS

Given = dict[str, Any]


def _weighted(name: str | None, layer: Any, cache: Cache, edge_index: Any, given: Given) -> Tensor | None:
    """A neighbour's features, times the weights of that name."""
    if (found := graph_for(layer, cache, edge_index, given.get("x"), given.get("size"))) is None:
        return None
    (targets, graph, x, _), has_heads = found, name == "alpha"
    weights = None if name is None else given.get(name)
    if x.dim() != 2 + has_heads:
        return None
    if weights is not None:
        if not (is_ordinary(weights, edge_index) and weights.shape == (*graph.col.shape, *x.shape[1:-1])):
            return None
        in_order = handed_over(graph, weights)
        weights = graph.in_order(weights if has_heads else weights[:, None]) if in_order is None else in_order
    return Neighbours(targets, graph, x, weights).aggregated(layer.aggr_module)


def _relational(layer: Any, cache: Cache, edge_index: Any, given: Given) -> Tensor | None:
    """RGCN, where it takes one relation at a time."""
    if given.get("edge_type_ptr") is not None or _are_few("relation", edge_index, given.get("x")):
        return None
    return _weighted(None, layer, cache, edge_index, given)


def _are_few(job: str, edge_index: Any, nodes: Any) -> bool:
    """Whether the messages are too few to repay the grouping."""
    x = nodes[0] if isinstance(nodes, tuple) and nodes else nodes
    if not (is_ordinary(x, edge_index) and edge_index.dim() == 2):
        return False
    return leaves_to_pyg(job, edge_index.shape[1] * math.prod(x.shape[1:]))


def _are_attributes(attributes: Any, graph: Graph) -> bool:
    return (
        is_ordinary(attributes, graph.col) and attributes.dim() == 2 and len(attributes) == graph.col.shape[0]
    )


def _transformer(layer: Any, cache: Cache, edge_index: Any, given: Given) -> Tensor | None:
    """An edge's features join its key and its value. Both uses are linear, so each is a term of its own."""
    arguments: list[Any] = [given.get(name) for name in ("query", "key", "value", "edge_attr")]
    query, key, value, attributes = arguments
    row = layer.heads, layer.out_channels
    if not all(is_ordinary(each, edge_index) and each.shape[1:] == row for each in (query, key, value)):
        return None
    if attributes is not None and _are_few("messages", edge_index, key):
        return None
    found = graph_for(layer, cache, edge_index, (key, query), given.get("size"), by_role=True)
    if found is None or value.shape != key.shape or (attributes is None) != (layer.lin_edge is None):
        return None
    targets, graph, _, _ = found
    if not (attributes is None or _are_attributes(attributes, graph)):
        return None
    scores = OPS.segmented_dot(key, query, offsets=graph.crow, gather=graph.col)
    if attributes is not None:
        note("stores rows")
        features = layer.lin_edge(attributes).view(-1, *row)
        scores = scores + graph.in_order(OPS.segmented_dot(features, query, index=targets.index))
    scores = scores.to(softmax_dtype(scores)) / math.sqrt(layer.out_channels)
    weights = OPS.segmented_softmax(scores, offsets=graph.crow)
    if attributes is not None or (layer.training and layer.dropout) or not is_noted("weights unseen"):
        # In the edges' own order, a seed drops the same ones, and returned weights get their gradient.
        layer._alpha = graph.by_edge(weights)
        by_edge = functional.dropout(layer._alpha, layer.dropout, layer.training)
        weights = graph.in_order(by_edge)
    result = Neighbours(targets, graph, value, weights).aggregated(layer.aggr_module)
    if attributes is None:
        return result
    return result + OPS.segmented_sum(features, **targets.segments, weights=by_edge)


def is_summed(layer: Any) -> bool:
    return REDUCTIONS.get(type(layer.aggr_module)) == "sum"


def _rectified(layer: Any, cache: Cache, edge_index: Any, given: Given) -> Tensor | None:
    """GINE's relu(neighbour + edge), in one tensor."""
    if _are_few("messages", edge_index, given.get("x")):
        return None
    if (found := graph_for(layer, cache, edge_index, given.get("x"), given.get("size"))) is None:
        return None
    targets, graph, x, _ = found
    features: Any = given.get("edge_attr")
    if x.dim() != 2 or not _are_attributes(features, graph):
        return None
    if (features.shape[1] if layer.lin is None else getattr(layer.lin, "out_channels", None)) != x.shape[1]:
        return None
    note("stores rows")
    if _is_plain_linear(layer.lin) and layer.lin.bias.dtype == features.dtype == x.dtype:
        if is_summed(layer):  # sorting the features, which are narrower, keeps the later passes in order
            messages = OPS.segmented_expand(x + layer.lin.bias, index=graph.col)
            messages = _product_added(messages, graph.in_order(features), layer.lin.weight)
            return OPS.segmented_sum(messages.relu_(), offsets=graph.crow)
        messages = OPS.segmented_expand(x + layer.lin.bias, index=graph.sources)
        messages = _product_added(messages, features, layer.lin.weight)
    else:
        features = features if layer.lin is None else layer.lin(features)
        messages = _added(OPS.segmented_expand(x, index=graph.sources), features)
    return layer.aggr_module(messages.relu_(), targets.index, dim_size=targets.size, dim=layer.node_dim)


def _may_join(own: Tensor, *others: Tensor) -> bool:
    """Whether they can be added in place. A fresh tensor of this size costs more than the addition."""
    return not is_recorded() and all(
        (is_plain_tensor(each) or type(each) is torch.nn.Parameter) and each.dtype == own.dtype
        for each in others
    )


def _added(own: Tensor, other: Tensor) -> Tensor:
    return own.add_(other) if _may_join(own, other) else own + other


def _product_added(own: Tensor, features: Tensor, weight: Tensor) -> Tensor:
    if not is_recorded() and not is_autocasting() and _may_join(own, features, weight):
        return own.addmm_(features, weight.t())
    return _added(own, functional.linear(features, weight))


def _is_plain_linear(module: Any) -> bool:
    """Whether its product may be taken apart."""
    return (
        type(module) is nn.Linear
        and type(module.weight) in (Tensor, torch.nn.Parameter)
        and module.bias is not None
        and not is_watched(module)
    )


def has_linear_start(layer: Any) -> bool:
    """Of each of a PNA layer's towers."""
    return all(
        type(tower) is torch.nn.Sequential and _is_plain_linear(tower[0]) and not is_watched(tower)
        for tower in layer.pre_nns
    )


def _principal(layer: Any, cache: Cache, edge_index: Any, given: Given) -> Tensor | None:
    """PNA. A tower's first product of [target, source, edge] is a sum of three, of which two are by node."""
    x, attributes, towers, width = given.get("x"), given.get("edge_attr"), layer.pre_nns, layer.F_in
    if not (isinstance(x, Tensor) and x.shape[1:] == (len(towers), width)) or _are_few(
        "towers", edge_index, x
    ):
        return None
    if (found := graph_for(layer, cache, edge_index, x, given.get("size"))) is None:
        return None
    targets, graph, _, _ = found
    if not (attributes is None or _are_attributes(attributes, graph)):
        return None
    if any(tower[0].weight.shape != (width, (2 if attributes is None else 3) * width) for tower in towers):
        return None
    blocks = torch.stack([tower[0].weight for tower in towers]).split(width, 2)
    shifts, rows = (torch.einsum("ntc,tdc->ntd", x, block).contiguous() for block in blocks[:2])
    shifts = shifts + torch.stack([tower[0].bias for tower in towers]).to(shifts.dtype)
    is_deep = any(len(tower) > 1 for tower in towers)
    if attributes is None and not is_deep:
        return Neighbours(targets, graph, rows, shifts=shifts).aggregated(layer.aggr_module)
    note("stores rows")
    messages = OPS.segmented_expand(rows.flatten(1), index=graph.sources)
    messages = _added(messages, OPS.segmented_expand(shifts.flatten(1), index=targets.index))
    if attributes is not None:
        messages = _product_added(messages, layer.edge_encoder(attributes), blocks[2].flatten(0, 1))
    messages = messages.unflatten(1, x.shape[1:])
    if is_deep:
        parts = zip(towers, messages.unbind(1), strict=True)
        messages = torch.stack([_finished(tower, part) for tower, part in parts], 1)
    return layer.aggr_module(messages, targets.index, dim_size=targets.size, dim=layer.node_dim)


def _finished(tower: torch.nn.Sequential, x: Tensor) -> Tensor:
    x = x.clone()  # an activation may work in place
    for step in list(tower)[1:]:
        x = step(x)
    return x


def will_store_rows(layer: Any) -> bool:
    """What one of these functions will note, as far as the layer tells."""
    message = type(layer).message
    if message is nn.PNAConv.message:
        return layer.edge_dim is not None or any(len(tower) > 1 for tower in layer.pre_nns)
    return message is nn.GINEConv.message or (
        message is nn.TransformerConv.message and layer.lin_edge is not None
    )


# By a layer's method `message`, so that a subclass with one of its own is left out.
FUSIONS: dict[Any, Callable[[Any, Cache, Any, Given], Tensor | None]] = {
    **{layer.message: partial(_weighted, None) for layer in (nn.MessagePassing, nn.SAGEConv, nn.GINConv)},
    **{
        layer.message: partial(_weighted, "edge_weight")
        for layer in (nn.GCNConv, nn.GraphConv, nn.SGConv, nn.LGConv, nn.APPNP, nn.TAGConv)
    },
    **{layer.message: partial(_weighted, "alpha") for layer in (nn.GATConv, nn.GATv2Conv)},
    nn.RGCNConv.message: _relational,
    nn.TransformerConv.message: _transformer,
    nn.GINEConv.message: _rectified,
    nn.PNAConv.message: _principal,
}
