"""`linear_recurrence`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import VECTOR, Launchers, Parts, Segments
from mmvram_kernels.memory import constant
from mmvram_torch.dispatch.library import SEGMENT_ARGUMENTS, define
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    INTEGERS,
    check_tensor,
    differ,
    is_one,
    sum_dtype,
    working_dtype,
    wrap_dim,
)
from mmvram_torch.ops.common.outputs import result_for
from mmvram_torch.ops.common.segments import NAMES, Descriptor, describe
from mmvram_torch.ops.scan.scan import run_scanning

_ARGUMENTS = f"Tensor b, {SEGMENT_ARGUMENTS}, Tensor? initial=None, *, int dim=0, bool reverse=False"


def number_dtype(number: Any) -> torch.dtype:
    """A factor is raised to high powers, so a number keeps all its digits, whatever b's type."""
    if isinstance(number, complex):
        return torch.complex128
    return torch.float64 if isinstance(number, float | torch.SymFloat) else torch.int64


@define("linear_recurrence.scalar", f"Scalar a, {_ARGUMENTS}")
@define("linear_recurrence", f"Tensor a, {_ARGUMENTS}")
def linear_recurrence(
    launch: bool, a: Any, b: Tensor, *rest: Tensor | None, dim: int = 0, reverse: bool = False
) -> Tensor:
    descriptors, initial = rest[: len(NAMES)], rest[-1] if len(rest) > len(NAMES) else None
    check_tensor("b", b, DATA_TYPES)
    if a is None:
        raise TypeError("a must be a tensor or a number, got None")
    if isinstance(a, Tensor):
        check_tensor("a", a, DATA_TYPES, b)
        shape, dtype = _broadcast(a.shape, b.shape), torch.result_type(a, b)
    else:
        shape, dtype = b.shape, torch.result_type(b, 1.0 if isinstance(a, torch.SymFloat) else a)
    if initial is not None:
        check_tensor("initial", initial, DATA_TYPES, b)
        if initial.dim() or not torch.can_cast(initial.dtype, dtype):  # as torch promotes
            dtype = torch.promote_types(dtype, initial.dtype)
    b = b.expand(shape)
    dim, descriptor = wrap_dim(b, dim, allow_scalar=False, name="b"), None
    if any(given is not None for given in descriptors):
        descriptor = describe(b, dim, *descriptors, per_element=True)
    if initial is not None:
        initial = initial.reshape(initial_shape(initial.shape, shape, dim, descriptor is not None))
        _check_initial_count(initial.shape[dim], dim, descriptor)
    result = result_for(launch, b, shape, sum_dtype(dtype, None, None), None)
    if not launch:
        return result

    a = (a if isinstance(a, Tensor) else constant(b, a, number_dtype(a))).expand(shape)
    if initial is not None and b.numel():
        b = _with_initial(a, b, initial, result.dtype, dim, descriptor, reverse)
    outputs = _parts(result, result.is_complex())

    def kernel(launchers: Launchers, inputs: Parts, out: Parts, segments: Segments | None) -> None:
        launchers.recurrence(inputs[: len(out)], inputs[len(out) :], out, segments, reverse)

    inputs = *_parts(a, result.is_complex()), *_parts(b, result.is_complex())
    run_scanning(inputs, outputs, dim, descriptor, VECTOR, kernel)
    return result


def _broadcast(a: Sequence[int], b: Sequence[int]) -> Sequence[int]:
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


def _check_initial_count(count: int, dim: int, descriptor: Descriptor | None) -> None:
    if descriptor is None or not differ(count, 1):
        return
    if descriptor.data.dim() > 1:
        raise ValueError(
            f"initial must have length 1 along dim {dim} when each lane has its own flags, got {count}"
        )
    descriptor._replace(room=f"the length of initial along dim {dim}").count_or(count)


def entering(along: Along, initial: Tensor) -> Tensor:
    """Each element's segment's initial state. It broadcasts to the data."""
    return initial if is_one(initial.shape[along.dim]) else along.expand(initial)


def _with_initial(
    a: Tensor,
    b: Tensor,
    initial: Tensor,
    dtype: torch.dtype,
    dim: int,
    descriptor: Descriptor | None,
    reverse: bool,
) -> Tensor:
    """b, with each segment's first step already taken."""
    dtype = dtype if dtype in INTEGERS else working_dtype(dtype)
    if descriptor is None:
        b, first = b.to(dtype, copy=True), b.shape[dim] - 1 if reverse else 0
        b.narrow(dim, first, 1).add_(a.narrow(dim, first, 1).to(dtype) * initial.to(dtype))
        return b
    along = Along({descriptor.name: descriptor.data}, b.shape, dim, b.device, reverse)
    try:
        states = entering(along, initial.to(dtype))
    except ValueError as error:
        raise ValueError(str(error).replace("length of values", "length of initial")) from None
    return torch.where(along.continues, b.to(dtype), torch.addcmul(b.to(dtype), a.to(dtype), states))


def _parts(tensor: Tensor, as_complex: bool) -> Parts:
    if tensor.is_complex():
        return torch.view_as_real(tensor).unbind(-1)
    return (tensor, constant(tensor, 0, tensor.dtype).expand(tensor.shape)) if as_complex else (tensor,)
