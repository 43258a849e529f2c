"""Replays CPU calls, whose checks and set-up take twenty times as long as a small kernel.

When a call's shapes and options have come up a few times, its launches are written down as it runs. Later
such calls allocate their result and run that recipe in one native call. A recipe stops at any value that
differs from one that the host read, so errors still take the usual path. A call that uses torch for more than
views, allocation and zeroing gets no recipe.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from mmvram_torch.dispatch.autograd import bind
from mmvram_torch.dispatch.backends import runs_natively

SIGHTINGS = 8
"""Recording costs about as much as this many calls."""
_MOST_SIGNATURES = 512

_QUERIES = frozenset(
    {"__get__", "__len__", "dim", "size", "stride", "numel", "element_size", "data_ptr"}
    | {"is_complex", "is_floating_point", "is_contiguous", "promote_types", "result_type", "can_cast"}
)
_VIEWS = frozenset(
    {"__getitem__", "as_strided", "view", "view_as_real", "expand", "unsqueeze", "transpose", "reshape"}
    | {"squeeze", "contiguous", "to", "bool"}
)
_OPTION_TYPES = frozenset({type(None), bool, int, str, torch.dtype})

bodies: dict[Any, Callable[..., Tensor]] = {}
"""What each op launches. A recording calls it directly, since a mode cannot see past the dispatcher."""

Function = TypeVar("Function", bound=Callable[..., Tensor])


def _always(_: Any = None) -> bool:
    return True


def replaying(
    function: Function, may_skip: Callable[[], bool] = _always, is_plain: Callable[[Tensor], bool] = _always
) -> Function:
    """`function` is skipped only if `may_skip()`, and if `is_plain` holds for each of its tensors."""
    # By signature: how often it has been seen, then its recipe, or None if it can have none.
    known: dict[tuple, Any] = {}

    def call(*args: Any, **kwargs: Any) -> Tensor:
        if not (may_skip() and runs_natively()):
            return function(*args, **kwargs)
        signature: list = [torch.get_num_threads(), *kwargs]
        addresses = []
        for value in (*args, *kwargs.values()):
            if (kind := type(value)) in _OPTION_TYPES:
                signature += kind, value
            elif isinstance(value, Tensor) and is_plain(value) and value.is_contiguous():
                signature += value.shape, value.dtype
                addresses.append(value.data_ptr())
            elif kind is float or kind is complex:  # -0.0 equals 0.0, and beside integers either sets a type
                signature += kind, repr(value), torch.get_default_dtype()
            else:
                return function(*args, **kwargs)
        key: tuple = tuple(signature)
        while (entry := known.get(key, 0)) is not None and type(entry) is not int:
            outcome = entry.run(addresses)
            if type(outcome) is not tuple:
                return outcome
            key = key, outcome  # another recipe may expect the value that this one met
        if entry is None or kwargs.get("out") is not None:
            return function(*args, **kwargs)
        if len(known) >= _MOST_SIGNATURES:
            known.clear()
        if entry + 1 < SIGHTINGS:
            known[key] = entry + 1
            return function(*args, **kwargs)
        result, known[key] = _record(function, args, kwargs)
        return result

    call.__code__ = call.__code__.replace()  # Dynamo keeps its settings and its few graphs by code object
    return cast(Function, functools.wraps(function)(call))


def _record(function: Callable[..., Tensor], args: tuple, kwargs: dict[str, Any]) -> tuple[Tensor, Any]:
    """The call's result, and what is now known of its signature."""
    recipes = importlib.import_module("mmvram_kernels.cpu.runtime.recipes")  # which imports Numba
    journal = recipes.Journal([value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)])
    if journal.inputs_overlap():
        return _record(function, tuple(map(_apart, args)), {k: _apart(v) for k, v in kwargs.items()})
    with journal, _Watcher(journal):
        result = function(*args, **kwargs)
    return result, journal.recipe(result)


def _apart(value: Any) -> Any:
    return value.detach().clone() if isinstance(value, Tensor) else value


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
        if function in bodies:
            arguments = bind(function, args, kwargs or {})
            positional = [arguments.pop(a.name) for a in function._schema.arguments if not a.kwarg_only]
            with self:
                return bodies[function](*positional, **arguments)
        name, result = getattr(function, "__name__", ""), function(*args, **kwargs or {})
        if name == "new_empty":
            self._journal.allocated(result)
        elif name == "zero_":
            self._journal.zero(result)
        elif name == "data_ptr":
            self._journal.keep_alive(args[0])
        elif name not in _QUERIES and not (name in _VIEWS and _is_view(result, args[0])):
            self._journal.give_up()
        return result
