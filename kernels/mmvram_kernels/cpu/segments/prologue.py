"""Computes `interface.Prologue`, a piece at a time. Each segment's p and q are first spread over its run."""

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
    *("y * (x - p)", "x - exp(y) * p", "1 if tie", "q if tie"),
)
_PRODUCT, _EXP, _SOFTMAX, _LOG_SOFTMAX, _GRADIENT, _LOG_GRADIENT, _TIES, _AT_TIES = range(len(_ARITHMETIC))
_WEIGHTED = ("w * x", "1 if w * x ties", "w * y if w * p ties x")
_SCALED, _SCALED_TIES, _AT_SCALED_TIES = range(len(_WEIGHTED))
# A run is filled this many elements at a time, so that most take one predictable turn of the loop.
_STROKE = 4 * LANES


class _Operands(NamedTuple):
    formula: int
    segments: int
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


def plan_prologue(terms: Prologue, dtype: torch.dtype) -> PlannedPrologue:
    """Its helper gives terms of `dtype`."""
    number = 0
    if terms.formula == "p":
        helper = compiler.helper(copies, dtype)
    elif terms.formula in _WEIGHTED:
        helper, number = compiler.helper(weighted, dtype), _WEIGHTED.index(terms.formula)
    elif terms.formula in ("position if tie", "position if w * x ties"):
        helper = compiler.helper(positions, terms.dtype, dtype)
    elif terms.formula in _ARITHMETIC:
        helper, number = compiler.helper(arithmetic, dtype), _ARITHMETIC.index(terms.formula)
    else:
        raise ValueError(f"no kernel computes the formula {terms.formula!r}")
    return PlannedPrologue(number, helper, *(reading(operand, terms.dtype) for operand in terms[1:]))


class Operands(NamedTuple):
    x: Strided
    y: Strided
    p: Strided
    q: Strided
    w: Strided


@routine
def operand_views(
    call: Any, formula: PlannedPrologue, given: Operands, geometry: Geometry, segments: int
) -> _Operands:
    """What the formula's helper takes. Its caller spills it, for a `Loader`."""
    x, y = tile_view(call, given.x, formula.x, geometry), tile_view(call, given.y, formula.y, geometry)
    p, q = tile_view(call, given.p, formula.p, geometry), tile_view(call, given.q, formula.q, geometry)
    return _Operands(
        formula.number, segments, given.x.n, x, y, p, q, tile_view(call, given.w, formula.w, geometry)
    )


@inlined
def _per_element(stream: TileView, piece: Tile, buffer: Any) -> Any:
    if not stream.address:
        return buffer
    return fetch_rows(
        stream, locate(stream, piece.outer, piece.start, piece.column), piece.rows, piece.width, buffer
    )


@routine
def _per_segment(stream: TileView, piece: Tile, segments: int, out: Any, element: Any) -> Any:
    """Fills `out`, which must have PADDED_TILE places: each run overwrites what the last wrote too far."""
    if not stream.address or not piece.rows:
        return out
    bounds, width, runs = pointer(piece.bounds, INT32), piece.width, min(piece.runs, segments - piece.segment)
    address = locate(stream, piece.outer, piece.segment, piece.column)
    values = fetch_rows(stream, address, runs, width, stack(element, PADDED_TILE))
    if width == 1:
        for run in range(runs):
            value, at = splat(values[run]), bounds[run] + 0
            while True:
                for i in range(0, _STROKE, LANES):
                    store(out, at + i, value)
                at += _STROKE
                if at >= bounds[run + 1]:
                    break
        return out
    for run in range(runs):
        source = advance(values, run * width)
        for row in range(bounds[run], bounds[run + 1]):
            for i in range(0, width, LANES):
                store(out, row * width + i, load_before(source, i, width))
    return out


@inlined
def _ties(x: Any, p: Any) -> bool:
    return (x == p) | (x != x)


@routine
def _times(values: Any, weights: Any, count: int, out: Any) -> Any:
    for i in range(count):
        out[i] = multiply(values[i], weights[i])
    return out


@routine
def weighted(arguments: int, piece: Tile, buffer: int, element: Any) -> int:
    operands = read_struct(arguments, _OPERANDS)
    out = pointer(buffer, element)
    count = piece.rows * piece.width
    x_buffer = stack(element, PADDED_TILE)
    y_buffer = stack(element, PADDED_TILE)
    p = stack(element, PADDED_TILE)
    x, y = _per_element(operands.x, piece, x_buffer), _per_element(operands.y, piece, y_buffer)
    _per_segment(operands.p, piece, operands.segments, p, element)
    if operands.w.address:
        w = _per_element(operands.w, piece, stack(element, PADDED_TILE))
        if operands.formula == _AT_SCALED_TIES:
            y, p = _times(y, w, count, y_buffer), _times(p, w, count, p)
        else:
            x = _times(x, w, count, x_buffer)
    if operands.formula == _SCALED:
        for i in range(count):
            out[i] = x[i]
    elif operands.formula == _SCALED_TIES:
        for i in range(count):
            out[i] = _ties(x[i], p[i])
    else:
        for i in range(count):
            share = y[i]
            out[i] = share if _ties(p[i], x[i]) else zero(out)
    return 0


@routine
def copies(arguments: int, piece: Tile, buffer: int, element: Any) -> int:
    operands = read_struct(arguments, _OPERANDS)
    p = _per_segment(operands.p, piece, operands.segments, stack(element, PADDED_TILE), element)
    out = pointer(buffer, element)
    for i in range(piece.rows * piece.width):
        out[i] = p[i]
    return 0


@routine
def positions(arguments: int, piece: Tile, buffer: int, element: Any, index: Any) -> int:
    operands = read_struct(arguments, _OPERANDS)
    x = _per_element(operands.x, piece, stack(element, PADDED_TILE))
    p = _per_segment(operands.p, piece, operands.segments, stack(element, PADDED_TILE), element)
    out = pointer(buffer, index)
    if operands.w.address:
        scaled = stack(element, PADDED_TILE)
        x = _times(x, _per_element(operands.w, piece, scaled), piece.rows * piece.width, scaled)
    if piece.width == 1:
        for i in range(piece.rows):
            out[i] = piece.start + i if _ties(x[i], p[i]) else operands.n
        return 0
    for row in range(piece.rows):
        for i in range(row * piece.width, (row + 1) * piece.width):
            out[i] = piece.start + row if _ties(x[i], p[i]) else operands.n
    return 0


@routine
def arithmetic(arguments: int, piece: Tile, buffer: int, element: Any) -> int:
    operands = read_struct(arguments, _OPERANDS)
    x = _per_element(operands.x, piece, stack(element, PADDED_TILE))
    y = _per_element(operands.y, piece, stack(element, PADDED_TILE))
    p = _per_segment(operands.p, piece, operands.segments, stack(element, PADDED_TILE), element)
    q = _per_segment(operands.q, piece, operands.segments, stack(element, PADDED_TILE), element)
    out, count, formula = pointer(buffer, element), piece.rows * piece.width, operands.formula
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
    elif formula == _TIES:
        for i in range(count):
            out[i] = _ties(x[i], p[i])
    elif formula == _AT_TIES:
        for i in range(count):
            share = q[i]
            out[i] = share if _ties(x[i], p[i]) else zero(out)
    return 0
