"""Exact segmented sums: the paper's SCAN, COMPRESS and DIFF on integers, and then one rounding.

A tile of ordinary data is two `slices`. Any other is scanned once for each limb of `digits` that it reaches.
A segment that crosses tiles has a wide accumulator, which belongs to the tile where it starts. Its fragments
are added to that by integer atomics, whose order cannot matter, and a last kernel rounds it.
"""

import functools
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.scan.exact import side_for
from mmvram_kernels.gpu.segments import ranges
from mmvram_kernels.gpu.tile import digits, slices, strands, tiles, vcu
from mmvram_kernels.gpu.tile.digits import BITS, FIRST_DIGIT
from mmvram_kernels.gpu.tile.tile_scan import scan_tile
from mmvram_kernels.gpu.tile.tiles import Coords, Strided
from mmvram_kernels.interface import KernelChoice, Step, View
from mmvram_kernels.limbs import limbs_for

_SEGMENTS_AT_ONCE = tl.constexpr(256)
_EMPTIES_AT_ONCE = tl.constexpr(1024)
# A sum of 53 bits, at any place, reaches three limbs. Triton needs a power of two.
_LIMBS_OF_A_SUM = tl.constexpr(4)
# This lets an SM hold three programs, which hide one another's waits.
_REGISTERS = 168
_FINISH = Config(128, 1, tiles=1, s=0)


@functools.cache
def _config(s: int, item_size: int) -> Config:
    rows = slices.MOST_ROWS // 2 if s or item_size == torch.float64.itemsize else slices.MOST_ROWS
    return Config(max(rows, 16 * s), 1, tiles=1, s=s, registers=MOST_REGISTERS if s else _REGISTERS)


