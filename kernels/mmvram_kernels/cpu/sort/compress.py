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
from mmvram_kernels.cpu.simd.front_end import inlined, routine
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
from mmvram_kernels.cpu.simd.vectors import count_bits, load, lowest_bit, pack_marked, store
from mmvram_kernels.cpu.tile.views import TILE, WORD, Strided, TileView, bare_view, flat, locate
from mmvram_kernels.interface import SIGNED_OF_SIZE, Destination, KernelChoice, Step, View

CHUNK = 16 * TILE
# From one element in this many, permuting every vector beats visiting each kept element.
_DENSE = 40
_ROWS_AHEAD, _BYTES_AHEAD = 16, 8 * CACHE_LINE
_POSITIONS = 2 * TILE + SLACK


class _Job(NamedTuple):
    x: TileView
    out: TileView
    mask: FlagCounts
    inner: int
    size: int
    tasks: int
    batch: int
    permute: int
    """The helper `_permute_block`, if it may be used."""


class _Plan(NamedTuple):
    item_size: int
    copy_kept: int
    permute: int


def plan_compress(dtype: torch.dtype, mask: torch.dtype, choice: KernelChoice) -> Step:
    """`step(out, mask, x)` truncates or zero-pads to the length of `out`. Only bits move."""
    count, enter = plan_counts(mask), _plan_copy(dtype, restores=False)

    def compress(out: Destination, mask: Tensor, x: View) -> None:
        kept, total = count(mask, _span_for(x), False)
        out = out if isinstance(out, View) else out(total)
        if out.n > total:
            out.strided()[:, total:].zero_()
        enter(*flat(x), *flat(out), kept.buffer_info()[0])

    return compress


def plan_uncompress(dtype: torch.dtype, mask: torch.dtype) -> Step:
    """`step(values, out, mask)` is the adjoint of `compress`. `out` is contiguous."""
    count, enter = plan_counts(mask), _plan_copy(dtype, restores=True)

    def uncompress(values: View, out: View, mask: Tensor) -> None:
        kept, _ = count(mask, _span_for(out), False)
        enter(*flat(out), *flat(values), kept.buffer_info()[0])

    return uncompress


