"""A real recurrence's kernel for many sequences: a thread *walks* each, step by step, as a plain loop does.

A program is one warp. It loads tiles by wide accesses, ahead of the one that it walks, and turns
each so that a thread holds a column. With enough sequences to fill the GPU, one chunk is the whole length,
and the data is read once. The same walk, taken backwards, gives both gradients.
"""

import functools

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.heuristics import CHUNK_BYTES
from mmvram_kernels.gpu.scan import maps
from mmvram_kernels.gpu.scan.map_scan import heads_of
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.segments import OFFSETS, Description
from mmvram_kernels.gpu.tile import strands, tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Coords, Strided
from mmvram_kernels.interface import View

FEWEST_COLUMNS = 8
"""With fewer, most of a warp would idle."""

ENOUGH_SEQUENCES = 4096
"""That is a warp for about every SM. With fewer, it is quicker to cut them into chunks and read twice."""

ALIGNED = 16
"""Triton takes wide accesses along a length that is a multiple of this."""

# Chunks are cut to give about this many programs, which is as many as a large GPU holds at once.
_PROGRAMS = 1024
# A walk of this many steps takes about as long as the two launches that chunks would add.
_SHORT_WALK = 512
# A tile's heads are the bits of an int32.
_MOST_ROWS = 32
# Two tiles are on their way while one is walked, which covers the latency of memory.
_STAGES = 3


@functools.cache
def config_for(target: str, item_size: int) -> Config:
    lanes = 64 if target.startswith("gfx9") else 32
    rows = _MOST_ROWS // 2 if item_size == torch.float64.itemsize else _MOST_ROWS
    return Config(rows, lanes, tiles=1, s=0, warps=1, registers=MOST_REGISTERS, stages=_STAGES)


def suits_lines(x: View) -> bool:
    """Whether to exchange outer and inner, so as to walk sequences that each lie along n in memory."""
    return x.inner == 1 and x.outer >= ENOUGH_SEQUENCES and (x.n % ALIGNED == 0 or x.n <= _SHORT_WALK)


