"""Finds each chunk's *segment range*, which is the offsets that lie in it, and checks the offsets.

The check reads no offset twice if it can help it. A line's chunk checks its own range if that is *light*,
meaning not much longer than the chunk, since it reads the range anyway. Further programs of the same launch,
one for each chunk of the offsets themselves, take all the rest. So no program's work grows with the number of
empty segments. In a reduction, whoever checks an empty segment also gives it the identity.

The `segments` that these functions take are a `segments.Description` of offsets.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Coords, Strided

# Past this many offsets for each of a tile's rows, searching a range reads little of it.
_LIGHT_OFFSETS_PER_ROW = tl.constexpr(16)
OFFSETS_AT_ONCE = tl.constexpr(256)
_PARTITION = Config(8, 1, tiles=256, s=0, warps=1)


class SegmentRange(NamedTuple):
    """offsets[first:stop] are those past a chunk's first position, up to and including its end.

    Offset i ends segment i - 1. So the chunk starts in segment first - 1, and leaves segment stop - 1 open.
    """

    first: Any
    stop: Any


def plan_partition(gpu: Gpu, checks: bool) -> Callable[[Tensor, Any, int, int], None]:
    """`partition(offsets, edges, n, chunk_rows)` fills the int64 `edges`. It `checks` the offsets if asked.

    Chunk c's segment range runs from edges[c] to edges[c + 1].
    """
    launch = launcher(gpu, partition_kernel)

    def partition(offsets: Tensor, edges: Any, n: int, chunk_rows: int) -> None:
        num_offsets = offsets.numel()
        num_edges = -(-n // chunk_rows) + 1
        num_programs = max(-(-num_edges // _PARTITION.rows), checks * _PARTITION.num_chunks(num_offsets))
        launch(_PARTITION, num_programs, offsets, num_offsets, edges, n, chunk_rows, checks)

    return partition


@triton.jit(do_not_specialize=["first_program", "num_offsets", "n"])
def partition_kernel(
    first_program: tl.int64,
    offsets: tl.tensor,
    num_offsets: tl.int64,
    edges: tl.tensor,  # [chunks + 1]: how many offsets are at most each multiple of CHUNK_ROWS
    n: tl.int64,
    CHUNK_ROWS: tl.constexpr,  # that of the kernel which will read the edges
    CHECKS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program finds a tile of edges. With CHECKS it also checks a chunk of the offsets."""
    coords, program = tiles.locate(first_program, 1, 1, CONFIG)
    num_chunks = tl.cdiv(n, CHUNK_ROWS)
    if program * CONFIG.rows <= num_chunks:
        i = program * CONFIG.rows + vcu.row_numbers(CONFIG.rows)
        tl.store(edges + i, _count_up_to(offsets, num_offsets, i * CHUNK_ROWS), i <= num_chunks)
    if CHECKS:
        _check_ends(offsets, num_offsets, n, False)
        first = program * CONFIG.chunk_rows
        stop = tl.minimum(first + CONFIG.chunk_rows, num_offsets)
        _check_offsets(offsets, first, stop, None, coords, False, CONFIG)


@triton.jit
def count_below(offsets: tl.tensor, num_offsets: tl.tensor, start: tl.tensor, rows: tl.tensor) -> tl.tensor:
    """How many offsets are below each of start + rows. All the binary searches take the same steps."""
    below = tl.zeros(rows.shape, num_offsets.dtype)
    remaining = num_offsets + 1
    bounds = start + rows.to(tl.int64)
    while remaining > 1:
        half = remaining >> 1
        below = tl.where(tl.load(offsets + (half - 1) + below) < bounds, below + half, below)
        remaining -= half
    return below


@triton.jit
def _count_up_to(offsets: tl.tensor, num_offsets: tl.tensor, bounds: tl.tensor) -> tl.tensor:
    """How many offsets are at most each of [k, 1] bounds. Many probes a step keep the waits few."""
    PROBES: tl.constexpr = vcu.THREADS // bounds.shape[0]  # with fewer, each thread would repeat them all
    below = tl.zeros(bounds.shape, tl.int64)
    remaining = num_offsets
    while remaining > 0:
        step = remaining // PROBES + 1
        probes = (tl.arange(0, PROBES)[None, :] + 1) * step - 1
        exists = (probes < remaining) & (below + probes < num_offsets)
        passed = exists & (tl.load(offsets + below + probes, exists, 0) <= bounds)
        below += tl.sum(passed.to(tl.int32), 1, keep_dims=True) * step
        remaining = step - 1
    return below


@triton.jit
def search(
    offsets: tl.tensor, num_offsets: tl.tensor, chunk: tl.tensor, CONFIG: tl.constexpr
) -> SegmentRange:
    """Finds a chunk's range with no edges at hand."""
    sides = vcu.row_numbers(2)  # row 0 looks for the chunk's start, and row 1 for its end
    below = _count_up_to(offsets, num_offsets, (chunk + sides) * CONFIG.chunk_rows)
    return SegmentRange(tl.sum(tl.where(sides == 0, below, 0)), tl.sum(tl.where(sides == 1, below, 0)))


@triton.jit
def of_chunk(
    segments: tl.tuple, num_offsets: tl.tensor, chunk: tl.tensor, CONFIG: tl.constexpr
) -> SegmentRange:
    """A chunk's range, from the edges if there are any."""
    if segments.per_chunk is None:
        return search(segments.data, num_offsets, chunk, CONFIG)
    else:
        return SegmentRange(tl.load(segments.per_chunk + chunk), tl.load(segments.per_chunk + chunk + 1))


