"""Which layers can be fused, and why the others cannot."""

from typing import Any

from torch_geometric import nn

from mmvram_torch.compat.torch_geometric.calls import StandIn, is_replaced, is_watched
from mmvram_torch.compat.torch_geometric.messages import FUSIONS, has_linear_start, is_summed
from mmvram_torch.compat.torch_geometric.neighbours import is_known_part, parts_of

_HOOKS = [
    f"_{step}_forward_{when}hooks"
    for step in ("propagate", "message", "aggregate", "message_and_aggregate")
    for when in ("pre_", "")
]


def obstacle(layer: Any) -> str | None:
    """Why this layer's messages must be made."""
    kind = type(layer)
    if _has_foreign_propagate(layer):
        return "its propagate has been replaced"
    if (reason := changeable_obstacle(layer)) is not None:
        return reason
    for method in ("aggregate", "update"):
        if getattr(kind, method) is not getattr(nn.MessagePassing, method):
            return f"it has its own {method}"
    if has_own(kind, "propagate"):
        return "it has its own propagate"
    if layer.decomposed_layers != 1:
        return "it has decomposed_layers"
    return None if kind.message in FUSIONS else "it has its own message"


def changeable_obstacle(layer: Any) -> str | None:
    """Those that can arise with our `propagate` in place, so that each call looks for them."""
    for method in ("aggregate", "update", "message"):
        if is_replaced(layer, method):
            return f"its {method} has been replaced"
    for part in parts_of(layer.aggr_module):
        if not is_known_part(part):
            return f"it aggregates by {type(part).__name__}"
    message = type(layer).message
    if message is nn.PNAConv.message and not has_linear_start(layer):
        return "its pre_nns do not start with a plain Linear"
    if message is nn.TransformerConv.message and layer.lin_edge is not None and not is_summed(layer):
        return "it has edge features, and does not aggregate by a sum"
    return None


def observer(layer: Any) -> str | None:
    """Why someone wants to see this layer's messages just now."""
    if layer.explain:
        return "it is being explained"
    for hooks in _HOOKS:
        if getattr(layer, hooks):
            return "it has hooks"
    if layer.aggr_module is not None and any(is_watched(part) for part in parts_of(layer.aggr_module)):
        return "it has hooks"
    return None


def has_own(kind: Any, method: str) -> bool:
    """PyG writes a `propagate` and an `edge_updater` for each class, and keeps the one that it replaces."""
    original = getattr(nn.MessagePassing, method)
    return any(
        method in base.__dict__
        and base.__dict__[method] is not original
        and base.__dict__[method].__module__ != f"{base.__module__}_{base.__name__}_{method}"
        for base in kind.__mro__
    )


def _has_foreign_propagate(layer: Any) -> bool:
    """Setting `explain` or `decomposed_layers` puts one of PyG's own on the layer."""
    own = layer.__dict__.get("propagate")
    if own is None or isinstance(own, StandIn):
        return False
    function, kind = getattr(own, "__func__", own), type(layer)
    return function is not kind.propagate and function is not getattr(kind, "_orig_propagate", None)
