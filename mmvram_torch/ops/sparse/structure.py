"""A matrix's indices with their layout, and what is derived from them once: their transpose."""

import contextlib
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.interface import BadIndexError, Layout
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.internals import lasting, stamp_of
from mmvram_torch.dispatch.op import Call
from mmvram_torch.ops.common.checks import INTEGERS, check_count, check_tensor, check_vector, differ
from mmvram_torch.ops.common.derived import derived, kept_for_replays
from mmvram_torch.ops.sparse.aggregation import transpose

LAYOUT_ARGUMENTS = "Index? tiles=None, Index? panels=None, *, int height=0, int slots=0, int run=1"
"""The three numbers are ignored: `checked` knows them. Saved programs still pass them."""

# By a tensor's storage.
_records: weakref.WeakKeyDictionary[Any, "_Record"] = weakref.WeakKeyDictionary()


class Structure(NamedTuple):
    crow: Tensor
    col: Tensor
    layout: Layout | None

    def arguments(self) -> dict[str, Any]:
        """For `_spmm` and `_sddmm`."""
        if self.layout is None:
            return {"crow": self.crow, "col": self.col}
        return {"crow": self.crow, "col": self.col, "tiles": self.layout.tiles, "panels": self.layout.panels}


class _Record(NamedTuple):
    """What a tensor of tiles stands for. It must not hold that tensor, or neither would be freed."""

    stamp: tuple
    arrays: tuple
    """They keep the stamp's addresses from being used again."""
    columns: int
    numbers: tuple[Any, ...]
    """The rest of the layout."""
    replacement: Structure | None


def check_layout(call: Call) -> None:
    """For an op that has the `LAYOUT_ARGUMENTS`."""
    check_count("slots", getattr(call, "slots", 0))
    for name, dtype, rank in (("tiles", torch.int64, 2), ("panels", torch.int16, 1)):
        if (array := getattr(call, name)) is not None:
            check_tensor(name, array, INTEGERS, call.col)
            if array.dtype != dtype or array.dim() != rank:
                error = TypeError if array.dtype != dtype else ValueError
                raise error(
                    f"{name} must be {rank}-D {dtype}, got {array.dtype} of shape {tuple(array.shape)}"
                )


def check_panels(panels: Tensor | None, crow: Tensor) -> None:
    if panels is not None and differ(panels.numel(), crow.numel() - 1):
        check_vector("panels", panels, crow.shape[0] - 1, "the rows")


def analysed(crow: Tensor, col: Tensor, columns: int) -> Structure:
    """Raises BadIndexError unless the indices are valid, sorted and distinct."""
    layout = backend_for(col.device).plan("sparse.panels.plan_analysis", col.dtype)(crow, col, columns)
    if (count := len(layout.tiles)) < 2:  # the compiler would give such a size a graph of its own
        layout = layout._replace(tiles=torch.nn.functional.pad(layout.tiles, (0, 0, 0, 2 - count)))
    return vouch_for(Structure(crow, col, layout), columns)


def _stamp(crow: Tensor, col: Tensor, tiles: Tensor, panels: Tensor | None) -> tuple:
    return stamp_of(crow), stamp_of(col), stamp_of(tiles), None if panels is None else stamp_of(panels)


def vouch_for(structure: Structure, columns: int) -> Structure:
    """Notes that its layout was made for its indices, as they now are."""
    assert structure.layout is not None
    crow, col, (tiles, panels, *numbers) = structure.crow, structure.col, structure.layout
    stamp = _stamp(crow, col, tiles, panels)
    _records[tiles.untyped_storage()] = _Record(stamp, (crow, col, panels), columns, tuple(numbers), None)
    return structure


def checked(
    crow: Tensor, col: Tensor, tiles: Tensor | None, panels: Tensor | None, columns: int
) -> Structure:
    """With a layout that can be trusted, which a call's own arguments cannot be.

    A layout that was not made here for these indices, such as one from a saved program, is made afresh.
    """
    if tiles is None:
        return Structure(crow.contiguous(), col.contiguous(), None)
    stamp = _stamp(crow, col, tiles, panels)
    record = _records.get(storage := tiles.untyped_storage())
    if record is None or record.stamp != stamp:
        for name, array in {"tiles": tiles, "panels": panels}.items():
            if array is not None and not array.is_contiguous():
                raise ValueError(f"{name} must be contiguous, got strides {array.stride()}")
        replacement = Structure(crow.contiguous(), col.contiguous(), None)
        with (
            contextlib.suppress(BadIndexError),
            lasting(),
        ):  # the kernels take unsorted ones, and report bad ones
            replacement = analysed(*replacement[:2], columns)
        record = _records[storage] = _Record(stamp, (crow, col, panels), columns, (), replacement)
    if record.replacement:
        return kept_for_replays(backend_for(col.device), record.replacement)
    return Structure(crow, col, Layout._make((tiles, panels, *record.numbers)))


def transposed(structure: Structure, columns: int) -> tuple[Structure, Tensor]:
    """And for each of its entries, the original's. One with a layout is transposed once, and gets its own."""
    if structure.layout is None:
        crow, col, order = _transpose(structure.crow, structure.col, columns)
        return Structure(crow, col, None), order
    if (planned := _records[structure.layout.tiles.untyped_storage()].columns) != columns:
        raise ValueError(
            f"transposed_rows must be {planned}, the columns that tiles was made for, got {columns}"
        )

    def build() -> tuple[Structure, Tensor]:
        crow, col, order = _transpose(structure.crow, structure.col, columns)
        return analysed(crow, col, len(structure.crow) - 1), order

    return kept_for_replays(
        backend_for(structure.col.device), derived(structure.layout.tiles, "transposed", build)
    )


def _transpose(crow: Tensor, col: Tensor, columns: int) -> tuple[Tensor, Tensor, Tensor]:
    rows, stored = len(crow) - 1, len(col)
    if (backend := backend_for(col.device)).reads_values:  # so that an error speaks of these arrays
        backend.plan("segments.indices.plan_check_ends")(crow, stored)
        backend.plan("segments.indices.plan_check_order")(crow)
        backend.plan("segments.indices.plan_check_positions", col.dtype, False)(col, columns)
    index = torch.int32 if max(rows, columns, stored) < 2**31 else torch.int64
    return tuple(array.to(index) for array in transpose(crow, col, columns))  # type: ignore[return-value]
