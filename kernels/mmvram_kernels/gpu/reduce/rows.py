"""Reduces one chunk of many columns in vector code.

The chunk is cut into equal runs of rows, each with a *walker*: the threads that hold one row. A walker adds
its rows in turn, and stores its total wherever a segment ends. A tile is the next few rows of every walker,
so that many loads are in flight. Only a walker's first segment needs the walkers before it, and comes last.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.reduce import crossings as crossing
from mmvram_kernels.gpu.reduce.crossings import Crossings
from mmvram_kernels.gpu.segments.prologue import apply_formula
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Coords, Strided

# What a row has in place of an address to store a total at.
_NO_END = tl.constexpr(-1)
_FIRST_END = tl.constexpr(-2)
_END_OF_NO_SEGMENT = tl.constexpr(-3)


@triton.jit
def reduce_chunk(
    x: Strided,
    y: Strided,
    p: Strided,
    w: Strided,
    ends: tl.tensor,  # [chunk rows, 1]: whether each row ends its segment
    segment: tl.tensor,  # like it: that segment's number
    out: Strided,
    num_segments: tl.tensor,
    crossings: Crossings,
    coords: Coords,
    chunk: tl.tensor,
    n: tl.tensor,
    RUN: tl.constexpr,
    SHARES_WEIGHTS: tl.constexpr,
    FORMULA: tl.constexpr,
    OPERAND: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    OP: tl.constexpr = CONFIG.op
    WALKERS: tl.constexpr = CONFIG.walkers
    STEPS: tl.constexpr = CONFIG.rows // WALKERS
    LENGTH: tl.constexpr = STEPS * CONFIG.tiles
    coords = Coords(coords.outer, coords.inner, coords.width // RUN * RUN)
    start = chunk * CONFIG.chunk_rows
    num_rows = tiles.rows_before(n, start, CONFIG.chunk_rows)

    # 1. Work out what each row reads and stores, once for all its threads.
    segment = tl.where(segment < num_segments, segment, -1)
    ends_by_walker = tl.reshape(ends, (WALKERS, LENGTH))
    places = tl.arange(0, LENGTH)[None, :]
    first_end = tl.min(tl.where(ends_by_walker, places, LENGTH), 1, keep_dims=True)
    is_first = tl.reshape(places == first_end, ends.shape)
    targets = tl.where(segment < 0, _END_OF_NO_SEGMENT, segment * (out.stride // RUN))
    targets = tl.where(ends, tl.where(is_first, _FIRST_END, targets), _NO_END)
    x_rows = _locate_rows(x, start, num_rows, RUN, CONFIG)
    y_rows = None if y is None else _locate_rows(y, start, num_rows, RUN, CONFIG)
    if SHARES_WEIGHTS:
        row_weights = tiles.convert(tiles.load(w, coords, start, n, CONFIG.chunk_rows, 1), OPERAND)
    elif w is not None:
        w_rows = _locate_rows(w, start, num_rows, 1, CONFIG)

    # 2. Walk.
    slot = vcu.row_numbers(CONFIG.rows)
    total = tl.full((WALKERS, CONFIG.columns), CONFIG.identity, ACCUMULATOR)
    first_partial = total
    for step in range(0, tl.minimum(num_rows, LENGTH), STEPS):
        rows = slot % WALKERS * LENGTH + slot // WALKERS + step
        sources = vcu.take(x_rows, rows)
        terms = _load(x, coords, sources, OPERAND, RUN, CONFIG)
        if FORMULA != "x":
            others, weights, shifts = 0, None, 0
            if y is not None:
                others = _load(y, coords, vcu.take(y_rows, rows), OPERAND, RUN, CONFIG)
            if SHARES_WEIGHTS:
                weights = vcu.take(row_weights, rows)
            elif w is not None:
                weights = _load(w, coords, vcu.take(w_rows, rows), OPERAND, 1, CONFIG)
            if p is not None:
                owners = tl.where(segment < 0, -1, segment * (p.stride // RUN))
                shifts = _load(p, coords, vcu.take(owners, rows), OPERAND, RUN, CONFIG)
            terms = apply_formula(terms, others, shifts, 0, weights, start + rows, n, FORMULA)
        terms = terms.to(ACCUMULATOR)
        if x.__len__() == tiles.PADDED_FIELDS:
            terms = tl.where(sources >= 0, terms, CONFIG.identity)
        target = vcu.take(targets, rows)
        kinds = tl.broadcast_to(tl.minimum(target, 0).to(tl.int32), terms.shape)
        scanned, total, first_partial = _walk(terms, kinds, total, first_partial, CONFIG)
        _store(out, coords, target, scanned, RUN, CONFIG)

    # 3. Complete each walker's first segment.
    walkers = vcu.row_numbers(WALKERS)
    has_end = first_end < LENGTH
    after, _ = vcu.segmented_scan(total, has_end, OP)
    first_partial = vcu.combine(vcu.shift_down(after, CONFIG.identity), first_partial, OP)
    first_segment = vcu.take(segment, walkers * LENGTH)
    target = tl.where(has_end & (first_segment >= 0), first_segment * (out.stride // RUN), -1)
    _store(out, coords, target, first_partial, RUN, CONFIG)
    if crossings is not None:
        first = tl.min(tl.where(has_end, walkers, WALKERS))
        tiles.scatter(
            crossing.first_partials(crossings), coords, chunk, 0 * walkers, first_partial, walkers == first
        )
        tiles.scatter(
            crossing.carry_outs(crossings), coords, chunk, 0 * walkers, after, walkers == WALKERS - 1
        )
        entering = tl.sum(tl.where(walkers == 0, first_segment, 0))
        crossing.store_first_end(crossings, coords, chunk, first < WALKERS, entering, num_segments, CONFIG)


@triton.jit
def _locate_rows(
    data: tl.tuple, start: tl.tensor, num_rows: tl.tensor, RUN: tl.constexpr, CONFIG: tl.constexpr
) -> tl.tensor:
    """The address of each of a chunk's rows, or -1 if it is no element."""
    rows = vcu.row_numbers(CONFIG.chunk_rows)
    if data.__len__() >= tiles.ORDERED_FIELDS:
        positions, is_element = tiles.follow_order(data, start, rows, num_rows)
        exists = is_element & (rows < num_rows)
    else:
        positions, exists = start + rows, rows < num_rows
    return tl.where(exists, positions.to(tl.int64) * (data.stride // RUN), -1)


@triton.jit
def _pointers(
    data: tl.tuple, coords: Coords, addresses: tl.tensor, RUN: tl.constexpr, CONFIG: tl.constexpr
) -> tl.tensor:
    """An *address* counts runs of RUN elements. Triton sees that factor, and widens its accesses to match."""
    columns = coords.inner + tl.arange(0, CONFIG.columns)[None, :]
    strip = data.data + (coords.outer * (data.outer_stride // RUN) * RUN + columns * data.inner_stride)
    return strip + addresses * RUN


@triton.jit
def _load(
    data: tl.tuple,
    coords: Coords,
    addresses: tl.tensor,
    TYPE: tl.constexpr,
    RUN: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    wanted = (addresses >= 0) & tiles.column_mask(coords, CONFIG.columns)
    return tiles.convert(tl.load(_pointers(data, coords, addresses, RUN, CONFIG), wanted, 0), TYPE)


@triton.jit
def _store(
    out: Strided,
    coords: Coords,
    addresses: tl.tensor,
    totals: tl.tensor,
    RUN: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    wanted = (addresses >= 0) & tiles.column_mask(coords, CONFIG.columns)
    tl.store(
        _pointers(out, coords, addresses, RUN, CONFIG),
        tiles.convert(totals, out.data.dtype.element_ty),
        wanted,
    )


@triton.jit
def _walk(
    terms: tl.tensor, kinds: tl.tensor, total: tl.tensor, first_partial: tl.tensor, CONFIG: tl.constexpr
) -> tuple:
    """Takes a tile's steps. Gives the running totals, and the walkers' new `total` and `first_partial`."""
    OP: tl.constexpr = CONFIG.op
    if terms.shape[0] == CONFIG.walkers:
        total = vcu.combine(total, terms, OP)
        first_partial = tl.where(kinds == _FIRST_END, total, first_partial)
        return total, tl.where(kinds == _NO_END, total, CONFIG.identity), first_partial
    else:
        early_terms, late_terms = _halves(terms)
        early_kinds, late_kinds = _halves(kinds)
        early, total, first_partial = _walk(early_terms, early_kinds, total, first_partial, CONFIG)
        late, total, first_partial = _walk(late_terms, late_kinds, total, first_partial, CONFIG)
        return tl.reshape(tl.permute(tl.join(early, late), (2, 0, 1)), terms.shape), total, first_partial


@triton.jit
def _halves(tile: tl.tensor) -> tuple:
    """The upper and the lower half of a tile's rows."""
    return tl.split(tl.permute(tl.reshape(tile, (2, tile.shape[0] // 2, tile.shape[1])), (1, 2, 0)))
