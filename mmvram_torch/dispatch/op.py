"""An op's record: all that the path of a call needs to know of it."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch

from mmvram_kernels.interface import KernelChoice
from mmvram_torch.dispatch.autograd import Rule
from mmvram_torch.dispatch.backends import Backend

KERNEL_ARGUMENTS = 'str unit="auto", int? s=None'
SEGMENT_ARGUMENTS = "Index? flags=None, Index? offsets=None, Index? lengths=None, Index? ids=None"

Call = SimpleNamespace
"""A call's arguments, by their names in the schema. `out` is there too, and None if it was not given."""
Shape = Any
"""A sequence of sizes, any of which may be symbolic. The one that depends on data is None."""
Launch = Callable[..., Any]


class Tags(enum.Flag):
    NONE = 0
    OUT = enum.auto()
    """It has an `.out` overload."""
    SYNCS = enum.auto()
    """Its result's size may depend on data."""
    ANALYSES = enum.auto()
    """Its first call on a structure may wait for the GPU."""
    COLLECTIVE = enum.auto()
    """Every rank must call it, in the same order."""


class TensorType(NamedTuple):
    """All that a plan knows of a tensor."""

    dtype: torch.dtype
    rank: int
    is_packed_line: bool
    """Whether it is 1-D, with a stride of 1."""


class Spec(SimpleNamespace):
    """What `check` found, which holds for every call with the same dtypes, ranks and options.

    A planner also finds each option here under its own name, and each tensor as its `TensorType`.
    """

    dtype: Any
    """The result's, or a tuple of several results'."""
    operands: tuple[str | None, ...]
    """The arguments that each call hands on. The first is a tensor, which gives the device, and `out`, if the
    op has it, is last. A name that is None, or not the schema's, hands on None."""
    dim: int = 0
    """It is not negative."""
    descriptor: Any = None
    """The argument that describes the segments, if any does."""
    choice: KernelChoice = KernelChoice()
    shape: Callable[..., Shape] | None = None
    """It takes the place of the op's own, for a call that has more to check than most."""
    allocate: Callable[..., torch.Tensor]
    """`allocate(like, shape)` makes the first result."""

    def __init__(self, dtype: Any, operands: tuple[str | None, ...], **facts: Any) -> None:
        super().__init__(dtype=dtype, operands=operands, **facts)


def same_shape(_: Spec, first: torch.Tensor, *__: Any) -> Shape:
    """For an op that has no sizes to check, and whose result is like its first operand."""
    return first.shape


def _nothing_to_explain(*_: Any) -> None:
    pass


@dataclass(frozen=True, eq=False, kw_only=True)
class Op:
    schema: str
    """As torch writes it, but a tensor of indices has the type `Index`. A new keyword goes at its end."""
    tags: Tags = Tags.NONE
    check: Callable[[Call], Spec]
    """Checks dtypes, ranks and options, once for each plan. It must not depend on a size or a number."""
    shape: Callable[..., Shape] = same_shape
    """`shape(spec, *operands)` checks sizes on every call, and gives the result's shape, or each result's."""
    planner: Callable[[Spec, Backend], Launch]
    """It gives `launch(shape, *operands)`, which returns new contiguous results, or `out`."""
    explain: Callable[..., None] = _nothing_to_explain
    """`explain(spec, *operands)` reads the index values on the host, and raises an error if one is bad."""
    derivative: type[Rule] = Rule
    vmap: Callable[..., Any] | None = None
    """`vmap(route, size, arguments, dims)` gives the results with the batch first. With None, torch loops."""
    bundle: tuple[str, Any] | None = None
    """An argument, and a named tuple that it may be. The tuple's fields then stand for other arguments."""
    jagged: tuple[str, Callable[..., Any]] | None = None
    """An argument that may be a nested tensor, and `serve(route, arguments)` for the calls in which it is."""
