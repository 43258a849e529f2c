"""The steps of attention on one pair of blocks.

A program *owns* CONFIG.rows queries or keys, and visits CONFIG.columns *others* at a time. Many go through
tensor cores. One alone goes through vector code, in which an excluded pair cannot make 0 · Inf.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from mmvram_kernels import dropout
from mmvram_kernels.gpu.tile import limbs, tiles

EXCLUDED = tl.constexpr(float("-inf"))
_FIRST, _SECOND, _THIRD = (tl.constexpr(multiplier) for multiplier in dropout.MULTIPLIERS)
_FIRST_SHIFT, _SECOND_SHIFT, _THIRD_SHIFT = (tl.constexpr(shift) for shift in dropout.SHIFTS)


class Rows(NamedTuple):
    """A [batch, heads, length, width] tensor with contiguous features, as a kernel argument."""

    data: Any
    batch_stride: Any
    head_stride: Any
    stride: Any


class Mask(NamedTuple):
    """An attention mask as a kernel argument: [batch, heads, own positions, other positions]."""

    data: Any
    batch_stride: Any
    head_stride: Any
    own_stride: Any
    other_stride: Any


class Place(NamedTuple):
    """Some rows of a `Rows`."""

    batch: Any
    head: Any
    positions: Any
    """A 1-D tensor."""


class Lengths(NamedTuple):
    """How many positions there are of the kind that programs own, and of the other kind."""

    own: Any
    other: Any


@triton.jit
def pointers_to(rows: Rows, at: Place, features: tl.tensor) -> tl.tensor:
    """[positions, features] pointers."""
    corner = rows.data + (at.batch * rows.batch_stride + at.head * rows.head_stride)
    return corner + at.positions[:, None] * rows.stride + features[None, :]


@triton.jit
def elements(rows: Rows, at: Place, length: tl.tensor, WIDTH: tl.constexpr, features: tl.tensor) -> tl.tuple:
    """Gives pointers to these features of the rows, and which of them exist."""
    return pointers_to(rows, at, features), (at.positions[:, None] < length) & (features[None, :] < WIDTH)


@triton.jit
def load(rows: Rows, at: Place, length: tl.tensor, WIDTH: tl.constexpr, PADDED: tl.constexpr) -> tl.tensor:
    pointers, inside = elements(rows, at, length, WIDTH, tl.arange(0, PADDED))
    return tl.load(pointers, inside, 0)


@triton.jit
def store(rows: Rows, at: Place, length: tl.tensor, WIDTH: tl.constexpr, tile: tl.tensor) -> None:
    pointers, inside = elements(rows, at, length, WIDTH, tl.arange(0, tile.shape[1]))
    tl.store(pointers, tiles.convert(tile, rows.data.dtype.element_ty), inside)


@triton.jit
def visit(others: tl.tensor, step: tl.tensor, SIDE: tl.constexpr, COUNT: tl.constexpr) -> tl.tuple:
    """Gives the positions of the step's others, and their block pair's row of `masks`."""
    pair = others + 2 * (step // (SIDE // COUNT))
    within = step % (SIDE // COUNT) * COUNT
    return tl.load(pair).to(tl.int64) * SIDE + within + tl.arange(0, COUNT), tl.load(pair + 1).to(tl.int64)


@triton.jit
def match(own: tl.tensor, others: tl.tensor, ACCUMULATOR: tl.constexpr) -> tl.tensor:
    """The dot product of each own row with each other row."""
    if others.shape[0] == 1:
        return tl.sum(tiles.convert(own, ACCUMULATOR) * tiles.convert(others, ACCUMULATOR), 1, keep_dims=True)
    else:
        return limbs.product(own, tl.trans(others))


@triton.jit
def match_in_parts(
    own: Rows,
    at: Place,
    others: Rows,
    other_at: Place,
    lengths: Lengths,
    WIDTH: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    """`match` for rows too wide to keep in registers: it loads CONFIG.s of their features at a time."""
    total = tl.full((CONFIG.rows, CONFIG.columns), 0, ACCUMULATOR)
    # WIDTH, hidden from the compiler. It would unroll the loop, load every part at once, and spill.
    for first in range(0, WIDTH + tl.minimum(lengths.own, 0).to(tl.int32), CONFIG.s):
        features = first + tl.arange(0, CONFIG.s)
        left, in_left = elements(own, at, lengths.own, WIDTH, features)
        right, in_right = elements(others, other_at, lengths.other, WIDTH, features)
        total += match(tl.load(left, in_left, 0), tl.load(right, in_right, 0), ACCUMULATOR)
    return total


@triton.jit
def blend(sums: tl.tensor, weights: tl.tensor, scores: tl.tensor, others: tl.tensor) -> tl.tensor:
    """Adds the others' rows to the sums, by their weights."""
    if others.shape[0] == 1:
        return sums + tl.where(scores == EXCLUDED, 0, weights * tiles.convert(others, sums.dtype))
    else:
        return sums + limbs.product(tiles.convert(weights, others.dtype), others)


@triton.jit
def narrowed(
    scores: tl.tensor,
    masks: tl.tensor,
    bits: tl.tensor,
    mask: Mask,
    at: Place,
    other: tl.tensor,
    lengths: Lengths,
    SIDE: tl.constexpr,
) -> tl.tensor:
    """Adds the mask to the scores, and sets EXCLUDED wherever the pattern or the mask excludes a pair."""
    own, other = at.positions[:, None], other[None, :]
    if mask is not None:
        pointers = (
            mask.data
            + (at.batch * mask.batch_stride + at.head * mask.head_stride)
            + own * mask.own_stride
            + other * mask.other_stride
        )
        given = tl.load(pointers, (own < lengths.own) & (other < lengths.other), 0)
        if mask.data.dtype.element_ty.is_floating():
            bias = tiles.convert(given, scores.dtype)
            scores = tl.where(bias == EXCLUDED, EXCLUDED, scores + bias)
        else:
            scores = tl.where(given != 0, scores, EXCLUDED)
    if bits >= 0:
        words = tl.load(masks + bits * SIDE + (own & (SIDE - 1)))
        scores = tl.where((words >> (other & (SIDE - 1))) & 1 != 0, scores, EXCLUDED)
    return scores


@triton.jit
def _shifted(bits: tl.tensor, SHIFT: tl.constexpr) -> tl.tensor:
    return (bits.to(tl.uint32, bitcast=True) >> SHIFT).to(tl.int32, bitcast=True)


@triton.jit
def kept(
    keys: tl.tensor, query: tl.tensor, queries: tl.tensor, key: tl.tensor, threshold: tl.tensor
) -> tl.tensor:
    """Which pairs dropout keeps. It is `dropout.kept`, for positions that broadcast."""
    first = tl.load(keys + 2 * query, query < queries, 0)
    second = tl.load(keys + 2 * query + 1, query < queries, 0)
    bits = (key.to(tl.int32) + first) * _FIRST
    bits = ((bits ^ _shifted(bits, _FIRST_SHIFT)) + second) * _SECOND
    bits = (bits ^ _shifted(bits, _SECOND_SHIFT)) * _THIRD
    return _shifted(bits, _THIRD_SHIFT) >= threshold
