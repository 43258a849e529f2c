"""An op's record: all that the path of a call needs to know of it."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch

from mmvram_torch.dispatch.backends import Backend

KERNEL_ARGUMENTS = 'str unit="auto", int? s=None'
EXACT_ARGUMENT = "bool exact=False"
SEGMENT_ARGUMENTS = "Tensor? flags=None, Tensor? offsets=None, Tensor? lengths=None, Tensor? ids=None"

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

    A planner also finds each option here under its own name, and each tensor as its `TensorType`. If the
    op has one result, `allocate(like, shape)` makes it.
    """

    def __init__(self, dtype: Any, operands: tuple[str | None, ...], **facts: Any) -> None:
        """`dtype` is the result's, or a tuple of several results'.

        `operands` name the arguments that each call hands on. The first is a tensor, which gives the device,
        and `out`, if the op has it, is last. A name that is None, or not the schema's, hands on None.
        """
        super().__init__(dtype=dtype, operands=operands, **facts)


@dataclass(frozen=True, eq=False)
class Op:
    schema: str
    tags: Tags
    check: Callable[[Call], Spec]
    """Checks dtypes, ranks and options, once for each plan. It must not depend on a size or a number."""
    shape: Callable[..., Shape]
    """`shape(spec, *operands)` checks sizes on every call, and gives the result's shape, or each result's."""
    planner: Callable[[Spec, Backend], Launch]
    """It gives `launch(shape, *operands)`, which returns new contiguous results, or `out`."""
    explain: Callable[..., None]
    """`explain(spec, *operands)` reads the index values on the host, and raises an error if one is bad."""
    derivative: type
    """An `autograd.Rule`."""
    vmap: Callable[..., Any] | None
    """`vmap(op, size, arguments, dims)` gives the results with the batch first. With None, torch loops."""


def nothing_to_explain(*_: Any) -> None:
    """For an op that no index value can make fail."""
