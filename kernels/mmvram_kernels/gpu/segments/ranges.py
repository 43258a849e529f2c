"""Each span's *window*: the offsets in (its start, its end], as a first index and a stop. And their checks.

The check reads no offset twice if it can help it. A line's span checks a *light* window itself, since it
reads it anyway. Further programs of the same launch, one for each *block* of offsets, take all the rest, so
that no program's work grows with the number of empty segments. In a reduction, whoever checks an empty
segment also gives it the identity.
"""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Strided

# Past this many offsets a row, searching a window reads little of it.
_LIGHT_OFFSETS_PER_ROW = tl.constexpr(16)
OFFSETS_AT_ONCE = tl.constexpr(256)
_PROBES = tl.constexpr(16)
_PARTITION = Config(512, 1, tiles=1, s=0)


def plan_partition(gpu: Gpu, checks: bool) -> Callable[[Tensor, Any, int, int], None]:
    """`partition(offsets, edges, n, span)` fills the int64 `edges`, and with `checks` checks the offsets.

    For each span's start and the last one's end, an edge is how many offsets are at most that position.
    """
    launch = launcher(gpu, partition_offsets)

    def partition(offsets: Tensor, edges: Any, n: int, span: int) -> None:
        length, edge_count = offsets.numel(), -(-n // span) + 1
        programs = _PARTITION.spans(max(edge_count, length) if checks else edge_count)
        launch(_PARTITION, programs, offsets, length, edges, n, span, checks)

    return partition


@triton.jit(do_not_specialize=["first_program", "length", "n"])
def partition_offsets(
    first_program: tl.int64,
    offsets: tl.tensor,
    length: tl.int64,
    edges: tl.tensor,
    n: tl.int64,
    SPAN: tl.constexpr,
    CHECKS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    lanes, block = tiles.place(first_program, 1, 1, CONFIG)
    first, spans = block * CONFIG.rows, tl.cdiv(n, SPAN)
    if CHECKS:
        _check_ends(offsets, length, n, False)
        _check_range(offsets, first, tl.minimum(first + CONFIG.rows, length), None, lanes, False, CONFIG)
    if first <= spans:
        i = first + vcu.row_numbers(CONFIG.rows)
        tl.store(edges + i, count_below(offsets, length, 0, i * SPAN + 1), i <= spans)


@triton.jit
def from_start(offset: tl.tensor, start: tl.tensor) -> tl.tensor:
    """Fits 32 bits, though a window's first offset can lie any distance back."""
    return tl.maximum(offset - start, -1)


@triton.jit
def count_below(window: tl.tensor, length: tl.tensor, start: tl.tensor, targets: tl.tensor) -> tl.tensor:
    """How many of a window's offsets are below start + targets. All searches take the same steps."""
    below = tl.zeros(targets.shape, length.dtype)
    remaining, bounds = length + 1, start + targets.to(tl.int64)
    while remaining > 1:
        half = remaining >> 1
        below = tl.where(tl.load(window + (half - 1) + below) < bounds, below + half, below)
        remaining -= half
    return below


@triton.jit
def search(offsets: tl.tensor, length: tl.tensor, span: tl.tensor, CONFIG: tl.constexpr) -> tuple:
    """A span's window, with no edges at hand. Many probes a step keep the chain of dependent loads short."""
    sides = vcu.row_numbers(2)
    below, remaining = tl.zeros((2, 1), tl.int64), length
    stop = below + length
    while remaining > 0:
        step = remaining // _PROBES + 1
        index = below + (tl.arange(0, _PROBES)[None, :] + 1) * step - 1
        passed = (index < stop) & (tl.load(offsets + index, index < stop, 0) <= (span + sides) * CONFIG.span)
        below += tl.sum(passed.to(tl.int32), 1, keep_dims=True) * step
        remaining = step - 1
        stop = tl.minimum(stop, below + remaining)
    return tl.sum(tl.where(sides == 0, below, 0)), tl.sum(tl.where(sides == 1, below, 0))


@triton.jit
def of_span(segments: tl.tuple, length: tl.tensor, span: tl.tensor, CONFIG: tl.constexpr) -> tuple:
    if segments.index is None:
        return search(segments.data, length, span, CONFIG)
    else:
        return tl.load(segments.index + span), tl.load(segments.index + span + 1)


@triton.jit
def is_light(window: tl.tuple, CONFIG: tl.constexpr) -> tl.tensor:
    return window[1] - window[0] <= _LIGHT_OFFSETS_PER_ROW * CONFIG.rows


@triton.jit
def require(valid: tl.tensor, IS_CROW: tl.constexpr) -> None:
    if IS_CROW:
        tl.device_assert(valid, "mmvram: crow must be sorted, and run from 0 to the number of values")
    else:
        tl.device_assert(valid, "mmvram: offsets must be sorted and within x, and lengths not negative")


@triton.jit
def _check_ends(offsets: tl.tensor, length: tl.tensor, n: tl.tensor, IS_CROW: tl.constexpr) -> None:
    first, last = tl.load(offsets), tl.load(offsets + length - 1)
    require((first == 0) & (last == n) if IS_CROW else (first >= 0) & (last <= n), IS_CROW)


@triton.jit
def _check_range(
    offsets: tl.tensor,
    first: tl.tensor,
    stop: tl.tensor,
    out: Strided,
    lanes: tl.tuple,
    IS_CROW: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """Checks the segments that end at offsets[first:stop]."""
    ROWS: tl.constexpr = OFFSETS_AT_ONCE if CONFIG.columns == 1 else CONFIG.rows
    rows, at = vcu.row_numbers(ROWS), tl.maximum(first, 1)
    while at < stop:
        exists = rows < tiles.rows_before(stop, at, ROWS)
        begin, end = tl.load(offsets + (at - 1) + rows, exists, 0), tl.load(offsets + at + rows, exists, 0)
        require(begin <= end, IS_CROW)
        if out is not None:
            WIDE: tl.constexpr = tl.float32 if out.data.dtype.element_ty.is_floating() else tl.int64
            nothing = tl.full((ROWS, CONFIG.columns), CONFIG.identity, WIDE)
            tiles.scatter(out, lanes, at - 1, rows, nothing, exists & (begin == end))
        at += ROWS


@triton.jit
def check_if_light(segments: tl.tuple, window: tl.tuple, lanes: tl.tuple, CONFIG: tl.constexpr) -> None:
    """A span's share of the check, in a scan."""
    if CONFIG.columns == 1 and segments.index is not None:
        if is_light(window, CONFIG):
            _check_range(segments.data, window[0], window[1], None, lanes, False, CONFIG)


@triton.jit
def _around(
    segments: tl.tuple,
    length: tl.tensor,
    index: tl.tensor,
    n: tl.tensor,
    IS_CROW: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """The window that holds an offset, and whether its span checks it. One lies beyond either end of x."""
    spans, offset = tl.cdiv(n, CONFIG.span), tl.load(segments.data + index).to(tl.int64)
    span = tl.where(offset > 0, tl.minimum((offset - 1) // CONFIG.span, spans), -1)
    first = tl.load(segments.index + span, span >= 0, 0)
    stop = tl.where(span < spans, tl.load(segments.index + span + 1, span < spans, 0), length)
    require((first <= index) & (index < stop), IS_CROW)
    return first, stop, is_light((first, stop), CONFIG) & (span >= 0) & (span < spans)


@triton.jit
def check_block(
    segments: tl.tuple,
    length: tl.tensor,
    block: tl.tensor,
    n: tl.tensor,
    out: Strided,
    lanes: tl.tuple,
    IS_CROW: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """Checks what the spans leave of a block, which has as many offsets as a span has rows."""
    first = block * CONFIG.span
    stop = tl.minimum(first + CONFIG.span, length)
    _check_ends(segments.data, length, n, IS_CROW)
    if CONFIG.columns == 1 and segments.index is not None:  # any window between these two is light
        _, after_first, first_is_taken = _around(segments, length, first, n, IS_CROW, CONFIG)
        before_last, _, last_is_taken = _around(segments, length, stop - 1, n, IS_CROW, CONFIG)
        low, high = tl.minimum(after_first, stop), tl.maximum(before_last, first)
        for side in range(2):
            if tl.where(side == 0, ~first_is_taken, ~last_is_taken & (high >= low)):
                begin, end = tl.where(side == 0, first, high), tl.where(side == 0, low, stop)
                _check_range(segments.data, begin, end, out, lanes, IS_CROW, CONFIG)
    else:
        _check_range(segments.data, first, stop, out, lanes, IS_CROW, CONFIG)
