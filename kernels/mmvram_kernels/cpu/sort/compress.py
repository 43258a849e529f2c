"""COMPRESS: count the mask in chunks, then let each chunk copy its elements to their place."""

from typing import Any, NamedTuple

import torch
from numba import int64
from torch import Tensor

from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.entries import entry, launch, linked
from mmvram_kernels.cpu.segments.counts import FLAG_COUNTS, GRAIN, SLACK, FlagCounts, list_flags, plan_counts
from mmvram_kernels.cpu.segments.heads import TILE_WORDS, mark_flags
from mmvram_kernels.cpu.simd.elements import INT32, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine, separate
from mmvram_kernels.cpu.simd.llvm import HAS_AVX2, LANES
from mmvram_kernels.cpu.simd.pointers import (
    CACHE_LINE,
    advance,
    call_address,
    clear,
    item_size,
    pointer,
    prefetch,
    prefetch_onward,
    read_struct,
    spill,
    stack,
)
from mmvram_kernels.cpu.simd.spans import SPAN, copy_bytes, keep_rolled, load_span, store_span
from mmvram_kernels.cpu.simd.vectors import ceil_div, count_bits, load, lowest_bit, pack_marked, store
from mmvram_kernels.cpu.tile.views import TILE, WORD, Strided, TileView, bare_view, flat, locate
from mmvram_kernels.interface import SIGNED_OF_SIZE, Destination, KernelChoice, Step, View

CHUNK = 16 * TILE
# From one element in this many, permuting every vector beats visiting each kept element.
_DENSE = 40
_ROWS_AHEAD, _BYTES_AHEAD = 16, 8 * CACHE_LINE
_LARGEST_PART = 8 * TILE
_POSITIONS = 2 * TILE + SLACK


class _Job(NamedTuple):
    x: TileView
    out: TileView
    mask: FlagCounts
    num_inner: int
    num_kept: int
    num_outer: int
    part_rows: int
    num_parts: int
    """A chunk of wide rows is too large for one task, so it is cut into parts of that many rows."""
    num_tasks: int
    permute: int
    """The helper `_permute_tile`, if it may be used."""


class _Plan(NamedTuple):
    item_size: int
    copy_kept: int
    permute: int


def plan_compress(dtype: torch.dtype, mask: torch.dtype, choice: KernelChoice) -> Step:
    """`step(out, mask, x)` truncates or zero-pads to the length of `out`. Only bits move."""
    count = plan_counts(mask)
    enter = _plan_copy(dtype, restores=False)

    def compress(out: Destination, mask: Tensor, x: View) -> None:
        kept, total = count(mask, _chunk_size_for(x), False)
        out = out if isinstance(out, View) else out(total)
        if out.n > total:
            out.strided()[:, total:].zero_()
        enter(*flat(x), *flat(out), kept.buffer_info()[0])

    return compress


def plan_uncompress(dtype: torch.dtype, mask: torch.dtype) -> Step:
    """`step(values, out, mask)` is the adjoint of `compress`. `out` is contiguous."""
    count = plan_counts(mask)
    enter = _plan_copy(dtype, restores=True)

    def uncompress(values: View, out: View, mask: Tensor) -> None:
        kept, _ = count(mask, _chunk_size_for(out), False)
        enter(*flat(out), *flat(values), kept.buffer_info()[0])

    return uncompress


