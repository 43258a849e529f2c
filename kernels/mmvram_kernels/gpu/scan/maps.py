"""The *maps* y -> a·y + b of a real recurrence, and their scan over a tile, in 64 bits.

A map at a head ignores the state, and gives b.

A composed factor can overflow or underflow where the state does not, and would then turn a state of 0 or
Inf into NaN. So a map also has a *sign*, the product of its factors' signs, and such states are multiplied
by that. The sign of NaN is NaN.

After an infinite factor, all depends on the sign of the state that met it, which no a·y + b can tell. So a
real map also has a *tail*. Unless that is 0, the map is y -> (a·y + b)·Inf + tail. Signs and tails can change
only a result that is not finite, so a real tile is first scanned without them.

Before either, a real tile of fp32 or less is tried by `tile.strands`, which needs fp64 only once a strand.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import strands, vcu

_INFINITY = tl.constexpr(float("inf"))
_EXPONENT = tl.constexpr(0x7FF00000)  # its bits, in the upper half of an fp64


@triton.jit
def scannable(tile: tl.tensor) -> tl.tensor:
    """Makes a line 1-D, since Triton 3.6 can crash on a scan of shape [k, 1]. `as_tile` undoes it."""
    if tile.shape[1] == 1:
        return vcu.flat(tile)
    else:
        return tile


@triton.jit
def as_tile(scanned: tl.tensor) -> tl.tensor:
    if len(scanned.shape) == 1:
        return scanned[:, None]
    else:
        return scanned


@triton.jit
def sign_of(a: tl.tensor) -> tl.tensor:
    return tl.where(a > 0, 1.0, tl.where(a < 0, -1.0, a.to(tl.float32)))


@triton.jit
def with_tails(a: tl.tensor, b: tl.tensor, head: tl.tensor) -> tuple:
    """Single steps as maps of a, b and a tail, in which no factor is infinite."""
    is_infinite = (tl.abs(a) == _INFINITY) & ~head
    tail = tl.where(is_infinite, tl.where(tl.abs(b) < _INFINITY, 1, b.to(tl.float32)), 0)
    return tl.where(is_infinite, sign_of(a).to(a.dtype), a), tl.where(is_infinite, 0, b), tail


@triton.jit
def past_tail(y: tl.tensor, tail: tl.tensor) -> tl.tensor:
    return tl.where(tail == 0, y, y * _INFINITY + tail)


@triton.jit
def settled(b: tl.tensor, tail: tl.tensor, has_head: tl.tensor) -> tuple:
    """A map's b and tail. One with a head needs no tail, and so its b is the state after it, with no scan."""
    return tl.where(has_head, past_tail(b, tail), b), tl.where(has_head, 0, tail)


