"""The causal convolution. A program loads its tile once for each tap, shifted, and L1 serves the repeats."""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, TRITON_TYPES, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.segments import ranges
from mmvram_kernels.gpu.segments.segments import OFFSETS, Description, describe
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Coords, Strided
from mmvram_kernels.interface import Step, View, accumulator

# The bytes of a tile's accumulators. The backward pass has taller tiles, since each leaves partial sums.
_FORWARD_BYTES, _BACKWARD_BYTES = 8192, 16384
# A row of 16-bit data then fills a cache line.
_MOST_COLUMNS = 64
# Each row costs its threads a count and an address, so a narrow tile has no more rows than this.
_MOST_ROWS = 512
# With this many, an SM holds three programs. Only wide accesses leave few enough addresses to fit them.
_FEW_REGISTERS = 168
_SEARCH = Config(ranges.OFFSETS_AT_ONCE.value, 1, tiles=1, s=0)


@functools.cache
def _config(elements: int, column_bits: int, registers: int = MOST_REGISTERS) -> Config:
    columns = min(1 << column_bits, _MOST_COLUMNS)
    return Config(min(elements // columns, _MOST_ROWS), columns, tiles=1, s=0, registers=registers)


def _has_wide_rows(view: View) -> bool:
    """Triton knows of a number only whether it is 1, and whether 16 divides it."""
    is_aligned = (view.inner | view.stride | view.outer_stride | view.tensor.data_ptr()) % 16 == 0
    return is_aligned and view.inner_stride == 1 and view.inner >= _MOST_COLUMNS


def plan_counts(gpu: Gpu) -> Step:
    launch = launcher(gpu, conv_counts_kernel)

    def count(counts: Tensor, offsets: Tensor) -> None:
        n, num_offsets = counts.numel(), offsets.numel()
        num_programs = _SEARCH.num_chunks(max(n, num_offsets))
        launch(_SEARCH, num_programs, describe(OFFSETS.value, offsets), num_offsets, counts, n)

    return count


def plan_conv(gpu: Gpu, x: torch.dtype, out: torch.dtype) -> Step:
    wide = accumulator(out)
    launch = launcher(gpu, conv_kernel)

    def conv(x: View, out: View, counts: Tensor, weight: Tensor, bias: Tensor | None) -> None:
        config = _config(_FORWARD_BYTES // wide.itemsize, (x.inner - 1).bit_length())
        num_programs = config.num_programs(x.outer, config.num_chunks(x.n), x.inner)
        arrays = tiles.strided(x), tiles.strided(out), counts, weight.contiguous()
        bias = None if bias is None else bias.contiguous()
        launch(config, num_programs, *arrays, bias, *weight.shape, x.outer, x.n, x.inner, TRITON_TYPES[wide])

    return conv


def plan_conv_gradients(gpu: Gpu, grad: torch.dtype, x: torch.dtype) -> Step:
    wide = accumulator(grad)
    launch = launcher(gpu, conv_gradients_kernel)

    def gradients(grad: View, x: View | None, grad_x: View | None, counts: Tensor, weight: Tensor) -> Tensor:
        outer, n, inner = grad[4:]
        registers = _FEW_REGISTERS if _has_wide_rows(grad) and _has_wide_rows(x or grad) else MOST_REGISTERS
        config = _config(_BACKWARD_BYTES // wide.itemsize, (inner - 1).bit_length(), registers)
        num_chunks = config.num_chunks(n)
        sums = weight.new_empty((num_chunks * outer, weight.shape[1] + 1, inner), dtype=wide)
        arrays = *map(tiles.strided, (grad, x, grad_x)), sums, counts, weight.contiguous()
        launch(config, config.num_programs(outer, num_chunks, inner), *arrays, *weight.shape, outer, n, inner)
        return sums

    return gradients


@triton.jit(do_not_specialize=["first_program", "num_offsets", "n"])
def conv_counts_kernel(
    first_program: tl.int64,
    segments: Description,  # of offsets
    num_offsets: tl.int64,
    counts: tl.tensor,  # [n]
    n: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    """One program checks a chunk of the offsets, and searches them for the heads of a tile's elements."""
    coords, tile = tiles.locate(first_program, 1, 1, CONFIG)
    ranges.check_offset_chunk(segments, num_offsets, tile, n, None, coords, False, CONFIG)
    start, rows = tile * CONFIG.rows, vcu.row_numbers(CONFIG.rows)
    if start < n:
        passed = ranges.count_below(segments.data, num_offsets, start, rows + 1)
        is_covered = (passed > 0) & (passed < num_offsets)
        heads = tl.load(segments.data + passed - 1, is_covered, 0)
        inside = rows < tiles.rows_before(n, start, CONFIG.rows)
        tl.store(counts + start + rows, tl.where(is_covered, start + 1 + rows - heads, 0), inside)


@triton.jit
def _columns(coords: Coords, num_channels: tl.tensor, num_inner: tl.tensor, COLUMNS: tl.constexpr) -> tuple:
    """[1, COLUMNS]: each column's channel, and whether it exists.

    Unlike `tiles.column_mask`, this mask keeps accesses wide if Triton knows that 16 divides `num_inner`.
    """
    columns = tl.arange(0, COLUMNS)[None, :]
    exists = coords.inner + columns < num_inner
    return (coords.inner.to(num_inner.dtype) + columns) % num_channels, exists


@triton.jit
def _load_tap(
    weight: tl.tensor, channels: tl.tensor, width: tl.tensor, lag: tl.tensor, ACCUMULATOR: tl.constexpr
) -> tl.tensor:
    """The factors of the elements that lie `lag` positions before an output."""
    return tiles.convert(tl.load(weight + (width - 1 - lag) + channels.to(tl.int64) * width), ACCUMULATOR)


@triton.jit(do_not_specialize=["first_program", "num_channels", "width", "n"])
def conv_kernel(
    first_program: tl.int64,
    x: Strided,  # [outer, n, inner]
    out: Strided,  # like x
    counts: tl.tensor,  # [n]: each element's place in its segment, from 1, or else 0
    weight: tl.tensor,  # [channels, width]
    bias: tl.tensor,  # [channels], or None
    num_channels: tl.tensor,
    width: tl.tensor,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program stores one tile. No load depends on `counts`, which only select among the terms."""
    coords, start = tiles.locate_tile(first_program, num_outer, num_inner, CONFIG)
    channels, exists = _columns(coords, num_channels, num_inner, CONFIG.columns)
    rows = vcu.row_numbers(CONFIG.rows)
    inside = rows < tiles.rows_before(n, start, CONFIG.rows)
    lags = tl.minimum(tl.load(counts + start + rows, inside, 0), width).to(width.dtype)
    total = tl.full((CONFIG.rows, CONFIG.columns), 0, ACCUMULATOR)
    if bias is not None:
        total = tl.where(lags > 0, tiles.convert(tl.load(bias + channels), ACCUMULATOR), total)
    for lag in range(width):
        is_there = inside & (rows >= tl.maximum(lag - start, 0).to(width.dtype))
        earlier = tl.load(tiles.pointers(x, coords, start - lag, rows, CONFIG.columns), is_there & exists, 0)
        tap = _load_tap(weight, channels, width, lag, ACCUMULATOR)
        total = tl.where(lags > lag, total + tap * tiles.convert(earlier, ACCUMULATOR), total)
    targets = tiles.pointers(out, coords, start, rows, CONFIG.columns)
    tl.store(targets, tiles.convert(total, out.data.dtype.element_ty), inside & exists)


@triton.jit
def _load_readers(
    grad: Strided,
    counts: tl.tensor,
    coords: Coords,
    exists: tl.tensor,
    start: tl.tensor,
    lag: tl.tensor,
    n: tl.tensor,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """The gradients of the outputs `lag` positions after a tile's rows, and whether each read its row."""
    rows = vcu.row_numbers(CONFIG.rows)
    inside = rows < tiles.rows_before(n, start + lag, CONFIG.rows)
    later = tl.load(tiles.pointers(grad, coords, start + lag, rows, CONFIG.columns), inside & exists, 0)
    return tiles.convert(later, ACCUMULATOR), tl.load(counts + (start + lag) + rows, inside, 0) > lag


@triton.jit(do_not_specialize=["first_program", "num_channels", "width", "n"])
def conv_gradients_kernel(
    first_program: tl.int64,
    grad: Strided,  # [outer, n, inner]
    x: Strided,  # like grad, or None
    grad_x: Strided,  # like grad, or None
    sums: tl.tensor,  # [tiles along n, outer, width + 1, inner]
    counts: tl.tensor,
    weight: tl.tensor,
    num_channels: tl.tensor,
    width: tl.tensor,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    """One program stores one tile of x's gradient, and that tile's part of the taps' and the bias's."""
    WIDE: tl.constexpr = sums.dtype.element_ty
    coords, tile = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    channels, exists = _columns(coords, num_channels, num_inner, CONFIG.columns)
    start, rows = tile * CONFIG.rows, vcu.row_numbers(CONFIG.rows)
    inside = (rows < tiles.rows_before(n, start, CONFIG.rows)) & exists
    last_row = (tile * num_outer + coords.outer) * (width + 1) + width
    columns = coords.inner + tl.arange(0, CONFIG.columns)[None, :]
    if x is not None:
        own = tiles.convert(tl.load(tiles.pointers(x, coords, start, rows, CONFIG.columns), inside, 0), WIDE)

    upstream, is_covered = _load_readers(grad, counts, coords, exists, start, 0, n, WIDE, CONFIG)
    of_bias = tl.sum(tl.where(is_covered, upstream, 0), 0, keep_dims=True)
    tl.store(sums + last_row * num_inner + columns, of_bias, exists)

    total = tl.full((CONFIG.rows, CONFIG.columns), 0, WIDE)
    for lag in range(width):
        later, reads = _load_readers(grad, counts, coords, exists, start, lag, n, WIDE, CONFIG)
        if grad_x is not None:
            total = tl.where(reads, total + _load_tap(weight, channels, width, lag, WIDE) * later, total)
        if x is None:
            of_tap = tl.full((1, CONFIG.columns), 0, WIDE)
        else:
            of_tap = tl.sum(tl.where(reads, own * later, 0), 0, keep_dims=True)
        tl.store(sums + (last_row - 1 - lag) * num_inner + columns, of_tap, exists)
    if grad_x is not None:
        targets = tiles.pointers(grad_x, coords, start, rows, CONFIG.columns)
        tl.store(targets, tiles.convert(total, grad_x.data.dtype.element_ty), inside)
