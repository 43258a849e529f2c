"""Each element's dot product with its segment's row."""

import functools
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.reduce.expand import plan_expand
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import limbs, tiles
from mmvram_kernels.interface import Prologue, Reordered, Step, View, accumulator, position_dtype, view_of

_TILE = 1024
_WIDEST = 32


class Rows(NamedTuple):
    """An operand of a dot: element i's row is row picks[i] of the data, or row i if `picks` is None."""

    data: Any
    outer_stride: Any
    stride: Any
    picks: Any
    last_row: Any


def _rows_of(view: View) -> Rows:
    source: Any = view.tensor
    if type(source) is not Reordered:
        return Rows(source, view.outer_stride, view.stride, None, None)
    last_row = min(source.size - 1, torch.iinfo(source.order.dtype).max)
    return Rows(source.tensor, view.outer_stride, view.stride, source.order, last_row)


def plan_dot(gpu: Gpu, x: torch.dtype, q: torch.dtype, out: torch.dtype) -> Step:
    wide = TRITON_TYPES[accumulator(out, x, q)]
    launch = launcher(gpu, dot_kernel)
    expand = functools.cache(lambda index: plan_expand(gpu, Prologue("p", p=index), index, index, outside=-1))

    def dot(out: View, offsets: Tensor | None, x: View, q: View) -> None:
        source: Any = x.tensor
        q_rows = _rows_of(q)
        if offsets is not None:
            numbers = torch.arange(q.n, dtype=position_dtype(q.n), device=offsets.device)
            ids = numbers.new_empty(out.n)
            expand(ids.dtype)(view_of(ids), offsets, None, None, view_of(numbers), None)
            q_rows = q_rows._replace(picks=ids, last_row=q.n - 1)
        columns = min(1 << (x.inner - 1).bit_length(), _WIDEST)
        config = Config(_TILE // columns, columns, 1, 0)
        pads = type(source) is not Reordered or source.pads
        operands = _rows_of(x), q_rows, out[:4]
        launch(config, out.outer * config.num_chunks(out.n), *operands, out.outer, out.n, x.inner, pads, wide)

    return dot


@triton.jit
def dots(
    left_rows: tl.tensor,
    right_rows: tl.tensor,
    wanted: tl.tensor,
    width: tl.tensor,
    ACCUMULATOR: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> tl.tensor:
    """The dot products of pairs of rows, which are given as [k, 1] pointers."""
    total = tl.full((wanted.shape[0], 1), 0, ACCUMULATOR)
    lost = tl.full((wanted.shape[0], 1), 0, ACCUMULATOR)
    for first in range(0, width, COLUMNS):
        d = first + tl.arange(0, COLUMNS)[None, :]
        left = tiles.convert(tl.load(left_rows + d, wanted & (d < width), 0), ACCUMULATOR)
        right = tiles.convert(tl.load(right_rows + d, wanted & (d < width), 0), ACCUMULATOR)
        total, lost = limbs.add_exactly(total, lost, tl.sum(left * right, 1, keep_dims=True))
    return total + lost


@triton.jit
def _locate(
    rows: Rows, outer: tl.tensor, elements: tl.tensor, inside: tl.tensor, PADS: tl.constexpr
) -> tuple:
    """[k, 1] pointers to the elements' rows, and which of those exist."""
    if rows.picks is None:
        picked = elements
        exists = inside
    else:
        picked = tl.load(rows.picks + elements, inside, 0).to(tl.int64)
        if PADS:
            tl.device_assert(
                (picked >= -1) & (picked <= rows.last_row), "mmvram: gather and index must be in range, or -1"
            )
        else:
            tl.device_assert(
                (picked >= 0) & (picked <= rows.last_row),
                "mmvram: col must index Q, and crow must run from 0 to the number of stored values",
            )
        exists = inside & (picked >= 0) & (picked <= rows.last_row)
    return rows.data + outer * rows.outer_stride + picked * rows.stride, exists


@triton.jit(do_not_specialize=["first_program", "n"])
def dot_kernel(
    first_program: tl.int64,
    x: Rows,  # [outer, any number, width]
    q: Rows,  # the same
    out: tiles.Strided,  # [outer, n, 1]
    num_outer: tl.tensor,
    n: tl.int64,
    width: tl.tensor,
    PADS: tl.constexpr,  # whether a pick of -1 is allowed, and gives 0
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program computes a tile of elements, for one outer index."""
    chunk, outer, _ = tiles.grid_index(first_program, num_outer, 1)
    elements = chunk * CONFIG.rows + tl.arange(0, CONFIG.rows)[:, None]
    inside = elements < n
    x_rows, has_x = _locate(x, outer, elements, inside, PADS)
    q_rows, has_q = _locate(q, outer, elements, inside, PADS)
    results = dots(x_rows, q_rows, has_x & has_q, width, ACCUMULATOR, CONFIG.columns)
    targets = out.data + outer * out.outer_stride + elements * out.stride
    tl.store(targets, tiles.convert(results, out.data.dtype.element_ty), inside)