@triton.jit
def is_light(segment_range: SegmentRange, CONFIG: tl.constexpr) -> tl.tensor:
    return segment_range.stop - segment_range.first <= _LIGHT_OFFSETS_PER_ROW * CONFIG.rows


@triton.jit
def require(valid: tl.tensor, IS_CROW: tl.constexpr) -> None:
    """Asserts that offsets are valid. IS_CROW says that they are a CSR matrix's row pointers."""
    if IS_CROW:
        tl.device_assert(valid, "mmvram: crow must be sorted, and run from 0 to the number of values")
    else:
        tl.device_assert(valid, "mmvram: offsets must be sorted and within x, and lengths not negative")


@triton.jit
def _check_ends(offsets: tl.tensor, num_offsets: tl.tensor, n: tl.tensor, IS_CROW: tl.constexpr) -> None:
    first = tl.load(offsets)
    last = tl.load(offsets + num_offsets - 1)
    require((first == 0) & (last == n) if IS_CROW else (first >= 0) & (last <= n), IS_CROW)


@triton.jit
def _check_offsets(
    offsets: tl.tensor,
    first: tl.tensor,
    stop: tl.tensor,
    out: Strided,  # a reduction's result, or None
    coords: Coords,
    IS_CROW: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """Checks the segments that end at offsets[first:stop], and gives the empty ones the identity in `out`."""
    ROWS: tl.constexpr = OFFSETS_AT_ONCE if CONFIG.columns == 1 else CONFIG.rows
    rows = vcu.row_numbers(ROWS)
    at = tl.maximum(first, 1)
    while at < stop:
        exists = rows < tiles.rows_before(stop, at, ROWS)
        begin = tl.load(offsets + (at - 1) + rows, exists, 0)
        end = tl.load(offsets + at + rows, exists, 0)
        require(begin <= end, IS_CROW)
        if out is not None:
            WIDE: tl.constexpr = tl.float32 if out.data.dtype.element_ty.is_floating() else tl.int64
            identity = tl.full((ROWS, CONFIG.columns), CONFIG.identity, WIDE)
            tiles.scatter(out, coords, at - 1, rows, identity, exists & (begin == end))
        at += ROWS


@triton.jit
def check_if_light(
    segments: tl.tuple, segment_range: SegmentRange, coords: Coords, CONFIG: tl.constexpr
) -> None:
    """A chunk's own part of the check, in a scan."""
    if CONFIG.columns == 1 and segments.per_chunk is not None:
        if is_light(segment_range, CONFIG):
            first, stop = segment_range
            _check_offsets(segments.data, first, stop, None, coords, False, CONFIG)


@triton.jit
def _range_around(
    segments: tl.tuple,
    num_offsets: tl.tensor,
    index: tl.tensor,
    n: tl.tensor,
    IS_CROW: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """Gives the range that holds offsets[index], and whether a chunk of x checks that range itself.

    The offsets before x's first chunk count as one more range, and so do those after its last.
    """
    num_chunks = tl.cdiv(n, CONFIG.chunk_rows)
    offset = tl.load(segments.data + index).to(tl.int64)
    chunk = tl.where(offset > 0, tl.minimum((offset - 1) // CONFIG.chunk_rows, num_chunks), -1)
    first = tl.load(segments.per_chunk + chunk, chunk >= 0, 0)
    has_stop = chunk < num_chunks
    stop = tl.where(has_stop, tl.load(segments.per_chunk + chunk + 1, has_stop, 0), num_offsets)
    require((first <= index) & (index < stop), IS_CROW)
    found = SegmentRange(first, stop)
    return found, is_light(found, CONFIG) & (chunk >= 0) & has_stop


@triton.jit
def check_offset_chunk(
    segments: tl.tuple,
    num_offsets: tl.tensor,
    offset_chunk: tl.tensor,  # which CONFIG.chunk_rows offsets to take
    n: tl.tensor,
    out: Strided,  # a reduction's result, or None
    coords: Coords,
    IS_CROW: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """Checks one chunk of the offsets, apart from those that x's chunks check themselves."""
    first = offset_chunk * CONFIG.chunk_rows
    stop = tl.minimum(first + CONFIG.chunk_rows, num_offsets)
    _check_ends(segments.data, num_offsets, n, IS_CROW)
    if CONFIG.columns == 1 and segments.per_chunk is not None:
        # Only the ranges at its two ends can need it: any range between them is light.
        first_range, first_is_taken = _range_around(segments, num_offsets, first, n, IS_CROW, CONFIG)
        last_range, last_is_taken = _range_around(segments, num_offsets, stop - 1, n, IS_CROW, CONFIG)
        low = tl.minimum(first_range.stop, stop)
        high = tl.maximum(last_range.first, first)
        for side in range(2):
            if tl.where(side == 0, ~first_is_taken, ~last_is_taken & (high >= low)):
                begin = tl.where(side == 0, first, high)
                end = tl.where(side == 0, low, stop)
                _check_offsets(segments.data, begin, end, out, coords, IS_CROW, CONFIG)
    else:
        _check_offsets(segments.data, first, stop, out, coords, IS_CROW, CONFIG)
