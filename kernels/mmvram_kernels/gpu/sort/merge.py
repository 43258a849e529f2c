"""Sorts long rows and segments: the network sorts each tile, and rounds of merging finish what crosses tiles.

A *run* is a stretch of a row in which each segment's fragment is sorted. At first it is a tile, and each
round joins several. A segment is finished once it lies in one run, and no later round touches it. Until
then it moves between the result and a spare copy, as keys, and it starts where it will end in the result.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sort import network
from mmvram_kernels.gpu.sort.keys import (
    as_bits,
    bits_type,
    count_below,
    from_bits,
    last_key,
    require_offsets,
    segment_count,
)
from mmvram_kernels.gpu.tile import tiles

TILE_BITS = tl.constexpr(10)
TILE = tl.constexpr(1 << TILE_BITS.value)
_SORTING = Config(TILE.value, 1, tiles=1, s=0, warps=1, registers=MOST_REGISTERS)
_MERGING_ROWS = Config(TILE.value, 1, tiles=1, s=0, warps=8)
_MERGING_SEGMENTS = Config(TILE.value // 4, 1, tiles=1, s=0, warps=2)
# A round joins 2 to the power of so many runs. An element searches each run that holds part of its segment,
# so narrow rounds are less work for long segments. For short ones, a further round is only an idle launch.
_NARROW_ROUND, _WIDE_ROUND = 2, 6
_SHORT_MEAN = TILE.value // 8
_AT_ONCE = tl.constexpr(256)


class Sorting(NamedTuple):
    """The arrays of a sort. All but the last are [rows, n]."""

    x: Any
    origins: Any
    """What to store in place of each position, or None. An element with a negative one comes last."""
    sorted_x: Any
    positions: Any
    spare_x: Any
    spare_positions: Any
    crossings: Any
    """[tiles + 1, 2]: the bounds of the segment that crosses into each tile, or None for whole rows."""


def plan_merge_sort(gpu: Gpu, descending: bool) -> Callable[..., None]:
    """`step(x, origins, offsets, values, positions, rows, n)` fills the last two tensors."""
    sort_tiles = launcher(gpu, sort_tiles_kernel)
    merge = launcher(gpu, merge_kernel)

    def sort(
        x: Tensor,
        origins: Tensor | None,
        offsets: Tensor | None,
        values: Tensor,
        positions: Tensor,
        rows: int,
        n: int,
    ) -> None:
        m, num_tiles = segment_count(offsets), _SORTING.num_chunks(n)
        crossings = None if offsets is None else x.new_empty(2 * num_tiles + 2, dtype=torch.int32)
        arrays = (
            x,
            origins,
            values,
            positions,
            torch.empty_like(values),
            torch.empty_like(x, dtype=torch.int32),
            crossings,
        )
        # As many segments as elements is what flags and ids give, whatever the lengths are.
        growth = _WIDE_ROUND if m < n <= m * _SHORT_MEAN else _NARROW_ROUND
        sort_tiles(_SORTING, rows * num_tiles, arrays, offsets, n, m, growth, descending)
        config = _MERGING_ROWS if offsets is None else _MERGING_SEGMENTS
        for run_bits in range(TILE_BITS.value, (n - 1).bit_length(), growth):
            merge(config, rows * num_tiles, arrays, n, run_bits, growth)

    return sort


@triton.jit
def _rounds_left(first: tl.tensor, stop: tl.tensor, run_bits: tl.tensor, growth: tl.tensor) -> tl.tensor:
    """For a segment whose runs have 2**run_bits elements."""
    apart = ((first ^ tl.maximum(stop - 1, first)).to(tl.int64) >> run_bits).to(tl.int32)
    rounds = 0
    while apart > 0:
        apart >>= growth
        rounds += 1
    return rounds


@triton.jit
def _store(
    arrays: Sorting,
    row_start: tl.tensor,
    targets: tl.tensor,
    values: tl.tensor,
    keys: tl.tensor,
    positions: tl.tensor,
    rounds_left: tl.tensor,
    inside: tl.tensor,
) -> None:
    """Stores a finished segment's values, and another's keys."""
    is_finished, is_spare = inside & (rounds_left == 0), rounds_left & 1 != 0
    values = from_bits(tl.where(is_finished, as_bits(values), keys), values.dtype)
    if arrays.origins is not None:
        positions = tl.where(
            is_finished, tl.load(arrays.origins + row_start + positions, is_finished, 0), positions
        )
    tl.store(arrays.sorted_x + row_start + targets, values, inside & ~is_spare)
    tl.store(arrays.positions + row_start + targets, positions, inside & ~is_spare)
    tl.store(arrays.spare_x + row_start + targets, values, inside & is_spare)
    tl.store(arrays.spare_positions + row_start + targets, positions, inside & is_spare)


@triton.jit
def _check_share(offsets: tl.tensor, num_segments: tl.tensor, n: tl.tensor, tile: tl.tensor) -> None:
    """Each tile of a row checks as many offsets."""
    share = tl.cdiv(num_segments + 1, tl.cdiv(n, TILE))
    for done in range(0, share, _AT_ONCE):
        own = tl.minimum(tile * share + done + tl.arange(0, _AT_ONCE), num_segments)
        require_offsets(tl.load(offsets + own), tl.load(offsets + tl.minimum(own + 1, num_segments)), n)


@triton.jit
def _crossing(offsets: tl.tensor, num_segments: tl.tensor, n: tl.tensor, edge: tl.tensor) -> tuple:
    """How many offsets lie below an edge, and the bounds of the segment across it, or the edge twice."""
    below = num_segments * 0
    length = num_segments + 1
    while length > 0:  # each lane probes one place, so that few loads are waited for in turn
        stride = tl.cdiv(length, 32)
        probes = (tl.arange(0, 32) + 1) * stride - 1
        is_below = tl.load(offsets + below + probes, probes < length, edge) < edge
        passed = tl.sum(is_below.to(tl.int32)) * stride
        below += passed
        length = tl.minimum(stride - 1, length - passed)
    is_covered = (below > 0) & (below <= num_segments)
    first = tl.maximum(tl.load(offsets + below - 1, is_covered, edge), 0)
    stop = tl.minimum(tl.load(offsets + below, is_covered, edge), n)
    crosses = (first < edge) & (edge < stop)
    return below, tl.where(crosses, first, edge), tl.where(crosses, stop, edge)


@triton.jit
def _note_heads(
    offsets: tl.tensor,
    num_segments: tl.tensor,
    before: tl.tensor,  # how many offsets lie before the tile
    through: tl.tensor,  # and before its end
    start: tl.tensor,
    length: tl.tensor,
    notes: tl.tensor,
) -> None:
    """Stores the place in a tile where each element's fragment starts. One in no segment is its own."""
    own, count = offsets + before, (through - before).to(tl.int32)
    most = tl.minimum(num_segments - before, count).to(tl.int32)
    for done in range(0, length, _AT_ONCE):
        part = done + tl.arange(0, _AT_ONCE)
        passed = count_below(own, count, start.to(tl.int32) + tl.minimum(part + 1, length))
        heads = tl.load(own - 1 + passed, passed > 0, start).to(tl.int32) - start.to(tl.int32)
        is_covered = ((passed > 0) | (before > 0)) & (passed <= most)
        tl.store(notes + part, tl.where(is_covered, heads & (TILE - 1), part), part < length)
    tl.debug_barrier()


