"""The helpers that take a recurrence through one tile of rows: of a line, of columns, or of complex data.

Each is compiled for the stored types of a, b and the result, and for the `wide` type of the state.
"""

from typing import Any, NamedTuple

from mmvram_kernels.cpu.runtime.compiler import blank
from mmvram_kernels.cpu.scan import slabs
from mmvram_kernels.cpu.scan.slabs import MARK_WORDS, Marks, Slab, below, from_column
from mmvram_kernels.cpu.segments.heads import TILE_WORDS, Heads, mark_heads
from mmvram_kernels.cpu.simd.elements import INT64, convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine, separate
from mmvram_kernels.cpu.simd.pointers import Address, advance, pointer, prefetch_onward, read_struct, stack
from mmvram_kernels.cpu.simd.spans import (
    SPAN,
    choose,
    convert_span,
    keep_rolled,
    load_span,
    span_of,
    store_span,
)
from mmvram_kernels.cpu.simd.vectors import add, multiply, multiply_add, zero
from mmvram_kernels.cpu.tile.tiling import Coords, locate_at
from mmvram_kernels.cpu.tile.views import TILE, WORD, TileView, commit, fetch, reserve


class Operands(NamedTuple):
    a: TileView
    b: TileView
    out: TileView


class Views(NamedTuple):
    first: Operands
    second: Operands
    """The imaginary parts. In an adjoint, `b` is the forward result and `out` is the gradient of a."""
    heads: Heads


class Tile(NamedTuple):
    views: Address
    corner: Coords
    factors_at: int
    """The position of the first row's factor, and of its gradient."""
    rows: int
    width: int
    state: Address


class _Slabs(NamedTuple):
    a: Slab
    b: Slab
    out: Slab
    results: Slab
    products: Slab


_VIEWS = blank(Views)
_STATES = SPAN + 1


@inlined
def _factors_corner(tile: Tile, row: int) -> Coords:
    return Coords(tile.corner.outer, tile.factors_at + row, tile.corner.inner)


@inlined
def _mark_line(heads: Heads, tile: Tile, bits: Any) -> None:
    mark_heads(heads, tile.corner.outer, tile.corner.inner, tile.corner.position, tile.rows, bits)
    bits[0] |= tile.corner.position == 0


@inlined
def _step_span(factors: Any, terms: Any, heads: int, count: int, y: Any, states: Any) -> Any:
    """Stores y and the states after it. A head's factor is 0, which clears any state but Inf and NaN."""
    states[0] = y
    for i in range(count):
        if y - y != 0 and heads >> i & 1:
            keep_rolled()  # it also keeps this a branch, which the next element need not wait for
            y = zero(states)
        states[i + 1] = y = multiply_add(factors[i], y, terms[i])
    return y


