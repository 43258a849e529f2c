"""A matrix's indices with their layout, and what is derived from them once: their transpose."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from mmvram_kernels.interface import Layout
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.internals import lasting
from mmvram_torch.dispatch.op import Call
from mmvram_torch.ops.common.checks import INDEX_TYPES, check_count, check_tensor, check_vector, differ
from mmvram_torch.ops.sparse.csr import check_col_values, check_crow_values

LAYOUT_ARGUMENTS = "Tensor? tiles=None, Tensor? panels=None, *, int height=0, int slots=0, int run=1"

Derived = TypeVar("Derived")

_derived: weakref.WeakKeyDictionary[Any, dict] = weakref.WeakKeyDictionary()


class Structure(NamedTuple):
    crow: Tensor
    col: Tensor
    layout: Layout | None

    def arguments(self) -> dict[str, Any]:
        """For `_spmm` and `_sddmm`."""
        if self.layout is None:
            return {"crow": self.crow, "col": self.col}
        tiles, panels, height, slots, run = self.layout
        layout = {"tiles": tiles, "panels": panels, "height": height, "slots": slots, "run": run}
        return {"crow": self.crow, "col": self.col, **layout}


def check_layout(call: Call) -> None:
    """For an op that has the `LAYOUT_ARGUMENTS`."""
    if call.tiles is not None:
        check_tensor("tiles", call.tiles, INDEX_TYPES, call.col)
        check_count("slots", call.slots)
        if call.panels is not None:
            check_vector("panels", call.panels)


def check_panels(panels: Tensor | None, crow: Tensor) -> None:
    if panels is not None and differ(panels.numel(), crow.numel() - 1):
        check_vector("panels", panels, crow.shape[0] - 1, "the rows")


def derived(owner: Tensor, key: Hashable, build: Callable[[], Derived]) -> Derived:
    """Built once, and kept while `owner`, which nobody changes, has its memory."""
    known = _derived.setdefault(owner.untyped_storage(), {})
    if key not in known:
        with lasting():
            known[key] = build()
    return known[key]


def analysed(crow: Tensor, col: Tensor, columns: int) -> Structure:
    """Raises BadIndexError unless the indices are valid, sorted and distinct."""
    return Structure(
        crow, col, backend_for(col.device).plan("sparse.panels.plan_analysis", col.dtype)(crow, col, columns)
    )


def transposed(structure: Structure, columns: int) -> tuple[Structure, Tensor]:
    """And for each of its entries, the original's. One with a layout is transposed once, and gets its own."""
    if structure.layout is None:
        crow, col, order = _transpose(structure.crow, structure.col, columns)
        return Structure(crow, col, None), order

    def build() -> tuple[Structure, Tensor]:
        crow, col, order = _transpose(structure.crow, structure.col, columns)
        return analysed(crow, col, len(structure.crow) - 1), order

    return derived(structure.layout.tiles, "transposed", build)


def _transpose(crow: Tensor, col: Tensor, columns: int) -> tuple[Tensor, Tensor, Tensor]:
    rows, stored = len(crow) - 1, len(col)
    index = torch.int32 if max(rows, columns, stored) < 2**31 else torch.int64
    if col.is_cpu:  # SciPy's counting sort is several times as fast as torch's, but checks nothing
        import scipy.sparse

        check_crow_values(crow, stored)
        check_col_values(col, columns)
        arrays = torch.arange(stored, dtype=index, device="cpu").numpy(), col.numpy(), crow.numpy()
        flipped = scipy.sparse.csr_array(arrays, shape=(rows, columns)).tocsc()
        starts, row, order = (
            torch.from_numpy(a).to(index) for a in (flipped.indptr, flipped.indices, flipped.data)
        )
        return starts, row, order
    by_column, order = torch.sort(col, stable=True)
    starts = torch.searchsorted(by_column, torch.arange(columns + 1, device=col.device))
    return (
        starts.to(index),
        (torch.searchsorted(crow.contiguous(), order, right=True) - 1).to(index),
        order.to(index),
    )
