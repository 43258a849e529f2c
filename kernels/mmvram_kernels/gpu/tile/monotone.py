"""What keeps a scan of floats *monotone*: like a plain loop's, it moves only in its term's direction.

Rounding is monotone, so a sum is if each of its parts starts from the very number at which the part before it
ended. `sklansky` adds in such an order. Where a part's end is worked out in another order, `held` and
`ending_at` make the part arrive there. They move a value only towards a sum that is as accurate.
"""

import triton
import triton.language as tl

_PLACE_BITS = tl.constexpr(16)
_PLACE_MASK = tl.constexpr((1 << 16) - 1)


@triton.constexpr_function
def log2(number: int) -> int:
    return number.bit_length() - 1


@triton.jit
def _xor_both(bits: tl.tensor, mark: tl.tensor, other_bits: tl.tensor, other_mark: tl.tensor) -> tuple:
    return bits ^ other_bits, mark ^ other_mark


@triton.jit
def _exchanged(totals: tl.tensor, marks: tl.tensor, STEP: tl.constexpr) -> tuple:
    """Each row's partner STEP rows away, in both tiles. Within a warp that compiles to one shuffle each."""
    PAIRS: tl.constexpr = (totals.shape[0] // (2 * STEP), 2, STEP * totals.shape[1])
    BITS: tl.constexpr = tl.int64 if totals.dtype.primitive_bitwidth == 64 else tl.int32
    bits = tl.reshape(totals.to(BITS, bitcast=True), PAIRS)
    if marks is None:
        both = tl.xor_sum(bits, 1, keep_dims=True)
        return tl.reshape(bits ^ both, totals.shape).to(totals.dtype, bitcast=True), False
    else:
        flags = tl.reshape(tl.broadcast_to(marks, totals.shape).to(tl.int32), PAIRS)
        both, both_flags = tl.reduce((bits, flags), 1, _xor_both, keep_dims=True)
        other = tl.reshape(bits ^ both, totals.shape).to(totals.dtype, bitcast=True)
        return other, tl.reshape(flags ^ both_flags, totals.shape) != 0


@triton.jit
def sklansky(terms: tl.tensor, heads: tl.tensor, carry: tl.tensor) -> tuple:
    """The running sums just before and just after each row, from `carry`, and afresh at each head.

    In each round, a block's total is added to all of the next block. Triton's own scan adds shifted copies,
    which gives neighbours different orders of addition.
    """
    rows = tl.arange(0, terms.shape[0])[:, None]
    totals, after, before = terms, terms, tl.zeros_like(terms)
    block_has_head = heads
    follows_head = tl.full(rows.shape, False, tl.int1)
    for level in tl.static_range(log2(terms.shape[0])):
        is_later = (rows >> level) & 1 != 0
        other, other_has_head = _exchanged(totals, block_has_head, 1 << level)
        earlier = tl.where(is_later & ~follows_head, other, 0)
        before += earlier
        after += earlier
        if heads is None:
            totals += other
        else:
            follows_head |= is_later & other_has_head
            later = tl.where(is_later, totals, other)
            totals = tl.where(tl.where(is_later, block_has_head, other_has_head), later, totals + other)
            block_has_head |= other_has_head
    entering = tl.where(follows_head, 0, carry)
    if heads is None:
        return entering + before, entering + after
    else:
        return entering + before, tl.where(heads, terms, entering + after)


@triton.jit
def pairwise_total(terms: tl.tensor) -> tl.tensor:
    """Gives each row the sum of them all, added by neighbouring pairs as `sklansky` adds its last row.

    Unlike `tl.sum`, it gives the same bits in any layout.
    """
    for level in tl.static_range(log2(terms.shape[0])):
        terms += _exchanged(terms, None, 1 << level)[0]
    return terms


@triton.jit
def held(value: tl.tensor, rest: tl.tensor, end: tl.tensor, ends_apart: tl.tensor) -> tl.tensor:
    """Keeps a running sum on the right side of `end`, which it reaches by adding terms whose total is `rest`.

    Where `ends_apart` is set, the end is another segment's. It may be None. A NaN end leaves the value alone.
    """
    rises, falls = rest >= 0, rest <= 0
    if ends_apart is not None:
        rises, falls = rises & ~ends_apart, falls & ~ends_apart
    value = tl.where(rises, tl.minimum(value, end), value)
    return tl.where(falls, tl.maximum(value, end), value)


@triton.jit
def later(rise: tl.tensor, fall: tl.tensor, other_rise: tl.tensor, other_fall: tl.tensor) -> tuple:
    return tl.maximum(rise, other_rise), tl.maximum(fall, other_fall)


@triton.jit
def moves(terms: tl.tensor, places: tl.tensor, head: tl.tensor) -> tuple:
    """Each term's place if the sum rises there, and if it falls there. A NaN counts as a rise.

    Any other term gives `head`: the place of a head, which counts as both, or -1.
    """
    wide = terms if terms.dtype.is_fp64() else terms.to(tl.float32)
    return tl.where(wide <= 0, head, places), tl.where(wide < 0, places, head)


@triton.jit
def last_moves(rises: tl.tensor, falls: tl.tensor) -> tuple:
    """Each column's last rise and last fall."""
    return tl.reduce((rises, falls), 0, later, keep_dims=True)


@triton.jit
def packed(rise: tl.tensor, fall: tl.tensor) -> tl.tensor:
    """`last_moves` as one int32."""
    return rise << _PLACE_BITS | fall + 1


@triton.jit
def unpacked(moves: tl.tensor) -> tuple:
    return moves >> _PLACE_BITS, (moves & _PLACE_MASK) - 1


@triton.jit
def may_change(
    end: tl.tensor, last: tl.tensor, place: tl.tensor, rise: tl.tensor, fall: tl.tensor
) -> tl.tensor:
    """Whether `ending_at` may change a tile, by its `last` row. In a run, that row goes furthest."""
    is_changed = (place >= tl.maximum(rise, fall)) | (ending_at(end, last, place, rise, fall) != last)
    return tl.max(is_changed.to(tl.int32)) != 0


@triton.jit
def ending_at(
    end: tl.tensor, scanned: tl.tensor, places: tl.tensor, rise: tl.tensor, fall: tl.tensor
) -> tl.tensor:
    """Makes a chunk's scan reach `end` at its last move, and not pass it in the last run of moves one way."""
    highest = tl.where(rise > fall, end, float("inf"))
    lowest = tl.where(rise > fall, float("-inf"), end)
    overshoots = (places >= tl.minimum(rise, fall)) & ((scanned > highest) | (scanned < lowest))
    return tl.where(overshoots | (places >= tl.maximum(rise, fall)), end, scanned)
