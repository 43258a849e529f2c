"""Attention over block patterns, with an online softmax. The backward pass computes the weights again.

A product takes whole blocks, so an excluded pair's zero weight can meet an Inf or a NaN. That always shows in
the program's result. So a second launch follows each, whose programs redo by vector code what is not finite.
"""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels import dropout
from mmvram_kernels.gpu.attention import attention_blocks as steps
from mmvram_kernels.gpu.attention.attention_blocks import EXCLUDED, Lengths, Mask, Place, Rows
from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import limbs, tiles
from mmvram_kernels.interface import Attention, Blocks, Step

_SMALLEST_PRODUCT = 16
# Of accumulators, in a program of the careful launch.
_CAREFUL_BYTES = 4096
# (element size, backward) -> a head's width -> own rows, others, features of a product, and warps.
# Chosen so that none spills on sm_90, even with a mask and dropout, and all fit gfx942's shared memory.
_TILES = {
    (2, False): {32: (64, 32, 32, 4), 64: (64, 64, 64, 4), 128: (64, 32, 128, 4), 256: (32, 16, 256, 4)},
    (2, True): {32: (64, 32, 32, 4), 64: (64, 32, 64, 4), 128: (32, 16, 128, 4), 256: (16, 16, 256, 4)},
    (4, False): {32: (64, 32, 32, 4), 64: (64, 32, 64, 4), 128: (32, 16, 32, 4), 256: (16, 16, 32, 4)},
    (4, True): {32: (64, 16, 32, 4), 64: (64, 16, 32, 4), 128: (32, 16, 32, 4), 256: (16, 16, 32, 8)},
    (8, False): {32: (32, 16, 32, 4), 64: (32, 16, 32, 4), 128: (16, 16, 32, 4), 256: (16, 16, 32, 8)},
    (8, True): {32: (32, 16, 32, 4), 64: (16, 16, 64, 4), 128: (16, 16, 32, 8), 256: (16, 16, 32, 8)},
}


def plan_attend(gpu: Gpu, dtype: torch.dtype) -> Step:
    launch_both = functools.partial(_launch_both, gpu, launcher(gpu, attend_kernel))

    def attend(inputs: Attention, by_query: Blocks, out: Tensor, statistics: Tensor) -> None:
        launch_both(inputs, by_query, None, (inputs.q, inputs.k, inputs.v, out), statistics)

    return attend


def plan_attend_backward(gpu: Gpu, dtype: torch.dtype) -> Step:
    launch_both = functools.partial(_launch_both, gpu, launcher(gpu, attend_backward_kernel))

    def attend_backward(
        inputs: Attention,
        blocks: tuple[Blocks, Blocks],
        grad: Tensor,
        statistics: Tensor,
        gradients: list[Tensor],
        bias_gradient: Tensor | None,
    ) -> None:
        q, k, v = inputs[:3]
        launch_both(inputs, blocks[0], False, (q, k, grad, v, gradients[0], None), statistics, None)
        launch_both(inputs, blocks[1], True, (k, q, v, grad, *gradients[1:]), statistics, bias_gradient)

    return attend_backward


