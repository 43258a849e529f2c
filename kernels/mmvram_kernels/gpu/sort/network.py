"""Sorts the rows of a tile in registers, by a bitonic network.

The network sorts *words*, which hold an element's key above its place, so that equal keys keep their order.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.sort.keys import keys_of, last_key
from mmvram_kernels.gpu.tile.monotone import log2


@triton.jit
def _bit_of_place(BIT: tl.constexpr, RANK: tl.constexpr) -> tl.tensor:
    """In a tile that has an axis for each bit."""
    return tl.reshape(tl.arange(0, 2), [1] * (RANK - 1 - BIT) + [2] + [1] * BIT)


@triton.jit
def _exchange(words: tl.tensor, BIT: tl.constexpr, IN_THREAD: tl.constexpr) -> tl.tensor:
    """Orders each pair whose places differ in one bit. Between threads, one shuffle must do."""
    AXIS: tl.constexpr = len(words.shape) - 1 - BIT
    is_upper = _bit_of_place(BIT, len(words.shape)) != 0
    if IN_THREAD:
        return tl.where(is_upper, tl.max(words, AXIS, keep_dims=True), tl.min(words, AXIS, keep_dims=True))
    else:
        others = words ^ tl.xor_sum(words, AXIS, keep_dims=True)
        return tl.where((words > others) != is_upper, others, words)


@triton.jit
def sorted_words(words: tl.tensor, THREADS: tl.constexpr) -> tl.tensor:
    """Sorts each row, whose words lie in the threads in turn.

    Most exchanges are between neighbours, so each thread's words are taken as neighbours. A stretch that must
    fall is complemented, so that every exchange has the same direction, which `tl.sort`'s do not.
    """
    ROWS: tl.constexpr = words.shape[0]
    WIDTH: tl.constexpr = words.shape[1]
    RANK: tl.constexpr = log2(ROWS * WIDTH)
    if WIDTH > THREADS:
        words = tl.permute(tl.reshape(words, (ROWS, WIDTH // THREADS, THREADS)), (0, 2, 1))
    words = tl.reshape(words, [2] * RANK)
    for stage in tl.static_range(1, log2(WIDTH) + 1):
        falls = -_bit_of_place(stage, RANK) if stage < log2(WIDTH) else 0
        words ^= falls
        for bit in tl.static_range(stage - 1, -1, -1):
            words = _exchange(words, bit, THREADS << bit < WIDTH)
        words ^= falls
    return tl.reshape(words, (ROWS, WIDTH))


@triton.jit
def load_keys(
    x: tl.tensor, origins: tl.tensor, elements: tl.tensor, inside: tl.tensor, DESCENDING: tl.constexpr
) -> tuple:
    """Gives values and their keys. What lies outside, or has a negative origin, gets the last key."""
    values = tl.load(x + elements, inside, 0)
    if origins is not None:
        inside &= tl.load(origins + elements, inside, 0) >= 0
    return values, tl.where(inside, keys_of(values, DESCENDING), last_key(values.dtype))


@triton.jit
def _order(keys: tl.tensor, heads: tl.tensor, KEY_BITS: tl.constexpr) -> tl.tensor:
    """The places that sort each row stably: by `heads` if there are any, and then by key."""
    WIDTH: tl.constexpr = keys.shape[1]
    if heads is not None:
        keys = (heads.to(tl.int64) << 32) + keys
    elif KEY_BITS + log2(WIDTH) > 32:
        keys = keys.to(tl.int64)
    words = keys << log2(WIDTH) | tl.arange(0, WIDTH)[None, :]
    return sorted_words(words, 32).to(tl.int32) & (WIDTH - 1)


@triton.jit
def sorting_order(
    x: tl.tensor,
    origins: tl.tensor,  # like x, or None
    starts: tl.tensor,  # [rows, 1]: where each row of the tile starts in x
    inside: tl.tensor,  # [rows, width]
    heads: tl.tensor,  # like `inside`: the place where each element's segment starts, or None
    DESCENDING: tl.constexpr,
) -> tl.tensor:
    """The places that sort each segment of each row. Keys of 64 bits overflow a word, so go by halves."""
    BITS: tl.constexpr = x.dtype.element_ty.primitive_bitwidth
    order = tl.broadcast_to(tl.arange(0, inside.shape[1])[None, :], inside.shape)
    if BITS < 64:
        order = _order(load_keys(x, origins, starts + order, inside, DESCENDING)[1], heads, BITS)
    else:
        for shift in range(0, 64, 32):
            keys = load_keys(x, origins, starts + order, inside, DESCENDING)[1] ^ (
                1 << 31
            )  # the low half's sign
            order = tl.gather(order, _order((keys >> shift).to(tl.int32), heads, 32), 1)
    return order


@triton.jit
def lowest_in_turn(keys: tl.tensor, k: tl.tensor, SLOTS: tl.constexpr) -> tl.tensor:
    """The first k places of each row's order, as [rows, SLOTS]. For a few, this is less work than sorting."""
    WIDTH: tl.constexpr = keys.shape[1]
    places = tl.broadcast_to(tl.arange(0, WIDTH)[None, :], keys.shape)
    order = tl.zeros((keys.shape[0], SLOTS), tl.int32)
    for slot in range(k):
        lowest = tl.min(tl.where(keys == tl.min(keys, 1, keep_dims=True), places, WIDTH), 1, keep_dims=True)
        order = tl.where(tl.arange(0, SLOTS)[None, :] == slot, lowest, order)
        keys = tl.where(places == lowest, last_key(keys.dtype), keys)
        places = tl.where(places == lowest, WIDTH, places)
    return order
