"""Attention's forward pass over a pattern's blocks."""

import triton
import triton.language as tl

from mmvram_kernels.gpu.attention import attention_blocks as steps
from mmvram_kernels.gpu.attention import softmax
from mmvram_kernels.gpu.attention.attention_blocks import Mask, Place, Rows
from mmvram_kernels.gpu.attention.softmax import EXCLUDED
from mmvram_kernels.gpu.tile import limbs

SIZES = [
    *("first_program", "num_tasks", "slots", "num_heads", "heads_per_key"),
    *("own_length", "other_length", "threshold"),
]
"""The parameters for whose values neither pass is compiled again."""


@triton.jit
def _merged(
    part_sums: tl.tensor,
    part_numbers: tl.tensor,
    rows: tl.tensor,
    parts: tl.tensor,
    HEIGHT: tl.constexpr,
    V_PADDED: tl.constexpr,
) -> tl.tuple:
    """The softmax's state after all the parts of a list. Each part counts as one key, with its top score."""
    top, total = tl.load(part_numbers + 2 * rows), tl.load(part_numbers + 2 * rows + 1)
    sums = tl.load(steps.pointers_to_parts(part_sums, rows, V_PADDED))
    for part in range(1, parts):
        later = rows + part * HEIGHT
        weight, top, shrink = softmax.weigh(tl.load(part_numbers + 2 * later), top, 1)
        total = total * shrink + weight * tl.load(part_numbers + 2 * later + 1)
        sums = sums * shrink + weight * tl.load(steps.pointers_to_parts(part_sums, later, V_PADDED))
    return top, total, sums


@triton.jit
def store_result(
    out: Rows,
    statistics: tl.tensor,
    sinks: Rows,
    at: Place,
    num_heads: tl.tensor,
    state: tl.tuple,
    V_WIDTH: tl.constexpr,
) -> None:
    top, total, sums = state
    if sinks is not None:
        top, total, sums = softmax.with_sink(top, total, sums, sinks, at.batch, at.head)
    row, exists = steps.numbered(at, num_heads, sums.shape[0]), steps.exist(at, sums.shape[0])
    steps.store(
        out, at, V_WIDTH, softmax.conclude(statistics, row[:, None], exists[:, None], top, total, sums)
    )


