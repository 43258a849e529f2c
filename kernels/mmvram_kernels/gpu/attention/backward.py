"""Attention's backward pass over a pattern's blocks. It computes the weights again, by query and by key.

The *first* rows are q and k, which make the scores. The *second* rows are the result's gradient and v.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.attention import attention_blocks as steps
from mmvram_kernels.gpu.attention import softmax
from mmvram_kernels.gpu.attention.attention_blocks import Mask, Place, Rows
from mmvram_kernels.gpu.attention.forward import SIZES
from mmvram_kernels.gpu.attention.softmax import EXCLUDED
from mmvram_kernels.gpu.tile import limbs, tiles


@triton.jit
def _added(
    array: tl.tensor, rows: tl.tensor, parts: tl.tensor, HEIGHT: tl.constexpr, PADDED: tl.constexpr
) -> tl.tensor:
    """The sum of a list's parts, in order."""
    sums = tl.load(steps.pointers_to_parts(array, rows, PADDED))
    for part in range(1, parts):
        sums += tl.load(steps.pointers_to_parts(array, rows + part * HEIGHT, PADDED))
    return sums


@triton.jit
def _saved(statistics: tl.tensor, query: tl.tensor, is_query: tl.tensor) -> tl.tuple:
    return tl.load(statistics + 2 * query, is_query, 0), tl.load(statistics + 2 * query + 1, is_query, 0)


