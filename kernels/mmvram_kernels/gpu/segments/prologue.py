"""Computes `interface.Prologue` for a tile. Each row finds its segment by searching the span's offsets."""

import triton
import triton.language as tl

from mmvram_kernels.gpu.segments import offsets
from mmvram_kernels.gpu.segments.segments import Description
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Strided


@triton.jit
def _per_element(
    data: Strided, lanes: tl.tuple, start: tl.tensor, n: tl.tensor, TYPE: tl.constexpr, CONFIG: tl.constexpr
) -> tl.tensor:
    if data is None:
        return 0
    else:
        return tiles.convert(tiles.load(data, lanes, start, n, CONFIG.rows, CONFIG.columns), TYPE)


@triton.jit
def _per_segment(
    data: Strided,
    lanes: tl.tuple,
    first: tl.tensor,
    further: tl.tensor,
    covered: tl.tensor,
    TYPE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    if data is None:
        return 0
    else:
        wanted = covered & tiles.in_lanes(lanes, CONFIG.columns)
        found = tl.load(tiles.pointers(data, lanes, first, further, CONFIG.columns), wanted, 0)
        return tl.broadcast_to(tiles.convert(found, TYPE), (CONFIG.rows, CONFIG.columns))


@triton.jit
def compute(
    xs: Strided,
    ys: Strided,
    ps: Strided,
    qs: Strided,
    ws: Strided,
    segments: Description,
    size: tl.tensor,
    lanes: tl.tuple,
    window: tl.tuple,
    start: tl.tensor,
    n: tl.tensor,
    FORMULA: tl.constexpr,
    TYPE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """The terms, and which rows are in one of the `size` segments. The other rows' terms mean nothing."""
    rows, first = vcu.row_numbers(CONFIG.rows), window[0] - 1
    x, y = _per_element(xs, lanes, start, n, TYPE, CONFIG), _per_element(ys, lanes, start, n, TYPE, CONFIG)
    if CONFIG.columns == 1 and window[1] <= window[0]:  # the tile lies in one segment
        inside = tl.full((1, 1), True, tl.int1) & (first >= 0) & (first < size)
        p = _per_segment(ps, lanes, first, vcu.row_numbers(1), inside, TYPE, CONFIG)
        q = _per_segment(qs, lanes, first, vcu.row_numbers(1), inside, TYPE, CONFIG)
        covered = tl.broadcast_to(inside, rows.shape)
    else:
        further = offsets.passed(segments, window, start, CONFIG)
        room = (tl.minimum(size, window[1]) - first).to(further.dtype)
        covered = (further >= (first < 0).to(further.dtype)) & (further < room)
        p = _per_segment(ps, lanes, first, further, covered, TYPE, CONFIG)
        q = _per_segment(qs, lanes, first, further, covered, TYPE, CONFIG)
    if ws is not None:
        w = _per_element(ws, lanes, start, n, TYPE, CONFIG)
        if FORMULA == "w * y if w * p ties x":
            y, p = w * y, w * p
        else:
            x = w * x
    if FORMULA == "p":
        terms = p
    elif FORMULA == "x * y":
        terms = x * y
    elif FORMULA == "exp(x - p)":
        terms = tl.exp(x - p)
    elif FORMULA == "exp(x - p) / q":
        terms = tl.exp(x - p) / q
    elif FORMULA == "x - p - q":
        terms = x - p - q
    elif FORMULA == "y * (x - p)":
        terms = y * (x - p)
    elif FORMULA == "x - exp(y) * p":
        terms = x - tl.exp(y) * p
    elif FORMULA == "w * x":
        terms = x
    elif FORMULA == "w * y if w * p ties x":
        terms = tl.where((p == x) | (p != p), y, 0)
    elif FORMULA == "1 if tie" or FORMULA == "1 if w * x ties":
        terms = ((x == p) | (x != x)).to(TYPE)
    elif FORMULA == "q if tie":
        terms = tl.where((x == p) | (x != x), q, 0)
    else:
        tl.static_assert(
            FORMULA == "position if tie" or FORMULA == "position if w * x ties", "unknown formula"
        )
        terms = tl.where((x == p) | (x != x), start + rows, n)
    return terms, covered
