"""A recurrence's kernel that scans each tile's maps in parallel. It serves whatever `walk` does not.

A name that ends in i, such as `ai` or `out_i`, is an imaginary component.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.scan import complex_maps, maps
from mmvram_kernels.gpu.scan.complex_maps import Complex
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.ranges import SegmentRange
from mmvram_kernels.gpu.segments.segments import NONE, Description
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Coords, Strided


@triton.jit
def heads_of(
    segments: Description,
    coords: Coords,
    segment_range: SegmentRange,
    start: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    """A tile's heads, in the order of the scan. The first element that the scan meets is always one."""
    first = tiles.rows_before(n, start, CONFIG.rows) - 1 if REVERSE else tl.where(start == 0, 0, -1)
    heads = vcu.row_numbers(CONFIG.rows, REVERSE) == first
    if KIND != NONE:
        heads = heads | segmenting.heads(
            segments, coords, segment_range, start, n, KIND, CONFIG.rows, CONFIG.columns, REVERSE
        )
    return heads


@triton.jit
def _load(
    data: Strided,
    coords: Coords,
    start: tl.tensor,
    n: tl.tensor,
    REVERSE: tl.constexpr,
    TYPE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    tile = tiles.load(data, coords, start, n, CONFIG.rows, CONFIG.columns, REVERSE)
    return maps.scannable(tiles.convert(tile, TYPE))


@triton.jit(do_not_specialize=["first_program", "num_offsets", "n"])
def recurrence_kernel(
    first_program: tl.int64,
    factors: Strided,  # a, as [outer, n, inner]
    factors_i: Strided,  # every imaginary component is None for real data
    signs: Strided,  # of composed maps; None if each map is a single step
    tails: Strided,  # likewise
    terms: Strided,  # b, like a
    terms_i: Strided,
    segments: Description,
    num_offsets: tl.int64,
    out: Strided,  # y, like a; or when composing, the b of each chunk's map
    out_i: Strided,
    carries: Strided,  # [outer, chunks - 1, inner]: the state after each chunk, or None for zeros
    carries_i: Strided,
    chunk_factors: Strided,  # that shape too: when composing, the a of each chunk's map; otherwise None
    chunk_factors_i: Strided,
    chunk_signs: Strided,  # likewise its sign
    chunk_tails: Strided,  # its tail
    chunk_has_head: Strided,  # and whether a segment starts in the chunk
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    TYPE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program takes the state through one chunk, a tile at a time, and stores every state.

    If it is given `chunk_has_head`, it composes instead: it stores only the one map that equals the chunk's.
    """
    LAST: tl.constexpr = CONFIG.rows - 1
    COMPOSES: tl.constexpr = chunk_has_head is not None
    BY_STRANDS: tl.constexpr = CONFIG.by_strands and terms_i is None
    LOADED: tl.constexpr = tl.float32 if BY_STRANDS else TYPE
    coords, turn = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    chunk = tiles.in_memory(turn, tl.cdiv(n, CONFIG.chunk_rows), REVERSE)
    num_tiles = tiles.tiles_in(chunk, n, CONFIG)
    segment_range = segmenting.range_of(segments, num_offsets, chunk, KIND, CONFIG)
    state = tl.full((1, CONFIG.columns), 0, TYPE)
    state_i = state
    # With the state, these make up the map of the chunk so far.
    product, product_i = state + 1, state
    product_sign = tl.full((1, CONFIG.columns), 1, tl.float32)
    tail = tl.full((1, CONFIG.columns), 0, tl.float32)
    has_head = tl.full((1, CONFIG.columns), False, tl.int1)
    if carries is not None:
        state = tiles.load_row(carries, coords, turn - 1, CONFIG)
    if carries_i is not None:
        state_i = tiles.load_row(carries_i, coords, turn - 1, CONFIG)

    for tile in range(num_tiles):
        # 1. Find the heads.
        start = chunk * CONFIG.chunk_rows + tiles.in_memory(tile, num_tiles, REVERSE) * CONFIG.rows
        heads = heads_of(segments, coords, segment_range, start, n, KIND, REVERSE, CONFIG)
        heads = maps.scannable(tl.broadcast_to(heads, (CONFIG.rows, CONFIG.columns)))

        # 2. Load the maps.
        a = _load(factors, coords, start, n, REVERSE, LOADED, CONFIG)
        b = _load(terms, coords, start, n, REVERSE, LOADED, CONFIG)
        if terms_i is not None:
            ai = _load(factors_i, coords, start, n, REVERSE, TYPE, CONFIG)
            bi = _load(terms_i, coords, start, n, REVERSE, TYPE, CONFIG)
        if signs is not None:
            sign = _load(signs, coords, start, n, REVERSE, tl.float32, CONFIG)
        elif terms_i is not None:
            sign = (a * 0 + ai * 0 + 1).to(tl.float32)
        else:
            sign = maps.sign_of(a)

        # 3. Scan them from the state, and extend the chunk's map.
        # A line is reduced as 1-D. As a tile, Triton 3.6 gives every thread a copy of all of it.
        tile_sign = maps.sign_of_all(sign)
        tile_has_head = tl.max(heads.to(tl.int32), 0) != 0
        if terms_i is None:
            entering = tl.zeros_like(state) if COMPOSES and TYPE.is_floating() else state
            if BY_STRANDS:
                y, last, factor, last_tail = maps.scan_narrow(a, b, heads, entering, COMPOSES)
            elif tails is None or not TYPE.is_floating():
                y, last, factor, last_tail = maps.scan_real(a, sign, b, None, heads, entering, COMPOSES)
            else:
                own_tails = _load(tails, coords, start, n, REVERSE, tl.float32, CONFIG)
                y, last, factor, last_tail = maps.scan_real(a, sign, b, own_tails, heads, entering, COMPOSES)
            if not TYPE.is_floating():
                product, state = product * factor, last
            elif COMPOSES:
                product, _, state, tail, _ = maps.compose(
                    product,
                    product_sign,
                    state,
                    tail,
                    has_head,
                    factor,
                    tile_sign,
                    last,
                    last_tail,
                    tile_has_head,
                )
            else:
                state = maps.past_tail(last, last_tail)
        else:
            own_a = Complex(maps.as_tile(a), maps.as_tile(ai))
            own_b = Complex(maps.as_tile(b), maps.as_tile(bi))
            own_heads = maps.as_tile(heads)
            a, ai, sign, b, bi, heads = tl.associative_scan(
                (a, ai, sign, b, bi, heads), 0, complex_maps.compose
            )
            a = maps.as_tile(a)
            ai = maps.as_tile(ai)
            sign = maps.as_tile(sign)
            heads = maps.as_tile(heads)
            y, yi = complex_maps.apply(a, ai, sign, maps.as_tile(b), maps.as_tile(bi), heads, state, state_i)
            if signs is None:  # these maps are single steps
                y, yi = complex_maps.as_a_loop_would(
                    own_a, own_b, own_heads, Complex(y, yi), Complex(state, state_i)
                )
            product, product_i = complex_maps.times(
                product, product_i, vcu.row_at(a, LAST), vcu.row_at(ai, LAST)
            )
            state = vcu.row_at(y, LAST)
            state_i = vcu.row_at(yi, LAST)
        product_sign *= tile_sign
        has_head |= tile_has_head

        # 4. Store the states, or after the last tile, the chunk's map.
        if not COMPOSES:
            y = segmenting.zero_uncovered(y, segments, num_offsets, start, n, KIND, REVERSE)
            tiles.store(out, coords, start, n, y, REVERSE)
            if terms_i is not None:
                yi = segmenting.zero_uncovered(yi, segments, num_offsets, start, n, KIND, REVERSE)
                tiles.store(out_i, coords, start, n, yi, REVERSE)
    if COMPOSES:
        if terms_i is None and TYPE.is_floating():
            state, tail = maps.settled(state, tail, has_head)
        tiles.store_row(out, coords, turn, state)
        tiles.store_row(chunk_factors, coords, turn, product)
        tiles.store_row(chunk_signs, coords, turn, product_sign)
        tiles.store_row(chunk_tails, coords, turn, tail)
        tiles.store_row(chunk_has_head, coords, turn, has_head)
        if terms_i is not None:
            tiles.store_row(out_i, coords, turn, state_i)
            tiles.store_row(chunk_factors_i, coords, turn, product_i)
