"""What is worked out once from a tensor of indices, and how long that is kept."""

import contextlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.internals import lasting, version_of

Derived = TypeVar("Derived")

# By the tensor's storage.
_derived: weakref.WeakKeyDictionary[Any, tuple[int, dict]] = weakref.WeakKeyDictionary()
_captured: dict[int, Any] = {}


def derived(owner: Tensor, key: Hashable, build: Callable[[], Derived]) -> Derived:
    """Built once, and kept while `owner` has its memory and stays as it is."""
    version, known = _derived.get(storage := owner.untyped_storage(), (None, {}))
    if version != version_of(owner):
        _, known = _derived[storage] = version_of(owner), {}
    if key not in known:
        with lasting():
            known[key] = build()
    return known[key]


def kept_for_replays(backend: Backend, cached: Derived) -> Derived:
    """For arrays that a cache of ours owns, and that a launch is about to read.

    A CUDA graph holds only their addresses, and torch does not tell when one is gone. So those that a graph
    has captured stay for good.
    """
    if not backend.reads_values:
        with contextlib.suppress(RuntimeError):  # a simulator's torch may have no CUDA
            if torch.cuda.is_current_stream_capturing():
                _captured[id(cached)] = cached
    return cached
