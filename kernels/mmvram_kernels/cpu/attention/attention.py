"""Attention over block patterns, with an online softmax. The backward pass computes the weights again.

A product takes whole blocks, so an excluded pair's zero weight can meet an Inf or a NaN. That always shows in
the task's result, and the task is then done again with care.
"""

import itertools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels import dropout
from mmvram_kernels.cpu.attention.attention_blocks import (
    EXCLUDED,
    Pairs,
    Rows,
    Visit,
    all_finite,
    blend,
    fill_bias,
    fill_gains,
    give_own,
    mask_of,
    match,
    pairs_of,
    rows_of,
    take_own,
    unless_excluded,
    visit_of,
)
from mmvram_kernels.cpu.attention.scores import sinks_of, tanh, tanh_slope
from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.simd.dense import REGISTER_ROWS
from mmvram_kernels.cpu.simd.exponential import exp
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.operators import FLOAT_MAX, combine
from mmvram_kernels.cpu.simd.pointers import Address, advance, clear, pointer, pointer_like, stack
from mmvram_kernels.cpu.simd.vectors import add, load, multiply, multiply_add, splat, store, subtract, zero
from mmvram_kernels.interface import (
    LARGEST_BLOCK,
    Attended,
    Attention,
    Blocks,
    Step,
    accumulator,
    ceil_div,
)
from mmvram_kernels.memory import by_rows, converted, empty

_BLOCK_SQUARE = LARGEST_BLOCK * LARGEST_BLOCK
_STATISTICS = 3 * LARGEST_BLOCK
# A job's numbers. A score is _FACTOR times a product, or with a cap, times tanh(_INNER_FACTOR · product).
_FACTOR, _INNER_FACTOR, _SCALE, _GAIN = range(4)


class _Job(NamedTuple):
    """Scores are the first rows times each other. The second rows are v and the result's gradient."""

    pairs: Pairs
    own_first: Rows
    other_first: Rows
    own_second: Rows
    other_second: Rows
    out_first: Rows
    out_second: Rows
    statistics: Address
    bias_gradient: Address
    sinks: Address
    numbers: Address
    workspace: Address
    region: int
    """Each thread has four of this size in `workspace`."""
    batch: int
    num_heads: int
    heads_per_key: int
    num_blocks: int
    caps: int


def plan_attend(dtype: torch.dtype) -> Step:
    """`step(inputs, by_query, out, statistics)`, for q, k and v of `dtype`.

    `statistics` [batch, heads, queries, 2] gets each row's top score, and 1 / Σ exp(score - top).
    """
    wide = accumulator(dtype)
    launch = plan_launch(attend_blocks, wide)

    def attend(inputs: Attention, by_query: Blocks, out: Tensor, statistics: Tensor) -> None:
        inputs = _widened(inputs, wide)
        results = _staged([out], wide)
        _launch(
            launch, inputs, by_query, False, (inputs.q, inputs.k, None, inputs.v, None, *results), statistics
        )
        _deliver([out], results)

    return attend


def plan_attend_backward(dtype: torch.dtype) -> Step:
    """`step(inputs, blocks, attended, gradients, bias_gradient)` writes the gradients of q, k and v.

    `blocks` are by query and by key.
    `bias_gradient` [batch, heads, keys], unless None, gets the scores' gradients, summed over the queries.
    """
    wide = accumulator(dtype)
    launch = plan_launch(differentiate_blocks, wide)

    def attend_backward(
        inputs: Attention,
        blocks: tuple[Blocks, Blocks],
        attended: Attended,
        gradients: list[Tensor],
        bias_gradient: Tensor | None,
    ) -> None:
        inputs = _widened(inputs, wide)
        grad = by_rows(attended.grad, wide)
        # Each query's statistics gain a third entry: the mean, under its weights, of their gradients.
        means = (grad * attended.result.to(wide)).sum(3, keepdim=True)
        if attended.lse_grad is not None:
            means -= attended.lse_grad[..., None]
        statistics = torch.cat([attended.statistics, means], 3).contiguous()
        (q, k, v), results = inputs[:3], _staged(gradients, wide)
        _launch(launch, inputs, blocks[0], False, (q, k, grad, v, results[0], None), statistics)
        _launch(
            launch,
            inputs,
            blocks[1],
            True,
            (k, q, v, grad, results[1], results[2]),
            statistics,
            bias_gradient,
        )
        _deliver(gradients, results)

    return attend_backward