@triton.jit(do_not_specialize=SIZES)
def attend_kernel(
    first_program: tl.int64,
    tasks: tl.tensor,  # the `interface.Schedule`'s, or in the finishing launch its wholes
    num_tasks: tl.int64,
    FINISHES: tl.constexpr,
    q: Rows,
    k: Rows,
    v: Rows,
    out: Rows,
    statistics: tl.tensor,  # [batch, heads, queries, 2]: gets the top score, and 1 / the weights' total
    sinks: Rows,  # or None
    checks: tl.tensor,  # [batch, heads, queries]: each row's sums, added up; None with no fast launch
    part_sums: tl.tensor,  # None if no list is cut
    part_numbers: tl.tensor,  # each part's top score and total
    others: tl.tensor,  # this and the next two are the schedule's
    masks: tl.tensor,
    slots: tl.int64,
    mask: Mask,  # or None
    dropout_keys: tl.tensor,  # [batch, heads, queries, 2], or None without dropout
    num_heads: tl.int64,
    heads_per_key: tl.int64,  # how many heads of q share one of k and v
    own_length: tl.int64,  # the number of queries
    other_length: tl.int64,
    scale: tl.float64,  # with CAPS, divided by the cap
    cap: tl.float64,
    gain: tl.float64,  # 1 / (1 - dropout_p)
    threshold: tl.int32,  # see `dropout.threshold`
    HEIGHT: tl.constexpr,  # of the schedule's tiles
    SIDE: tl.constexpr,  # of a block of others
    WIDTH: tl.constexpr,  # of q and k
    V_WIDTH: tl.constexpr,
    PADDED: tl.constexpr,  # WIDTH, rounded up to a power of two
    V_PADDED: tl.constexpr,
    CAPS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program attends for CONFIG.rows queries of one head, over its task's block pairs."""
    ACCUMULATOR: tl.constexpr = statistics.dtype.element_ty
    TURNS: tl.constexpr = SIDE // CONFIG.columns
    # The pairs that need no mask get a loop of their own, unless other work dwarfs what that would spare.
    TWO_LOOPS: tl.constexpr = CONFIG.stages > 1 and dropout_keys is None and not CAPS
    at, task = steps.locate(first_program, tasks, num_tasks, num_heads, own_length, HEIGHT, CONFIG)
    query, is_query = steps.numbered(at, num_heads, CONFIG.rows), steps.exist(at, CONFIG.rows)
    part_rows = steps.part_rows(task, at.head, num_heads, slots, HEIGHT, CONFIG.rows)
    if FINISHES and checks is not None:
        if task.slot < 0:
            if limbs.all_finite(tl.load(checks + query, is_query, 0)):
                return
        elif part_sums is not None:
            merged = _merged(part_sums, part_numbers, part_rows, task.parts, HEIGHT, V_PADDED)
            if limbs.all_finite(merged[2]):
                store_result(out, statistics, sinks, at, num_heads, merged, V_WIDTH)
                return

    key_head = (at.head.to(tl.int32) // heads_per_key.to(tl.int32)).to(tl.int64)
    queries = steps.load(q, at, CONFIG.rows, WIDTH, PADDED)
    top = tl.full((CONFIG.rows, 1), EXCLUDED, ACCUMULATOR)
    total = tl.full((CONFIG.rows, 1), 0, ACCUMULATOR)
    sums = tl.full((CONFIG.rows, V_PADDED), 0, ACCUMULATOR)
    for PARTIAL in tl.static_range(0 if TWO_LOOPS else 1, 2):
        first = task.middle if PARTIAL and TWO_LOOPS else task.first
        block, bits = steps.pair_at(others, first)
        for turn in range(0, ((task.stop if PARTIAL else task.middle) - first) * TURNS):
            within = turn % TURNS * CONFIG.columns
            other_at = Place(at.batch, key_head, block.to(tl.int64) * SIDE + within, other_length)
            if CONFIG.s and CONFIG.s < PADDED:
                products = steps.match_in_parts(q, at, k, other_at, WIDTH, ACCUMULATOR, CONFIG)
            else:
                keys = steps.load(k, other_at, CONFIG.columns, WIDTH, PADDED, not PARTIAL)
                products = steps.match(queries, keys, ACCUMULATOR)
            scores = softmax.scored(products, scale, cap, CAPS)[0]
            if mask is not None:
                scores = steps.with_mask(scores, mask, at.head, at, other_at)
            if PARTIAL:
                scores = steps.in_pattern(scores, masks + (bits.to(tl.int64) * HEIGHT + task.within), within)
            weights, top, shrink = softmax.weigh(scores, top, 1)
            total = total * shrink + tl.sum(weights, 1, keep_dims=True)
            if dropout_keys is not None:
                key = other_at.first + tl.arange(0, CONFIG.columns)[None, :]
                kept = steps.kept(dropout_keys, query[:, None], is_query[:, None], key, threshold)
                weights *= tl.where(kept, tl.full((), gain, ACCUMULATOR), 0)
            values = steps.load(v, other_at, CONFIG.columns, V_WIDTH, V_PADDED, not PARTIAL)
            sums = steps.blend(sums * shrink, weights, scores, values)
            block, bits = steps.pair_at(others, first + (turn + 1) // TURNS)

    if not FINISHES:
        if part_sums is not None:
            if task.slot >= 0:
                tl.store(steps.pointers_to_parts(part_sums, part_rows, V_PADDED), sums)
                tl.store(part_numbers + 2 * part_rows, top)
                tl.store(part_numbers + 2 * part_rows + 1, total)
                return
        tl.store(checks + query, tl.sum(sums, 1), is_query)
    store_result(out, statistics, sinks, at, num_heads, (top, total, sums), V_WIDTH)
