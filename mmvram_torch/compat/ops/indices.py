"""Checks a batch of indices, each a row along the last dimension, and joins the rows end to end."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import LARGEST_UNCHECKED_COUNT
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define
from mmvram_torch.dispatch.op import Call, Op, Shape, Spec
from mmvram_torch.ops.common.batching import ONE_BY_ONE
from mmvram_torch.ops.common.by_torch import with_spec
from mmvram_torch.ops.common.checks import INDEX_TYPES, check_count, check_tensor
from mmvram_torch.ops.common.index_values import check_range, entry, first_where


def _join_index(spec: Spec, backend: Backend, shape: Shape, index: Tensor, size: int) -> Tensor:
    """1-D ids, in any order. Each row has `size` segments of its own."""
    if index.numel() == 0:
        return index.new_empty(index.numel(), dtype=torch.int64)
    index = index.contiguous()
    backend.plan("segments.indices.plan_check_positions", index.dtype, False)(index.view(-1), size)
    return index.to(torch.int64, copy=True) if index.dim() == 1 else _joined(index, size)


def _join_sorted_index(spec: Spec, backend: Backend, shape: Shape, index: Tensor, size: int) -> Tensor:
    """The offsets of `_join_index`'s segments, for sorted rows."""

    def explain() -> None:
        _check_sorted("index", index)
        check_range(index, size)

    ids = index
    if size > index.numel() + LARGEST_UNCHECKED_COUNT and backend.reads_values:
        explain()
    if index.dim() > 1:
        valid = (index[..., :1] >= 0).all() & (index[..., -1:].long() < size).all()
        _require(backend, valid, "index must be in range", explain)
        ids = _joined(index, size)
    try:
        return OPS.to_offsets(ids=ids, num_segments=shape[0] - 1)
    except ValueError as error:  # the kernel checks as it reads, but speaks of other arguments
        fault = error
    explain()
    raise fault


def _join_offsets(spec: Spec, backend: Backend, shape: Shape, offsets: Tensor, size: int) -> Tensor:
    """Offsets into rows of `size` elements. Each row gains a last segment, the gap up to the next's first."""
    name = spec.name

    def explain() -> None:
        _check_sorted(name, offsets)
        _refuse((offsets < 0) | (offsets.long() > size), ValueError, name, offsets, f"be in [0, {size}]")

    valid = (offsets[..., 0] >= 0).all() & (offsets[..., -1].long() <= size).all()
    _require(backend, valid & (offsets.diff() >= 0).all(), f"{name} must be sorted and in range", explain)
    return torch.nn.functional.pad(_joined(offsets, size), (0, 1), value=math.prod(offsets.shape[:-1]) * size)


def _offsets_of_rows(spec: Spec, backend: Backend, shape: Shape, lengths: Tensor, size: int) -> Tensor:
    """Each row's offsets. Its lengths must add up to `size`, or unless `exact` to less."""
    exact = spec.exact
    offsets = torch.nn.functional.pad(OPS.scan(lengths, -1), (1, 0))
    totals = offsets[..., -1]
    negative = lengths < 0
    misfits = totals != size if exact else totals > size

    def explain() -> None:
        _refuse(negative, ValueError, "lengths", lengths, "not be negative")
        if misfits.any():
            raise ValueError(
                f"lengths must sum to {'' if exact else 'at most '}data's {size} elements along axis, "
                f"got {int(totals[misfits][0])}"
            )

    _require(
        backend, ~(negative.any() | misfits.any()), "lengths must add up to data's size along axis", explain
    )
    return offsets


def _joined(rows: Tensor, step: int) -> Tensor:
    batch = rows.shape[:-1]
    starts = torch.arange(math.prod(batch), device=rows.device) * step
    return (rows + starts.view(*batch, 1)).flatten()


def _require(backend: Backend, valid: Tensor, rule: str, explain: Callable[[], None]) -> None:
    backend.require(lambda: valid, rule, lambda: None if valid else explain())


def _check_sorted(name: str, rows: Tensor) -> None:
    descents = torch.nn.functional.pad(rows[..., 1:] < rows[..., :-1], (1, 0))
    if (i := first_where(descents.flatten())) is not None:
        raise ValueError(f"{name} must be sorted, got {entry(name, rows, i - 1)} and {entry(name, rows, i)}")


def _refuse(faults: Tensor, error: type[Exception], name: str, rows: Tensor, rule: str) -> None:
    if (i := first_where(faults.flatten())) is not None:
        raise error(f"{name} must {rule}, got {entry(name, rows, i)}")


def _define(
    schema: str,
    rows: str,
    shape_of: Callable[[Tensor, Any], Shape],
    body: Callable[..., Tensor],
    **fields: Any,
) -> None:
    """The op takes the index tensor named `rows`, and `size`. Its body checks the values."""

    def check(call: Call) -> Spec:
        check_tensor(getattr(call, "name", rows), getattr(call, rows), INDEX_TYPES)
        return Spec(torch.int64, (rows, "size"))

    def shape(_: Spec, tensor: Tensor, size: Any) -> Shape:
        check_count("dim_size", size)
        return shape_of(tensor, size)

    define(
        Op(
            schema=f"{schema} -> Tensor",
            check=check,
            shape=shape,
            planner=with_spec(body),
            vmap=ONE_BY_ONE,
            **fields,
        )
    )


_define(
    "_join_index(Index index, *, SymInt size)",
    "index",
    lambda index, _: (index.numel(),),
    _join_index,
    explain=lambda _, index, size: check_range(index, size),
)
_define(
    "_join_sorted_index(Index index, *, SymInt size)",
    "index",
    lambda index, size: (math.prod(index.shape[:-1]) * size + 1,),
    _join_sorted_index,
)
_define(
    "_join_offsets(Index offsets, *, SymInt size, str name)",
    "offsets",
    lambda offsets, _: (offsets.numel() + 1,),
    _join_offsets,
)
_define(
    "_offsets_of_rows(Index lengths, *, SymInt size, bool exact)",
    "lengths",
    lambda lengths, _: (*lengths.shape[:-1], lengths.shape[-1] + 1),
    _offsets_of_rows,
)
