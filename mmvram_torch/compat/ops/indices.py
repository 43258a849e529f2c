"""Checks a batch of indices, each a row along the last dimension, and joins the rows end to end."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import define
from mmvram_torch.ops.common.checks import INDEX_TYPES, check_count, check_tensor
from mmvram_torch.ops.common.index_values import first_where


@define("_join_index", "Tensor index, *, SymInt size")
def join_index(launch: bool, index: Tensor, *, size: int) -> Tensor:
    """1-D ids, in any order. Each row has `size` segments of its own."""
    check_tensor("index", index, INDEX_TYPES)
    check_count("dim_size", size)
    if not launch or index.numel() == 0:
        return index.new_empty(index.numel(), dtype=torch.int64)
    lowest, highest = torch.aminmax(index)
    _require(
        (lowest >= 0) & (highest.long() < size), "index must be in range", lambda: _check_range(index, size)
    )
    return _joined(index, size)


@define("_join_sorted_index", "Tensor index, *, SymInt size")
def join_sorted_index(launch: bool, index: Tensor, *, size: int) -> Tensor:
    """The offsets of `_join_index`'s segments, for sorted rows."""
    check_tensor("index", index, INDEX_TYPES)
    check_count("dim_size", size)
    count = math.prod(index.shape[:-1]) * size
    if not launch:
        return index.new_empty(count + 1, dtype=torch.int64)

    def explain() -> None:
        _check_sorted("index", index)
        _check_range(index, size)

    ids = index
    if index.dim() > 1:
        valid = (index[..., :1] >= 0).all() & (index[..., -1:].long() < size).all()
        _require(valid, "index must be in range", explain)
        ids = _joined(index, size)
    try:
        return torch.ops.mmvram.to_offsets(ids=ids, num_segments=count)
    except ValueError as error:  # the kernel checks as it reads, but speaks of other arguments
        fault = error
    explain()
    raise fault


@define("_join_offsets", "Tensor offsets, *, SymInt size, str name")
def join_offsets(launch: bool, offsets: Tensor, *, size: int, name: str) -> Tensor:
    """Offsets into rows of `size` elements. Each row gains a last segment, the gap up to the next's first."""
    check_tensor(name, offsets, INDEX_TYPES)
    if not launch:
        return offsets.new_empty(offsets.numel() + 1, dtype=torch.int64)

    def explain() -> None:
        _check_sorted(name, offsets)
        _refuse((offsets < 0) | (offsets.long() > size), ValueError, name, offsets, f"be in [0, {size}]")

    valid = (offsets[..., 0] >= 0).all() & (offsets[..., -1].long() <= size).all()
    _require(valid & (offsets.diff() >= 0).all(), f"{name} must be sorted and in range", explain)
    return torch.nn.functional.pad(_joined(offsets, size), (0, 1), value=math.prod(offsets.shape[:-1]) * size)


@define("_offsets_of_rows", "Tensor lengths, *, SymInt size, bool exact")
def offsets_of_rows(launch: bool, lengths: Tensor, *, size: int, exact: bool) -> Tensor:
    """Each row's offsets. Its lengths must add up to `size`, or unless `exact` to less."""
    check_tensor("lengths", lengths, INDEX_TYPES)
    if not launch:
        return lengths.new_empty((*lengths.shape[:-1], lengths.shape[-1] + 1), dtype=torch.int64)
    offsets = torch.nn.functional.pad(torch.ops.mmvram.scan(lengths, -1), (1, 0))
    totals = offsets[..., -1]
    negative, misfits = lengths < 0, totals != size if exact else totals > size

    def explain() -> None:
        _refuse(negative, ValueError, "lengths", lengths, "not be negative")
        if misfits.any():
            raise ValueError(
                f"lengths must sum to {'' if exact else 'at most '}data's {size} elements along axis, "
                f"got {int(totals[misfits][0])}"
            )

    _require(~(negative.any() | misfits.any()), "lengths must add up to data's size along axis", explain)
    return offsets


def _joined(rows: Tensor, step: int) -> Tensor:
    batch = rows.shape[:-1]
    starts = torch.arange(math.prod(batch), device=rows.device) * step
    return (rows + starts.view(*batch, 1)).flatten()


def _require(valid: Tensor, rule: str, explain: Callable[[], None]) -> None:
    backend = backend_for(valid)
    if not (backend.on_host or backend.checks_first):
        torch._assert_async(valid, f"mmvram: {rule}")
    elif not valid:
        explain()


def _check_range(index: Tensor, size: int) -> None:
    _refuse((index < 0) | (index.long() >= size), IndexError, "index", index, f"be in [0, {size})")


def _check_sorted(name: str, rows: Tensor) -> None:
    descents = torch.nn.functional.pad(rows[..., 1:] < rows[..., :-1], (1, 0))
    if (i := first_where(descents.flatten())) is not None:
        raise ValueError(
            f"{name} must be sorted, got {_entry(name, rows, i - 1)} and {_entry(name, rows, i)}"
        )


def _refuse(faults: Tensor, error: type[Exception], name: str, rows: Tensor, rule: str) -> None:
    if (i := first_where(faults.flatten())) is not None:
        raise error(f"{name} must {rule}, got {_entry(name, rows, i)}")


def _entry(name: str, rows: Tensor, flat_position: int) -> str:
    position = [int(i) for i in np.unravel_index(flat_position, rows.shape)]
    return f"{name}{position} = {int(rows[tuple(position)])}"