@triton.jit(do_not_specialize=SIZES)
def attend_backward_kernel(
    first_program: tl.int64,
    tasks: tl.tensor,  # those that are not described here are as in `forward.attend_kernel`
    num_tasks: tl.int64,
    FINISHES: tl.constexpr,
    own_first: Rows,
    other_first: Rows,
    own_second: Rows,
    other_second: Rows,
    out_first: Rows,  # gets the gradient of `own_first`
    out_second: Rows,  # with BY_KEY, gets the gradient of v; without, it holds the forward pass's result
    statistics: tl.tensor,
    means: tl.tensor,  # [batch, heads, queries]: result · its gradient. The pass by query stores them
    lse_grad: tl.tensor,  # [batch, heads, queries], or None
    bias_gradient: tl.tensor,  # [batch, heads, keys], or None
    BY_KEY: tl.constexpr,
    checks: tl.tensor,
    part_firsts: tl.tensor,
    part_seconds: tl.tensor,
    part_totals: tl.tensor,  # of `bias_gradient`
    others: tl.tensor,
    masks: tl.tensor,
    slots: tl.int64,
    mask: Mask,
    dropout_keys: tl.tensor,
    num_heads: tl.int64,
    heads_per_key: tl.int64,
    own_length: tl.int64,
    other_length: tl.int64,
    scale: tl.float64,
    cap: tl.float64,
    gain: tl.float64,
    threshold: tl.int32,
    HEIGHT: tl.constexpr,
    SIDE: tl.constexpr,
    WIDTH: tl.constexpr,
    V_WIDTH: tl.constexpr,
    PADDED: tl.constexpr,
    V_PADDED: tl.constexpr,
    CAPS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program finds the gradient of some rows of q, or with BY_KEY, those of some rows of k and v."""
    ACCUMULATOR: tl.constexpr = statistics.dtype.element_ty
    TURNS: tl.constexpr = SIDE // CONFIG.columns
    IN_PARTS: tl.constexpr = CONFIG.s and (CONFIG.s < PADDED or CONFIG.s < V_PADDED)
    TWO_LOOPS: tl.constexpr = (
        CONFIG.stages > 1 and dropout_keys is None and not CAPS
    )  # as in the forward pass
    sharing = heads_per_key.to(tl.int32) if BY_KEY else 1
    own_heads = num_heads.to(tl.int32) // sharing
    at, task = steps.locate(first_program, tasks, num_tasks, own_heads, own_length, HEIGHT, CONFIG)
    own, is_own = steps.numbered(at, own_heads, CONFIG.rows), steps.exist(at, CONFIG.rows)
    part_rows = steps.part_rows(task, at.head, own_heads, slots, HEIGHT, CONFIG.rows)
    factor = tl.full((), scale * cap if CAPS else scale, ACCUMULATOR)
    if FINISHES and checks is not None:
        if task.slot < 0:
            if limbs.all_finite(tl.load(checks + own, is_own, 0)):
                return
        elif part_firsts is not None:
            added_first = _added(part_firsts, part_rows, task.parts, HEIGHT, PADDED)
            is_finite = limbs.all_finite(added_first)
            if BY_KEY:
                added_second = _added(part_seconds, part_rows, task.parts, HEIGHT, V_PADDED)
                is_finite &= limbs.all_finite(added_second)
            if is_finite:
                steps.store(out_first, at, WIDTH, added_first * factor)
                if BY_KEY:
                    steps.store(out_second, at, V_WIDTH, added_second)
                if bias_gradient is not None:
                    for each in range(at.head * sharing, (at.head + 1) * sharing):
                        rows = steps.part_rows(task, each, num_heads, slots, HEIGHT, CONFIG.rows)
                        keys = steps.numbered(
                            Place(at.batch, each, at.first, own_length), num_heads, CONFIG.rows
                        )
                        added = _added(part_totals, rows, task.parts, HEIGHT, 1)
                        tl.store(bias_gradient + keys[:, None], added, is_own[:, None])
                return

    first = steps.load(own_first, at, CONFIG.rows, WIDTH, PADDED)
    second = steps.load(own_second, at, CONFIG.rows, V_WIDTH, V_PADDED)
    if not BY_KEY:
        first_query = steps.first_number(at, num_heads)
        query, is_query = tl.arange(0, CONFIG.rows)[:, None], is_own[:, None]
        top, inverse_total = _saved(statistics + 2 * first_query, query, is_query)
        result = tiles.convert(steps.load(out_second, at, CONFIG.rows, V_WIDTH, V_PADDED), ACCUMULATOR)
        mean = tl.sum(result * tiles.convert(second, ACCUMULATOR), 1, keep_dims=True)
        if lse_grad is not None:
            mean -= tl.load(lse_grad + first_query + query, is_query, 0)
        tl.store(means + first_query + query, mean, is_query & (task.part == 0))
    sums_first = tl.full((CONFIG.rows, PADDED), 0, ACCUMULATOR)
    sums_second = tl.full((CONFIG.rows, V_PADDED), 0, ACCUMULATOR)
    # The heads that share a key take turns in one loop, unless each needs a total of its own.
    rounds = 1 if bias_gradient is None else sharing
    members = sharing if bias_gradient is None else 1
    key_head = (at.head.to(tl.int32) // heads_per_key.to(tl.int32)).to(tl.int64)
    pair = task.first
    for later in range(rounds):
        first_head = at.head * sharing + later
        totals = tl.full((CONFIG.rows, 1), 0, ACCUMULATOR)
        for PARTIAL in tl.static_range(0 if TWO_LOOPS else 1, 2):
            pair, turn = (
                task.middle if PARTIAL and TWO_LOOPS else task.first,
                tl.full((), 0, tl.int32),
            )
            block, bits = steps.pair_at(others, pair)
            for _ in range(0, ((task.stop if PARTIAL else task.middle) - pair) * members * TURNS):
                head, within = (
                    first_head + turn // TURNS if BY_KEY else at.head,
                    turn % TURNS * CONFIG.columns,
                )
                other_head = head if BY_KEY else key_head
                other_at = Place(at.batch, other_head, block.to(tl.int64) * SIDE + within, other_length)
                if BY_KEY:
                    first_query, query = (
                        steps.first_number(other_at, num_heads),
                        tl.arange(0, CONFIG.columns)[None, :],
                    )
                    is_query = steps.exist(other_at, CONFIG.columns)[None, :]
                    key = at.first + tl.arange(0, CONFIG.rows)[:, None]
                    top, inverse_total = _saved(statistics + 2 * first_query, query, is_query)
                    mean = tl.load(means + first_query + query, is_query, 0)
                else:
                    key = other_at.first + tl.arange(0, CONFIG.columns)[None, :]
                if IN_PARTS:
                    products = steps.match_in_parts(
                        own_first, at, other_first, other_at, WIDTH, ACCUMULATOR, CONFIG
                    )
                    slopes = steps.match_in_parts(
                        own_second, at, other_second, other_at, V_WIDTH, ACCUMULATOR, CONFIG
                    )
                firsts = steps.load(other_first, other_at, CONFIG.columns, WIDTH, PADDED, not PARTIAL)
                seconds = steps.load(other_second, other_at, CONFIG.columns, V_WIDTH, V_PADDED, not PARTIAL)
                if not IN_PARTS:
                    products = steps.match(first, firsts, ACCUMULATOR)
                    slopes = steps.match(second, seconds, ACCUMULATOR)
                scores, cap_slopes = softmax.scored(products, scale, cap, CAPS)
                if mask is not None:
                    scores = steps.with_mask(scores, mask, head, at, other_at)
                if PARTIAL:
                    scores = steps.in_pattern(
                        scores, masks + (bits.to(tl.int64) * HEIGHT + task.within), within
                    )
                weights = softmax.exp(scores - top) * inverse_total
                kept_weights = weights
                if dropout_keys is not None:
                    kept = steps.kept(dropout_keys + 2 * first_query, query, is_query, key, threshold)
                    gains = tl.where(kept, tl.full((), gain, ACCUMULATOR), 0)
                    slopes, kept_weights = slopes * gains, weights * gains
                slopes = weights * (slopes - mean)
                if bias_gradient is not None:
                    totals += tl.sum(tl.where(scores == EXCLUDED, 0, slopes), 1, keep_dims=True)
                if BY_KEY:
                    sums_second = steps.blend(sums_second, kept_weights, scores, seconds)
                sums_first = steps.blend(sums_first, slopes * cap_slopes, scores, firsts)
                is_last = turn + 1 == members * TURNS
                pair, turn = pair + is_last.to(tl.int32), tl.where(is_last, 0, turn + 1)
                block, bits = steps.pair_at(others, pair)
        if bias_gradient is not None:
            is_whole = (task.slot < 0) | FINISHES
            numbers = steps.numbered(
                Place(at.batch, first_head, at.first, own_length), num_heads, CONFIG.rows
            )
            tl.store(bias_gradient + numbers[:, None], totals, is_own[:, None] & is_whole)
            if part_totals is not None:
                tl.store(
                    part_totals + steps.part_rows(task, first_head, num_heads, slots, HEIGHT, CONFIG.rows),
                    totals,
                    ~is_whole,
                )

    if BY_KEY:
        # The same again, which the compiler cannot tell. Kept through the loop, these would spill.
        program = first_program + tl.minimum(pair, 0)
        at, task = steps.locate(program, tasks, num_tasks, own_heads, own_length, HEIGHT, CONFIG)
        own, is_own = steps.numbered(at, own_heads, CONFIG.rows), steps.exist(at, CONFIG.rows)
        part_rows = steps.part_rows(task, at.head, own_heads, slots, HEIGHT, CONFIG.rows)
    if not FINISHES:
        if part_firsts is not None:
            if task.slot >= 0:
                tl.store(steps.pointers_to_parts(part_firsts, part_rows, PADDED), sums_first)
                if BY_KEY:
                    tl.store(steps.pointers_to_parts(part_seconds, part_rows, V_PADDED), sums_second)
                return
        check = tl.sum(sums_first, 1)
        if BY_KEY:
            check += tl.sum(sums_second, 1)
        tl.store(checks + own, check, is_own)
    steps.store(out_first, at, WIDTH, sums_first * factor)
    if BY_KEY:
        steps.store(out_second, at, V_WIDTH, sums_second)
