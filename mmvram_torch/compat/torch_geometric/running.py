"""The layer that is running in this thread: which graph it was given, and what our stand-ins did for it."""

import threading
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class _Thread(threading.local):
    edge_index: Tensor | None = None
    steps: set[str] | None = None
    attention: tuple[Any, Tensor, Tensor] | None = None


_thread = _Thread()
last_steps: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()
"""By module, what its last call noted.

A layer's `propagate` notes "fused", with any "stores rows", or "declined". Its `edge_updater` may note
"attention declined". The others are "reduced", "softmax", "normalized", "too small", and
"weights unseen" if the caller gets no attention weights.
"""


def run(module: Any, stand_ins: dict[str, Any], edges: Tensor | None, is_part: bool, call: Callable) -> Any:
    """Makes one call of a module, which has the stand-ins for its methods only meanwhile.

    So copies, replicas, pickles and scripts never meet them. If another thread's call of the same module ends
    first, the rest of this one runs PyG's methods. A *part*, such as an aggregation, works for the layer that
    calls it.
    """
    outer_edges, outer_steps, own = _thread.edge_index, _thread.steps, module.__dict__
    _thread.edge_index = outer_edges if is_part else edges
    _thread.steps = last_steps[module] = steps = {"too small"} if is_part and is_noted("too small") else set()
    own.update(stand_ins)
    try:
        return call()
    finally:
        _thread.attention = None
        for method in stand_ins:
            own.pop(method, None)
        if is_part and outer_steps is not None:
            outer_steps |= steps
        _thread.edge_index, _thread.steps = outer_edges, outer_steps


def note(step: str) -> None:
    if not torch.compiler.is_compiling() and _thread.steps is not None:
        _thread.steps.add(step)


def is_noted(step: str) -> bool:
    return not torch.compiler.is_compiling() and _thread.steps is not None and step in _thread.steps


def hand_over(graph: Any, by_edge: Tensor, in_order: Tensor) -> None:
    """Saves `propagate` from sorting attention weights again, if no one else can see their gradient."""
    if is_noted("weights unseen"):
        _thread.attention = graph, by_edge, in_order


def handed_over(graph: Any, by_edge: Tensor) -> Tensor | None:
    kept = _thread.attention if is_noted("weights unseen") else None
    return kept[2] if kept is not None and kept[0] is graph and kept[1] is by_edge else None


def is_in_module() -> bool:
    return _thread.steps is not None


def given_edges() -> Tensor | None:
    return _thread.edge_index