def _widened(inputs: Attention, dtype: torch.dtype) -> Attention:
    q, k, v = (by_rows(tensor, dtype) for tensor in inputs[:3])
    mask = (
        inputs.mask
        if inputs.mask is None or inputs.mask.dtype == torch.bool
        else converted(inputs.mask, dtype)
    )
    return inputs._replace(q=q, k=k, v=v, mask=mask, sinks=sinks_of(inputs, dtype))


def _staged(outputs: list[Tensor], dtype: torch.dtype) -> list[Tensor]:
    return [out if out.dtype == dtype else empty(out, out.shape, dtype) for out in outputs]


def _deliver(outputs: list[Tensor], results: list[Tensor]) -> None:
    for out, result in zip(outputs, results, strict=True):
        if result is not out:
            out.copy_(result)


def _launch(
    launch: Step,
    inputs: Attention,
    blocks: Blocks,
    by_key: bool,
    rows: tuple,
    statistics: Tensor,
    bias_gradient: Tensor | None = None,
) -> None:
    (batch, heads, _, _), side = inputs.q.shape, blocks.masks.shape[1]
    mask = mask_of(inputs.mask.mT if by_key and inputs.mask is not None else inputs.mask)
    keys = 0 if inputs.dropout_keys is None else inputs.dropout_keys.data_ptr()
    lengths = rows[0].shape[2], rows[1].shape[2]
    lists = blocks.starts.data_ptr(), blocks.others.data_ptr(), blocks.masks.data_ptr(), blocks.batch_stride
    pairs = *lists, side, *lengths, by_key, *mask, keys, dropout.threshold(inputs.dropout_p)
    region = side * (max(inputs.q.shape[3], inputs.v.shape[3]) + REGISTER_ROWS)
    workspace = empty(statistics, (torch.get_num_threads(), 4, region), statistics.dtype)
    factors = (inputs.scale, 0) if inputs.softcap is None else (inputs.softcap, inputs.scale / inputs.softcap)
    numbers = statistics.new_tensor([*factors, inputs.scale, dropout.gain(inputs.dropout_p)])
    sinks = 0 if inputs.sinks is None else inputs.sinks.data_ptr()
    totals = 0 if bias_gradient is None else bias_gradient.data_ptr()
    memory = statistics.data_ptr(), totals, sinks, numbers.data_ptr(), workspace.data_ptr(), region
    sizes = batch, heads, heads // inputs.k.shape[1], ceil_div(lengths[0], side)
    work = (1 if blocks.batch_stride else batch) * heads * len(blocks.others) * side * region // 8
    launch(work, *pairs, *itertools.chain(*map(rows_of, rows)), *memory, *sizes, inputs.softcap is not None)


@inlined
def _regions(job: _Job, control: Any, element: Any) -> tuple:
    first = advance(pointer(job.workspace, element), 4 * job.region * pool.thread_number(control))
    return first, advance(first, job.region), advance(first, 2 * job.region), advance(first, 3 * job.region)


@inlined
def _score(scores: Any, bias: Any, at: int, factor: Any, biased: bool) -> Any:
    """Both passes must round it alike."""
    score = multiply(load(scores, at), factor)
    return unless_excluded(add(score, load(bias, at)), load(bias, at), load(bias, at)) if biased else score


@routine
def _cap(job: _Job, count: int, products: Any) -> None:
    factor = splat(pointer_like(job.numbers, products)[_INNER_FACTOR])
    for at in range(0, count * job.pairs.side, LANES):
        store(products, at, tanh(multiply(load(products, at), factor)))


