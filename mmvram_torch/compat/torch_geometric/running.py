"""The layer that is running in this thread: which graph it was given, and what our stand-ins did for it."""

import contextlib
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor


class Run:
    """One call of an accelerated layer."""

    def __init__(self, edge_index: Tensor | None, is_observed: bool) -> None:
        self.edge_index, self.is_observed = edge_index, is_observed
        self.steps: set[str] = set()
        """Of "fused", "declined", "reduced" and "attention declined"."""


class _Thread(threading.local):
    run: Run | None = None


_thread = _Thread()
last_runs: weakref.WeakKeyDictionary[Any, Run] = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def running(layer: Any, run: Run) -> Iterator[None]:
    outer, _thread.run = _thread.run, run
    try:
        yield
        last_runs[layer] = run
    finally:
        _thread.run, run.edge_index = outer, None


def note(step: str) -> None:
    if not torch.compiler.is_compiling() and _thread.run is not None:
        _thread.run.steps.add(step)


def given_edges() -> Tensor | None:
    return None if _thread.run is None else _thread.run.edge_index
