"""Applies an `interface.Prologue` to a tile. Each row finds its segment by searching the chunk's offsets."""

import triton
import triton.language as tl

from mmvram_kernels.gpu.segments import offsets
from mmvram_kernels.gpu.segments.ranges import SegmentRange
from mmvram_kernels.gpu.segments.segments import Description
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Coords, Strided


@triton.jit
def _per_element(
    data: Strided, coords: Coords, start: tl.tensor, n: tl.tensor, TYPE: tl.constexpr, CONFIG: tl.constexpr
) -> tl.tensor:
    """Loads a tile of an operand that has a value for each element, if the formula has that operand."""
    if data is None:
        return 0
    else:
        return tiles.convert(tiles.load(data, coords, start, n, CONFIG.rows, CONFIG.columns), TYPE)


@triton.jit
def _per_segment(
    data: Strided,
    coords: Coords,
    first_segment: tl.tensor,
    further: tl.tensor,  # [rows or 1, 1]: how far each row's segment is past the first
    covered: tl.tensor,
    TYPE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    """Gathers a tile of an operand that has a value for each segment, if the formula has that operand."""
    if data is None:
        return 0
    else:
        wanted = covered & tiles.column_mask(coords, CONFIG.columns)
        found = tl.load(tiles.pointers(data, coords, first_segment, further, CONFIG.columns), wanted, 0)
        return tl.broadcast_to(tiles.convert(found, TYPE), (CONFIG.rows, CONFIG.columns))


@triton.jit
def apply_prologue(
    xs: Strided,  # [outer, n, inner]; any of these five may be None
    ys: Strided,  # like xs
    ps: Strided,  # [outer, num_segments, inner]
    qs: Strided,  # like ps
    ws: Strided,  # like xs
    segments: Description,
    num_segments: tl.tensor,
    coords: Coords,
    segment_range: SegmentRange,
    start: tl.tensor,
    n: tl.tensor,
    FORMULA: tl.constexpr,
    TYPE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """Gives the formula's values, and which rows are in a segment. The other rows' values mean nothing."""
    rows = vcu.row_numbers(CONFIG.rows)
    first_segment = segment_range.first - 1
    x = _per_element(xs, coords, start, n, TYPE, CONFIG)
    y = _per_element(ys, coords, start, n, TYPE, CONFIG)
    if CONFIG.columns == 1 and segment_range.stop <= segment_range.first:  # the tile lies in one segment
        inside = tl.full((1, 1), True, tl.int1) & (first_segment >= 0) & (first_segment < num_segments)
        p = _per_segment(ps, coords, first_segment, vcu.row_numbers(1), inside, TYPE, CONFIG)
        q = _per_segment(qs, coords, first_segment, vcu.row_numbers(1), inside, TYPE, CONFIG)
        covered = tl.broadcast_to(inside, rows.shape)
    else:
        further = offsets.count_passed(segments, segment_range, start, CONFIG)
        room = (tl.minimum(num_segments, segment_range.stop) - first_segment).to(further.dtype)
        covered = (further >= (first_segment < 0).to(further.dtype)) & (further < room)
        p = _per_segment(ps, coords, first_segment, further, covered, TYPE, CONFIG)
        q = _per_segment(qs, coords, first_segment, further, covered, TYPE, CONFIG)
    w = None if ws is None else _per_element(ws, coords, start, n, TYPE, CONFIG)
    return apply_formula(x, y, p, q, w, start + rows, n, FORMULA), covered


@triton.jit
def apply_formula(
    x: tl.tensor,
    y: tl.tensor,
    p: tl.tensor,
    q: tl.tensor,
    w: tl.tensor,  # or None
    positions: tl.tensor,
    n: tl.tensor,
    FORMULA: tl.constexpr,
) -> tl.tensor:
    if w is not None:
        if FORMULA == "w * y if w * p ties x":
            y, p = w * y, w * p
        elif FORMULA != "w if x > p":
            x = w * x
    if FORMULA == "p":
        result = p
    elif FORMULA == "x * p":
        result = x * p
    elif FORMULA == "y * exp(p - x)":
        result = y * tl.exp(p - x)
    elif FORMULA == "x * y":
        result = x * y
    elif FORMULA == "exp(x - p)":
        result = tl.exp(x - p)
    elif FORMULA == "exp(x - p) / q":
        result = tl.exp(x - p) / q
    elif FORMULA == "x - p - q":
        result = x - p - q
    elif FORMULA == "y * (x - p)":
        result = y * (x - p)
    elif FORMULA == "x - p":
        result = x - p
    elif FORMULA == "square(x - p)":
        result = (x - p) * (x - p)
    elif FORMULA == "(x - p) * q":
        result = (x - p) * q
    elif FORMULA == "y - (x - p) * q":
        result = y - (x - p) * q
    elif FORMULA == "x - exp(y) * p":
        result = x - tl.exp(y) * p
    elif FORMULA == "w if x > p":
        result = tl.where(x > p, w, 0)
    elif FORMULA == "w * x":
        result = x
    elif FORMULA == "w * y if w * p ties x":
        result = tl.where(_ties(p, x), y, 0)
    elif FORMULA == "1 if tie" or FORMULA == "1 if w * x ties":
        result = _ties(x, p).to(x.dtype)
    elif FORMULA == "q if tie":
        result = tl.where(_ties(x, p), q, 0)
    else:
        tl.static_assert(FORMULA == "position if tie", "unknown formula")
        result = tl.where(_ties(x, p), positions, n)
    return result


@triton.jit
def _ties(value: tl.tensor, extreme: tl.tensor) -> tl.tensor:
    """Whether a value is its segment's max or min. Those propagate NaN, so a NaN always is."""
    return (value == extreme) | (value != value)
