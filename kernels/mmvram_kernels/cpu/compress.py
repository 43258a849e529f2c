"""COMPRESS: count the mask in chunks, then let each chunk copy its elements to their place."""

from typing import Any, NamedTuple

from torch import Tensor

from mmvram_kernels.cpu import pool
from mmvram_kernels.cpu.elements import INT32, INT64
from mmvram_kernels.cpu.heads import BLOCK_WORDS, WORD, heads_of_flags, mark_flags, tally
from mmvram_kernels.cpu.llvm import HAS_AVX2, LANES, inlined, routine
from mmvram_kernels.cpu.pointers import item_size, pointer, prefetch, stack
from mmvram_kernels.cpu.simd import count_bits, load, lowest_bit, pack_marked, store
from mmvram_kernels.cpu.streams import BLOCK, Stream, locate, strides_of
from mmvram_kernels.interface import Destination, KernelChoice, ceil_div

SPAN = 16 * BLOCK
# From one element in this many, permuting every vector beats visiting each kept element.
_DENSE = 16
_PREFETCH_BYTES = 4096


class _Job(NamedTuple):
    x: Stream
    out: Stream
    mask: Stream
    n: int
    inner: int
    size: int
    span: int
    chunks: int
    tasks: int
    batch: int
    tally: int


def compress(x: Tensor, out: Destination, mask: Tensor, choice: KernelChoice) -> None:
    outer, n, inner = x.shape
    flags, span = heads_of_flags(mask).stream, max(SPAN // inner, WORD * LANES)
    kept = tally(flags, n, span)
    total = int(kept[-1])
    out = out if isinstance(out, Tensor) else out.allocate(total)
    if out.shape[1] > total:
        out[:, total:].zero_()
    chunks, batch = ceil_div(n, span), max(SPAN // (n * inner), 1)
    job = _Job(
        strides_of(x),
        strides_of(out),
        flags,
        n,
        inner,
        out.shape[1],
        span,
        chunks,
        outer * chunks,
        batch,
        kept.ctypes.data,
    )
    pool.run(copy_kept, job, x.numel(), x.dtype)


@inlined
def _permute_word(source: int, marks: int, target: int) -> None:
    """Packs 64 elements of 4 bytes, and may write all 64 places."""
    x, out, written = pointer(source, INT32), pointer(target, INT32), 0
    for i in range(0, WORD, LANES):
        prefetch(source + 4 * i + _PREFETCH_BYTES)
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


@routine
def copy_kept(job: _Job, control: Any, element: Any) -> None:
    bits, kept = stack(INT64, BLOCK_WORDS), pointer(job.tally, INT64)
    permutable = (
        item_size(pointer(0, element)) == 4 and job.inner == 1 and job.x.step == 4 and job.out.step == 4
    )
    for task in pool.share(control, job.tasks, job.batch):
        outer, chunk = divmod(task, job.chunks)
        start, stop = chunk * job.span, min((chunk + 1) * job.span, job.n)
        written, limit = kept[chunk], min(kept[chunk + 1], job.size)
        dense = permutable and (kept[chunk + 1] - written) * _DENSE >= stop - start
        x, out = locate(job.x, outer, 0, 0), locate(job.out, outer, 0, 0)
        while start < stop and written < limit:
            count = min(BLOCK, stop - start)
            mark_flags(job.mask, locate(job.mask, 0, start, 0), count, bits)
            for at in range(0, count, WORD):
                marks, source = bits[at // WORD], x + (start + at) * job.x.step
                if HAS_AVX2 and dense and at + WORD <= count and written + WORD <= limit:
                    _permute_word(source, marks, out + 4 * written)
                    written += count_bits(marks)
                    continue
                while marks and written < limit:
                    _copy_row(
                        job, source + lowest_bit(marks) * job.x.step, out + written * job.out.step, element
                    )
                    written += 1
                    marks &= marks - 1
            start += count
