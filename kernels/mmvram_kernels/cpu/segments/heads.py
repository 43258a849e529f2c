"""Turns any description of segments into bits, a block at a time: bit i is set where a segment starts.

Positions count in the direction of the scan. A reverse scan starts a segment just below each flag.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.segments.indices import (
    NO_INDICES,
    Indices,
    ends_of,
    index_at,
    indices_of,
    lower_bound,
    require_sorted,
)
from mmvram_kernels.cpu.simd.elements import BYTE, INT32, INT64
from mmvram_kernels.cpu.simd.llvm import inlined, routine
from mmvram_kernels.cpu.simd.pointers import advance, clear, pointer, prefetch_run, stack
from mmvram_kernels.cpu.simd.vectors import highest_bit, lowest_bit, nonzero_bits
from mmvram_kernels.cpu.tile.streams import (
    ALONG_N,
    BLOCK,
    NO_STREAM,
    Stream,
    fetch,
    fill_outside,
    lanes_swap,
    locate,
    reader,
    run_axis,
)
from mmvram_kernels.interface import Parts, Segments

NONE, FLAGS, OFFSETS, IDS, PERIODIC = range(5)
WORD = 64
BLOCK_WORDS = BLOCK // WORD
_PADDED_BLOCK = BLOCK + WORD
LONGEST_MARKED = 4 * BLOCK
_OFFSETS_AT_ONCE = 128


class Heads(NamedTuple):
    kind: int
    stream: Stream = NO_STREAM
    """Flags or ids."""
    offsets: Indices = NO_INDICES
    origin: int = 0
    """The offset at position 0."""
    reverse: int = 0
    per_lane: int = 0
    period: int = 0


def flag_reader(flags: Tensor, axis: int = ALONG_N, reverse: bool = False) -> Stream:
    """Reads flags as bytes that are zero or not."""
    return reader(flags, flags.dtype if flags.element_size() == 1 else torch.bool, axis, reverse)


def _heads_of_flags(flags: Tensor, axis: int, reverse: bool) -> Heads:
    per_lane = flags.dim() == 3
    stream = flag_reader(flags, axis if per_lane else ALONG_N, reverse)
    return Heads(FLAGS, stream, reverse=reverse, per_lane=per_lane)


def prepare_scan(
    inputs: Parts, outputs: Parts, segments: Segments | None, reverse: bool, lines_check: bool = False
) -> tuple[Parts, Parts, Heads, int]:
    """The tensors as a kernel should see them, cut to what the segments cover; the heads; the run axis.

    `lines_check` says that the kernel for lines finds unsorted offsets itself.
    """
    if lanes_swap(inputs[0]):
        inputs, outputs = (tuple(t.transpose(0, 2) for t in group) for group in (inputs, outputs))
        if segments is not None and segments.data.dim() == 3:
            segments = segments._replace(data=segments.data.transpose(0, 2))
    axis, n = run_axis(inputs[0]), inputs[0].shape[1]
    if segments is None:
        return inputs, outputs, Heads(NONE), axis
    if segments.kind == "flags":
        return inputs, outputs, _heads_of_flags(segments.data, axis, reverse), axis
    first, last = ends_of(segments.data, n if segments.kind == "offsets" else torch.iinfo(torch.int64).max)
    if not (lines_check and axis == ALONG_N and segments.kind == "offsets" and first < last):
        require_sorted(segments.data)
    if segments.kind == "ids":
        return inputs, outputs, Heads(IDS, reader(segments.data, torch.int64, ALONG_N, reverse)), axis
    if last - first < n:
        for out in outputs:
            fill_outside(out, first, last)
        inputs, outputs = (tuple(t[:, first:last] for t in group) for group in (inputs, outputs))
    heads = Heads(OFFSETS, NO_STREAM, indices_of(segments.data), last if reverse else first, reverse)
    return inputs, outputs, heads, axis


@inlined
def pack_bits(flags: Any, count: int, bits: Any) -> None:
    """Bits past `count` in the last word are zero."""
    whole = count // WORD
    for word in range(whole):
        prefetch_run(advance(flags, word * WORD), WORD)
        bits[word] = nonzero_bits(flags, word * WORD)
    if count > whole * WORD:
        last = 0
        for i in range(count - whole * WORD):
            last |= (flags[whole * WORD + i] != 0) << i
        bits[whole] = last


@routine
def mark_flags(flags: Stream, address: int, count: int, bits: Any) -> None:
    pack_bits(fetch(flags, address, count, stack(BYTE, BLOCK)), count, bits)


@inlined
def locate_flag(heads: Heads, outer: int, position: int, inner: int) -> int:
    """In reverse, position p takes the flag of element n - p, and position 0 has none."""
    return locate(heads.stream, outer, position - heads.reverse, inner)


@inlined
def _scatter_marks(offsets: Any, low: int, high: int, zero_at: int, sign: int, marks: Any) -> None:
    for i in range(low, high):
        marks[sign * (offsets[i] - zero_at) & LONGEST_MARKED - 1] = 1


@inlined
def _mark_range(offsets: Any, marked: tuple, checked: tuple, zero_at: int, reverse: int, marks: Any) -> bool:
    descents = 0
    for group in range(checked[0], checked[1], _OFFSETS_AT_ONCE):
        prefetch_run(advance(offsets, group), _OFFSETS_AT_ONCE)
        stop = min(group + _OFFSETS_AT_ONCE, checked[1])
        for i in range(max(group, 1), stop):
            descents |= offsets[i] < offsets[i - 1]
        if reverse:
            _scatter_marks(offsets, max(group, marked[0]), min(stop, marked[1]), zero_at, -1, marks)
        else:
            _scatter_marks(offsets, max(group, marked[0]), min(stop, marked[1]), zero_at, 1, marks)
    return descents == 0


@routine
def mark_offsets(heads: Heads, start: int, count: int, bits: Any) -> bool:
    """`mark_heads` for up to LONGEST_MARKED positions, and whether their share of the offsets is in order.

    A search's result never falls as its target rises, so a line's shares cover the offsets, sorted or not.
    """
    offsets, marks = heads.offsets, stack(BYTE, LONGEST_MARKED)
    zero_at = heads.origin - start if heads.reverse else heads.origin + start
    lowest = zero_at - count + 1 if heads.reverse else zero_at
    low = lower_bound(offsets, 0, offsets.length, lowest, 0)
    high = lower_bound(offsets, 0, offsets.length, lowest + count, 0)
    at_first, at_last = (
        lowest <= index_at(offsets, 0) + 1,
        lowest + count >= index_at(offsets, offsets.length - 1),
    )
    checked, padded = (0 if at_first else low, offsets.length if at_last else high), count + WORD - 1 & -WORD
    if low == high and checked[0] == checked[1]:
        clear(bits, padded // WORD)
        return True
    clear(marks, padded)
    if offsets.wide:
        ordered = _mark_range(
            pointer(offsets.address, INT64), (low, high), checked, zero_at, heads.reverse, marks
        )
    else:
        ordered = _mark_range(
            pointer(offsets.address, INT32), (low, high), checked, zero_at, heads.reverse, marks
        )
    for word in range(padded // WORD):
        bits[word] = nonzero_bits(marks, word * WORD)
    return ordered


@inlined
def _mark_periods(period: int, start: int, count: int, bits: Any) -> None:
    pattern, phase, words = 0, -start % period, (count + WORD - 1) // WORD
    for i in range(0, WORD, period):
        pattern |= 1 << i
    step = WORD % period
    for word in range(words):
        bits[word] = pattern << phase if phase < WORD else 0
        phase += period - step if phase < step else -step
    if count % WORD:
        bits[words - 1] &= (1 << count % WORD) - 1


@routine
def mark_heads(heads: Heads, outer: int, inner: int, start: int, count: int, bits: Any) -> None:
    """Fills `bits` for `count` positions, at most BLOCK. The bit of position 0 means nothing."""
    if heads.kind == FLAGS and not (heads.reverse and start == 0):
        mark_flags(heads.stream, locate_flag(heads, outer, start, inner), count, bits)
        return
    if heads.kind == OFFSETS:
        mark_offsets(heads, start, count, bits)
        return
    if heads.kind == PERIODIC:
        _mark_periods(heads.period, start, count, bits)
        return
    marks = stack(BYTE, _PADDED_BLOCK)
    clear(marks, count + WORD)
    skip = 1 if start == 0 else 0
    if heads.kind == FLAGS:
        flags = fetch(heads.stream, locate_flag(heads, outer, 1, inner), count - 1, advance(marks, 1))
        for i in range(count - 1):
            marks[i + 1] = flags[i]
    elif heads.kind == IDS:
        address = locate(heads.stream, 0, start + skip - 1, 0)
        ids = fetch(heads.stream, address, count - skip + 1, stack(INT64, _PADDED_BLOCK))
        for i in range(count - skip):
            marks[skip + i] = ids[i] != ids[i + 1]
    pack_bits(marks, (count + WORD - 1) & -WORD, bits)


@inlined
def first_head(bits: Any, count: int) -> int:
    """The first marked position, or `count`."""
    for word in range((count + WORD - 1) // WORD):
        if bits[word]:
            return word * WORD + lowest_bit(bits[word])
    return count


@inlined
def last_head(bits: Any, count: int) -> int:
    """The last marked position, or -1."""
    for word in range((count - 1) // WORD, -1, -1):
        if bits[word]:
            return word * WORD + highest_bit(bits[word])
    return -1
