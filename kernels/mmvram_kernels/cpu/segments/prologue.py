"""Computes a `Prologue`, a tile at a time. Each segment's p and q are first spread over its rows."""

from typing import Any, NamedTuple

import torch

from mmvram_kernels.cpu.runtime import compiler
from mmvram_kernels.cpu.segments.partition import PADDED_TILE, Tile
from mmvram_kernels.cpu.simd.elements import INT32
from mmvram_kernels.cpu.simd.exponential import exp
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.pointers import advance, pointer, read_struct, stack
from mmvram_kernels.cpu.simd.vectors import load_before, multiply, splat, store, zero
from mmvram_kernels.cpu.tile.views import (
    Access,
    Geometry,
    Strided,
    TileView,
    fetch_rows,
    locate,
    reading,
    tile_view,
)
from mmvram_kernels.interface import Prologue

_ARITHMETIC = (
    *("x * y", "exp(x - p)", "exp(x - p) / q", "x - p - q"),
    *("y * (x - p)", "x - exp(y) * p", "1 if tie", "q if tie", "y * exp(p - x)"),
    *("x - p", "square(x - p)", "(x - p) * q", "y - (x - p) * q"),
)
_PRODUCT, _EXP, _SOFTMAX, _LOG_SOFTMAX, _GRADIENT, _LOG_GRADIENT, _TIES, _AT_TIES, _SHARE = range(9)
_DEVIATION, _SQUARE, _SCALED_DEVIATION, _RESIDUAL = range(9, len(_ARITHMETIC))
_WEIGHTED = ("w * x", "x * p", "1 if w * x ties", "w * y if w * p ties x")
_SCALED, _SCALED_VALUES, _SCALED_TIES, _AT_SCALED_TIES = range(len(_WEIGHTED))
# A fragment is filled this many elements at a time, so that most take one predictable turn of the loop.
_STROKE = 4 * LANES


class _Operands(NamedTuple):
    formula: int
    num_segments: int
    n: int
    x: TileView
    y: TileView
    p: TileView
    q: TileView
    w: TileView


_OPERANDS = compiler.blank(_Operands)


class PlannedPrologue(NamedTuple):
    """`interface.Prologue`, as planned."""

    number: int
    helper: int
    x: Access
    y: Access
    p: Access
    q: Access
    w: Access


def plan_prologue(prologue: Prologue, dtype: torch.dtype) -> PlannedPrologue:
    """Its helper gives terms of `dtype`."""
    number = 0
    if prologue.formula == "p":
        helper = compiler.helper(copies, dtype)
    elif prologue.formula in _WEIGHTED:
        helper = compiler.helper(weighted, dtype)
        number = _WEIGHTED.index(prologue.formula)
    elif prologue.formula == "position if tie":
        helper = compiler.helper(positions, prologue.dtype, dtype)
    elif prologue.formula in _ARITHMETIC:
        helper = compiler.helper(arithmetic, dtype)
        number = _ARITHMETIC.index(prologue.formula)
    else:
        raise ValueError(f"no kernel computes the formula {prologue.formula!r}")
    return PlannedPrologue(number, helper, *(reading(operand, prologue.dtype) for operand in prologue[1:-1]))


class Operands(NamedTuple):
    x: Strided
    y: Strided
    p: Strided
    q: Strided
    w: Strided


@routine
def operand_views(
    call: Any, prologue: PlannedPrologue, given: Operands, geometry: Geometry, num_segments: int
) -> _Operands:
    """What the formula's helper takes. Its caller spills it, for a `Loader`."""
    x = tile_view(call, given.x, prologue.x, geometry)
    y = tile_view(call, given.y, prologue.y, geometry)
    p = tile_view(call, given.p, prologue.p, geometry)
    q = tile_view(call, given.q, prologue.q, geometry)
    return _Operands(
        prologue.number, num_segments, given.x.n, x, y, p, q, tile_view(call, given.w, prologue.w, geometry)
    )


@inlined
def _per_element(view: TileView, tile: Tile, buffer: Any) -> Any:
    """Fetches a tile of an operand that has a value for each element, if the formula has that operand."""
    if not view.address:
        return buffer
    return fetch_rows(view, locate(view, tile.outer, tile.start, tile.column), tile.rows, tile.width, buffer)


@routine
def _per_segment(view: TileView, tile: Tile, num_segments: int, out: Any, element: Any) -> Any:
    """Spreads an operand that has a value for each segment over a tile.

    `out` must have PADDED_TILE places, since a fragment may be written past its end.
    """
    if not view.address or not tile.rows:
        return out
    bounds = pointer(tile.bounds, INT32)
    width = tile.width
    num_fragments = min(tile.num_fragments, num_segments - tile.segment)
    address = locate(view, tile.outer, tile.segment, tile.column)
    values = fetch_rows(view, address, num_fragments, width, stack(element, PADDED_TILE))
    if width == 1:
        for fragment in range(num_fragments):
            value = splat(values[fragment])
            at = bounds[fragment] + 0
            while True:
                for i in range(0, _STROKE, LANES):
                    store(out, at + i, value)
                at += _STROKE
                if at >= bounds[fragment + 1]:
                    break
        return out
    for fragment in range(num_fragments):
        source = advance(values, fragment * width)
        for row in range(bounds[fragment], bounds[fragment + 1]):
            for i in range(0, width, LANES):
                store(out, row * width + i, load_before(source, i, width))
    return out


