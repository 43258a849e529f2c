"""COMPRESS: count the mask in chunks, then let each chunk copy its elements to their place."""

from typing import Any, NamedTuple

from torch import Tensor

from mmvram_kernels.cpu import pool
from mmvram_kernels.cpu.elements import INT32, INT64
from mmvram_kernels.cpu.heads import BLOCK_WORDS, WORD, mark_flags
from mmvram_kernels.cpu.llvm import HAS_AVX2, LANES, inlined, routine
from mmvram_kernels.cpu.pointers import advance, item_size, pointer, prefetch_run, stack
from mmvram_kernels.cpu.simd import count_bits, load, lowest_bit, pack_marked, store
from mmvram_kernels.cpu.streams import BLOCK, Stream, locate, strides_of
from mmvram_kernels.cpu.tally import GRAIN, SLACK, Tally, count, list_flags
from mmvram_kernels.interface import Destination, KernelChoice

SPAN = 16 * BLOCK
# From one element in this many, permuting every vector beats visiting each kept element.
_DENSE = 16
_POSITIONS = 2 * BLOCK + SLACK


class _Job(NamedTuple):
    x: Stream
    out: Stream
    mask: Tally
    inner: int
    size: int
    tasks: int
    batch: int


def compress(x: Tensor, out: Destination, mask: Tensor, choice: KernelChoice) -> None:
    outer, n, inner = x.shape
    kept, total, _memory = count(mask, max(SPAN // inner & -GRAIN, GRAIN))
    out = out if isinstance(out, Tensor) else out.allocate(total)
    if out.shape[1] > total:
        out[:, total:].zero_()
    job = _Job(
        strides_of(x),
        strides_of(out),
        kept,
        inner,
        out.shape[1],
        outer * kept.spans,
        max(SPAN // (n * inner), 1),
    )
    pool.run(copy_kept, job, x.numel(), x.dtype)


@inlined
def _permute_word(source: int, marks: int, target: int) -> None:
    """Packs 64 elements of 4 bytes, and may write all 64 places."""
    x, out, written = pointer(source, INT32), pointer(target, INT32), 0
    prefetch_run(x, WORD)
    for i in range(0, WORD, LANES):
        store(out, written, pack_marked(load(x, i), marks >> i))
        written += count_bits(marks >> i & (1 << LANES) - 1)


@inlined
def _copy_row(job: _Job, source: int, target: int, element: Any) -> None:
    x, out = pointer(source, element), pointer(target, element)
    if job.inner == 1:
        out[0] = x[0]
    elif job.x.inner == item_size(x) and job.out.inner == item_size(x):
        for i in range(job.inner):
            out[i] = x[i]
    else:
        for i in range(job.inner):
            pointer(target + i * job.out.inner, element)[0] = pointer(source + i * job.x.inner, element)[0]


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
    bits, positions, kept = (
        stack(INT64, BLOCK_WORDS),
        stack(INT32, _POSITIONS),
        pointer(job.mask.counts, INT64),
    )
    permutable = (
        item_size(pointer(0, element)) == 4 and job.inner == 1 and job.x.step == 4 and job.out.step == 4
    )
    for task in pool.share(control, job.tasks, job.batch):
        outer, chunk = divmod(task, job.mask.spans)
        origin, stop = chunk * job.mask.span, min((chunk + 1) * job.mask.span, job.mask.n)
        start, written, limit = origin, kept[chunk], min(kept[chunk + 1], job.size)
        x, out = locate(job.x, outer, 0, 0), locate(job.out, outer, 0, 0)
        if HAS_AVX2 and permutable and (kept[chunk + 1] - written) * _DENSE >= stop - start:
            while start + BLOCK <= stop and written < limit:
                written = _permute_block(job, x, out, start, written, limit, bits)
                start += BLOCK
        while start < stop and written < limit:
            # Listing many positions first lets the copies' cache misses overlap.
            listed = 0
            while start < stop and listed < BLOCK:
                listed += list_flags(
                    job.mask, start, min(BLOCK, stop - start), origin, advance(positions, listed)
                )
                start += BLOCK
            for i in range(min(listed, limit - written)):
                _copy_row(
                    job, x + (origin + positions[i]) * job.x.step, out + (written + i) * job.out.step, element
                )
            written += listed
