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


_thread = _Thread()
last_steps: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()
"""By layer, what its last call noted: any of "fused", "declined", "reduced" and "attention declined"."""


def run(layer: Any, edge_index: Tensor | None, call: Callable[..., Any], args: tuple, kwargs: dict) -> Any:
    outer = _thread.edge_index, _thread.steps
    _thread.edge_index = edge_index
    _thread.steps = last_steps[layer] = set()
    try:
        return call(*args, **kwargs)
    finally:
        _thread.edge_index, _thread.steps = outer


def note(step: str) -> None:
    if not torch.compiler.is_compiling() and _thread.steps is not None:
        _thread.steps.add(step)


def given_edges() -> Tensor | None:
    return _thread.edge_index