@routine
def step_line(tile: Tile, a_type: Any, b_type: Any, y_type: Any, out_type: Any, wide: Any, both: Any) -> int:
    """With `both`, it also stores the gradient of a."""
    (first, second, heads), corner, rows = read_struct(tile.views, _VIEWS), tile.corner, tile.rows
    out_at, products_at = locate_at(first.out, corner), locate_at(second.out, _factors_corner(tile, 0))
    out_buffer, products_buffer = stack(out_type, TILE), stack(out_type, TILE)
    a = fetch(first.a, locate_at(first.a, _factors_corner(tile, 0)), rows, stack(a_type, TILE))
    b = fetch(first.b, locate_at(first.b, corner), rows, stack(b_type, TILE))
    results = fetch(second.b, locate_at(second.b, corner), rows, stack(y_type, TILE))
    out, products = reserve(first.out, out_at, out_buffer), reserve(second.out, products_at, products_buffer)
    factors, terms, states = stack(wide, SPAN), stack(wide, SPAN), stack(wide, _STATES)
    bits, nothing = stack(INT64, TILE_WORDS), span_of(zero(states))
    _mark_line(heads, tile, bits)
    y = pointer(tile.state, wide)[0]
    for at in range(0, rows, SPAN):
        marks, count = bits[at // WORD] >> at % WORD, min(SPAN, rows - at)
        prefetch_onward(advance(a, at), SPAN)
        prefetch_onward(advance(b, at), SPAN)
        store_span(
            factors, 0, SPAN, choose(marks, nothing, convert_span(load_span(a, at, count), a_type, wide))
        )
        term = convert_span(load_span(b, at, count), b_type, wide)
        # A head's -0 becomes +0, or it would take the sign of the state before it.
        store_span(terms, 0, SPAN, choose(marks, add(term, nothing), term))
        y = _step_span(factors, terms, marks, count, y, states)
        store_span(out, at, count, convert_span(load_span(states, 1, SPAN), wide, out_type))
        if both:
            product = multiply(
                load_span(states, 0, SPAN), convert_span(load_span(results, at, count), y_type, wide)
            )
            store_span(products, at, count, convert_span(choose(marks, nothing, product), wide, out_type))
    pointer(tile.state, wide)[0] = y
    commit(first.out, out_at, rows, out_buffer)
    commit(second.out, products_at, rows, products_buffer)
    return 0


@separate
def _step_slab(
    own: _Slabs,
    marks: Marks,
    rows: int,
    width: int,
    state: Any,
    a_type: Any,
    b_type: Any,
    y_type: Any,
    out_type: Any,
    wide: Any,
    both: Any,
) -> None:
    for column in range(0, width, SPAN):
        a, b, out = from_column(own.a, column), from_column(own.b, column), from_column(own.out, column)
        results, products = from_column(own.results, column), from_column(own.products, column)
        continues, count = slabs.marks_from(marks, column), width - column
        y = load_span(state, column, SPAN)
        for _ in range(rows):
            keep_rolled()
            if both:
                product = multiply(y, slabs.read(results, count, rows, y_type, wide))
                product = choose(continues.data[0], product, span_of(zero(state)))
                slabs.write(products, count, rows, product, wide, out_type)
            factor, term = slabs.read(a, count, rows, a_type, wide), slabs.read(b, count, rows, b_type, wide)
            y = choose(continues.data[0], multiply_add(factor, y, term), term)
            slabs.write(out, count, rows, y, wide, out_type)
            a, b, out, continues = below(a), below(b), below(out), below(continues)
            results, products = below(results), below(products)
        store_span(state, column, SPAN, y)


@routine
def step_columns(
    tile: Tile, a_type: Any, b_type: Any, y_type: Any, out_type: Any, wide: Any, both: Any
) -> int:
    """With `both`, it also stores the gradient of a."""
    (first, second, heads), width = read_struct(tile.views, _VIEWS), tile.width
    a_buffer, b_buffer, results_buffer = stack(a_type, TILE), stack(b_type, TILE), stack(y_type, TILE)
    out_buffer, products_buffer = stack(out_type, TILE), stack(out_type, TILE)
    bits, words = stack(INT64, TILE_WORDS), stack(INT64, MARK_WORDS)
    state = pointer(tile.state, wide)
    height = slabs.slab_height(width)
    stop = tile.corner.position + tile.rows
    for top in range(0, tile.rows, height):
        rows = min(height, tile.rows - top)
        corner = Coords(tile.corner.outer, tile.corner.position + top, tile.corner.inner)
        factors = _factors_corner(tile, top)
        marks = slabs.mark_next(heads, corner, top, stop, rows, width, bits, words)
        a = slabs.fetch_slab(first.a, factors, rows, width, a_buffer)
        b = slabs.fetch_slab(first.b, corner, rows, width, b_buffer)
        results = slabs.fetch_slab(second.b, corner, rows, width, results_buffer)
        out = slabs.reserve_slab(first.out, corner, width, out_buffer)
        products = slabs.reserve_slab(second.out, factors, width, products_buffer)
        own = _Slabs(a, b, out, results, products)
        _step_slab(own, marks, rows, width, state, a_type, b_type, y_type, out_type, wide, both)
        slabs.commit_slab(first.out, corner, rows, width, out_buffer)
        slabs.commit_slab(second.out, factors, rows, width, products_buffer)
    return 0


@routine
def step_complex(tile: Tile, a_type: Any, b_type: Any, out_type: Any, wide: Any, columns: Any) -> int:
    """Takes a line or else `columns`, of at most TILE elements. A trailing i marks an imaginary part."""
    (real, imaginary, heads), corner = read_struct(tile.views, _VIEWS), tile.corner
    rows, width = tile.rows, tile.width
    a = slabs.fetch_slab(real.a, corner, rows, width, stack(a_type, TILE))
    ai = slabs.fetch_slab(imaginary.a, corner, rows, width, stack(a_type, TILE))
    b = slabs.fetch_slab(real.b, corner, rows, width, stack(b_type, TILE))
    bi = slabs.fetch_slab(imaginary.b, corner, rows, width, stack(b_type, TILE))
    buffer, buffer_i = stack(out_type, TILE), stack(out_type, TILE)
    out = slabs.reserve_slab(real.out, corner, width, buffer)
    out_i = slabs.reserve_slab(imaginary.out, corner, width, buffer_i)
    bits, words = stack(INT64, TILE_WORDS), stack(INT64, MARK_WORDS)
    state = pointer(tile.state, wide)
    if columns:
        slabs.mark_rows(heads, corner.position, rows, bits)
    else:
        _mark_line(heads, tile, bits)
    for row in range(rows):
        own = Coords(corner.outer, corner.position + row, corner.inner)
        shared = bits[row // WORD] >> row % WORD & 1
        marks = slabs.mark_slab(heads, own, 1 if columns else 0, width, shared, words)
        for column in range(width):
            y = convert(b.data[row * b.pitch + column], b_type, wide)
            yi = convert(bi.data[row * bi.pitch + column], b_type, wide)
            if slabs.marks_from(marks, column).data[0] >> column % SPAN & 1 if columns else not shared:
                c = convert(a.data[row * a.pitch + column], a_type, wide)
                ci = convert(ai.data[row * ai.pitch + column], a_type, wide)
                before, before_i = state[2 * column], state[2 * column + 1]
                y, yi = c * before - ci * before_i + y, c * before_i + ci * before + yi
            state[2 * column], state[2 * column + 1] = y, yi
            out.data[row * out.pitch + column] = convert(y, wide, out_type)
            out_i.data[row * out_i.pitch + column] = convert(yi, wide, out_type)
    slabs.commit_slab(real.out, corner, rows, width, buffer)
    slabs.commit_slab(imaginary.out, corner, rows, width, buffer_i)
    return 0
