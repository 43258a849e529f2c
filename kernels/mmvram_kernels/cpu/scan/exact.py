"""Exact scans: each result is the true sum of its terms, rounded once.

Columns go to `exact_columns` first. In lines, a first pass totals each chunk's last segment, in limbs.
The second scans a tile's slices like any data. Where a carry joins them, it tries two floats for the carry,
and takes the limbs if the rounding is in doubt.
"""

from typing import Any, NamedTuple

import torch
from numba import float32, int64
from torch import Tensor

from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.entries import entry, launch, scratch
from mmvram_kernels.cpu.scan import slabs
from mmvram_kernels.cpu.scan.exact_columns import ColumnsJob, scan_exact_columns
from mmvram_kernels.cpu.scan.short_lines import can_join, joined_heads, repeat_heads
from mmvram_kernels.cpu.scan.slabs import Accesses
from mmvram_kernels.cpu.segments.heads import (
    IDS,
    TILE_WORDS,
    Heads,
    Marking,
    first_head,
    heads_of,
    last_head,
    mark_heads,
    plan_marking,
)
from mmvram_kernels.cpu.simd.elements import FLOAT64, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.operators import ADD, Total
from mmvram_kernels.cpu.simd.pointers import (
    Address,
    address_of,
    advance,
    clear,
    item_size,
    pointer,
    spill,
    stack,
)
from mmvram_kernels.cpu.simd.rounding import ready_to_round, rounded_once, two_sum
from mmvram_kernels.cpu.simd.vectors import ceil_div
from mmvram_kernels.cpu.tile import slices, wide
from mmvram_kernels.cpu.tile.lines import reduce_fragment, scan_tile
from mmvram_kernels.cpu.tile.slices import REFUSED, Format
from mmvram_kernels.cpu.tile.views import (
    ALONG_INNER,
    ALONG_N,
    LINES,
    TILE,
    WORD,
    Access,
    Geometry,
    Strided,
    TileView,
    commit,
    fetch,
    fill_outside,
    flat,
    geometry_of,
    locate,
    part_of,
    reading,
    reserve,
    tile_view,
    writing,
)
from mmvram_kernels.interface import KernelChoice, ScanMode, Segments, Step, View, accumulator, view_of
from mmvram_kernels.limbs import MOST, Limbs

_CHUNK = 16 * TILE
_TWO_TILES = 2 * TILE
# Four units of roundoff. It bounds the few roundings that join a carry to a tile's sums.
_DOUBT = 2.0**-51
_LARGEST_CARRY = 2.0**1020


class _Job(NamedTuple):
    x: TileView
    out: TileView
    heads: Heads
    format: Format
    n: int
    num_inner: int
    num_chunks: int
    num_tasks: int
    carries: Address
    """For each task: whether a segment starts in it, and limbs. They are its total, and later its carry."""


class _Plan(NamedTuple):
    of_lines: Accesses
    of_columns: Accesses
    marking: Marking
    format: Format
    repeat_heads: int
    total_chunks: int
    scan_chunks: int
    scan_columns: int


class _Carry(NamedTuple):
    """A carry's limbs, as nearly as two floats can give them."""

    high: float
    low: float
    doubt: float
    """At least the size of what those two leave out."""


def plan_exact_scan(
    x: torch.dtype, out: torch.dtype, segments: Segments | None, mode: ScanMode, choice: KernelChoice
) -> Step:
    """`step(x, out, segments, limbs)`, for floats, is as `plan_scan`'s.

    Contiguous `limbs`, if given, are [outer, inner, length], and enter each sequence's first segment. If
    `out` is None, they are zeros, and get the total of each sequence's last segment.
    """
    element = accumulator(x)
    result, rounds_again = slices.result_type(out)
    marking = plan_marking(segments, mode.reverse)
    workers = (
        pool.worker(total_chunks, element),
        pool.worker(scan_chunks, element, result, out, rounds_again, mode.exclusive),
        pool.worker(scan_exact_columns, x, out, mode.exclusive),
    )
    of_lines = Accesses(reading(x, element), writing(out, result))
    enter = entry(
        _scan,
        _Plan(
            of_lines,
            slabs.stored_accesses(x, out),
            marking,
            slices.format_of(x),
            compiler.helper(repeat_heads),
            *workers,
        ),
    )

    def scan(x: View, out: Any, segments: Any, limbs: Tensor | None = None) -> None:
        given = flat(None if segments is None else view_of(segments))
        carries = 0 if limbs is None else limbs.data_ptr()
        if enter(*flat(x), *flat(out), *given, carries, torch.get_num_threads()):
            fill_outside(out, segments, are_ids=marking.kind == IDS)

    return scan


