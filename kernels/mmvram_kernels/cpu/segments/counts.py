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
"""The flags that one byte of notes covers. Chunks and tiles start at multiples of it."""
SLACK = 4
"""`list_flags` writes up to this many entries too many."""
_FEW_WORDS = TILE_WORDS // 4


class FlagCounts(NamedTuple):
    """What the first pass found. It lies at the start of the memory that its two arrays are in."""

    flags: TileView
    counts: Address
    """How many flags precede each chunk, and last their total."""
    occupied: Address
    """A bit for each word of flags, set if it holds any."""
    n: int
    chunk_size: int
    num_chunks: int


class _Plan(NamedTuple):
    flags: Access
    count_flags: int


_HEADER_WORDS = len(TileView._fields) + len(FlagCounts._fields) - 1
FLAG_COUNTS = compiler.blank(FlagCounts)


def plan_counts(dtype: torch.dtype) -> Callable[[Tensor, int, bool], tuple[array.array, int]]:
    """`step(flags, chunk_size, marks_first)` gives memory that starts with a `FlagCounts`, and their total.

    With `marks_first`, element 0 counts whether or not it is flagged, so the total is the number of segments.
    """
    enter = entry(_count, _Plan(reading_flags(dtype), pool.worker(count_flags)))
    word = array.array("q", [0])

    def count(flags: Tensor, chunk_size: int, marks_first: bool) -> tuple[array.array, int]:
        n = flags.numel()
        memory = word * (_HEADER_WORDS + n // chunk_size + n // (8 * GRAIN) + 3)
        return memory, enter(
            flags.data_ptr(), flags.stride(0), n, chunk_size, marks_first, memory.buffer_info()[0]
        )

    return count


@routine
def _count(
    plan: _Plan, address: int, stride: int, n: int, chunk_size: int, marks_first: int, memory: int, call: Any
) -> int:
    flags = tile_view(call, Strided(address, 0, stride, 0, 1, n, 1), plan.flags, LINES)
    num_chunks = ceil_div(n, chunk_size)
    counts = memory + 8 * _HEADER_WORDS
    write_struct(memory, FlagCounts(flags, counts, counts + 8 * (num_chunks + 1), n, chunk_size, num_chunks))
    launch(call, plan.count_flags, memory, n // 4)
    total = pointer(counts, INT64)[num_chunks]
    is_flagged = 0
    for i in range(plan.flags.item_size):
        is_flagged |= pointer(address, BYTE)[i]
    return total + (marks_first != 0 and is_flagged == 0)


@routine
def count_flags(flag_counts: FlagCounts, control: Any) -> None:
    """One task counts one chunk. The thread that finishes last turns the counts into running totals."""
    bits = stack(INT64, TILE_WORDS)
    counts = pointer(flag_counts.counts, INT64)
    done = 0
    for chunk in pool.claim_tasks(control, flag_counts.num_chunks, 1):
        total = 0
        stop = min((chunk + 1) * flag_counts.chunk_size, flag_counts.n)
        for start in range(chunk * flag_counts.chunk_size, stop, TILE):
            length, occupied = min(TILE, stop - start), 0
            mark_flags(flag_counts.flags, locate(flag_counts.flags, 0, start, 0), length, bits)
            for word in range((length + WORD - 1) // WORD):
                total += count_bits(bits[word])
                occupied |= (bits[word] != 0) << word
            for i in range((length + GRAIN - 1) // GRAIN):
                pointer(flag_counts.occupied, BYTE)[start // GRAIN + i] = occupied >> 8 * i
        counts[chunk + 1] = total
        done += 1
    if pool.finishes_last(control, done, flag_counts.num_chunks):
        for chunk in range(flag_counts.num_chunks):
            counts[chunk + 1] += counts[chunk]


@inlined
def _occupied_words(flag_counts: FlagCounts, start: int, length: int) -> int:
    """A bit for each word of a tile, set if that word holds a flag."""
    occupied = 0
    for i in range((length + GRAIN - 1) // GRAIN):
        occupied |= pointer(flag_counts.occupied, BYTE)[start // GRAIN + i] << 8 * i
    return occupied


@routine
def list_flags(flag_counts: FlagCounts, start: int, length: int, origin: int, positions: Any) -> int:
    """Lists the flags of a tile, as positions from `origin`, and returns how many there are."""
    occupied = _occupied_words(flag_counts, start, length)
    listed = 0
    bits = stack(INT64, TILE_WORDS)
    address = locate(flag_counts.flags, 0, start, 0)
    few = count_bits(occupied) <= _FEW_WORDS and flag_counts.flags.converter == 0 and length % WORD == 0
    upcoming = (
        _occupied_words(flag_counts, start + TILE, min(TILE, flag_counts.n - start - TILE)) if few else 0
    )
    while upcoming:
        prefetch(address + TILE + lowest_bit(upcoming) * WORD)
        upcoming &= upcoming - 1
    if occupied and not few:
        mark_flags(flag_counts.flags, address, length, bits)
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
