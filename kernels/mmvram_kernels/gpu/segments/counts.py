"""How many marks of a mask lie before each span, from one launch.

The spans form at most `_GROUPS` groups. A tally holds each group's count, and then each span's running
count within its group. Whoever reads it adds up the groups before its own.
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
# So few programs must each have many bytes in flight.
_MARKS_AT_ONCE = tl.constexpr(16384)
_COUNTING = Config(_MARKS_AT_ONCE.value, 1, tiles=1, s=0, warps=16)


def plan_tally(gpu: Gpu, marks_first: bool) -> Callable[[Tensor, Config], Tensor]:
    """`tally(mask, config)`. With `marks_first`, element 0 counts as marked, as it does among flags."""
    launch = launcher(gpu, count_spans)

    def tally(mask: Tensor, config: Config) -> Tensor:
        n = mask.numel()
        counts = mask.new_empty(_GROUPS.value + config.spans(n), dtype=position_dtype(n))
        launch(_COUNTING, _groups(n), (mask, 0, mask.stride(0), 0), counts, n, config.span, marks_first)
        return counts

    return tally


def read_total(counts: Tensor, n: int) -> int:
    """It waits for a GPU."""
    return sum(counts[: _groups(n)].tolist())


def _groups(n: int) -> int:
    steps = ceil_div(n, _MARKS_AT_ONCE.value)
    return ceil_div(steps, ceil_div(steps, _GROUPS.value))


@triton.jit
def _steps_in_group(n: tl.tensor) -> tl.tensor:
    return tl.cdiv(n, _MARKS_AT_ONCE * _GROUPS).to(tl.uint32)


@triton.jit
def _group_of(position: tl.tensor, n: tl.tensor) -> tl.tensor:
    return ((position // _MARKS_AT_ONCE).to(tl.uint32) // _steps_in_group(n)).to(tl.int32)


@triton.jit
def _counts(
    mask: Strided, start: tl.tensor, n: tl.tensor, MARKS_FIRST: tl.constexpr, ROWS: tl.constexpr
) -> tl.tensor:
    """How many each word holds."""
    marks = words.load(mask, start, n, ROWS)
    if MARKS_FIRST:
        marks |= ((tl.arange(0, ROWS // WORD) == 0) & (start == 0)).to(tl.int32)
    return words.count(marks)


@triton.jit(do_not_specialize=["first_program", "n"])
def count_spans(
    first_program: tl.int64,
    mask: Strided,
    counts: tl.tensor,
    n: tl.int64,
    SPAN: tl.constexpr,
    MARKS_FIRST: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    group, length = first_program + tl.program_id(0), _steps_in_group(n).to(tl.int64) * CONFIG.rows
    start, stop = group * length, tl.minimum(group * length + length, n)
    counted = tl.zeros((), counts.dtype.element_ty)
    while start < stop:
        by_word = _counts(mask, start, n, MARKS_FIRST, CONFIG.rows)
        each = tl.sum(tl.reshape(by_word, (CONFIG.rows // SPAN, SPAN // WORD)), 1)
        spans = start // SPAN + tl.arange(0, CONFIG.rows // SPAN)
        tl.store(counts + _GROUPS + spans, counted + tl.cumsum(each, 0), spans * SPAN < n)
        counted += tl.sum(each)
        start += CONFIG.rows
    tl.store(counts + group, counted)


@triton.jit
def around(counts: tl.tensor, span: tl.tensor, n: tl.tensor, CONFIG: tl.constexpr) -> tuple:
    """The marks before a span, and those up to its end."""
    group, groups = _group_of(span * CONFIG.span, n), tl.arange(0, _GROUPS)
    earlier = tl.sum(tl.load(counts + groups, groups < group, 0)).to(tl.int64)
    follows = span * CONFIG.span > group.to(tl.int64) * _steps_in_group(n).to(tl.int64) * _MARKS_AT_ONCE
    own = counts + _GROUPS + span
    return earlier + tl.load(own - 1, follows, 0), earlier + tl.load(own)


@triton.jit
def segments_around(flags: tl.tuple, span: tl.tensor, n: tl.tensor, CONFIG: tl.constexpr) -> tuple:
    """`around`, for a `Description` of flags. A lone span needs no tally."""
    if flags.index is None:
        return tl.zeros((), tl.int64), tl.sum(_counts(flags, span * 0, n, True, CONFIG.span)).to(tl.int64)
    else:
        return around(flags.index, span, n, CONFIG)