def plan_exact_sum(
    gpu: Gpu, x: torch.dtype, out: torch.dtype, offsets: torch.dtype, choice: KernelChoice
) -> Step:
    lowest, num_limbs = limbs_for(x)
    item_size = x.itemsize
    partition = ranges.plan_partition(gpu, checks=True)
    launch_sum, launch_finish = launcher(gpu, exact_sum_kernel), launcher(gpu, exact_finish_kernel)

    def add_up(target: View, offsets: Tensor, x: View) -> None:
        config = _config(side_for(gpu.target(), choice), item_size)
        num_sequences, num_tiles, num_offsets = x.outer * x.inner, config.num_chunks(x.n), offsets.numel()
        edges = offsets.new_empty(num_tiles + 1, dtype=torch.int64)
        partition(offsets, edges, x.n, config.rows)
        accumulators = edges.new_zeros(num_sequences * num_limbs * (num_tiles - 1)) if num_tiles > 1 else None
        shared = tiles.strided(target), accumulators, offsets, num_offsets, edges, x.outer, x.n, x.inner
        launch_sum(config, num_sequences * num_tiles, tiles.strided(x), *shared, lowest, num_limbs)
        num_programs = _FINISH.num_chunks(num_tiles - 1) + -(-num_offsets // _EMPTIES_AT_ONCE.value)
        launch_finish(_FINISH, num_sequences * num_programs, *shared, config.rows, lowest, num_limbs)

    return add_up


class _Fragments(NamedTuple):
    """A batch of a tile's fragments."""

    segments: Any
    bounds: Any
    """[1, 2 · fragments]: the tile's rows at which they begin, and then those at which they end."""
    is_whole: Any
    """Whether each is all of its segment, and is not empty."""


class _Crossing(NamedTuple):
    """A tile's first and last fragment. Each field has the shape [2]."""

    turns: Any
    """Their numbers among the fragments that the tile visits, or -1 if their segments cross no seam."""
    accumulators: Any
    """Pointers to their segments' first limbs."""


@triton.jit
def _rows_of(offsets: tl.tensor, start: tl.tensor, ROWS: tl.constexpr) -> tl.tensor:
    """Offsets as rows of a tile, with -1 for any before it and ROWS + 1 for any after its end."""
    return tl.minimum(tl.maximum(offsets - start, -1), ROWS + 1).to(tl.int32)


@triton.jit
def _fragments(
    offsets: tl.tensor,
    first: tl.tensor,  # the tile's first segment
    count: tl.tensor,  # and how many it meets, with the empty ones
    start: tl.tensor,
    done: tl.tensor,
    ROWS: tl.constexpr,
) -> _Fragments:
    """The fragments from number `done` on. If empty segments outnumber the rows, each row has a number."""
    visited = done + tl.arange(0, _SEGMENTS_AT_ONCE)
    index = visited.to(tl.int64)
    if count > ROWS:
        index = ranges.count_below(offsets + first, count, start, visited + 1) - 1
    exists = (index >= 0) & (index < count)
    begin = _rows_of(tl.load(offsets + first + index, exists, 0), start, ROWS)
    end = _rows_of(tl.load(offsets + first + index + 1, exists, 0), start, ROWS)
    is_whole = exists & (begin >= 0) & (begin < end) & (end <= ROWS) & ((count <= ROWS) | (begin == visited))
    bounds = tl.reshape(tl.trans(tl.join(begin, end)), (1, 2 * _SEGMENTS_AT_ONCE))
    return _Fragments(first + index, tl.minimum(tl.maximum(bounds, 0), ROWS), is_whole)


@triton.jit
def _crossing(
    accumulators: tl.tensor,  # the sequence's
    offsets: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    start: tl.tensor,
    num_seams: tl.tensor,
    ROWS: tl.constexpr,
) -> _Crossing:
    is_last = tl.arange(0, 2) == 1
    index = tl.where(is_last, count - 1, 0)
    begin = tl.load(offsets + first + index, count > 0, 0).to(tl.int64)
    end = tl.load(offsets + first + index + 1, count > 0, 0)
    crosses = tl.where(is_last, (begin >= start) & (end > start + ROWS), begin < start) & (count > 0)
    turns = tl.where(count > ROWS, tl.maximum(begin - start, 0), index)
    owners = tl.minimum(tl.maximum(begin, 0) // ROWS, num_seams - 1)
    return _Crossing(tl.where(crosses, tl.minimum(turns, ROWS), -1).to(tl.int32), accumulators + owners)


@triton.jit
def _load_strands(
    x: Strided, coords: Coords, start: tl.tensor, n: tl.tensor, ROWS: tl.constexpr
) -> tl.tensor:
    """Loads a tile as `strands`. Each thread loads its own, so that no value passes between threads."""
    STRAND: tl.constexpr = ROWS // vcu.THREADS
    GROUP: tl.constexpr = min(tiles.elements_per_access(x.data.dtype.element_ty), STRAND)
    each = tl.arange(0, ROWS)
    order = each // GROUP % vcu.THREADS * STRAND + each // (vcu.THREADS * GROUP) * GROUP + each % GROUP
    rows = tl.max_contiguous(tl.multiple_of(order, GROUP), GROUP)[:, None]
    if tiles.is_full(coords, start, n, ROWS, 1):
        tile = tl.load(tiles.element_pointers(x, coords, start, rows, None, 1))
    else:
        num_rows = tiles.rows_before(n, start, ROWS)
        tile = tl.load(tiles.element_pointers(x, coords, start, rows, num_rows, 1), rows < num_rows, 0)
    groups = tl.reshape(tile, (STRAND // GROUP, vcu.THREADS, GROUP))
    return tl.reshape(tl.permute(groups, (0, 2, 1)), (STRAND, vcu.THREADS))


@triton.jit
def _scanned(terms: tl.tensor, S: tl.constexpr) -> tl.tensor:
    """SCAN, of integers as `strands`."""
    if S:
        return strands.of_tile(
            scan_tile(strands.to_tile(terms, 1), None, tl.zeros((1, 1), tl.int64), S, "sum")
        )
    else:
        rows = strands.rows_of(terms.to(tl.int64))
        prefixes = (rows[0],)
        for row in tl.static_range(1, len(rows)):
            prefixes += (prefixes[-1] + rows[row],)  # type: ignore[assignment]
        return strands.of_rows(prefixes) + (tl.cumsum(prefixes[-1], 0) - prefixes[-1])[None, :]


@triton.jit
def _sums_of(terms: tl.tensor, bounds: tl.tensor, S: tl.constexpr) -> tl.tensor:
    """Each fragment's sum: SCAN, COMPRESS by a gather, and DIFF."""
    STRAND: tl.constexpr = terms.shape[0]
    last = tl.maximum(bounds - 1, 0)
    taken = vcu.take(_scanned(terms, S), last % STRAND * vcu.THREADS + last // STRAND)
    before, after = vcu.halves(tl.where(bounds > 0, taken, 0))
    return vcu.flat(after - before)


@triton.jit
def _crossing_sums(sums: tl.tensor, crossing: _Crossing, done: tl.tensor) -> tl.tensor:
    """The sums of the fragments that cross a seam, if they are in this batch, and otherwise zeros."""
    index = crossing.turns - done
    is_here = (index >= 0) & (index < _SEGMENTS_AT_ONCE)
    return tl.where(is_here, tl.gather(sums, tl.where(is_here, index, 0), 0), 0)


@triton.jit
def _add(limbs: tl.tensor, terms: tl.tensor) -> None:
    tl.atomic_add(limbs, terms, terms != 0, sem="relaxed", scope="gpu")


@triton.jit
def _add_at(crossing: _Crossing, sums: tl.tensor, place: tl.tensor, num_seams: tl.tensor) -> None:
    """Adds sums·2**place to the accumulators, as digits, so that no limb can overflow."""
    limbs = FIRST_DIGIT + place // BITS + tl.arange(0, _LIMBS_OF_A_SUM)[None, :]
    terms = digits.at(sums[:, None], place, limbs).to(tl.int64)
    _add(crossing.accumulators[:, None] + limbs * num_seams, terms)


@triton.jit(do_not_specialize=["first_program", "num_offsets", "n"])
def exact_sum_kernel(
    first_program: tl.int64,
    x: Strided,  # [outer, n, inner]
    out: Strided,  # [outer, segments, inner]
    accumulators: tl.tensor,  # [sequences, LIMBS, tiles - 1], zeroed; None for a lone tile
    offsets: tl.tensor,
    num_offsets: tl.int64,
    edges: tl.tensor,  # of the tiles' segment ranges
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    LOWEST: tl.constexpr,  # the exponent of the first digit
    LIMBS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program stores the sums of its tile's whole segments, and adds its other fragments to theirs."""
    ROWS: tl.constexpr = CONFIG.rows
    OUT: tl.constexpr = out.data.dtype.element_ty
    # 1. Load the tile, and find its segments.
    coords, tile = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    start, num_seams = tile * ROWS, tl.cdiv(n, ROWS) - 1
    first = tl.maximum(tl.load(edges + tile) - 1, 0)
    count = tl.minimum(tl.load(edges + tile + 1), num_offsets - 1) - first
    values = _load_strands(x, coords, start, n, ROWS)
    num_visits = tl.minimum(count, ROWS).to(tl.int32)
    if accumulators is not None:
        own = _of_sequence(accumulators, coords, num_inner, num_seams, LIMBS)
        crossing = _crossing(own, offsets, first, count, start, num_seams, ROWS)

    # 2. Sum ordinary data by slices. The matrix unit takes only digits.
    is_accepted = tl.full((), False, tl.int1)
    if CONFIG.s == 0:
        is_accepted, base = slices.base_of(vcu.flat(values))
        if is_accepted:
            high, low = slices.of_floats(values, base)
            for done in range(0, num_visits, _SEGMENTS_AT_ONCE):
                fragments = _fragments(offsets, first, count, start, done, ROWS)
                highs, lows = _sums_of(high, fragments.bounds, 0), _sums_of(low, fragments.bounds, 0)
                sums = slices.rounded(highs, lows, base, OUT)
                tiles.scatter_line(out, coords, 0, fragments.segments, sums, fragments.is_whole)
                if accumulators is not None:
                    _add_at(
                        crossing,
                        _crossing_sums(highs, crossing, done),
                        base - LOWEST + slices.BITS,
                        num_seams,
                    )
                    _add_at(crossing, _crossing_sums(lows, crossing, done), base - LOWEST, num_seams)

    # 3. Sum any other data limb by limb.
    if ~is_accepted:
        whole, place = digits.of_floats(values, LOWEST)
        first_limb, last_limb = digits.reach(whole, place, LIMBS)
        for done in range(0, num_visits, _SEGMENTS_AT_ONCE):
            batch = _fragments(offsets, first, count, start, done, ROWS)
            reading = digits.start_reading(batch.segments)
            for limb in range(first_limb, last_limb + 1):
                limb_sums = _sums_of(digits.at(whole, place, limb), batch.bounds, CONFIG.s)
                reading = digits.read(reading, limb_sums, limb)
                if accumulators is not None:
                    crossed = _crossing_sums(limb_sums, crossing, done)
                    if limb < FIRST_DIGIT:
                        _add(crossing.accumulators + limb * num_seams, crossed)
                    else:
                        _add_at(crossing, crossed, (limb - FIRST_DIGIT) * BITS, num_seams)
            for limb in range(last_limb + 1, last_limb + 1 + digits.CARRIED_DIGITS):
                reading = digits.read(reading, tl.zeros_like(batch.segments), limb)
            tiles.scatter_line(
                out, coords, 0, batch.segments, digits.rounded(reading, LOWEST, OUT), batch.is_whole
            )


@triton.jit
def _of_sequence(
    accumulators: tl.tensor, coords: Coords, num_inner: tl.tensor, num_seams: tl.tensor, LIMBS: tl.constexpr
) -> tl.tensor:
    return accumulators + (coords.outer * num_inner + coords.inner) * LIMBS * num_seams


@triton.jit(do_not_specialize=["first_program", "num_offsets", "n"])
def exact_finish_kernel(
    first_program: tl.int64,
    out: Strided,  # these are as in `exact_sum_kernel`
    accumulators: tl.tensor,
    offsets: tl.tensor,
    num_offsets: tl.int64,
    edges: tl.tensor,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    TILE_ROWS: tl.constexpr,  # that kernel's
    LOWEST: tl.constexpr,
    LIMBS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """The first programs each round CONFIG.rows accumulators. The others give the empty segments zeros."""
    coords, turn = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    num_seams = tl.cdiv(n, TILE_ROWS) - 1
    num_rounding = tl.cdiv(num_seams, CONFIG.rows)
    if turn >= num_rounding:
        each = (turn - num_rounding) * _EMPTIES_AT_ONCE + tl.arange(0, _EMPTIES_AT_ONCE)
        is_segment = each < num_offsets - 1
        is_empty = tl.load(offsets + each, is_segment, 0) == tl.load(offsets + each + 1, is_segment, 1)
        tiles.scatter_line(out, coords, 0, each, tl.zeros(each.shape, tl.float32), is_empty)
    elif accumulators is not None:
        tile = turn * CONFIG.rows + tl.arange(0, CONFIG.rows)
        segment = tl.load(edges + tile + 1, tile < num_seams, 0) - 1  # the one that the tile leaves open
        exists = (segment >= 0) & (segment < num_offsets - 1)
        is_own = exists & (tl.load(offsets + segment, exists, 0) // TILE_ROWS == tile)
        own = _of_sequence(accumulators, coords, num_inner, num_seams, LIMBS) + tile
        reading = digits.start_reading(tile)
        for limb in tl.range(LIMBS + digits.CARRIED_DIGITS, loop_unroll_factor=_LIMBS_OF_A_SUM):
            reading = digits.read(reading, tl.load(own + limb * num_seams, is_own & (limb < LIMBS), 0), limb)
        tiles.scatter_line(
            out, coords, 0, segment, digits.rounded(reading, LOWEST, out.data.dtype.element_ty), is_own
        )
