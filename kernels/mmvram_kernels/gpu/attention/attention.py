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
from mmvram_kernels.gpu.attention.attention_blocks import EXCLUDED, Mask, Rows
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
    run = functools.partial(_run, gpu, launcher(gpu, attend_blocks))

    def attend(inputs: Attention, by_query: Blocks, out: Tensor, statistics: Tensor) -> None:
        run(inputs, by_query, None, (inputs.q, inputs.k, inputs.v, out), statistics)

    return attend


def plan_attend_backward(gpu: Gpu, dtype: torch.dtype) -> Step:
    run = functools.partial(_run, gpu, launcher(gpu, differentiate_blocks))

    def attend_backward(
        inputs: Attention,
        blocks: tuple[Blocks, Blocks],
        grad: Tensor,
        statistics: Tensor,
        gradients: list[Tensor],
        bias_gradient: Tensor | None,
    ) -> None:
        q, k, v = inputs[:3]
        run(inputs, blocks[0], False, (q, k, grad, v, gradients[0], None), statistics, None)
        run(inputs, blocks[1], True, (k, q, v, grad, *gradients[1:]), statistics, bias_gradient)

    return attend_backward


def _configs(gpu: Gpu, q: Tensor, side: int, width: int, backward: bool) -> list[Config]:
    """The fast launch's, and the careful one's. `s` is how many features a product takes at once."""
    careful_rows = min(_CAREFUL_BYTES // (width * max(q.element_size(), 4)), _SMALLEST_PRODUCT)
    careful = Config(careful_rows, 1, 1, 0, registers=MOST_REGISTERS)
    if not heuristics.has_matrix_unit(gpu.target(), q.dtype):
        return [careful]
    rows, columns, depth, warps = _TILES[q.element_size(), backward][max(width, 32)]
    return [Config(min(rows, side), min(columns, side), 1, depth, warps, MOST_REGISTERS), careful]


def _run(
    gpu: Gpu,
    launch: Step,
    inputs: Attention,
    blocks: Blocks,
    by_key: bool | None,
    rows: tuple,
    statistics: Tensor,
    *further: Tensor | None,
) -> None:
    """`by_key` is None in the forward pass."""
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
        programs = rows[0].shape[0] * rows[0].shape[1] * config.spans(sizes[2])
        launch(config, programs, *arguments, *[by_key] * backward, bool(again))


_SIZES = ["first_program", "batch_stride", "heads", "group", "own_length", "other_length", "threshold"]


@triton.jit(do_not_specialize=_SIZES)
def attend_blocks(
    first_program: tl.int64,
    q: Rows,
    k: Rows,
    v: Rows,
    out: Rows,
    statistics: tl.tensor,
    starts: tl.tensor,
    others: tl.tensor,
    masks: tl.tensor,
    batch_stride: tl.int64,
    mask: Mask,
    dropout_keys: tl.tensor,
    heads: tl.int64,
    group: tl.int64,
    own_length: tl.int64,
    other_length: tl.int64,
    scale: tl.float64,
    gain: tl.float64,
    threshold: tl.int32,
    SIDE: tl.constexpr,
    WIDTH: tl.constexpr,
    V_WIDTH: tl.constexpr,
    PADDED: tl.constexpr,
    V_PADDED: tl.constexpr,
    AGAIN: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    ACCUMULATOR: tl.constexpr = statistics.dtype.element_ty
    batch, head, span = tiles.split_program(first_program, heads, tl.cdiv(own_length, CONFIG.rows))
    at = (batch, head, span * CONFIG.rows + tl.arange(0, CONFIG.rows))
    shared = (head.to(tl.int32) // group.to(tl.int32)).to(tl.int64)
    if AGAIN:
        if limbs.all_finite(tiles.convert(steps.load(out, at, own_length, V_WIDTH, V_PADDED), ACCUMULATOR)):
            return
    queries, first_query = steps.load(q, at, own_length, WIDTH, PADDED), (batch * heads + head) * own_length
    top, total = tl.full((CONFIG.rows, 1), EXCLUDED, ACCUMULATOR), tl.full((CONFIG.rows, 1), 0, ACCUMULATOR)
    sums = tl.full((CONFIG.rows, V_PADDED), 0, ACCUMULATOR)
    listed = starts + batch * batch_stride + span * CONFIG.rows // SIDE
    for step in range(
        tl.load(listed) * (SIDE // CONFIG.columns), tl.load(listed + 1) * (SIDE // CONFIG.columns)
    ):
        other, bits = steps.visit(others, step, SIDE, CONFIG.columns)
        other_at, lengths = (batch, shared, other), (own_length, other_length)
        if CONFIG.s and CONFIG.s < PADDED:
            scores = steps.match_in_parts(q, at, k, other_at, lengths, WIDTH, ACCUMULATOR, CONFIG)
        else:
            scores = steps.match(queries, steps.load(k, other_at, other_length, WIDTH, PADDED), ACCUMULATOR)
        scores *= tl.full((), scale, ACCUMULATOR)
        scores = steps.narrowed(scores, masks, bits, mask, at, other, lengths, SIDE)
        before, top = top, tl.maximum(top, tl.max(scores, 1, keep_dims=True))
        shift = tl.where(top == EXCLUDED, 0, top)
        weights, shrink = tl.exp(scores - shift), tl.exp(before - shift)
        total = total * shrink + tl.sum(weights, 1, keep_dims=True)
        if dropout_keys is not None:
            kept = steps.kept(
                dropout_keys + 2 * first_query, at[2][:, None], own_length, other[None, :], threshold
            )
            weights *= tl.where(kept, tl.full((), gain, ACCUMULATOR), 0)
        values = steps.load(v, other_at, other_length, V_WIDTH, V_PADDED)
        sums = steps.blend(sums * shrink, weights, scores, values)
    share = tl.where(total == 0, 0, 1 / total)
    steps.store(out, at, own_length, V_WIDTH, sums * share)
    saved, inside = statistics + 2 * (first_query + at[2][:, None]), at[2][:, None] < own_length
    tl.store(saved, tl.where(top == EXCLUDED, 0, top), inside)
    tl.store(saved + 1, share, inside)


@triton.jit(do_not_specialize=_SIZES)
def differentiate_blocks(
    first_program: tl.int64,
    own_first: Rows,
    other_first: Rows,
    own_second: Rows,
    other_second: Rows,
    out_first: Rows,
    out_second: Rows,
    statistics: tl.tensor,
    bias_gradient: tl.tensor,
    starts: tl.tensor,
    others: tl.tensor,
    masks: tl.tensor,
    batch_stride: tl.int64,
    mask: Mask,
    dropout_keys: tl.tensor,
    heads: tl.int64,
    group: tl.int64,
    own_length: tl.int64,
    other_length: tl.int64,
    scale: tl.float64,
    gain: tl.float64,
    threshold: tl.int32,
    SIDE: tl.constexpr,
    WIDTH: tl.constexpr,
    V_WIDTH: tl.constexpr,
    PADDED: tl.constexpr,
    V_PADDED: tl.constexpr,
    BY_KEY: tl.constexpr,
    AGAIN: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """The gradient of some of q, or BY_KEY those of k and v. The first rows make the scores; the second are
    v and the result's gradient."""
    ACCUMULATOR: tl.constexpr = statistics.dtype.element_ty
    if BY_KEY:
        sharing, queries = group.to(tl.int32), other_length
    else:
        sharing, queries = 1, own_length
    batch, own_head, span = tiles.split_program(
        first_program, heads.to(tl.int32) // sharing, tl.cdiv(own_length, CONFIG.rows)
    )
    own = span * CONFIG.rows + tl.arange(0, CONFIG.rows)
    at, listed = (batch, own_head, own), starts + batch * batch_stride + span * CONFIG.rows // SIDE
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
        first_query = (batch * heads + head) * queries
        if BY_KEY:
            other_head = head
        else:
            other_head = (head.to(tl.int32) // group.to(tl.int32)).to(tl.int64)
        totals = tl.full((CONFIG.rows,), 0, ACCUMULATOR)
        for step in range(
            tl.load(listed) * (SIDE // CONFIG.columns), tl.load(listed + 1) * (SIDE // CONFIG.columns)
        ):
            other, bits = steps.visit(others, step, SIDE, CONFIG.columns)
            if BY_KEY:
                query, key = other[None, :], own[:, None]
            else:
                query, key = own[:, None], other[None, :]
            other_at, lengths = (batch, other_head, other), (own_length, other_length)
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
            scores = steps.narrowed(scores, masks, bits, mask, (batch, head, own), other, lengths, SIDE)
            saved, inside = statistics + 3 * (first_query + query), query < queries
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
            tl.store(bias_gradient + (batch * heads + head) * own_length + own, totals, own < own_length)
    steps.store(out_first, at, own_length, WIDTH, sums_first * tl.full((), scale, ACCUMULATOR))
    if BY_KEY:
        steps.store(out_second, at, own_length, V_WIDTH, sums_second)
