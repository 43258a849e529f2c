"""COMPRESS: count the mask in chunks, then let each chunk copy its elements to their place."""

from typing import Any, NamedTuple

from numba import int64
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.segments.heads import BLOCK_WORDS, WORD, mark_flags
from mmvram_kernels.cpu.segments.tally import GRAIN, SLACK, Tally, count, list_flags
from mmvram_kernels.cpu.simd.elements import INT32, INT64
from mmvram_kernels.cpu.simd.llvm import HAS_AVX2, LANES, inlined, routine
from mmvram_kernels.cpu.simd.pointers import (
    CACHE_LINE,
    advance,
    clear,
    item_size,
    pointer,
    prefetch,
    prefetch_run,
    stack,
)
from mmvram_kernels.cpu.simd.vectors import count_bits, load, lowest_bit, pack_marked, store
from mmvram_kernels.cpu.tile.streams import BLOCK, Stream, locate, strides_of
from mmvram_kernels.interface import Destination, KernelChoice

SPAN = 16 * BLOCK
# From one element in this many, permuting every vector beats visiting each kept element.
_DENSE = 40
_ROWS_AHEAD, _BYTES_AHEAD = 16, 8 * CACHE_LINE
_POSITIONS = 2 * BLOCK + SLACK


class _Job(NamedTuple):
    x: Stream
    out: Stream
    mask: Tally
    inner: int
    size: int
    tasks: int
    batch: int
    restores: int
    """Whether `out` is copied back to the kept places of x, whose other places are cleared."""


def compress(x: Tensor, out: Destination, mask: Tensor, choice: KernelChoice) -> None:
    kept, total, _memory = _count(mask, x.shape[2])
    out = out if isinstance(out, Tensor) else out.allocate(total)
    if out.shape[1] > total:
        out[:, total:].zero_()
    _run(x, out, kept, restores=False)


def uncompress(values: Tensor, out: Tensor, mask: Tensor) -> None:
    """The adjoint of `compress`. `out` is contiguous."""
    kept, _, _memory = _count(mask, out.shape[2])
    _run(out, values, kept, restores=True)


def _count(mask: Tensor, inner: int) -> tuple[Tally, int, Any]:
    return count(mask, max(SPAN // inner & -GRAIN, GRAIN))


def _run(whole: Tensor, packed: Tensor, kept: Tally, restores: bool) -> None:
    outer, n, inner = whole.shape
    tasks = outer * kept.spans, max(SPAN // (n * inner), 1)
    job = _Job(strides_of(whole), strides_of(packed), kept, inner, packed.shape[1], *tasks, restores)
    pool.run(copy_kept, job, whole.numel(), whole.dtype)


@inlined
def _permute_word(source: int, marks: int, target: int) -> None:
    """Packs 64 elements of 4 bytes, and may write all 64 places."""
    x, out, written = pointer(source, INT32), pointer(target, INT32), 0
    prefetch_run(x, WORD)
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
def _copy_listed(job: _Job, x: int, out: int, positions: Any, count: int, element: Any) -> None:
    if job.inner == 1 and job.restores:
        for i in range(count):
            pointer(x + positions[i] * job.x.step, element)[0] = pointer(out + i * job.out.step, element)[0]
    elif job.inner == 1:
        for i in range(count):
            pointer(out + i * job.out.step, element)[0] = pointer(x + positions[i] * job.x.step, element)[0]
    else:
        for i in range(count):
            whole, packed = x + positions[i] * job.x.step, out + i * job.out.step
            if job.restores:
                _copy_row(packed, job.out.inner, whole, job.x.inner, job.inner, element)
                continue
            ahead = x + positions[min(i + _ROWS_AHEAD, count - 1)] * job.x.step
            for line in range(0, min(job.inner * job.x.inner, _BYTES_AHEAD), CACHE_LINE):
                prefetch(ahead + line)
            _copy_row(whole, job.x.inner, packed, job.out.inner, job.inner, element)


@inlined
def _permute_block(job: _Job, x: int, out: int, start: int, written: int, limit: int, bits: Any) -> int:
    """Packs a full block, and returns the new count written. A word too near `limit` goes one by one."""
    mark_flags(job.mask.flags, locate(job.mask.flags, 0, start, 0), BLOCK, bits)
    for word in range(BLOCK_WORDS):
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
def copy_kept(job: _Job, control: Any, element: Any) -> None:
    bits, positions = stack(INT64, BLOCK_WORDS), stack(INT32, _POSITIONS)
    kept, lines = pointer(job.mask.counts, INT64), job.inner == 1 and not job.restores
    permutable = lines and item_size(pointer(0, element)) == 4 and job.x.step == 4 and job.out.step == 4
    short = job.mask.spans == 1 and job.mask.n < BLOCK  # then one list serves every line
    listed = min(list_flags(job.mask, int64(0), job.mask.n, int64(0), positions), job.size) if short else 0
    for task in pool.share(control, job.tasks, job.batch):
        outer, chunk = (task, 0) if short else divmod(task, job.mask.spans)
        origin, stop = chunk * job.mask.span, min((chunk + 1) * job.mask.span, job.mask.n)
        x, out = locate(job.x, outer, 0, 0), locate(job.out, outer, 0, 0)
        if job.restores:
            clear(pointer(x + origin * job.x.step, element), (stop - origin) * job.inner)
        if short:
            _copy_listed(job, x, out, positions, listed, element)
            continue
        start, written, limit = origin, kept[chunk], min(kept[chunk + 1], job.size)
        if HAS_AVX2 and permutable and (kept[chunk + 1] - written) * _DENSE >= stop - start:
            while start + BLOCK <= stop and written < limit:
                written = _permute_block(job, x, out, start, written, limit, bits)
                start += BLOCK
        while start < stop and written < limit:
            # Listing many positions first lets the copies' cache misses overlap.
            listed = 0
            while start < stop and listed < BLOCK:
                length = min(BLOCK, stop - start)
                listed += list_flags(job.mask, start, length, origin, advance(positions, listed))
                start += BLOCK
            source, target = x + origin * job.x.step, out + written * job.out.step
            _copy_listed(job, source, target, positions, min(listed, limit - written), element)
            written += listed