def tiles_in_chunk(config: Config, item_size: int, num_outer: int, n: int, num_inner: int) -> int:
    num_tiles = config.num_chunks(n)
    num_strips = config.num_programs(num_outer, 1, num_inner)
    if n <= _SHORT_WALK or num_strips * config.columns >= ENOUGH_SEQUENCES:
        return num_tiles
    return max(-(-num_tiles * num_strips // _PROGRAMS), CHUNK_BYTES // item_size // config.rows)


@triton.jit
def _walk(
    a: tl.tensor,  # a tile, in the order of memory
    b: tl.tensor,
    heads: tl.tensor,  # a bit for each step, in the order of the walk
    state: tl.tensor,  # [columns]
    initial: tl.tensor,  # like it: the state that each segment starts from, or None
    REVERSE: tl.constexpr,
    OUT: tl.constexpr,
) -> tuple:
    """Gives the tile of states, the last state, and the product of the factors."""
    ROWS: tl.constexpr = a.shape[0]
    factors, terms = strands.rows_of(a), strands.rows_of(b)
    product = tl.full(state.shape, 1, state.dtype)
    states = ()
    for turn in tl.static_range(ROWS):
        factor = tiles.convert(factors[ROWS - 1 - turn if REVERSE else turn], state.dtype)
        term = tiles.convert(terms[ROWS - 1 - turn if REVERSE else turn], state.dtype)
        is_head = (heads >> turn) & 1 != 0
        if initial is None:
            state = tl.where(is_head, term, tl.fma(factor, state, term))
        else:
            state = tl.fma(factor, tl.where(is_head, initial, state), term)
        product *= factor
        if REVERSE:
            states = (tiles.convert(state, OUT),) + states  # type: ignore[assignment]  # noqa: RUF005
        else:
            states += (tiles.convert(state, OUT),)  # type: ignore[assignment]
    return strands.of_rows(states), state, product


@triton.jit
def _either(bits: tl.tensor, other_bits: tl.tensor) -> tl.tensor:
    return bits | other_bits


@triton.jit
def _as_bits(heads: tl.tensor) -> tl.tensor:
    bits = heads.to(tl.int32) << vcu.row_numbers(heads.shape[0])
    if heads.shape[1] == 1:
        return tl.sum(bits)
    else:
        return tl.sum(bits, 0)


@triton.jit
def _head_bits(
    segments: Description,
    num_offsets: tl.tensor,
    coords: Coords,
    tile: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    """A tile's heads as bits, in the order of the walk: one word, or one for each column."""
    ROWS: tl.constexpr = CONFIG.rows
    start = tile * ROWS
    segment_range = segmenting.range_of(segments, num_offsets, tile, KIND, CONFIG)
    if KIND == OFFSETS:  # each of the tile's own offsets sets a bit, unless empty segments make them too many
        index = segment_range.first - (0 if REVERSE else 1) + tl.arange(0, CONFIG.columns)
        exists = (index >= 0) & (index < segment_range.stop)
        row = tl.load(segments.data + index, exists, 0) - start
        turn = ROWS - row if REVERSE else row
        own = tl.where(exists & (turn >= 0) & (turn < ROWS), 1 << (turn.to(tl.int32) & (ROWS - 1)), 0)
        bits = tl.reduce(own, 0, _either)
        if segment_range.stop - segment_range.first >= CONFIG.columns:
            bits = _as_bits(heads_of(segments, coords, segment_range, start, n, KIND, REVERSE, CONFIG))
        return bits
    else:
        return _as_bits(heads_of(segments, coords, segment_range, start, n, KIND, REVERSE, CONFIG))


@triton.jit
def _load(
    data: Strided, coords: Coords, tile: tl.tensor, n: tl.tensor, SHIFT: tl.constexpr, CONFIG: tl.constexpr
) -> tl.tensor:
    """Loads a tile from SHIFT rows on, with zeros past either end. A branch would stop the pipelining."""
    start = tile * CONFIG.rows + SHIFT
    rows = vcu.row_numbers(CONFIG.rows)
    num_rows = tl.minimum(n - start, CONFIG.rows).to(tl.int32)
    inside = (rows < num_rows) & tiles.column_mask(coords, CONFIG.columns)
    if SHIFT < 0:
        inside &= (rows > 0) | (start >= 0)
    return tl.load(tiles.element_pointers(data, coords, start, rows, num_rows, CONFIG.columns), inside, 0)


@triton.jit
def _map_with_tail(
    a: tl.tensor, b: tl.tensor, heads: tl.tensor, initial: tl.tensor, REVERSE: tl.constexpr
) -> tuple:
    """The factor, the term and the tail of a tile's map, slowly, for a tile with an infinite factor."""
    ROWS: tl.constexpr = a.shape[0]
    tail = tl.zeros((a.shape[1],), tl.float32)
    term = tail.to(tl.float64)
    factor = term + 1
    for turn in range(ROWS):
        is_own = vcu.row_numbers(ROWS, REVERSE) == turn
        own_a = tl.sum(tl.where(is_own, a, 0), 0).to(tl.float64)
        own_b = tl.sum(tl.where(is_own, b, 0), 0).to(tl.float64)
        head = (heads >> turn) & 1 != 0
        if initial is not None:
            own_b = tl.where(head, tl.fma(own_a, initial, own_b), own_b)
        own_a, own_b, own_tail = maps.with_tails(own_a, own_b, head)
        factor, _, term, tail, _ = maps.compose(
            factor, 1.0, term, tail, head, own_a, maps.sign_of(own_a), own_b, own_tail, head
        )
    return factor, term, tail


@triton.jit
def _map_of_tile(
    a: tl.tensor, b: tl.tensor, heads: tl.tensor, initial: tl.tensor, REVERSE: tl.constexpr
) -> tuple:
    """The factor, the sign, the term and the tail of the one map that equals a tile's."""
    nothing = tl.zeros((a.shape[1],), tl.float64)
    _, term, factor = _walk(a, b, heads, nothing, initial, REVERSE, tl.float64)
    LOADED: tl.constexpr = tl.float64 if a.dtype.is_fp64() or b.dtype.is_fp64() else tl.float32
    tail = nothing.to(tl.float32)
    # A product that is still in range has its factors' sign, and none of them was infinite.
    sign = maps.sign_of(factor)
    if tl.min(((factor != 0) & (tl.abs(factor) < float("inf"))).to(tl.int32)) == 0:
        factors = tiles.convert(a, LOADED)
        sign = maps.sign_of_all(maps.sign_of(factors))
        if tl.max((tl.abs(factors) == float("inf")).to(tl.int32)) != 0:
            factor, term, tail = _map_with_tail(factors, tiles.convert(b, LOADED), heads, initial, REVERSE)
    return factor, sign, term, tail


@triton.jit(do_not_specialize=["first_program", "num_offsets", "n", "chunk_tiles"])
def walk_kernel(
    first_program: tl.int64,
    factors: Strided,  # a, as [outer, n, inner]
    terms: Strided,  # b, like a
    initial_states: Strided,  # like a, but the same all along n; or None
    segments: Description,  # offsets have an edge for each tile
    num_offsets: tl.int64,
    out: Strided,  # y, like a; or when composing, the b of each chunk's map
    carries: Strided,  # [outer, chunks - 1, inner]: the state after each chunk, or None for zeros
    chunk_factors: Strided,  # that shape too: when composing, the a of each chunk's map; otherwise None
    chunk_signs: Strided,  # likewise its sign
    chunk_tails: Strided,  # its tail
    chunk_has_head: Strided,  # and whether a segment starts in the chunk
    forward_states: Strided,  # in an adjoint, the y of the recurrence, if `factor_gradients` is wanted
    factor_gradients: Strided,  # like a, or None
    chunk_tiles: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    IS_ADJOINT: tl.constexpr,  # if so, a step takes the factor of the step before it
    GRAIN: tl.constexpr,  # a factor of n, which keeps masked loads wide if they run along n
    CONFIG: tl.constexpr,
) -> None:
    """One program takes the states of a strip through one chunk, and stores them all.

    If it is given `chunk_has_head`, it composes instead: it stores only the one map that equals the chunk's.
    """
    COMPOSES: tl.constexpr = chunk_has_head is not None
    ONWARDS: tl.constexpr = -1 if REVERSE else 1
    FACTOR_SHIFT: tl.constexpr = -ONWARDS if IS_ADJOINT else 0
    STORED: tl.constexpr = out.data.dtype.element_ty
    OUT: tl.constexpr = STORED if factor_gradients is None or STORED.is_fp64() else tl.float32
    n = n // GRAIN * GRAIN
    coords, chunk = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    num_tiles = tl.cdiv(n, CONFIG.rows)
    first_tile = tiles.in_memory(chunk * chunk_tiles, num_tiles, REVERSE)
    num_turns = tl.minimum(num_tiles - chunk * chunk_tiles, chunk_tiles)
    state = tl.full((CONFIG.columns,), 0, tl.float64)
    if carries is not None:
        state = vcu.flat(tiles.load_row(carries, coords, chunk - 1, CONFIG))
    if initial_states is None:
        initial: tl.constexpr = None
    else:
        initial = tiles.convert(
            vcu.flat(tiles.load_row(initial_states, coords, chunk * 0, CONFIG)), tl.float64
        )
    # With the state, these make up the map of the chunk so far.
    product = tl.full((CONFIG.columns,), 1, tl.float64)
    sign = tl.full((CONFIG.columns,), 1, tl.float32)
    tail = tl.full((CONFIG.columns,), 0, tl.float32)
    has_head = tl.full((CONFIG.columns,), False, tl.int1)

    for turn in tl.range(num_turns, num_stages=CONFIG.stages):
        # 1. Load a tile, and find its heads.
        tile = first_tile + ONWARDS * turn
        a = _load(factors, coords, tile, n, FACTOR_SHIFT, CONFIG)
        b = _load(terms, coords, tile, n, 0, CONFIG)
        if factor_gradients is not None:
            multiplied = _load(forward_states, coords, tile, n, ONWARDS, CONFIG)
        heads = _head_bits(segments, num_offsets, coords, tile, n, KIND, REVERSE, CONFIG)

        # 2. Extend the chunk's map, or else walk the tile and store its states.
        if COMPOSES:
            factor, own_sign, term, own_tail = _map_of_tile(a, b, heads, initial, REVERSE)
            product, sign, state, tail, has_head = maps.compose(
                product, sign, state, tail, has_head, factor, own_sign, term, own_tail, heads != 0
            )
        else:
            start = tile * CONFIG.rows
            y, state, _ = _walk(a, b, heads, state, initial, REVERSE, OUT)
            y = segmenting.zero_uncovered(y, segments, num_offsets, start, n, KIND, False)
            tiles.store(out, coords, start, n, y)

            # 3. A factor's gradient is its term's, times the state that it multiplied. A head has none.
            if factor_gradients is not None:
                firsts = _head_bits(segments, num_offsets, coords, tile, n, KIND, not REVERSE, CONFIG)
                is_first = (firsts >> vcu.row_numbers(CONFIG.rows, not REVERSE)) & 1 != 0
                products = tl.where(is_first, 0, y * tiles.convert(multiplied, OUT))
                gradients = segmenting.zero_uncovered(products, segments, num_offsets, start, n, KIND, False)
                tiles.store(factor_gradients, coords, start, n, gradients)
    if COMPOSES:
        state, tail = maps.settled(state, tail, has_head)
        tiles.store_row(out, coords, chunk, state[None, :])
        tiles.store_row(chunk_factors, coords, chunk, product[None, :])
        tiles.store_row(chunk_signs, coords, chunk, sign[None, :])
        tiles.store_row(chunk_tails, coords, chunk, tail[None, :])
        tiles.store_row(chunk_has_head, coords, chunk, has_head[None, :])