@inlined
def _record(job: _Job, task: int) -> Any:
    """A task's part of `job.carries`."""
    return advance(pointer(job.carries, INT64), task * (1 + job.format.limbs.length))


@inlined
def _view(call: Any, x: Strided, access: Access, geometry: Geometry, covered: tuple) -> TileView:
    return tile_view(call, part_of(x, access, *covered), access, geometry)


@routine
def _scan(
    plan: _Plan, x: Strided, out: Strided, segments: Strided, given: int, threads: int, call: Any
) -> int:
    """Returns whether any element is in no segment."""
    marking, geometry = plan.marking, geometry_of(x)
    joins = not given and can_join(marking, x, out)
    if geometry.axis == ALONG_INNER and not (given or joins):
        heads, first, last = heads_of(call, marking, segments, geometry, x.n, int64(0))
        if first == last:
            return 1
        covered, failures = (first, last, marking.reverse), stack(INT64, 1)
        source = _view(call, x, plan.of_columns.x, geometry, covered)
        target = _view(call, out, plan.of_columns.out, geometry, covered)
        outer, inner, n = geometry.num_outer, geometry.num_inner, last - first
        width = slabs.shared_width(geometry, threads, slabs.WIDEST)
        failures[0], job = 0, ColumnsJob(source, target, heads, outer, n, inner, width, address_of(failures))
        launch(call, plan.scan_columns, spill(job), 2 * outer * n * inner)
        if failures[0] == 0:
            return n < x.n
    return _scan_lines(plan, x, out, segments, given, joins, call)


@inlined
def _scan_lines(
    plan: _Plan, x: Strided, out: Strided, segments: Strided, given: int, joins: bool, call: Any
) -> int:
    marking, geometry, layout = plan.marking, Geometry(x.outer, x.inner, 0, ALONG_N), plan.format.limbs
    heads, first, last = heads_of(call, marking, segments, geometry, x.n, int64(0))
    if joins and last - first == x.n:
        heads, geometry, last = joined_heads(call, plan.repeat_heads, spill(heads), x.n), LINES, x.outer * x.n
    n, covered = last - first, (first, last, marking.reverse)
    num_sequences = geometry.num_outer * geometry.num_inner
    num_chunks = ceil_div(n, _CHUNK)
    if n == 0:
        return 1
    carries = (
        scratch(call, 8 * num_sequences * num_chunks * (1 + layout.length)) if num_chunks > 1 or given else 0
    )
    source = _view(call, x, plan.of_lines.x, geometry, covered)
    target = _view(call, out, plan.of_lines.out, geometry, covered) if out.address else source
    job = _Job(
        source, target, heads, plan.format, n, x.inner, num_chunks, num_sequences * num_chunks, carries
    )
    if num_chunks > 1 or not out.address:
        launch(call, plan.total_chunks, spill(job), num_sequences * n)
    running = stack(INT64, MOST)
    for sequence in range(num_sequences if carries else 0):
        own = advance(pointer(given, INT64), sequence * layout.length)
        clear(running, layout.length)
        if given and out.address:
            wide.add_limbs(running, layout, own)
        for task in range(sequence * num_chunks, (sequence + 1) * num_chunks):
            record = _record(job, task)
            for i in range(layout.length):
                record[1 + i], running[i] = running[i], record[1 + i]
            if not record[0]:
                wide.add_limbs(running, layout, advance(record, 1))
        for i in range(0 if out.address else layout.length):
            own[i] = running[i]
    if out.address:
        launch(call, plan.scan_chunks, spill(job), 2 * num_sequences * n)
    return n < x.n


@inlined
def _mark(job: _Job, outer: int, inner: int, start: int, count: int, bits: Any) -> None:
    mark_heads(job.heads, outer, inner, start, count, bits)
    bits[0] &= -2 if start == 0 else -1