@triton.jit(do_not_specialize=["first_program", "n", "num_segments", "growth"])
def sort_tiles_kernel(
    first_program: tl.int64,
    arrays: Sorting,
    offsets: tl.tensor,  # int64, or None
    n: tl.int64,
    num_segments: tl.int64,
    growth: tl.int32,  # a round joins 2**growth runs
    DESCENDING: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program sorts the fragments in one tile.

    The network needs most of the registers, so the work on each side of it goes by parts, through memory.
    """
    row, tile, _ = tiles.grid_index(first_program, tl.cdiv(n, TILE), 1)
    start = tile * TILE
    stop = tl.minimum(start + TILE, n)
    length, notes = (stop - start).to(tl.int32), arrays.spare_positions + (row * n + start)
    places = tl.arange(0, TILE)[None, :]
    if offsets is None:
        heads = None
        entering_stop, leaving_first = stop, stop
        entering, leaving = _rounds_left(n * 0, n, TILE_BITS, growth), 0
    else:
        before, entering_first, entering_stop = _crossing(offsets, num_segments, n, start)
        through, leaving_first, leaving_stop = _crossing(offsets, num_segments, n, stop)
        entering = _rounds_left(entering_first, entering_stop, TILE_BITS, growth)
        leaving = _rounds_left(leaving_first, leaving_stop, TILE_BITS, growth)
        if row == 0:
            tl.store(arrays.crossings + 2 * tile + 2, leaving_first)
            tl.store(arrays.crossings + 2 * tile + 3, leaving_stop)
        _note_heads(offsets, num_segments, before, through, start, length, notes)
        heads = tl.load(notes + places, places < length, TILE)
    order = network.sorting_order(
        arrays.x, arrays.origins, row * n + start, places < length, heads, DESCENDING
    )
    tl.debug_barrier()
    tl.store(notes + places, order, places < length)
    tl.debug_barrier()
    for done in range(0, length, _AT_ONCE):
        part = done + tl.arange(0, _AT_ONCE)
        positions = start.to(tl.int32) + tl.load(notes + part, part < length, 0)
        values, keys = network.load_keys(
            arrays.x, arrays.origins, row * n + positions, part < length, DESCENDING
        )
        rounds = tl.where(part >= (leaving_first - start).to(tl.int32), leaving, 0)
        rounds = tl.where(part < (entering_stop - start).to(tl.int32), entering, rounds)
        _store(arrays, row * n, start + part, values, keys, positions, rounds, part < length)
    if (
        offsets is not None
    ):  # after an assertion, ptxas would check before each shuffle that the warp is whole
        _check_share(offsets, num_segments, n, tile)


@triton.jit
def _merge_fragment(
    arrays: Sorting,
    row_start: tl.tensor,
    start: tl.tensor,  # of the tile
    first: tl.tensor,  # of the segment
    stop: tl.tensor,
    run_bits: tl.tensor,
    growth: tl.tensor,
    PART: tl.constexpr,
) -> None:
    """Moves a segment's elements in one tile. Each counts those that come before it in the other runs."""
    rounds = _rounds_left(first, stop, run_bits, growth)
    if rounds > 0:
        keys = tl.where(rounds & 1 != 0, arrays.spare_x, arrays.sorted_x) + row_start
        keys = keys.to(tl.pointer_type(bits_type(keys.dtype.element_ty)))
        joined_bits, own_run = run_bits + growth, start >> run_bits
        low = tl.maximum(first, start >> joined_bits << joined_bits)
        high = tl.minimum(stop, ((start >> joined_bits) + 1) << joined_bits)
        end = tl.minimum(stop, start + TILE)
        for done in range(tl.maximum(first, start), end, PART):
            places = tl.minimum(done + tl.arange(0, PART), end - 1)
            own = as_bits(tl.load(keys + places))
            targets = (low + places - tl.maximum(first, own_run << run_bits)).to(tl.int32)
            for run in range(low >> run_bits, ((high - 1) >> run_bits) + 1):
                other = tl.maximum(low, run << run_bits)
                length = tl.where(run == own_run, 0, tl.minimum(high, (run + 1) << run_bits) - other).to(
                    tl.int32
                )
                # The ties of an earlier run come first, and no key is above the last.
                is_earlier = run < own_run
                below = count_below(keys + other, length, own + is_earlier.to(own.dtype))
                targets += tl.where(is_earlier & (own == last_key(own.dtype)), length, below)
            if rounds & 1 != 0:
                origins = tl.load(arrays.spare_positions + row_start + places)
            else:
                origins = tl.load(arrays.positions + row_start + places).to(tl.int32)
            origins = tl.minimum(tl.maximum(origins, first), stop - 1)  # in case the offsets are bad
            values = tl.load(arrays.x + row_start + origins, rounds == 1, 0)
            _store(
                arrays, row_start, targets, values, own, origins, rounds - 1, done + tl.arange(0, PART) < end
            )


@triton.jit(do_not_specialize=["first_program", "n", "run_bits", "growth"])
def merge_kernel(
    first_program: tl.int64,
    arrays: Sorting,
    n: tl.int64,
    run_bits: tl.int32,  # a run has 2**run_bits elements
    growth: tl.int32,
    CONFIG: tl.constexpr,
) -> None:
    """One program takes one tile through one round. Only the segments that cross its edges can need that."""
    row, tile, _ = tiles.grid_index(first_program, tl.cdiv(n, TILE), 1)
    start = tile * TILE
    if arrays.crossings is None:
        _merge_fragment(arrays, row * n, start, n * 0, n, run_bits, growth, CONFIG.rows)
    else:
        for edge in range(tl.maximum(tile, 1), tile + 2):
            first = tl.load(arrays.crossings + 2 * edge).to(tl.int64)
            stop = tl.load(arrays.crossings + 2 * edge + 1).to(tl.int64)
            if (edge == tile) | (first >= start):  # a segment may cross both
                _merge_fragment(arrays, row * n, start, first, stop, run_bits, growth, CONFIG.rows)