def _chunk_size_for(x: View) -> int:
    return max(CHUNK // x.inner & -GRAIN, GRAIN)


def _plan_copy(dtype: torch.dtype, restores: bool) -> Step:
    permutes = HAS_AVX2 and dtype.itemsize == 4 and not restores
    worker = pool.worker(copy_kept, SIGNED_OF_SIZE[dtype.itemsize], restores)
    return entry(_copy, _Plan(dtype.itemsize, worker, compiler.helper(_permute_tile) * permutes))


@inlined
def _is_short(mask: FlagCounts) -> bool:
    """Whether one list of positions serves every line."""
    return mask.num_chunks == 1 and mask.n < TILE


@inlined
def _lines_a_task(mask: FlagCounts, num_inner: int) -> int:
    return max(_LARGEST_PART // (mask.n * num_inner), 1) if _is_short(mask) else 1


@routine
def _copy(plan: _Plan, whole: Strided, packed: Strided, flag_counts: int, call: Any) -> int:
    kept, permute = read_struct(flag_counts, FLAG_COUNTS), 0
    if plan.permute and whole.inner == 1 and whole.stride == 1 and packed.stride == 1 and whole.n >= TILE:
        permute = linked(call, plan.permute)
    x = bare_view(whole, plan.item_size)
    out = bare_view(packed, plan.item_size)
    part_rows = max(_LARGEST_PART // whole.inner, 1) if kept.chunk_size == GRAIN else kept.chunk_size
    num_parts = ceil_div(min(kept.chunk_size, whole.n), part_rows)
    num_tasks = ceil_div(whole.outer, _lines_a_task(kept, whole.inner)) * kept.num_chunks * num_parts
    job = _Job(x, out, kept, whole.inner, packed.n, whole.outer, part_rows, num_parts, num_tasks, permute)
    launch(call, plan.copy_kept, spill(job), whole.outer * whole.n * whole.inner)
    return 0


@inlined
def _permute_word(source: int, marks: int, target: int) -> None:
    """Packs 64 elements of 4 bytes, and may write all 64 places."""
    x = pointer(source, INT32)
    out = pointer(target, INT32)
    written = 0
    prefetch_onward(x, WORD)
    for i in range(0, WORD, LANES):
        store(out, written, pack_marked(load(x, i), marks >> i))
        written += count_bits(marks >> i & (1 << LANES) - 1)


@inlined
def _copy_row(source: int, step: int, target: int, target_step: int, width: int, element: Any) -> None:
    x = pointer(source, element)
    out = pointer(target, element)
    if step != item_size(x) or target_step != item_size(x):
        for i in range(width):
            pointer(target + i * target_step, element)[0] = pointer(source + i * step, element)[0]
    elif width <= SPAN:
        store_span(out, 0, width, load_span(x, 0, width))
    else:
        copy_bytes(target, source, width * item_size(x))


@inlined
def _copy_element(whole: int, packed: int, element: Any, restores: bool) -> None:
    pointer(whole if restores else packed, element)[0] = pointer(packed if restores else whole, element)[0]


@separate
def _copy_listed(
    job: _Job, x: int, out: int, lines: int, positions: Any, count: int, element: Any, restores: Any
) -> None:
    """Copies the rows at `count` positions of some lines, in the direction that `restores` says."""
    if job.num_inner == 1 and count < min(lines, SPAN):  # the longer loop goes inside
        for i in range(count):
            whole, packed = x + positions[i] * job.x.step, out + i * job.out.step
            for line in range(lines):
                _copy_element(
                    whole + line * job.x.outer_step, packed + line * job.out.outer_step, element, restores
                )
        return
    for _ in range(lines):
        for i in range(count if job.num_inner == 1 else 0):
            _copy_element(x + positions[i] * job.x.step, out + i * job.out.step, element, restores)
        for i in range(count if job.num_inner > 1 else 0):
            whole, packed = x + positions[i] * job.x.step, out + i * job.out.step
            if restores:
                _copy_row(packed, job.out.inner_step, whole, job.x.inner_step, job.num_inner, element)
                continue
            ahead = x + positions[min(i + _ROWS_AHEAD, count - 1)] * job.x.step
            for byte in range(0, min(job.num_inner * job.x.inner_step, _BYTES_AHEAD), CACHE_LINE):
                keep_rolled()
                prefetch(ahead + byte)
            _copy_row(whole, job.x.inner_step, packed, job.out.inner_step, job.num_inner, element)
        x, out = x + job.x.outer_step, out + job.out.outer_step


@routine
def _permute_tile(flags: TileView, x: int, out: int, start: int, written: int, limit: int) -> int:
    """Packs a full tile, and returns the new count written. A word too near `limit` goes one by one."""
    bits = stack(INT64, TILE_WORDS)
    mark_flags(flags, locate(flags, 0, start, 0), TILE, bits)
    for word in range(TILE_WORDS):
        marks = bits[word]
        source = x + 4 * (start + word * WORD)
        if written + WORD <= limit:
            _permute_word(source, marks, out + 4 * written)
            written += count_bits(marks)
            continue
        while marks and written < limit:
            pointer(out, INT32)[written] = pointer(source, INT32)[lowest_bit(marks)]
            written += 1
            marks &= marks - 1
    return written


@inlined
def _count_below(positions: Any, count: int, bound: int) -> int:
    below = 0
    for i in range(count):
        below += positions[i] < bound
    return below


@routine
def copy_kept(job: _Job, control: Any, element: Any, restores: Any) -> None:
    """One task copies the kept rows of one part of a chunk from x to `out`.

    If it `restores`, it copies them back instead, and clears x's other rows.
    """
    positions = stack(INT32, _POSITIONS)
    kept = pointer(job.mask.counts, INT64)
    short, lines_a_task = _is_short(job.mask), _lines_a_task(job.mask, job.num_inner)
    listed = list_flags(job.mask, int64(0), job.mask.n, int64(0), positions) if short else 0
    for task in pool.claim_own_tasks(control, job.num_tasks):
        strip, part = divmod(task, job.num_parts)
        outer, chunk = (strip * lines_a_task, 0) if short else divmod(strip, job.mask.num_chunks)
        lines = min(lines_a_task, job.num_outer - outer)
        origin = chunk * job.mask.chunk_size
        stop = min((chunk + 1) * job.mask.chunk_size, job.mask.n)
        top, bottom = min(part * job.part_rows, stop - origin), min((part + 1) * job.part_rows, stop - origin)
        x = locate(job.x, outer, 0, 0)
        out = locate(job.out, outer, 0, 0)
        if restores:
            clear(pointer(x + (origin + top) * job.x.step, element), lines * (bottom - top) * job.num_inner)
        start = origin
        written = kept[chunk]
        limit = min(kept[chunk + 1], job.num_kept)
        if job.permute and (kept[chunk + 1] - written) * _DENSE >= stop - start:
            while start + TILE <= stop and written < limit:
                written = call_address(job.permute, (job.mask.flags, x, out, start, written, limit))
                start += TILE
        while start < stop and written < limit:
            # Listing many positions first lets the copies' cache misses overlap.
            if not short:
                listed = 0
                while start < stop and listed < TILE:
                    length = min(TILE, stop - start)
                    listed += list_flags(job.mask, start, length, origin, advance(positions, listed))
                    start += TILE
            low, high = 0, min(listed, limit - written)
            if job.num_parts > 1:
                low, high = _count_below(positions, high, top), _count_below(positions, high, bottom)
            source = x + origin * job.x.step
            target = out + (written + low) * job.out.step
            _copy_listed(job, source, target, lines, advance(positions, low), high - low, element, restores)
            written = limit if short else written + listed
