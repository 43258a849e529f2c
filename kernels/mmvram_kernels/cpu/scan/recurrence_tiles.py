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
from mmvram_kernels.cpu.simd.pointers import Address, pointer, read_struct, stack
from mmvram_kernels.cpu.simd.spans import (
    SPAN,
    choose,
    keep_rolled,
    load_span,
    multiply_add_spans,
    span_of,
    store_span,
)
from mmvram_kernels.cpu.simd.vectors import multiply, multiply_add, zero, zero_if
from mmvram_kernels.cpu.tile.tiling import Coords
from mmvram_kernels.cpu.tile.views import TILE, WORD, TileView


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


@inlined
def _factors_corner(tile: Tile, row: int) -> Coords:
    return Coords(tile.corner.outer, tile.factors_at + row, tile.corner.inner)


@inlined
def _mark_line(heads: Heads, tile: Tile, bits: Any) -> None:
    mark_heads(heads, tile.corner.outer, tile.corner.inner, tile.corner.position, tile.rows, bits)
    bits[0] |= tile.corner.position == 0


@routine
def step_line(tile: Tile, a_type: Any, b_type: Any, y_type: Any, out_type: Any, wide: Any, both: Any) -> int:
    """With `both`, it also stores the gradient of a."""
    (first, second, heads), corner, rows = read_struct(tile.views, _VIEWS), tile.corner, tile.rows
    factors = _factors_corner(tile, 0)
    bits = stack(INT64, TILE_WORDS)
    out_buffer, products_buffer = stack(out_type, TILE), stack(out_type, TILE)
    _mark_line(heads, tile, bits)
    a = slabs.fetch_slab(first.a, factors, rows, 1, stack(a_type, TILE))
    b = slabs.fetch_slab(first.b, corner, rows, 1, stack(b_type, TILE))
    results = slabs.fetch_slab(second.b, corner, rows, 1, stack(y_type, TILE))
    out = slabs.reserve_slab(first.out, corner, 1, out_buffer)
    products = slabs.reserve_slab(second.out, factors, 1, products_buffer)
    state = pointer(tile.state, wide)
    y = state[0]
    for start in range(0, rows, WORD):
        marks = bits[start // WORD]
        for i in range(start, min(start + WORD, rows)):
            keep_rolled()
            head = marks >> i - start & 1
            factor = convert(a.data[i * a.pitch], a_type, wide)
            if both:
                product = multiply(y, convert(results.data[i * results.pitch], y_type, wide))
                product = zero_if(product, head) if marks else product
                products.data[i * products.pitch] = convert(product, wide, out_type)
            if marks:
                factor, y = zero_if(factor, head), zero_if(y, head)
            y = multiply_add(factor, y, convert(b.data[i * b.pitch], b_type, wide))
            out.data[i * out.pitch] = convert(y, wide, out_type)
    state[0] = y
    slabs.commit_slab(first.out, corner, rows, 1, out_buffer)
    slabs.commit_slab(second.out, factors, rows, 1, products_buffer)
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
        heads, count = slabs.marks_from(marks, column), width - column
        y = load_span(state, column, SPAN)
        for _ in range(rows):
            keep_rolled()
            restarts = heads.data[0]
            if both:
                product = multiply(y, slabs.read(results, count, rows, y_type, wide))
                product = choose(restarts, span_of(zero(state)), product)
                slabs.write(products, count, rows, product, wide, out_type)
            factor, term = slabs.read(a, count, rows, a_type, wide), slabs.read(b, count, rows, b_type, wide)
            y = choose(restarts, term, multiply_add_spans(factor, y, term))
            slabs.write(out, count, rows, y, wide, out_type)
            a, b, out, heads = below(a), below(b), below(out), below(heads)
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
            if not (slabs.marks_from(marks, column).data[0] >> column % SPAN & 1 if columns else shared):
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
