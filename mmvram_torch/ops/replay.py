"""Replays small CPU calls, whose checks and set-up would take twenty times as long as their kernels.

When a call's shapes and options have come up a few times, it is run once more, on padded copies, while its
launches are written down. Later such calls allocate their result and run that recipe in one native call.
A recipe stops at any value that differs from one that the host read, so errors still take the usual path.
A call that uses torch for more than views, allocation and zeroing gets no recipe.
"""

import importlib
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from mmvram_torch.backends import runs_natively

SIGHTINGS = 8
"""Recording costs about as much as this many calls."""
_MOST_ELEMENTS = 16384
_MOST_SIGNATURES = 512

_QUERIES = frozenset(
    {"__get__", "__len__", "dim", "size", "stride", "numel", "element_size", "data_ptr"}
    | {"is_complex", "is_floating_point", "is_contiguous", "promote_types", "result_type", "can_cast"}
)
_VIEWS = frozenset(
    {"__getitem__", "as_strided", "view", "view_as_real", "expand", "unsqueeze", "transpose", "reshape"}
    | {"contiguous", "to", "bool"}
)


def replaying(launch: Callable[..., Tensor]) -> Callable[..., Tensor]:
    # By signature: how often it has been seen, then its recipe, or None if it can have none.
    known: dict[tuple, Any] = {}

    def call(*args: Any, **kwargs: Any) -> Tensor:
        signature: list = []
        addresses = []
        if kwargs:
            signature += *kwargs.items(), *map(type, kwargs.values())
        for value in args:
            if value is None:
                signature.append(None)
            elif not isinstance(value, Tensor):
                signature += value, type(value)
            elif value.is_contiguous():
                signature += value.shape, value.dtype
                addresses.append(value.data_ptr())
            else:
                return launch(*args, **kwargs)
        if not runs_natively():
            return launch(*args, **kwargs)
        key: tuple = tuple(signature)
        while (entry := known.get(key, 0)) is not None and type(entry) is not int:
            outcome = entry.run(addresses)
            if type(outcome) is not tuple:
                return outcome
            key = key, outcome  # another recipe may expect the value that this one met
        result = launch(*args, **kwargs)
        if entry is not None and all(
            t.numel() <= _MOST_ELEMENTS for t in (*args, result) if isinstance(t, Tensor)
        ):
            if len(known) >= _MOST_SIGNATURES:
                known.clear()
            known[key] = entry + 1 if entry + 1 < SIGHTINGS else _record(launch, args, kwargs)
        return result

    return call


def _record(launch: Callable[..., Tensor], args: tuple, kwargs: dict[str, Any]) -> Any:
    recipes = importlib.import_module("mmvram_kernels.cpu.recipes")  # which imports Numba
    journal = recipes.Journal()
    copies = [journal.input(value) if isinstance(value, Tensor) else value for value in args]
    with journal, _Watcher(journal):
        result = launch(*copies, **kwargs)
    return journal.recipe(result)


def _is_view(result: Tensor, source: Tensor) -> bool:
    return result.untyped_storage().data_ptr() == source.untyped_storage().data_ptr()


class _Watcher(TorchFunctionMode):
    """Tells a journal what a call asks of torch."""

    def __init__(self, journal: Any) -> None:
        super().__init__()
        self._journal = journal

    def __torch_function__(
        self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name, result = getattr(function, "__name__", ""), function(*args, **kwargs or {})
        if name == "new_empty":
            return self._journal.allocate(result)
        if name == "zero_":
            self._journal.zero(result)
        elif name == "data_ptr":
            self._journal.keep_alive(args[0])
        elif name not in _QUERIES and not (name in _VIEWS and _is_view(result, args[0])):
            self._journal.give_up()
        return result
