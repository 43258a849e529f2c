"""Joins short lines that lie end to end into one, in which the heads of a single line repeat."""

from typing import Any

from numba import int64, uint64

from mmvram_kernels.cpu.runtime.compiler import blank
from mmvram_kernels.cpu.runtime.entries import linked
from mmvram_kernels.cpu.segments.heads import PERIODIC, Heads, Marking, mark_heads
from mmvram_kernels.cpu.segments.indices import Indices
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import Address, clear, pointer, read_struct, stack
from mmvram_kernels.cpu.simd.spans import keep_rolled
from mmvram_kernels.cpu.simd.vectors import ceil_div
from mmvram_kernels.cpu.tile.views import NO_VIEW, WORD, Strided

# Setting a line up costs as much as scanning this many elements.
_LONGEST_JOINED = 256
_LINE_WORDS = _LONGEST_JOINED // WORD + 1
_HEADS = blank(Heads)


@inlined
def _are_short_lines(x: Strided) -> bool:
    return x.inner == 1 and x.stride == 1 and x.outer_stride == x.n <= _LONGEST_JOINED and x.address > 0


@inlined
def can_join(marking: Marking, x: Strided, out: Strided) -> bool:
    """The segments must also cover the whole line, and their offsets must have been checked."""
    return not marking.per_sequence and _are_short_lines(x) and _are_short_lines(out)


@inlined
def joined_heads(call: Any, marker: int, of_a_line: Address, n: int) -> Heads:
    """`marker` is the link to `repeat_heads`, which finds the `Heads` of a line in the place of offsets."""
    return Heads(PERIODIC, linked(call, marker), NO_VIEW, Indices(of_a_line, 0, 0), n, 0, 0)


@routine
def repeat_heads(heads: Heads, _outer: int, _inner: int, start: int, count: int, bits_at: int) -> bool:
    """The marker of joined lines."""
    n, bits, line = heads.origin, pointer(bits_at, INT64), stack(INT64, _LINE_WORDS)
    clear(line, _LINE_WORDS)
    mark_heads(read_struct(heads.offsets.address, _HEADS), 0, 0, 0, n, line)
    line[0] |= 1
    filled = n
    while filled < WORD:
        line[0], filled = line[0] | line[0] << filled, 2 * filled

    # Each word holds the rest of one line, and then the start of the next.
    phase, step = start % n, WORD % n
    for word in range(ceil_div(count, WORD)):
        keep_rolled()
        at, skipped = phase // WORD, phase % WORD
        rest = int64(uint64(line[at]) >> uint64(skipped)) | line[at + 1] << 1 << WORD - 1 - skipped
        bits[word] = rest | (line[0] << n - phase if n - phase < WORD else 0)
        phase += step - n if phase + step >= n else step
    if count % WORD:
        bits[count // WORD] &= (1 << count % WORD) - 1
    return True
