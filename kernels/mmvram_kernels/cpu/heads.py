"""Turns any description of segments into bits, a block at a time: bit i is set where a segment starts.

Positions count in the direction of the scan. A reverse scan starts a segment just below each flag.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmvram_kernels.cpu import pool
from mmvram_kernels.cpu.elements import BYTE, INT64
from mmvram_kernels.cpu.indices import NO_INDICES, Indices, index_at, indices_of, lower_bound
from mmvram_kernels.cpu.llvm import inlined, routine
from mmvram_kernels.cpu.pointers import NEARBY, advance, clear, pointer, prefetch_run, stack
from mmvram_kernels.cpu.simd import count_bits, highest_bit, nonzero_bits
from mmvram_kernels.cpu.streams import ALONG_N, BLOCK, Stream, fetch, locate, reader
from mmvram_kernels.interface import ceil_div

NONE, FLAGS, OFFSETS, IDS = range(4)
WORD = 64
BLOCK_WORDS = BLOCK // WORD
_PADDED_BLOCK = BLOCK + WORD

NO_STREAM = Stream(0, 0, 0, 0, 0, 0)


class Heads(NamedTuple):
    kind: int
    stream: Stream = NO_STREAM
    """Flags or ids."""
    offsets: Indices = NO_INDICES
    origin: int = 0
    """The offset at position 0."""
    reverse: int = 0


def heads_of_flags(flags: Tensor, axis: int = ALONG_N, reverse: bool = False) -> Heads:
    flags = flags[None, :, None] if flags.dim() == 1 else flags
    stream = reader(flags.view(torch.bool) if flags.element_size() == 1 else flags, torch.bool, axis, reverse)
    # In reverse, position p takes the flag of element n - p; position 0 has none, and is never read.
    address = stream.address - stream.step if reverse else stream.address
    outer, inner = (0, 0) if flags.shape[::2] == (1, 1) else (stream.outer, stream.inner)
    return Heads(
        FLAGS, Stream(address, outer, stream.step, inner, stream.run_step, stream.mover), reverse=reverse
    )


def heads_of_ids(ids: Tensor, reverse: bool) -> Heads:
    return Heads(IDS, reader(ids[None, :, None], torch.int64, ALONG_N, reverse)._replace(outer=0, inner=0))


def heads_of_offsets(offsets: Tensor, origin: int, reverse: bool) -> Heads:
    return Heads(OFFSETS, offsets=indices_of(offsets), origin=origin, reverse=reverse)


@inlined
def pack_bits(flags: Any, count: int, bits: Any) -> None:
    """Bits past `count` in the last word are zero."""
    whole = count // WORD
    for word in range(whole):
        prefetch_run(advance(flags, word * WORD), WORD, NEARBY)
        bits[word] = nonzero_bits(flags, word * WORD)
    if count > whole * WORD:
        last = 0
        for i in range(count - whole * WORD):
            last |= (flags[whole * WORD + i] != 0) << i
        bits[whole] = last


@routine
def mark_flags(flags: Stream, address: int, count: int, bits: Any) -> None:
    pack_bits(fetch(flags, address, count, stack(BYTE, BLOCK)), count, bits)


@routine
def mark_heads(heads: Heads, outer: int, inner: int, start: int, count: int, bits: Any) -> None:
    """Fills `bits` for `count` positions, at most BLOCK. The bit of position 0 means nothing."""
    if heads.kind == FLAGS and not (heads.reverse and start == 0):
        mark_flags(heads.stream, locate(heads.stream, outer, start, inner), count, bits)
        return
    marks = stack(BYTE, _PADDED_BLOCK)
    clear(marks, count + WORD)
    skip = 1 if start == 0 else 0
    if heads.kind == FLAGS:
        flags = fetch(heads.stream, locate(heads.stream, outer, 1, inner), count - 1, advance(marks, 1))
        for i in range(count - 1):
            marks[i + 1] = flags[i]
    elif heads.kind == IDS:
        address = locate(heads.stream, 0, start + skip - 1, 0)
        ids = fetch(heads.stream, address, count - skip + 1, stack(INT64, _PADDED_BLOCK))
        for i in range(count - skip):
            marks[skip + i] = ids[i] != ids[i + 1]
    elif heads.kind == OFFSETS:
        offsets, sign = heads.offsets, -1 if heads.reverse else 1
        zero_at = heads.origin + sign * start
        lowest = zero_at - count + 1 if heads.reverse else zero_at
        for i in range(lower_bound(offsets, 0, offsets.length, lowest, 0), offsets.length):
            offset = index_at(offsets, i)
            if not lowest <= offset < lowest + count:
                break
            marks[sign * (offset - zero_at)] = 1
    pack_bits(marks, (count + WORD - 1) & -WORD, bits)


@inlined
def last_head(bits: Any, count: int) -> int:
    """The last marked position, or -1."""
    for word in range((count - 1) // WORD, -1, -1):
        if bits[word]:
            return word * WORD + highest_bit(bits[word])
    return -1


class _TallyJob(NamedTuple):
    flags: Stream
    n: int
    span: int
    counts: int


def tally(flags: Stream, n: int, span: int) -> np.ndarray:
    """How many flags precede each span of positions, and last their total."""
    counts = np.zeros(ceil_div(n, span) + 1, np.int64)
    pool.run(count_flags, _TallyJob(flags, n, span, counts.ctypes.data), n // 4)
    return np.add.accumulate(counts, out=counts)


@routine
def count_flags(job: _TallyJob, control: Any) -> None:
    bits = stack(INT64, BLOCK_WORDS)
    for first in pool.share_runs(control, job.n, job.span):
        total, stop = 0, min(first + job.span, job.n)
        for start in range(first, stop, BLOCK):
            count = min(BLOCK, stop - start)
            mark_flags(job.flags, locate(job.flags, 0, start, 0), count, bits)
            for word in range((count + WORD - 1) // WORD):
                total += count_bits(bits[word])
        pointer(job.counts, INT64)[first // job.span + 1] = total