@inlined
def _ties(x: Any, p: Any) -> bool:
    """Whether x is its segment's max or min, p. Those propagate NaN, so a NaN always is."""
    return (x == p) | (x != x)


@routine
def _times(values: Any, weights: Any, count: int, out: Any) -> Any:
    for i in range(count):
        out[i] = multiply(values[i], weights[i])
    return out


@routine
def weighted(arguments: int, tile: Tile, buffer: int, element: Any) -> int:
    """The helper for the formulas in `_WEIGHTED`."""
    operands = read_struct(arguments, _OPERANDS)
    out = pointer(buffer, element)
    count = tile.rows * tile.width
    x_buffer = stack(element, PADDED_TILE)
    y_buffer = stack(element, PADDED_TILE)
    p = stack(element, PADDED_TILE)
    x = _per_element(operands.x, tile, x_buffer)
    y = _per_element(operands.y, tile, y_buffer)
    _per_segment(operands.p, tile, operands.num_segments, p, element)
    if operands.w.address:
        w = _per_element(operands.w, tile, stack(element, PADDED_TILE))
        if operands.formula == _AT_SCALED_TIES:
            y = _times(y, w, count, y_buffer)
            p = _times(p, w, count, p)
        else:
            x = _times(x, w, count, x_buffer)
    if operands.formula == _SCALED:
        for i in range(count):
            out[i] = x[i]
    elif operands.formula == _SCALED_VALUES:
        _times(x, p, count, out)
    elif operands.formula == _SCALED_TIES:
        for i in range(count):
            out[i] = _ties(x[i], p[i])
    else:
        for i in range(count):
            term = y[i]
            out[i] = term if _ties(p[i], x[i]) else zero(out)
    return 0


@routine
def copies(arguments: int, tile: Tile, buffer: int, element: Any) -> int:
    """The helper for the formula "p"."""
    operands = read_struct(arguments, _OPERANDS)
    p = _per_segment(operands.p, tile, operands.num_segments, stack(element, PADDED_TILE), element)
    out = pointer(buffer, element)
    for i in range(tile.rows * tile.width):
        out[i] = p[i]
    return 0


@routine
def positions(arguments: int, tile: Tile, buffer: int, element: Any, index: Any) -> int:
    """The helper for the formulas that give the positions of ties."""
    operands = read_struct(arguments, _OPERANDS)
    x = _per_element(operands.x, tile, stack(element, PADDED_TILE))
    p = _per_segment(operands.p, tile, operands.num_segments, stack(element, PADDED_TILE), element)
    out = pointer(buffer, index)
    if operands.w.address:
        scaled = stack(element, PADDED_TILE)
        x = _times(x, _per_element(operands.w, tile, scaled), tile.rows * tile.width, scaled)
    if tile.width == 1:
        for i in range(tile.rows):
            out[i] = tile.start + i if _ties(x[i], p[i]) else operands.n
        return 0
    for row in range(tile.rows):
        for i in range(row * tile.width, (row + 1) * tile.width):
            out[i] = tile.start + row if _ties(x[i], p[i]) else operands.n
    return 0


@routine
def arithmetic(arguments: int, tile: Tile, buffer: int, element: Any) -> int:
    """The helper for the formulas in `_ARITHMETIC`."""
    operands = read_struct(arguments, _OPERANDS)
    x = _per_element(operands.x, tile, stack(element, PADDED_TILE))
    y = _per_element(operands.y, tile, stack(element, PADDED_TILE))
    p = _per_segment(operands.p, tile, operands.num_segments, stack(element, PADDED_TILE), element)
    q = _per_segment(operands.q, tile, operands.num_segments, stack(element, PADDED_TILE), element)
    out = pointer(buffer, element)
    count = tile.rows * tile.width
    formula = operands.formula
    if formula == _PRODUCT:
        for i in range(count):
            out[i] = x[i] * y[i]
    elif formula == _EXP:
        for i in range(count):
            out[i] = exp(x[i] - p[i])
    elif formula == _SOFTMAX:
        for i in range(count):
            out[i] = exp(x[i] - p[i]) / q[i]
    elif formula == _LOG_SOFTMAX:
        for i in range(count):
            out[i] = x[i] - p[i] - q[i]
    elif formula == _GRADIENT:
        for i in range(count):
            out[i] = y[i] * (x[i] - p[i])
    elif formula == _LOG_GRADIENT:
        for i in range(count):
            out[i] = x[i] - exp(y[i]) * p[i]
    elif formula == _SHARE:
        for i in range(count):
            out[i] = y[i] * exp(p[i] - x[i])
    elif formula == _DEVIATION:
        for i in range(count):
            out[i] = x[i] - p[i]
    elif formula == _SQUARE:
        for i in range(count):
            out[i] = (x[i] - p[i]) * (x[i] - p[i])
    elif formula == _SCALED_DEVIATION:
        for i in range(count):
            out[i] = (x[i] - p[i]) * q[i]
    elif formula == _RESIDUAL:
        for i in range(count):
            out[i] = y[i] - (x[i] - p[i]) * q[i]
    elif formula == _TIES:
        for i in range(count):
            out[i] = _ties(x[i], p[i])
    elif formula == _AT_TIES:
        for i in range(count):
            term = q[i]
            out[i] = term if _ties(x[i], p[i]) else zero(out)
    return 0