@triton.jit
def _multiply(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    return left * right


@triton.jit
def sign_of_all(signs: tl.tensor) -> tl.tensor:
    """The sign of each column's composed map."""
    return tl.reduce(signs, 0, _multiply)


@triton.jit
def _apply(a: tl.tensor, sign: tl.tensor, b: tl.tensor, head: tl.tensor, y: tl.tensor) -> tl.tensor:
    """The state after a map, given the state y before it. `sign` may be None."""
    if sign is not None:
        a = tl.where((y == 0) | (tl.abs(y) == _INFINITY), sign.to(a.dtype), a)
    return tl.where(head, b, a * y + b)


@triton.jit
def compose(
    a1: tl.tensor,
    sign1: tl.tensor,
    b1: tl.tensor,
    tail1: tl.tensor,
    head1: tl.tensor,
    a2: tl.tensor,
    sign2: tl.tensor,
    b2: tl.tensor,
    tail2: tl.tensor,
    head2: tl.tensor,
) -> tuple:
    """The map that does map 1, and then map 2. To an infinite state, only signs and infinities matter."""
    is_infinite = (tail1 != 0) & ~head2
    tail = sign2 * tail1 + tl.where(tl.abs(b2) < _INFINITY, 0, b2.to(tl.float32)) + tail2
    tail = tl.where(is_infinite, tl.where(tl.abs(tail) < _INFINITY, 1, tail), tail2)
    a = a1 * tl.where(is_infinite, sign2.to(a2.dtype), a2)
    b = tl.where(is_infinite, b1 * sign2.to(b1.dtype), _apply(a2, sign2, b2, head2, b1))
    return a, sign1 * sign2, b, tail, head1 | head2


@triton.jit
def _compose_unsigned(
    a1: tl.tensor, b1: tl.tensor, head1: tl.tensor, a2: tl.tensor, b2: tl.tensor, head2: tl.tensor
) -> tuple:
    return a1 * a2, _apply(a2, None, b2, head2, b1), head1 | head2


@triton.jit
def _scan_maps(
    a: tl.tensor, sign: tl.tensor, b: tl.tensor, tail: tl.tensor, head: tl.tensor, state: tl.tensor
) -> tuple:
    """Gives a tile of the states after each map, the last state, and the factor and the tail of them all.

    The last state has yet to pass that tail. `sign` and `tail` may both be None.
    """
    LAST: tl.constexpr = a.shape[0] - 1
    if sign is None:
        a, b, head = tl.associative_scan((a, b, head), 0, _compose_unsigned)
        y = _apply(as_tile(a), None, as_tile(b), as_tile(head), state)
        return y, vcu.row_at(y, LAST), vcu.row_at(as_tile(a), LAST), tl.zeros(state.shape, tl.float32)
    else:
        a, sign, b, tail, head = tl.associative_scan((a, sign, b, tail, head), 0, compose)
        y = _apply(as_tile(a), as_tile(sign), as_tile(b), as_tile(head), state)
        tails = as_tile(tail)
        return (
            past_tail(y, tails),
            vcu.row_at(y, LAST),
            vcu.row_at(as_tile(a), LAST),
            vcu.row_at(tails, LAST),
        )


@triton.jit
def _sweep(
    a: tl.tensor, sign: tl.tensor, b: tl.tensor, tail: tl.tensor, head: tl.tensor, state: tl.tensor
) -> tuple:
    """Gives the states before each map of a 1-D line, and then the results of `_scan_maps`.

    As in `vcu.line_totals`, it pairs neighbours down to one map a thread, and only those are shuffled.
    """
    if a.shape[0] <= vcu.THREADS:
        y, last, product, last_tail = _scan_maps(a, sign, b, tail, head, state)
        return vcu.flat(vcu.shift_down(y, state)), vcu.flat(y), last, product, last_tail
    else:
        a1, a2 = vcu.unzip(a)
        b1, b2 = vcu.unzip(b)
        head1, head2 = vcu.unzip(head)
        if sign is None:
            a, b, head = _compose_unsigned(a1, b1, head1, a2, b2, head2)
            before, after, last, product, last_tail = _sweep(a, None, b, None, head, state)
            between = _apply(a1, None, b1, head1, before)
        else:
            sign1, sign2 = vcu.unzip(sign)
            tail1, tail2 = vcu.unzip(tail)
            a, sign, b, tail, head = compose(a1, sign1, b1, tail1, head1, a2, sign2, b2, tail2, head2)
            before, after, last, product, last_tail = _sweep(a, sign, b, tail, head, state)
            between = past_tail(_apply(a1, sign1, b1, head1, before), tail1)
        return vcu.flat(tl.join(before, between)), vcu.flat(tl.join(between, after)), last, product, last_tail


@triton.jit
def _scan_tile(
    a: tl.tensor, sign: tl.tensor, b: tl.tensor, tail: tl.tensor, head: tl.tensor, state: tl.tensor
) -> tuple:
    """Like `_scan_maps`, for a 1-D line or a tile of columns."""
    if len(a.shape) == 1:
        _, line, last, product, last_tail = _sweep(a, sign, b, tail, head, state)
        return line[:, None], last, product, last_tail
    else:
        return _scan_maps(a, sign, b, tail, head, state)


@triton.jit
def _scan_steps(a: tl.tensor, b: tl.tensor, head: tl.tensor, state: tl.tensor) -> tuple:
    """`_scan_tile` in fp64, with signs and tails, for maps that are single steps."""
    finite_a, own_b, tail = with_tails(a, b, head)
    return _scan_tile(finite_a.to(tl.float64), sign_of(a), own_b.to(tl.float64), tail, head, state)


@triton.jit
def scan_real(
    a: tl.tensor,
    sign: tl.tensor,
    b: tl.tensor,
    tail: tl.tensor,  # None for single steps
    head: tl.tensor,
    state: tl.tensor,
    ONLY_LAST: tl.constexpr,  # if so, the tile may be wrong
) -> tuple:
    """Like `_scan_tile`, but it tries first without the signs and tails."""
    tried = b if tail is None else past_tail(b, tail)
    y, last, product, last_tail = _scan_tile(a, None, tried, None, head, state)
    if a.dtype.is_floating():
        upper_halves = ((last if ONLY_LAST else y).to(tl.int64, bitcast=True) >> 32).to(tl.int32)
        if tl.max(upper_halves & _EXPONENT) == _EXPONENT:  # some result is not finite
            if tail is None:
                y, last, product, last_tail = _scan_steps(a, b, head, state)
            else:
                y, last, product, last_tail = _scan_tile(a, sign, b, tail, head, state)
    return y, last, product, last_tail


@triton.jit
def _compose_pairs(
    high1: tl.tensor,
    lost1: tl.tensor,
    b1: tl.tensor,
    head1: tl.tensor,
    high2: tl.tensor,
    lost2: tl.tensor,
    b2: tl.tensor,
    head2: tl.tensor,
) -> tuple:
    """Like `compose`, with each factor as a pair of `tile.strands`."""
    high, lost = strands.times(high1, lost1, high2, lost2)
    return high, lost, _apply(high2, None, b2, head2, b1), head1 | head2


@triton.jit
def _scan_strands(a: tl.tensor, b: tl.tensor, head: tl.tensor, state: tl.tensor) -> tuple:
    """Like `_scan_maps`, for fp32 strands. The tile of states is in fp32 too."""
    high, lost, b, has_head = tl.associative_scan((a, tl.zeros_like(a), b, head), 0, _compose_pairs)
    factors = strands.totals(high, lost)
    terms = vcu.row_at(b, a.shape[0] - 1).to(tl.float64)
    restarts = strands.have_heads(has_head)
    if state.shape[1] == 1:
        before, _, last, product, _ = _sweep(
            vcu.flat(factors), None, vcu.flat(terms), None, vcu.flat(restarts), state
        )
        entering = before[None, :]
    else:
        entering = state
        last = _apply(factors, None, terms, restarts, state)
        product = factors
    y = _apply(high + lost, None, b, has_head, entering.to(tl.float32))
    return strands.to_tile(y, state.shape[1]), last, product


@triton.jit
def scan_narrow(
    a: tl.tensor, b: tl.tensor, head: tl.tensor, state: tl.tensor, ONLY_LAST: tl.constexpr
) -> tuple:
    """Like `scan_real`, for fp32 data. It tries first by strands, and otherwise in fp64."""
    factors = strands.of_tile(as_tile(a))
    is_done = tl.full((), False, tl.int1)
    y, last, product, last_tail = as_tile(b), state, state, tl.zeros(state.shape, tl.float32)
    if strands.accepts(factors):
        y, last, product = _scan_strands(factors, strands.of_tile(y), strands.of_tile(as_tile(head)), state)
        is_done = tl.min((tl.abs(last if ONLY_LAST else y) < _INFINITY).to(tl.int32)) != 0
    if ~is_done:
        wide, last, product, last_tail = _scan_steps(a, b, head, state)
        y = wide.to(tl.float32)
    return y, last, product, last_tail