def _configs(gpu: Gpu, q: Tensor, side: int, width: int, backward: bool) -> list[Config]:
    """The configs of the fast and the careful launch. `s` is how many features a product takes at once."""
    careful_rows = min(_CAREFUL_BYTES // (width * max(q.element_size(), 4)), _SMALLEST_PRODUCT)
    careful = Config(careful_rows, 1, 1, 0, registers=MOST_REGISTERS)
    if not heuristics.has_matrix_unit(gpu.target(), q.dtype):
        return [careful]
    rows, columns, depth, warps = _TILES[q.element_size(), backward][max(width, 32)]
    return [Config(min(rows, side), min(columns, side), 1, depth, warps, MOST_REGISTERS), careful]


def _launch_both(
    gpu: Gpu,
    launch: Step,
    inputs: Attention,
    blocks: Blocks,
    by_key: bool | None,
    rows: tuple,
    statistics: Tensor,
    *further: Tensor | None,
) -> None:
    """Makes the fast launch and the careful one. `by_key` is None in the forward pass."""
    q, side, mask = inputs.q, blocks.masks.shape[1], None
    if inputs.mask is not None:
        mask = Mask(inputs.mask, *(inputs.mask.mT if by_key else inputs.mask).stride())
    widths = q.shape[3], inputs.v.shape[3]
    padded = [max(triton.next_power_of_2(width), _SMALLEST_PRODUCT) for width in widths]
    views = [None if tensor is None else Rows(tensor, *tensor.stride()[:3]) for tensor in rows]
    sizes = q.shape[1], q.shape[1] // inputs.k.shape[1], rows[0].shape[2], rows[1].shape[2]
    numbers = inputs.scale, dropout.gain(inputs.dropout_p), dropout.threshold(inputs.dropout_p)
    arguments = (
        *views,
        statistics,
        *further,
        *blocks,
        mask,
        inputs.dropout_keys,
        *sizes,
        *numbers,
        side,
        *widths,
        *padded,
    )
    backward = by_key is not None
    for again, config in enumerate(_configs(gpu, q, side, max(padded), backward)):
        num_programs = rows[0].shape[0] * rows[0].shape[1] * config.num_chunks(sizes[2])
        launch(config, num_programs, *arguments, *[by_key] * backward, bool(again))


_SIZES = [
    "first_program",
    "batch_stride",
    "num_heads",
    "heads_per_key",
    "own_length",
    "other_length",
    "threshold",
]


@triton.jit(do_not_specialize=_SIZES)
def attend_kernel(
    first_program: tl.int64,
    q: Rows,
    k: Rows,
    v: Rows,
    out: Rows,
    statistics: tl.tensor,  # [batch, heads, queries, 2]: gets the top score, and 1 / the weights' total
    starts: tl.tensor,  # this and the next three are the fields of an `interface.Blocks`
    others: tl.tensor,
    masks: tl.tensor,
    batch_stride: tl.int64,
    mask: Mask,  # or None
    dropout_keys: tl.tensor,  # [batch, heads, queries, 2], or None without dropout
    num_heads: tl.int64,
    heads_per_key: tl.int64,  # how many heads of q share one of k and v
    own_length: tl.int64,  # the number of queries
    other_length: tl.int64,
    scale: tl.float64,
    gain: tl.float64,  # 1 / (1 - dropout_p)
    threshold: tl.int32,  # see `dropout.threshold`
    SIDE: tl.constexpr,  # of a block pair
    WIDTH: tl.constexpr,  # of q and k
    V_WIDTH: tl.constexpr,
    PADDED: tl.constexpr,  # WIDTH, rounded up to a power of two
    V_PADDED: tl.constexpr,
    AGAIN: tl.constexpr,  # whether this is the careful launch
    CONFIG: tl.constexpr,
) -> None:
    """One program attends for CONFIG.rows queries of one head, over their block pairs."""
    ACCUMULATOR: tl.constexpr = statistics.dtype.element_ty
    batch, head, chunk = tiles.grid_index(first_program, num_heads, tl.cdiv(own_length, CONFIG.rows))
    at = Place(batch, head, chunk * CONFIG.rows + tl.arange(0, CONFIG.rows))
    key_head = (head.to(tl.int32) // heads_per_key.to(tl.int32)).to(tl.int64)
    if AGAIN:
        if limbs.all_finite(tiles.convert(steps.load(out, at, own_length, V_WIDTH, V_PADDED), ACCUMULATOR)):
            return
    queries = steps.load(q, at, own_length, WIDTH, PADDED)
    first_query = (batch * num_heads + head) * own_length
    top = tl.full((CONFIG.rows, 1), EXCLUDED, ACCUMULATOR)
    total = tl.full((CONFIG.rows, 1), 0, ACCUMULATOR)
    sums = tl.full((CONFIG.rows, V_PADDED), 0, ACCUMULATOR)
    listed = starts + batch * batch_stride + chunk * CONFIG.rows // SIDE
    for step in range(
        tl.load(listed) * (SIDE // CONFIG.columns), tl.load(listed + 1) * (SIDE // CONFIG.columns)
    ):
        other, bits = steps.visit(others, step, SIDE, CONFIG.columns)
        other_at = Place(batch, key_head, other)
        lengths = Lengths(own_length, other_length)
        if CONFIG.s and CONFIG.s < PADDED:
            scores = steps.match_in_parts(q, at, k, other_at, lengths, WIDTH, ACCUMULATOR, CONFIG)
        else:
            scores = steps.match(queries, steps.load(k, other_at, other_length, WIDTH, PADDED), ACCUMULATOR)
        scores *= tl.full((), scale, ACCUMULATOR)
        scores = steps.narrowed(scores, masks, bits, mask, at, other, lengths, SIDE)
        # The online softmax: what has been summed so far shrinks when the top score rises.
        before = top
        top = tl.maximum(top, tl.max(scores, 1, keep_dims=True))
        shift = tl.where(top == EXCLUDED, 0, top)
        weights = tl.exp(scores - shift)
        shrink = tl.exp(before - shift)
        total = total * shrink + tl.sum(weights, 1, keep_dims=True)
        if dropout_keys is not None:
            kept = steps.kept(
                dropout_keys + 2 * first_query, at.positions[:, None], own_length, other[None, :], threshold
            )
            weights *= tl.where(kept, tl.full((), gain, ACCUMULATOR), 0)
        values = steps.load(v, other_at, other_length, V_WIDTH, V_PADDED)
        sums = steps.blend(sums * shrink, weights, scores, values)
    inverse_total = tl.where(total == 0, 0, 1 / total)
    steps.store(out, at, own_length, V_WIDTH, sums * inverse_total)
    saved = statistics + 2 * (first_query + at.positions[:, None])
    inside = at.positions[:, None] < own_length
    tl.store(saved, tl.where(top == EXCLUDED, 0, top), inside)
    tl.store(saved + 1, inverse_total, inside)


@triton.jit(do_not_specialize=_SIZES)
def attend_backward_kernel(
    first_program: tl.int64,
    own_first: Rows,
    other_first: Rows,
    own_second: Rows,
    other_second: Rows,
    out_first: Rows,  # gets the gradient of `own_first`
    out_second: Rows,  # with BY_KEY, gets the gradient of v
    statistics: tl.tensor,  # [batch, heads, queries, 3]: the forward pass's two, and result · its gradient
    bias_gradient: tl.tensor,  # [batch, heads, keys], or None
    starts: tl.tensor,  # this and the next three are the fields of an `interface.Blocks`
    others: tl.tensor,
    masks: tl.tensor,
    batch_stride: tl.int64,
    mask: Mask,  # or None
    dropout_keys: tl.tensor,  # [batch, heads, queries, 2], or None without dropout
    num_heads: tl.int64,
    heads_per_key: tl.int64,  # how many heads of q share one of k and v
    own_length: tl.int64,
    other_length: tl.int64,
    scale: tl.float64,
    gain: tl.float64,  # 1 / (1 - dropout_p)
    threshold: tl.int32,  # see `dropout.threshold`
    SIDE: tl.constexpr,  # of a block pair
    WIDTH: tl.constexpr,  # of q and k
    V_WIDTH: tl.constexpr,
    PADDED: tl.constexpr,  # WIDTH, rounded up to a power of two
    V_PADDED: tl.constexpr,
    BY_KEY: tl.constexpr,
    AGAIN: tl.constexpr,  # whether this is the careful launch
    CONFIG: tl.constexpr,
) -> None:
    """One program finds the gradient of some rows of q, or with BY_KEY, those of some rows of k and v.

    The *first* rows are q and k, which make the scores. The *second* rows are the result's gradient and v.
    """
    ACCUMULATOR: tl.constexpr = statistics.dtype.element_ty
    if BY_KEY:
        sharing = heads_per_key.to(tl.int32)
        queries = other_length
    else:
        sharing, queries = 1, own_length
    batch, own_head, chunk = tiles.grid_index(
        first_program, num_heads.to(tl.int32) // sharing, tl.cdiv(own_length, CONFIG.rows)
    )
    own = chunk * CONFIG.rows + tl.arange(0, CONFIG.rows)
    at = Place(batch, own_head, own)
    listed = starts + batch * batch_stride + chunk * CONFIG.rows // SIDE
    if AGAIN:
        finite = limbs.all_finite(
            tiles.convert(steps.load(out_first, at, own_length, WIDTH, PADDED), ACCUMULATOR)
        )
        if BY_KEY:
            finite &= limbs.all_finite(
                tiles.convert(steps.load(out_second, at, own_length, V_WIDTH, V_PADDED), ACCUMULATOR)
            )
        if finite:
            return
    first = steps.load(own_first, at, own_length, WIDTH, PADDED)
    second = steps.load(own_second, at, own_length, V_WIDTH, V_PADDED)
    sums_first = tl.full((CONFIG.rows, PADDED), 0, ACCUMULATOR)
    sums_second = tl.full((CONFIG.rows, V_PADDED), 0, ACCUMULATOR)
    for member in range(sharing):
        head = own_head * sharing + member
        first_query = (batch * num_heads + head) * queries
        if BY_KEY:
            other_head = head
        else:
            other_head = (head.to(tl.int32) // heads_per_key.to(tl.int32)).to(tl.int64)
        totals = tl.full((CONFIG.rows,), 0, ACCUMULATOR)
        for step in range(
            tl.load(listed) * (SIDE // CONFIG.columns), tl.load(listed + 1) * (SIDE // CONFIG.columns)
        ):
            other, bits = steps.visit(others, step, SIDE, CONFIG.columns)
            if BY_KEY:
                query, key = other[None, :], own[:, None]
            else:
                query, key = own[:, None], other[None, :]
            other_at = Place(batch, other_head, other)
            lengths = Lengths(own_length, other_length)
            if CONFIG.s and (CONFIG.s < PADDED or CONFIG.s < V_PADDED):
                scores = steps.match_in_parts(
                    own_first, at, other_first, other_at, lengths, WIDTH, ACCUMULATOR, CONFIG
                )
                slopes = steps.match_in_parts(
                    own_second, at, other_second, other_at, lengths, V_WIDTH, ACCUMULATOR, CONFIG
                )
                firsts = steps.load(other_first, other_at, other_length, WIDTH, PADDED)
                seconds = steps.load(other_second, other_at, other_length, V_WIDTH, V_PADDED)
            else:
                firsts = steps.load(other_first, other_at, other_length, WIDTH, PADDED)
                seconds = steps.load(other_second, other_at, other_length, V_WIDTH, V_PADDED)
                scores = steps.match(first, firsts, ACCUMULATOR)
                slopes = steps.match(second, seconds, ACCUMULATOR)
            scores *= tl.full((), scale, ACCUMULATOR)
            scores = steps.narrowed(scores, masks, bits, mask, Place(batch, head, own), other, lengths, SIDE)
            saved = statistics + 3 * (first_query + query)
            inside = query < queries
            weights = tl.exp(scores - tl.load(saved, inside, 0)) * tl.load(saved + 1, inside, 0)
            kept_weights = weights
            if dropout_keys is not None:
                kept = steps.kept(dropout_keys + 2 * first_query, query, queries, key, threshold)
                gains = tl.where(kept, tl.full((), gain, ACCUMULATOR), 0)
                slopes, kept_weights = slopes * gains, weights * gains
            slopes = tl.where(scores == EXCLUDED, 0, weights * (slopes - tl.load(saved + 2, inside, 0)))
            if bias_gradient is not None:
                totals += tl.sum(slopes, 1)
            sums_first = steps.blend(sums_first, slopes, scores, firsts)
            if BY_KEY:
                sums_second = steps.blend(
                    sums_second, tl.where(scores == EXCLUDED, 0, kept_weights), scores, seconds
                )
        if bias_gradient is not None:
            tl.store(bias_gradient + (batch * num_heads + head) * own_length + own, totals, own < own_length)
    steps.store(out_first, at, own_length, WIDTH, sums_first * tl.full((), scale, ACCUMULATOR))
    if BY_KEY:
        steps.store(out_second, at, own_length, V_WIDTH, sums_second)
