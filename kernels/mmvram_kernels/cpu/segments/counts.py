"""A first pass over flags or a mask, which tells each chunk where its output begins.

It also notes which words of 64 flags hold any, so that the second pass over sparse flags reads few of them.
"""

import array
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.entries import entry, launch
from mmvram_kernels.cpu.segments.heads import TILE_WORDS, mark_flags, reading_flags
from mmvram_kernels.cpu.simd.elements import BYTE, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import Address, pointer, prefetch, stack, write_struct
from mmvram_kernels.cpu.simd.vectors import ceil_div, count_bits, lowest_bit, nonzero_bits
from mmvram_kernels.cpu.tile.views import (
    LINES,
    TILE,
    WORD,
    Access,
    Strided,
    TileView,
    locate,
    tile_view,
)

GRAIN = 8 * WORD
"""The flags that one byte of notes covers. Spans and blocks start at multiples of it."""
SLACK = 4
"""`list_flags` writes up to this many entries too many."""
_FEW_WORDS = TILE_WORDS // 4


class FlagCounts(NamedTuple):
    flags: TileView
    counts: Address
    """How many flags precede each span, and last their total."""
    occupied: Address
    n: int
    span: int
    spans: int


class _Plan(NamedTuple):
    flags: Access
    count_flags: int


_TALLY_WORDS = len(TileView._fields) + len(FlagCounts._fields) - 1
FLAG_COUNTS = compiler.blank(FlagCounts)


def plan_counts(dtype: torch.dtype) -> Callable[[Tensor, int, bool], tuple[array.array, int]]:
    """`step(flags, span, marks_first)` gives memory that starts with a `FlagCounts`, and the number of flags.

    With `marks_first`, element 0 counts whether or not it is flagged, which makes that the number of
    segments.
    """
    enter = entry(_count, _Plan(reading_flags(dtype), pool.worker(count_flags)))
    word = array.array("q", [0])

    def count(flags: Tensor, span: int, marks_first: bool) -> tuple[array.array, int]:
        n = flags.numel()
        memory = word * (_TALLY_WORDS + n // span + n // (8 * GRAIN) + 3)
        return memory, enter(flags.data_ptr(), flags.stride(0), n, span, marks_first, memory.buffer_info()[0])

    return count


@routine
def _count(
    plan: _Plan, address: int, stride: int, n: int, span: int, marks_first: int, memory: int, call: Any
) -> int:
    flags = tile_view(call, Strided(address, 0, stride, 0, 1, n, 1), plan.flags, LINES)
    spans, counts = ceil_div(n, span), memory + 8 * _TALLY_WORDS
    write_struct(memory, FlagCounts(flags, counts, counts + 8 * (spans + 1), n, span, spans))
    launch(call, plan.count_flags, memory, n // 4)
    total, is_flagged = pointer(counts, INT64)[spans], 0
    for i in range(plan.flags.item_size):
        is_flagged |= pointer(address, BYTE)[i]
    return total + (marks_first != 0 and is_flagged == 0)


@routine
def count_flags(tally: FlagCounts, control: Any) -> None:
    bits, counts, done = stack(INT64, TILE_WORDS), pointer(tally.counts, INT64), 0
    for chunk in pool.claim_tasks(control, tally.spans, 1):
        total, stop = 0, min((chunk + 1) * tally.span, tally.n)
        for start in range(chunk * tally.span, stop, TILE):
            length, occupied = min(TILE, stop - start), 0
            mark_flags(tally.flags, locate(tally.flags, 0, start, 0), length, bits)
            for word in range((length + WORD - 1) // WORD):
                total += count_bits(bits[word])
                occupied |= (bits[word] != 0) << word
            for i in range((length + GRAIN - 1) // GRAIN):
                pointer(tally.occupied, BYTE)[start // GRAIN + i] = occupied >> 8 * i
        counts[chunk + 1] = total
        done += 1
    if pool.finishes_last(control, done, tally.spans):
        for chunk in range(tally.spans):
            counts[chunk + 1] += counts[chunk]


@inlined
def _occupied_words(tally: FlagCounts, start: int, length: int) -> int:
    occupied = 0
    for i in range((length + GRAIN - 1) // GRAIN):
        occupied |= pointer(tally.occupied, BYTE)[start // GRAIN + i] << 8 * i
    return occupied


@routine
def list_flags(tally: FlagCounts, start: int, length: int, origin: int, positions: Any) -> int:
    """Lists the flags of a block, as positions from `origin`, and returns how many there are."""
    occupied, listed = _occupied_words(tally, start, length), 0
    bits, address = stack(INT64, TILE_WORDS), locate(tally.flags, 0, start, 0)
    few = count_bits(occupied) <= _FEW_WORDS and tally.flags.converter == 0 and length % WORD == 0
    upcoming = _occupied_words(tally, start + TILE, min(TILE, tally.n - start - TILE)) if few else 0
    while upcoming:
        prefetch(address + TILE + lowest_bit(upcoming) * WORD)
        upcoming &= upcoming - 1
    if occupied and not few:
        mark_flags(tally.flags, address, length, bits)
    while occupied:
        word = lowest_bit(occupied)
        occupied &= occupied - 1
        marks = nonzero_bits(pointer(address, BYTE), word * WORD) if few else bits[word]
        at, listed = listed, listed + count_bits(marks)
        while at < listed:  # several at a time, which makes the branch easier to predict
            for i in range(SLACK):
                positions[at + i] = start - origin + word * WORD + lowest_bit(marks)
                marks &= marks - 1
            at += SLACK
    return listed