def _span_for(x: View) -> int:
    return max(CHUNK // x.inner & -GRAIN, GRAIN)


def _plan_copy(dtype: torch.dtype, restores: bool) -> Step:
    permutes = HAS_AVX2 and dtype.itemsize == 4 and not restores
    worker = pool.worker(copy_kept, SIGNED_OF_SIZE[dtype.itemsize], restores)
    return entry(_copy, _Plan(dtype.itemsize, worker, compiler.helper(_permute_block) * permutes))


@routine
def _copy(plan: _Plan, whole: Strided, packed: Strided, tally: int, call: Any) -> int:
    kept, permute = read_struct(tally, FLAG_COUNTS), 0
    if plan.permute and whole.inner == 1 and whole.stride == 1 and packed.stride == 1 and whole.n >= TILE:
        permute = linked(call, plan.permute)
    x, out = bare_view(whole, plan.item_size), bare_view(packed, plan.item_size)
    tasks, batch = whole.outer * kept.spans, max(CHUNK // (whole.n * whole.inner), 1)
    job = _Job(x, out, kept, whole.inner, packed.n, tasks, batch, permute)
    launch(call, plan.copy_kept, spill(job), whole.outer * whole.n * whole.inner)
    return 0


@inlined
def _permute_word(source: int, marks: int, target: int) -> None:
    """Packs 64 elements of 4 bytes, and may write all 64 places."""
    x, out, written = pointer(source, INT32), pointer(target, INT32), 0
    prefetch_onward(x, WORD)
    for i in range(0, WORD, LANES):
        store(out, written, pack_marked(load(x, i), marks >> i))
        written += count_bits(marks >> i & (1 << LANES) - 1)


@inlined
def _copy_row(source: int, step: int, target: int, target_step: int, width: int, element: Any) -> None:
    x, out = pointer(source, element), pointer(target, element)
    if step == item_size(x) and target_step == item_size(x):
        for i in range(width):
            out[i] = x[i]
    else:
        for i in range(width):
            pointer(target + i * target_step, element)[0] = pointer(source + i * step, element)[0]


@inlined
def _copy_listed(
    job: _Job, x: int, out: int, positions: Any, count: int, element: Any, restores: bool
) -> None:
    if job.inner == 1 and restores:
        for i in range(count):
            pointer(x + positions[i] * job.x.step, element)[0] = pointer(out + i * job.out.step, element)[0]
    elif job.inner == 1:
        for i in range(count):
            pointer(out + i * job.out.step, element)[0] = pointer(x + positions[i] * job.x.step, element)[0]
    else:
        for i in range(count):
            whole, packed = x + positions[i] * job.x.step, out + i * job.out.step
            if restores:
                _copy_row(packed, job.out.inner, whole, job.x.inner, job.inner, element)
                continue
            ahead = x + positions[min(i + _ROWS_AHEAD, count - 1)] * job.x.step
            for line in range(0, min(job.inner * job.x.inner, _BYTES_AHEAD), CACHE_LINE):
                prefetch(ahead + line)
            _copy_row(whole, job.x.inner, packed, job.out.inner, job.inner, element)


@routine
def _permute_block(flags: TileView, x: int, out: int, start: int, written: int, limit: int) -> int:
    """Packs a full block, and returns the new count written. A word too near `limit` goes one by one."""
    bits = stack(INT64, TILE_WORDS)
    mark_flags(flags, locate(flags, 0, start, 0), TILE, bits)
    for word in range(TILE_WORDS):
        marks, source = bits[word], x + 4 * (start + word * WORD)
        if written + WORD <= limit:
            _permute_word(source, marks, out + 4 * written)
            written += count_bits(marks)
            continue
        while marks and written < limit:
            pointer(out, INT32)[written] = pointer(source, INT32)[lowest_bit(marks)]
            written += 1
            marks &= marks - 1
    return written


@routine
def copy_kept(job: _Job, control: Any, element: Any, restores: Any) -> None:
    """If `restores`, `out` is copied back to the kept places of x, whose other places are cleared."""
    positions, kept = stack(INT32, _POSITIONS), pointer(job.mask.counts, INT64)
    short = job.mask.spans == 1 and job.mask.n < TILE  # then one list serves every line
    listed = min(list_flags(job.mask, int64(0), job.mask.n, int64(0), positions), job.size) if short else 0
    for task in pool.claim_tasks(control, job.tasks, job.batch):
        outer, chunk = (task, 0) if short else divmod(task, job.mask.spans)
        origin, stop = chunk * job.mask.span, min((chunk + 1) * job.mask.span, job.mask.n)
        x, out = locate(job.x, outer, 0, 0), locate(job.out, outer, 0, 0)
        if restores:
            clear(pointer(x + origin * job.x.step, element), (stop - origin) * job.inner)
        if short:
            _copy_listed(job, x, out, positions, listed, element, restores)
            continue
        start, written, limit = origin, kept[chunk], min(kept[chunk + 1], job.size)
        if job.permute and (kept[chunk + 1] - written) * _DENSE >= stop - start:
            while start + TILE <= stop and written < limit:
                written = call_address(job.permute, (job.mask.flags, x, out, start, written, limit))
                start += TILE
        while start < stop and written < limit:
            # Listing many positions first lets the copies' cache misses overlap.
            listed = 0
            while start < stop and listed < TILE:
                length = min(TILE, stop - start)
                listed += list_flags(job.mask, start, length, origin, advance(positions, listed))
                start += TILE
            source, target = x + origin * job.x.step, out + written * job.out.step
            _copy_listed(job, source, target, positions, min(listed, limit - written), element, restores)
            written += listed
