"""The online softmax. A row's state is its top score, and its weights' total and weighted sums under that."""

import math

import triton
import triton.language as tl

from mmvram_kernels import softcap
from mmvram_kernels.gpu.tile import tiles

EXCLUDED = tl.constexpr(float("-inf"))
_LOG2_E = tl.constexpr(math.log2(math.e))
_ABOVE_SQUARE, _ABOVE_FOURTH = map(tl.constexpr, softcap.NUMERATOR[1:])
_BELOW_SQUARE, _BELOW_FOURTH = map(tl.constexpr, softcap.DENOMINATOR[1:])
_NEAR_ZERO_32, _NEAR_ZERO_64 = (tl.constexpr(softcap.NEAR_ZERO[bits]) for bits in (32, 64))


@triton.jit
def exp(x: tl.tensor) -> tl.tensor:
    """For fp32, `tl.exp` spends three more instructions on subnormal results, which no sum would notice."""
    if x.dtype.is_fp64():
        return tl.exp(x)
    else:
        return tl.exp2(x * _LOG2_E)


@triton.jit
def _tanh(x: tl.tensor) -> tl.tensor:
    """See `softcap`."""
    square, decay = x * x, exp(-2 * tl.abs(x))
    is_near = tl.abs(x) < (_NEAR_ZERO_64 if x.dtype.is_fp64() else _NEAR_ZERO_32)
    above = x * (1 + square * (square * _ABOVE_FOURTH + _ABOVE_SQUARE))
    below = 1 + square * (square * _BELOW_FOURTH + _BELOW_SQUARE)
    return tl.where(is_near, above, tl.where(x < 0, decay - 1, 1 - decay)) / tl.where(
        is_near, below, 1 + decay
    )


@triton.jit
def scored(products: tl.tensor, scale: tl.tensor, cap: tl.tensor, CAPS: tl.constexpr) -> tl.tuple:
    """Gives the scores, and the slope of the cap at each. With CAPS, `scale` has been divided by the cap."""
    scores, factor, slopes = products, tl.full((), scale, products.dtype), 1
    if CAPS:
        scores, factor = _tanh(products * factor), tl.full((), cap, products.dtype)
        slopes = 1 - scores * scores
    # A plain product would be fused with the subtraction of the top score, which must give exactly zero.
    return tl.fma(scores, factor, tl.full((), 0, products.dtype)), slopes


@triton.jit
def shift_for(top: tl.tensor) -> tl.tensor:
    """What is taken from a row's scores."""
    return tl.where(top == EXCLUDED, 0, top)


@triton.jit
def weigh(scores: tl.tensor, top: tl.tensor, AXIS: tl.constexpr) -> tl.tuple:
    """Gives the scores' weights, the new top, and the factor by which all that was summed before shrinks."""
    risen = tl.maximum(top, tl.max(scores, AXIS, keep_dims=True))
    shift = shift_for(risen)
    return exp(scores - shift), risen, exp(top - shift)


@triton.jit
def with_sink(
    top: tl.tensor, total: tl.tensor, sums: tl.tensor, sinks: tl.tuple, batch: tl.tensor, head: tl.tensor
) -> tl.tuple:
    """The state after one more score, which has no value. `sinks` is a `Rows`."""
    sink = tl.load(sinks.data + (batch * sinks.batch_stride + head * sinks.head_stride))
    weight, top, shrink = weigh(tl.broadcast_to(tiles.convert(sink, top.dtype), top.shape), top, 1)
    return top, total * shrink + weight, sums * shrink


@triton.jit
def conclude(
    statistics: tl.tensor,
    row: tl.tensor,
    exists: tl.tensor,
    top: tl.tensor,
    total: tl.tensor,
    sums: tl.tensor,
) -> tl.tensor:
    """Stores the rows' statistics, and gives their results."""
    inverse_total = tl.where(total == 0, 0, 1 / total)
    tl.store(statistics + 2 * row, shift_for(top), exists)
    tl.store(statistics + 2 * row + 1, inverse_total, exists)
    return sums * inverse_total
