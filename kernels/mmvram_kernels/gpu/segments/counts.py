"""Counts, in one launch, how many marks of a mask lie before each chunk.

The chunks form at most `_GROUPS` groups, and one program counts each group. The *counts* hold each group's
total, and then each chunk's running count within its group. Whoever reads them adds up the groups before its
own, which saves the launch of a scan.
"""

from collections.abc import Callable

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import words
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.gpu.tile.words import WORD
from mmvram_kernels.interface import ceil_div, position_dtype

_GROUPS = tl.constexpr(128)
# With so few programs, each must have many bytes in flight.
_MARKS_AT_ONCE = tl.constexpr(16384)
_COUNTING = Config(_MARKS_AT_ONCE.value, 1, tiles=1, s=0, warps=16)


def plan_counts(gpu: Gpu, marks_first: bool) -> Callable[[Tensor, Config], Tensor]:
    """`count(mask, config)` gives the counts for that config's chunks.

    With `marks_first`, element 0 counts as marked, since among flags it always starts a segment.
    """
    launch = launcher(gpu, count_marks_kernel)

    def count(mask: Tensor, config: Config) -> Tensor:
        n = mask.numel()
        counts = mask.new_empty(_GROUPS.value + config.num_chunks(n), dtype=position_dtype(n))
        strided_mask = mask, 0, mask.stride(0), 0
        launch(_COUNTING, _num_groups(n), strided_mask, counts, n, config.chunk_rows, marks_first)
        return counts

    return count


def read_total(counts: Tensor, n: int) -> int:
    """The number of marks in the whole mask. Reading it waits for the GPU."""
    return sum(counts[: _num_groups(n)].tolist())


def _num_groups(n: int) -> int:
    num_tiles = ceil_div(n, _MARKS_AT_ONCE.value)
    return ceil_div(num_tiles, ceil_div(num_tiles, _GROUPS.value))


@triton.jit
def _tiles_in_group(n: tl.tensor) -> tl.tensor:
    return tl.cdiv(n, _MARKS_AT_ONCE * _GROUPS).to(tl.uint32)


@triton.jit
def _group_of(position: tl.tensor, n: tl.tensor) -> tl.tensor:
    return ((position // _MARKS_AT_ONCE).to(tl.uint32) // _tiles_in_group(n)).to(tl.int32)


@triton.jit
def _count_by_word(
    mask: Strided, start: tl.tensor, n: tl.tensor, MARKS_FIRST: tl.constexpr, ROWS: tl.constexpr
) -> tl.tensor:
    """How many marks each word of a tile holds."""
    marks = words.load(mask, start, n, ROWS)
    if MARKS_FIRST:
        marks |= ((tl.arange(0, ROWS // WORD) == 0) & (start == 0)).to(tl.int32)
    return words.count(marks)


@triton.jit(do_not_specialize=["first_program", "n"])
def count_marks_kernel(
    first_program: tl.int64,
    mask: Strided,  # [n]
    counts: tl.tensor,  # [_GROUPS + chunks]
    n: tl.int64,
    CHUNK_ROWS: tl.constexpr,  # that of the kernel which will read the counts
    MARKS_FIRST: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program counts one group's marks, a tile of several chunks at a time."""
    group = first_program + tl.program_id(0)
    group_rows = _tiles_in_group(n).to(tl.int64) * CONFIG.rows
    start = group * group_rows
    stop = tl.minimum(start + group_rows, n)
    counted = tl.zeros((), counts.dtype.element_ty)
    while start < stop:
        by_word = _count_by_word(mask, start, n, MARKS_FIRST, CONFIG.rows)
        by_chunk = tl.sum(tl.reshape(by_word, (CONFIG.rows // CHUNK_ROWS, CHUNK_ROWS // WORD)), 1)
        chunks = start // CHUNK_ROWS + tl.arange(0, CONFIG.rows // CHUNK_ROWS)
        tl.store(counts + _GROUPS + chunks, counted + tl.cumsum(by_chunk, 0), chunks * CHUNK_ROWS < n)
        counted += tl.sum(by_chunk)
        start += CONFIG.rows
    tl.store(counts + group, counted)


@triton.jit
def marks_around(counts: tl.tensor, chunk: tl.tensor, n: tl.tensor, CONFIG: tl.constexpr) -> tuple:
    """How many marks lie before a chunk, and how many before its end."""
    start = chunk * CONFIG.chunk_rows
    group = _group_of(start, n)
    groups = tl.arange(0, _GROUPS)
    before_group = tl.sum(tl.load(counts + groups, groups < group, 0)).to(tl.int64)
    follows_in_group = start > group.to(tl.int64) * _tiles_in_group(n).to(tl.int64) * _MARKS_AT_ONCE
    own = counts + _GROUPS + chunk
    return before_group + tl.load(own - 1, follows_in_group, 0), before_group + tl.load(own)


@triton.jit
def heads_around(flags: tl.tuple, chunk: tl.tensor, n: tl.tensor, CONFIG: tl.constexpr) -> tuple:
    """Like `marks_around`, for a `Description` of flags. A lone chunk has no counts, and counts its own."""
    if flags.per_chunk is None:
        before = tl.zeros((), tl.int64)
        return before, tl.sum(_count_by_word(flags, chunk * 0, n, True, CONFIG.chunk_rows)).to(tl.int64)
    else:
        return marks_around(flags.per_chunk, chunk, n, CONFIG)
