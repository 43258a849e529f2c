"""Computes `interface.Terms`, a piece at a time. Each segment's p and q are first spread over its run."""

import array
from typing import Any, NamedTuple

import torch

from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.segments.walks import PADDED_BLOCK, PIECE, Loader, Piece
from mmvram_kernels.cpu.simd.elements import INT32
from mmvram_kernels.cpu.simd.exponential import exp
from mmvram_kernels.cpu.simd.llvm import LANES, inlined, routine
from mmvram_kernels.cpu.simd.pointers import advance, pointer, read_struct, stack
from mmvram_kernels.cpu.simd.vectors import load_before, splat, store, zero
from mmvram_kernels.cpu.tile.streams import NO_STREAM, Stream, fetch_rows, locate, reader
from mmvram_kernels.interface import Terms

_ARITHMETIC = (
    *("x * y", "exp(x - p)", "exp(x - p) / q", "x - p - q"),
    *("y * (x - p)", "x - exp(y) * p", "1 if tie", "q if tie"),
)
_PRODUCT, _EXP, _SOFTMAX, _LOG_SOFTMAX, _GRADIENT, _LOG_GRADIENT, _TIES, _AT_TIES = range(len(_ARITHMETIC))
# A run is filled this many elements at a time, so that most take one predictable turn of the loop.
_STROKE = 4 * LANES


class _Operands(NamedTuple):
    formula: int
    segments: int
    n: int
    x: Stream
    y: Stream
    p: Stream
    q: Stream


_OPERANDS = compiler.blank(_Operands)


def terms_loader(
    terms: Terms, axis: int, segments: int, n: int, dtype: torch.dtype
) -> tuple[array.array, Loader]:
    """The owner of the loader's arguments, to hold on to, and a loader that gives terms of `dtype`."""
    formula, source = 0, terms.dtype
    if terms.formula == "p":
        helper = compiler.helper(copies, dtype)
    elif terms.formula == "position if tie":
        helper = compiler.helper(positions, source, dtype)
    else:
        helper, formula = compiler.helper(arithmetic, dtype), _ARITHMETIC.index(terms.formula)
    streams = (NO_STREAM if tensor is None else reader(tensor, source, axis) for tensor in terms.operands)
    owner, address = pool.stored(_Operands(formula, segments, n, *streams))
    return owner, Loader(helper.address, 0, address)


@inlined
def _per_element(stream: Stream, piece: Piece, buffer: Any) -> Any:
    if not stream.address:
        return buffer
    return fetch_rows(
        stream, locate(stream, piece.outer, piece.start, piece.column), piece.rows, piece.width, buffer
    )


@routine
def _per_segment(stream: Stream, piece: Piece, segments: int, out: Any, element: Any) -> Any:
    """Fills `out`, which must have PADDED_BLOCK places: each run overwrites what the last wrote too far."""
    if not stream.address or not piece.rows:
        return out
    bounds, width, runs = pointer(piece.bounds, INT32), piece.width, min(piece.runs, segments - piece.segment)
    address = locate(stream, piece.outer, piece.segment, piece.column)
    values = fetch_rows(stream, address, runs, width, stack(element, PADDED_BLOCK))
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
def copies(arguments: int, piece_address: int, buffer: int, _: int, __: int, element: Any) -> int:
    operands, piece = read_struct(arguments, _OPERANDS), read_struct(piece_address, PIECE)
    p = _per_segment(operands.p, piece, operands.segments, stack(element, PADDED_BLOCK), element)
    out = pointer(buffer, element)
    for i in range(piece.rows * piece.width):
        out[i] = p[i]
    return 0


@routine
def positions(
    arguments: int, piece_address: int, buffer: int, _: int, __: int, element: Any, index: Any
) -> int:
    operands, piece = read_struct(arguments, _OPERANDS), read_struct(piece_address, PIECE)
    x = _per_element(operands.x, piece, stack(element, PADDED_BLOCK))
    p = _per_segment(operands.p, piece, operands.segments, stack(element, PADDED_BLOCK), element)
    out = pointer(buffer, index)
    if piece.width == 1:
        for i in range(piece.rows):
            out[i] = piece.start + i if _ties(x[i], p[i]) else operands.n
        return 0
    for row in range(piece.rows):
        for i in range(row * piece.width, (row + 1) * piece.width):
            out[i] = piece.start + row if _ties(x[i], p[i]) else operands.n
    return 0


@routine
def arithmetic(arguments: int, piece_address: int, buffer: int, _: int, __: int, element: Any) -> int:
    operands, piece = read_struct(arguments, _OPERANDS), read_struct(piece_address, PIECE)
    x = _per_element(operands.x, piece, stack(element, PADDED_BLOCK))
    y = _per_element(operands.y, piece, stack(element, PADDED_BLOCK))
    p = _per_segment(operands.p, piece, operands.segments, stack(element, PADDED_BLOCK), element)
    q = _per_segment(operands.q, piece, operands.segments, stack(element, PADDED_BLOCK), element)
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
    else:
        for i in range(count):
            share = q[i]
            out[i] = share if _ties(x[i], p[i]) else zero(out)
    return 0