@routine
def total_chunks(job: _Job, control: Any, element: Any) -> None:
    """The first pass. One task totals the last segment of one chunk, in limbs."""
    buffer = stack(element, TILE)
    sliced = stack(FLOAT64, _TWO_TILES)
    bits = stack(INT64, TILE_WORDS)
    layout = job.format.limbs
    for task in pool.claim_tasks(control, job.num_tasks, max(_CHUNK // job.n, 1)):
        sequence, chunk = divmod(task, job.num_chunks)
        (outer, inner), record = divmod(sequence, job.num_inner), _record(job, task)
        start = chunk * _CHUNK
        stop = min((chunk + 1) * _CHUNK, job.n)
        limbs = advance(record, 1)
        for at in range(stop - 1 & -TILE, start - 1, -TILE):
            _mark(job, outer, inner, at, min(TILE, stop - at), bits)
            head = last_head(bits, min(TILE, stop - at))
            if head >= 0:
                start, record[0] = at + head, 1
                break
        for at in range(start, stop, TILE):
            length = min(TILE, stop - at)
            terms = fetch(job.x, locate(job.x, outer, at, inner), length, buffer)
            count = slices.slice_tile(terms, length, job.format.precision, sliced, advance(sliced, TILE))
            for each in range(count):
                wide.add_float(limbs, layout, reduce_fragment(advance(sliced, each * TILE), 0, length, ADD))
            if count == REFUSED:
                wide.add_floats(limbs, layout, terms, length)


@routine
def _plus(limbs: Any, layout: Limbs, first: float, second: float) -> tuple[float, float]:
    """`wide.nearest`, as if the two had been added."""
    copy = stack(INT64, MOST)
    for i in range(layout.length):
        copy[i] = limbs[i]
    wide.add_float(copy, layout, first)
    wide.add_float(copy, layout, second)
    return wide.nearest(copy, layout)


@inlined
def _as_floats(limbs: Any, layout: Limbs) -> _Carry:
    high, rest = wide.nearest(limbs, layout)
    if rest == 0 or not abs(high) < _LARGEST_CARRY:
        return _Carry(high, 0.0, 0.0)
    low, rest = _plus(limbs, layout, -high, 0.0)
    return _Carry(high, low, abs(low) * _DOUBT if rest != 0 else 0.0)


@inlined
def _bracket(carry: _Carry, high: float, low: float, results: Any, rounds_again: bool) -> tuple[float, float]:
    """The roundings of a bound on either side of the total. If they are equal, they are the result."""
    total, lost = two_sum(carry.high, high)
    lows, lost_of_lows = two_sum(carry.low, low)
    rest, lost_of_rest = two_sum(lost, lows)
    doubt = 2 * (abs(lost_of_lows) + abs(lost_of_rest) + carry.doubt)
    doubt += abs(rest) * _DOUBT if doubt != 0 else 0.0
    below, lost_below = two_sum(total, rest - doubt)
    above, lost_above = two_sum(total, rest + doubt)
    return rounded_once(below, lost_below, results, rounds_again), rounded_once(
        above, lost_above, results, rounds_again
    )


@inlined
def _join_plainly(carry: _Carry, highs: Any, lows: Any, count: int, results: Any) -> bool:
    """For fp32, whose rounding is seldom in doubt. True if none is."""
    is_doubtful = False
    for i in range(count):
        total, rest = carry.high + highs[i], carry.low + lows[i]
        doubt = (abs(total) + abs(rest)) * _DOUBT + carry.doubt
        results[i] = total + rest + doubt
        is_doubtful |= float32(total + rest + doubt) != float32(total + rest - doubt)
        is_doubtful |= (float32(total + rest + doubt) == 0) & (doubt != 0)  # its sign
    return not is_doubtful


@routine
def _join(
    limbs: Any,
    layout: Limbs,
    carry: _Carry,
    highs: Any,
    lows: Any,
    count: int,
    results: Any,
    rounds_again: bool,
) -> None:
    """Adds the carry to `count` sums of the tile, and rounds each once."""
    for start in range(0, count, WORD):
        high = advance(highs, start)
        low = advance(lows, start)
        own = advance(results, start)
        size = min(WORD, count - start)
        if item_size(results) == 4 and not rounds_again and _join_plainly(carry, high, low, size, own):
            continue
        is_doubtful = False
        for i in range(size):
            below, own[i] = _bracket(carry, high[i], low[i], results, rounds_again)
            is_doubtful |= (below != own[i]) | (below == 0)
        for i in range(size if is_doubtful else 0):
            below, _ = _bracket(carry, high[i], low[i], results, rounds_again)
            if below != own[i] or (below == 0 and carry.low != 0):
                total, rest = _plus(limbs, layout, high[i], low[i])
                own[i] = rounded_once(total, rest, results, rounds_again)


@routine
def _scan_in_limbs(
    limbs: Any,
    layout: Limbs,
    terms: Any,
    bits: Any,
    count: int,
    results: Any,
    rounds_again: bool,
    exclusive: bool,
) -> None:
    """The slow way, for a tile that cannot be sliced: every term goes into the limbs."""
    top = layout.length - 1
    for i in range(count):
        if bits[i // WORD] >> i % WORD & 1:
            clear(limbs, layout.length)
        if not exclusive:
            top = max(top, wide.add_float(limbs, layout, terms[i] * 1.0))
        top = wide.highest_used(limbs, top)
        total = wide.roughly(limbs, layout, top) if item_size(results) == 4 and not rounds_again else 0.0
        results[i] = total
        if total == 0 or float32(total * (1 - wide.ROUGH)) != float32(total * (1 + wide.ROUGH)):
            total, rest = wide.nearest(limbs, layout)
            results[i] = rounded_once(total, rest, results, rounds_again)
        if exclusive:
            top = max(top, wide.add_float(limbs, layout, terms[i] * 1.0))


@routine
def scan_chunks(
    job: _Job, control: Any, element: Any, result: Any, stored: Any, rounds_again: Any, exclusive: Any
) -> None:
    """The second pass. One task scans one chunk, from the limbs of its carry."""
    buffer = stack(element, TILE)
    result_buffer = stack(result, TILE)
    bits = stack(INT64, TILE_WORDS)
    sums = stack(FLOAT64, _TWO_TILES)
    zeros = stack(FLOAT64, TILE)
    limbs = stack(INT64, MOST)
    layout = job.format.limbs
    clear(zeros, min(TILE, job.n))
    for task in pool.claim_tasks(control, job.num_tasks, max(_CHUNK // job.n, 1)):
        sequence, chunk = divmod(task, job.num_chunks)
        outer, inner = divmod(sequence, job.num_inner)
        for i in range(layout.length):
            limbs[i] = _record(job, task)[1 + i] if job.carries else 0
        for at in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, job.n), TILE):
            length = min(TILE, job.n - at)
            source = locate(job.x, outer, at, inner)
            target = locate(job.out, outer, at, inner)
            _mark(job, outer, inner, at, length, bits)
            terms = fetch(job.x, source, length, buffer)
            results = reserve(job.out, target, result_buffer)
            count = slices.slice_tile(terms, length, job.format.precision, sums, advance(sums, TILE))
            carry = _as_floats(limbs, layout)
            if count == REFUSED or not abs(carry.high) < _LARGEST_CARRY:
                _scan_in_limbs(limbs, layout, terms, bits, length, results, rounds_again, exclusive)
                commit(job.out, target, length, result_buffer)
                continue
            last_high = last_low = 0.0
            for each in range(count):
                own = advance(sums, each * TILE)
                ahead = source + TILE * job.x.step
                last = scan_tile(
                    own, own, length, bits, Total(0.0, 0.0), exclusive, False, ahead, job.x.step, ADD
                )
                last_high, last_low = last.high, last_high
            head = first_head(bits, length)
            lows = advance(sums, TILE) if count == 2 else zeros
            carried = head if carry.high != 0 else 0
            if count == 1 and carry.low == 0:
                for i in range(carried):
                    total, lost = two_sum(carry.high, sums[i])
                    results[i] = ready_to_round(total + 0.0, lost, stored)
            else:
                _join(limbs, layout, carry, sums, lows, carried, results, rounds_again)
            if count == 1:
                for i in range(carried, length):
                    results[i] = ready_to_round(sums[i] + 0.0, 0.0, stored)
            else:
                for i in range(carried, length):
                    total, lost = two_sum(sums[i], lows[i])
                    results[i] = ready_to_round(total + 0.0, lost, stored)
            commit(job.out, target, length, result_buffer)
            if head < length:
                clear(limbs, layout.length)
            wide.add_float(limbs, layout, last_high)
            wide.add_float(limbs, layout, last_low)
