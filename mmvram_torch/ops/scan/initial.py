"""What a recurrence and its derivative both know of its numbers and its initial state."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.arguments import checked
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.checks import is_one


def number_dtype(number: Any) -> torch.dtype:
    """A factor is raised to high powers, so a number keeps all its digits, whatever b's type."""
    if isinstance(number, complex):
        return torch.complex128
    return torch.float64 if isinstance(number, float | torch.SymFloat) else torch.int64


def _is_inexact(operand: Any) -> bool:
    if isinstance(operand, Tensor):
        return operand.dtype.is_floating_point or operand.dtype.is_complex
    return isinstance(operand, (float, complex, torch.SymFloat))


def as_operands(a: Any, b: Any, initial: Any) -> tuple[Any, Tensor | None]:
    """`a` and `initial` as the op takes them. A number keeps its digits, unless it sets the result's type."""
    a, b = checked("a", a, "Tensor", "Number"), checked("b", b, "Tensor")
    # The compiler would make a graph for each value of a number that goes to an op, or to `torch.full`.
    if torch.compiler.is_compiling() and isinstance(a, (float, torch.SymFloat)) and _is_inexact(b):
        a = torch.ones((), dtype=torch.float64, device=b.device).mul(a)
    if initial is None or isinstance(initial := checked("initial", initial, "Tensor", "Number"), Tensor):
        return a, initial
    dtype = torch.int64
    if isinstance(initial, complex):
        dtype = torch.promote_types(b.dtype, torch.complex64)
    elif _is_inexact(initial):
        dtype = torch.float64 if _is_inexact(a) or _is_inexact(b) else torch.get_default_dtype()
    return a, torch.ones((), dtype=dtype, device=b.device) * initial


def broadcast(a: Sequence[int], b: Sequence[int]) -> Sequence[int]:
    if not all(isinstance(size, int) for size in (*a, *b)):
        return torch.broadcast_shapes(a, b)
    rank = max(len(a), len(b))
    pairs = list(zip(_padded(a, rank), _padded(b, rank), strict=True))
    if any(p != q and 1 not in (p, q) for p, q in pairs):
        raise ValueError(f"a and b must broadcast together, got shapes {tuple(a)} and {tuple(b)}")
    return [q if p == 1 else p for p, q in pairs]


def _padded(shape: Sequence[int], rank: int) -> tuple[int, ...]:
    return (*[1] * (rank - len(shape)), *shape)


def initial_shape(given: Sequence[int], shape: Sequence[int], dim: int, segmented: bool) -> tuple[int, ...]:
    """`given` with the result's rank. With no segments it may also be `shape` without `dim`."""
    wanted = (*shape[:dim], None if segmented else 1, *shape[dim + 1 :])
    pairs = zip(padded := _padded(given, len(shape)), wanted, strict=False)
    if len(given) <= len(shape) and all(goal is None or is_one(size) or size == goal for size, goal in pairs):
        return padded
    if not segmented and tuple(given) == (*shape[:dim], *shape[dim + 1 :]):
        return (*given[:dim], 1, *given[dim:])
    described = ", ".join("segments" if size is None else str(size) for size in wanted)
    raise ValueError(
        f"initial must broadcast to one value per segment, ({described}), got shape {tuple(given)}"
    )


def entering(along: Along, initial: Tensor) -> Tensor:
    """Each element's segment's initial state. It broadcasts to the data."""
    return initial if is_one(initial.shape[along.dim]) else along.expand(initial)