@routine
def _weigh(job: _Job, count: int, scores: Any, bias: Any, biased: bool, state: Any, sums: Any) -> None:
    """Turns scores into weights under each query's new top score, and rescales the sums to match."""
    side = job.pairs.side
    factor = splat(pointer_like(job.numbers, scores)[_FACTOR])
    nothing = splat(zero(scores))
    for lane in range(0, side, LANES):
        top = before = load(state, lane)
        for at in range(lane, count * side, side):
            score = _score(scores, bias, at, factor, biased)
            store(scores, at, score)
            top = combine(top, score, FLOAT_MAX)
        shift = unless_excluded(top, top, nothing)
        total = nothing
        for at in range(lane, count * side, side):
            weight = exp(subtract(load(scores, at), shift))
            store(scores, at, weight)
            total = add(total, weight)
        shrink = exp(subtract(before, shift))
        store(state, lane, top)
        store(state, side + lane, multiply_add(load(state, side + lane), shrink, total))
        for at in range(lane, job.other_second.width * side, side):
            store(sums, at, multiply(load(sums, at), shrink))


@routine
def attend_blocks(job: _Job, control: Any, element: Any) -> None:
    """One task attends for one block of queries of one head, over its block pairs."""
    scores = stack(element, _BLOCK_SQUARE)
    bias = stack(element, _BLOCK_SQUARE)
    gains = stack(element, _BLOCK_SQUARE)
    state, (queries, sums, _, _) = stack(element, _STATISTICS), _regions(job, control, element)
    pairs, side, width = job.pairs, job.pairs.side, job.other_second.width
    clear(gains, _BLOCK_SQUARE)
    for task in pool.claim_tasks(control, job.batch * job.num_heads * job.num_blocks, 1):
        member, block = divmod(task, job.num_blocks)
        batch, head = divmod(member, job.num_heads)
        first = block * side
        owned = min(side, pairs.own_length - block * side)
        take_own(job.own_first, batch, head, first, owned, side, queries)
        for careful in range(2):
            clear(sums, job.region)
            for i in range(side):
                state[i], state[side + i] = EXCLUDED, 0
            for i in range(side if job.sinks else 0):
                state[i] = pointer(job.sinks, element)[member]
                state[side + i] = state[i] != EXCLUDED
            for pair in pairs_of(pairs, batch, block):
                visit = visit_of(pairs, batch, head, block, pair)
                biased = visit.bits >= 0 or pairs.mask.address != 0
                if biased and not fill_bias(pairs, visit, bias):
                    continue
                match(job.other_first, head // job.heads_per_key, visit, queries, side, scores)
                if job.caps:
                    _cap(job, visit.visited, scores)
                _weigh(job, visit.visited, scores, bias, biased, state, sums)
                if pairs.dropout_keys:
                    fill_gains(
                        pairs, visit, member * pairs.own_length, pointer(job.numbers, element)[_GAIN], gains
                    )
                    for at in range(0, visit.visited * side, LANES):
                        store(scores, at, multiply(load(scores, at), load(gains, at)))
                blend(
                    job.other_second,
                    head // job.heads_per_key,
                    visit,
                    scores,
                    bias,
                    biased and careful > 0,
                    side,
                    sums,
                )
            if all_finite(sums, width * side):
                break
        statistics = advance(pointer(job.statistics, element), 2 * (member * pairs.own_length + first))
        for i in range(side):
            state[side + i] = 1 / state[side + i] if state[side + i] != 0 else 0
        for i in range(owned):
            statistics[2 * i], statistics[2 * i + 1] = (
                0 if state[i] == EXCLUDED else state[i],
                state[side + i],
            )
        for lane in range(0, side, LANES):
            for at in range(lane, width * side, side):
                store(sums, at, multiply(load(sums, at), load(state, side + lane)))
        give_own(job.out_second, batch, head, first, owned, side, sums)


@routine
def _differentiate(job: _Job, visit: Visit, tiles: tuple, biased: bool, state: Any, totals: Any) -> None:
    """Turns scores into weights, and the weights' gradients into the scores', which it adds to `totals`."""
    (scores, slopes, bias, gains), side = tiles, job.pairs.side
    factor = splat(pointer_like(job.numbers, scores)[_FACTOR])
    scale = splat(pointer_like(job.numbers, scores)[_SCALE])
    nothing = splat(zero(scores))
    for lane in range(0, side, LANES):
        total = nothing
        for j in range(visit.visited):
            if job.pairs.by_key:
                top = splat(state[j])
                inverse_total = splat(state[side + j])
                mean = splat(state[2 * side + j])
            else:
                top = load(state, lane)
                inverse_total = load(state, side + lane)
                mean = load(state, 2 * side + lane)
            at = j * side + lane
            weight = kept = multiply(
                exp(subtract(_score(scores, bias, at, factor, biased), top)), inverse_total
            )
            slope = load(slopes, at)
            if job.pairs.dropout_keys:
                kept = multiply(weight, load(gains, at))
                slope = multiply(slope, load(gains, at))
            slope = multiply(weight, subtract(slope, mean))
            if biased:
                kept = unless_excluded(kept, load(bias, at), nothing)
                slope = unless_excluded(slope, load(bias, at), nothing)
            total = add(total, slope)
            if job.caps:
                slope = multiply(slope, tanh_slope(load(scores, at)))
                slope = unless_excluded(slope, load(bias, at), nothing) if biased else slope
            store(scores, at, kept)
            store(slopes, at, multiply(slope, scale))
        store(totals, lane, add(load(totals, lane), total))


@routine
def differentiate_blocks(job: _Job, control: Any, element: Any) -> None:
    """One task finds the gradient of a block of q, or those of a block of k and of v."""
    scores = stack(element, _BLOCK_SQUARE)
    slopes = stack(element, _BLOCK_SQUARE)
    totals = stack(element, LARGEST_BLOCK)
    bias = stack(element, _BLOCK_SQUARE)
    gains = stack(element, _BLOCK_SQUARE)
    state = stack(element, _STATISTICS)
    own_first, own_second, sums_first, sums_second = _regions(job, control, element)
    pairs = job.pairs
    side = job.pairs.side
    by_key = job.pairs.by_key != 0
    group, queries = (job.heads_per_key, pairs.other_length) if by_key else (1, pairs.own_length)
    clear(gains, _BLOCK_SQUARE)
    clear(state, _STATISTICS)
    for task in pool.claim_tasks(control, job.batch * job.num_heads // group * job.num_blocks, 1):
        member, block = divmod(task, job.num_blocks)
        batch, own_head = divmod(member, job.num_heads // group)
        first = block * side
        owned = min(side, pairs.own_length - block * side)
        take_own(job.own_first, batch, own_head, first, owned, side, own_first)
        take_own(job.own_second, batch, own_head, first, owned, side, own_second)
        for careful in range(2):
            clear(sums_first, 2 * job.region)
            for head in range(own_head * group, (own_head + 1) * group):
                other_head = head if by_key else head // job.heads_per_key
                first_query = (batch * job.num_heads + head) * queries
                clear(totals, side)
                for pair in pairs_of(pairs, batch, block):
                    visit = visit_of(pairs, batch, head, block, pair)
                    biased = visit.bits >= 0 or pairs.mask.address != 0
                    if biased and not fill_bias(pairs, visit, bias):
                        continue
                    query, count = (visit.other, visit.visited) if by_key else (first, owned)
                    statistics = advance(pointer(job.statistics, element), 3 * (first_query + query))
                    for i in range(3 * count):
                        state[i % 3 * side + i // 3] = statistics[i]
                    if pairs.dropout_keys:
                        fill_gains(pairs, visit, first_query, pointer(job.numbers, element)[_GAIN], gains)
                    match(job.other_first, other_head, visit, own_first, side, scores)
                    match(job.other_second, other_head, visit, own_second, side, slopes)
                    if job.caps:
                        _cap(job, visit.visited, scores)
                    _differentiate(job, visit, (scores, slopes, bias, gains), biased, state, totals)
                    skips = biased and careful > 0
                    blend(job.other_first, other_head, visit, slopes, bias, skips, side, sums_first)
                    if by_key:
                        blend(job.other_second, other_head, visit, scores, bias, skips, side, sums_second)
                first_key = (batch * job.num_heads + head) * pairs.own_length + first
                for i in range(owned if job.bias_gradient else 0):
                    pointer(job.bias_gradient, element)[first_key + i] = totals[i]
            if all_finite(sums_first, 2 * job.region):
                break
        give_own(job.out_first, batch, own_head, first, owned, side, sums_first)
        if by_key:
            give_own(job.out_second, batch, own_head, first, owned, side, sums_second)
