"""Linear recurrences, as a scan of maps y -> a·y + b, in 64 bits: compose each span's, scan those, apply.

A composed factor can overflow or underflow where the state does not, and would then turn a state of 0 or
Inf into NaN. So a map also has a *sign*, the product of its factors' signs, and such states are multiplied
by that. A non-finite factor is its own sign. A complex factor's sign is 1, or NaN. Signs can change
only a result that is not finite, so a real tile is first scanned without them.

Before either, a real tile of fp32 or less is tried by `tile.strands`, which needs fp64 only once a strand.
"""

import functools
from typing import Any

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.runtime.workspace import plan_workspace
from mmvram_kernels.gpu.segments import ranges
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.segments import LANE_FLAGS, NONE, OFFSETS, Description
from mmvram_kernels.gpu.tile import strands, tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import Parts, Segments, Step

_INFINITY = tl.constexpr(float("inf"))
_STEPS_TO_NAN = tl.constexpr(3)
_EXPONENT = tl.constexpr(0x7FF00000)


def plan_recurrence(
    gpu: Gpu, a: torch.dtype, b: torch.dtype, out: torch.dtype, segments: Segments | None, reverse: bool
) -> Step:
    kind = segmenting.kind_of(segments)
    recur = _plan_recur(gpu, out, kind, reverse, heuristics.suits_strands(a, b, out))

    def recurrence(a: Parts, b: Parts, out: Parts, segments: Any) -> None:
        if heuristics.lanes_swap(b[0]):
            a, b, out = ([part.swapped() for part in parts] for parts in (a, b, out))
            segments = segmenting.swapped(segments)
        described = None if segments is None else segmenting.describe(kind, segments)
        recur(_pair(a), None, _pair(b), _pair(out), described, *out[0][4:])

    return recurrence


def _pair(parts: Parts) -> tuple:
    return tiles.strided(parts[0]), tiles.strided(parts[1]) if len(parts) > 1 else None


def _plan_recur(gpu: Gpu, out: torch.dtype, kind: int, reverse: bool, by_strands: bool = False) -> Step:
    """Its step takes each operand as a real and an imaginary `Strided`, of which the second may be None."""
    dtype = torch.float64 if out.is_floating_point else torch.int64
    configs = Configs(gpu, "recurrence", out, dtype, by_strands=by_strands)
    launch = launcher(gpu, recur_spans)
    allocate = plan_workspace(gpu.device, torch.float32, torch.bool, *[dtype] * 4)
    partition = ranges.plan_partition(gpu, checks=True)
    none: tuple = None, None
    # The spans' own recurrence has spans in turn, so it is planned when a call first needs it.
    across_spans = functools.cache(lambda: _plan_recur(gpu, dtype, LANE_FLAGS.value, False))

    def recur(
        a: tuple, signs: tuple | None, b: tuple, out: tuple, segments: Any, outer: int, n: int, inner: int
    ) -> None:
        config, length = configs.of_size(n, inner), 0
        spans, strips, states = config.spans(n), config.programs(outer, 1, inner), none
        if kind == OFFSETS.value:
            offsets, length = segments[0], segments[0].numel()
            partition(offsets, edges := offsets.new_empty(spans + 1, dtype=torch.int64), n, config.span)
            segments = segmenting.describe(kind, offsets, edges)
        maps = (*a, signs, *b, segments, length)
        shared = (outer, n, inner, kind, reverse, TRITON_TYPES[dtype])
        if spans > 1:
            size, is_complex = outer * (spans - 1) * inner, out[1] is not None
            pieces = allocate(size, size, size, size, size * is_complex, size * is_complex)
            span_signs, cuts, factor, state, *imaginary = (
                tiles.packed(p, outer, spans - 1, inner) for p in pieces
            )
            factors, states = zip((factor, state), imaginary if is_complex else none, strict=True)
            launch(config, strips * (spans - 1), *maps, *states, *none, *factors, span_signs, cuts, *shared)
            if spans > 2:
                across_spans()(factors, span_signs, states, states, (*cuts, None, 0), outer, spans - 1, inner)
        launch(config, strips * spans, *maps, *out, *states, *none, *none, *shared)

    return recur


@triton.jit
def _sign(a: tl.tensor) -> tl.tensor:
    sign = tl.where(a > 0, 1.0, tl.where(a < 0, -1.0, 0.0))
    if a.dtype.is_floating():
        sign = tl.where(tl.abs(a) < _INFINITY, sign, a.to(tl.float32))
    return sign


@triton.jit
def _product(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    return left * right


@triton.jit
def _apply(a: tl.tensor, sign: tl.tensor, b: tl.tensor, head: tl.tensor, y: tl.tensor) -> tl.tensor:
    if sign is not None:
        a = tl.where((y == 0) | (tl.abs(y) == _INFINITY), sign.to(a.dtype), a)
    return tl.where(head, b, a * y + b)


@triton.jit
def _compose(
    a1: tl.tensor,
    sign1: tl.tensor,
    b1: tl.tensor,
    head1: tl.tensor,
    a2: tl.tensor,
    sign2: tl.tensor,
    b2: tl.tensor,
    head2: tl.tensor,
) -> tuple:
    return a1 * a2, sign1 * sign2, _apply(a2, sign2, b2, head2, b1), head1 | head2


@triton.jit
def _compose_unsigned(
    a1: tl.tensor, b1: tl.tensor, head1: tl.tensor, a2: tl.tensor, b2: tl.tensor, head2: tl.tensor
) -> tuple:
    return a1 * a2, _apply(a2, None, b2, head2, b1), head1 | head2


@triton.jit
def _scan_maps(a: tl.tensor, sign: tl.tensor, b: tl.tensor, head: tl.tensor, state: tl.tensor) -> tuple:
    """A tile of the states after each map, and then the last state and the product of all the factors."""
    LAST: tl.constexpr = a.shape[0] - 1
    if sign is None:
        a, b, head = tl.associative_scan((a, b, head), 0, _compose_unsigned)
        y = _apply(_as_tile(a), None, _as_tile(b), _as_tile(head), state)
    else:
        a, sign, b, head = tl.associative_scan((a, sign, b, head), 0, _compose)
        y = _apply(_as_tile(a), _as_tile(sign), _as_tile(b), _as_tile(head), state)
    return y, vcu.row_at(y, LAST), vcu.row_at(_as_tile(a), LAST)


@triton.jit
def _sweep(a: tl.tensor, sign: tl.tensor, b: tl.tensor, head: tl.tensor, state: tl.tensor) -> tuple:
    """`_scan_maps` for a line. First it gives the states before each map.

    As in `vcu.line_carries`, it pairs neighbours down to one map a thread, and only those are shuffled.
    """
    if a.shape[0] <= vcu.THREADS:
        y, last, whole = _scan_maps(a, sign, b, head, state)
        return vcu.flat(vcu.shift_down(y, state)), vcu.flat(y), last, whole
    else:
        a1, a2 = vcu.unzip(a)
        b1, b2 = vcu.unzip(b)
        head1, head2 = vcu.unzip(head)
        if sign is None:
            pair_a, pair_b, pair_head = _compose_unsigned(a1, b1, head1, a2, b2, head2)
            before, after, last, whole = _sweep(pair_a, None, pair_b, pair_head, state)
            between = _apply(a1, None, b1, head1, before)
        else:
            sign1, sign2 = vcu.unzip(sign)
            pair_a, pair_sign, pair_b, pair_head = _compose(a1, sign1, b1, head1, a2, sign2, b2, head2)
            before, after, last, whole = _sweep(pair_a, pair_sign, pair_b, pair_head, state)
            between = _apply(a1, sign1, b1, head1, before)
        return vcu.flat(tl.join(before, between)), vcu.flat(tl.join(between, after)), last, whole


@triton.jit
def _scan_tile(a: tl.tensor, sign: tl.tensor, b: tl.tensor, head: tl.tensor, state: tl.tensor) -> tuple:
    if len(a.shape) == 1:
        _, line, last, whole = _sweep(a, sign, b, head, state)
        return line[:, None], last, whole
    else:
        return _scan_maps(a, sign, b, head, state)


@triton.jit
def _scan_real(
    a: tl.tensor, sign: tl.tensor, b: tl.tensor, head: tl.tensor, state: tl.tensor, ONLY_LAST: tl.constexpr
) -> tuple:
    y, last, whole = _scan_tile(a, None, b, head, state)
    if a.dtype.is_floating():
        upper_halves = ((last if ONLY_LAST else y).to(tl.int64, bitcast=True) >> 32).to(tl.int32)
        if tl.max(upper_halves & _EXPONENT) == _EXPONENT:  # some result is not finite
            y, last, whole = _scan_tile(a, sign, b, head, state)
    return y, last, whole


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
    high, lost = strands.times(high1, lost1, high2, lost2)
    return high, lost, _apply(high2, None, b2, head2, b1), head1 | head2


@triton.jit
def _scan_strands(a: tl.tensor, b: tl.tensor, head: tl.tensor, state: tl.tensor) -> tuple:
    """`_scan_maps` for fp32 strands. The tile of states is in fp32 too."""
    high, lost, b, cut = tl.associative_scan((a, tl.zeros_like(a), b, head), 0, _compose_pairs)
    factors = strands.whole(high, lost)
    terms = vcu.row_at(b, a.shape[0] - 1).to(tl.float64)
    cuts = strands.any_of(cut)
    if state.shape[1] == 1:
        before, _, last, whole = _sweep(vcu.flat(factors), None, vcu.flat(terms), vcu.flat(cuts), state)
        entering = before[None, :]
    else:
        entering, last, whole = state, _apply(factors, None, terms, cuts, state), factors
    y = _apply(high + lost, None, b, cut, entering.to(tl.float32))
    return strands.to_tile(y, state.shape[1]), last, whole


@triton.jit
def _scan_narrow(
    a: tl.tensor, b: tl.tensor, head: tl.tensor, state: tl.tensor, ONLY_LAST: tl.constexpr
) -> tuple:
    """`_scan_real` for fp32 data."""
    factors, is_done = strands.of_tile(_as_tile(a)), tl.full((), False, tl.int1)
    y, last, whole = _as_tile(b), state, state
    if strands.accepts(factors):
        y, last, whole = _scan_strands(factors, strands.of_tile(y), strands.of_tile(_as_tile(head)), state)
        is_done = tl.min((tl.abs(last if ONLY_LAST else y) < _INFINITY).to(tl.int32)) != 0
    if ~is_done:
        wide, last, whole = _scan_tile(a.to(tl.float64), _sign(a), b.to(tl.float64), head, state)
        y = wide.to(tl.float32)
    return y, last, whole


@triton.jit
def _is_finite(real: tl.tensor, imaginary: tl.tensor) -> tl.tensor:
    return (tl.abs(real) < _INFINITY) & (tl.abs(imaginary) < _INFINITY)


@triton.jit
def _as_a_loop_would(a: tl.tuple, b: tl.tuple, heads: tl.tensor, y: tl.tuple, state: tl.tuple) -> tuple:
    """Redoes the complex states that are not finite. A loop takes up to three steps to lose both parts."""
    real, imaginary = y
    is_lost = ~_is_finite(real, imaginary)
    if tl.max(is_lost.to(tl.int32)) != 0:
        for _ in range(_STEPS_TO_NAN):
            step, step_i = _times(
                a[0], a[1], vcu.shift_down(real, state[0]), vcu.shift_down(imaginary, state[1])
            )
            real = tl.where(is_lost, tl.where(heads, b[0], step + b[0]), real)
            imaginary = tl.where(is_lost, tl.where(heads, b[1], step_i + b[1]), imaginary)
    return real, imaginary


@triton.jit
def _times(a: tl.tensor, ai: tl.tensor, b: tl.tensor, bi: tl.tensor) -> tuple:
    return a * b - ai * bi, a * bi + ai * b


@triton.jit
def _apply_complex(
    a: tl.tensor,
    ai: tl.tensor,
    sign: tl.tensor,
    b: tl.tensor,
    bi: tl.tensor,
    head: tl.tensor,
    y: tl.tensor,
    yi: tl.tensor,
) -> tuple:
    still = (y == 0) & (yi == 0)
    real, imaginary = _times(tl.where(still, sign.to(a.dtype), a), tl.where(still, 0, ai), y, yi)
    # A map may stand for many steps, after which an infinite state has become NaN in both parts.
    lost = y * 0 + yi * 0
    return tl.where(head, b, real + lost + b), tl.where(head, bi, imaginary + lost + bi)


@triton.jit
def _compose_complex(
    a1: tl.tensor,
    ai1: tl.tensor,
    sign1: tl.tensor,
    b1: tl.tensor,
    bi1: tl.tensor,
    head1: tl.tensor,
    a2: tl.tensor,
    ai2: tl.tensor,
    sign2: tl.tensor,
    b2: tl.tensor,
    bi2: tl.tensor,
    head2: tl.tensor,
) -> tuple:
    a, ai = _times(a1, ai1, a2, ai2)
    b, bi = _apply_complex(a2, ai2, sign2, b2, bi2, head2, b1, bi1)
    return a, ai, sign1 * sign2, b, bi, head1 | head2


@triton.jit
def _scannable(tile: tl.tensor) -> tl.tensor:
    """Triton 3.6 can crash on a scan of shape [k, 1]."""
    if tile.shape[1] == 1:
        return vcu.flat(tile)
    else:
        return tile


@triton.jit
def _as_tile(scanned: tl.tensor) -> tl.tensor:
    if len(scanned.shape) == 1:
        return scanned[:, None]
    else:
        return scanned


@triton.jit
def _load(
    data: Strided,
    lanes: tl.tuple,
    start: tl.tensor,
    n: tl.tensor,
    REVERSE: tl.constexpr,
    TYPE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    return _scannable(
        tiles.convert(tiles.load(data, lanes, start, n, CONFIG.rows, CONFIG.columns, REVERSE), TYPE)
    )


@triton.jit(do_not_specialize=["first_program", "length", "n"])
def recur_spans(
    first_program: tl.int64,
    factors: Strided,
    factors_i: Strided,
    signs: Strided,
    terms: Strided,
    terms_i: Strided,
    segments: Description,
    length: tl.int64,
    out: Strided,
    out_i: Strided,
    entering: Strided,
    entering_i: Strided,
    span_factors: Strided,
    span_factors_i: Strided,
    span_signs: Strided,
    cuts: Strided,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    TYPE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """With `cuts`, stores each span's map, its b in `out`. A trailing i marks an imaginary part."""
    LAST: tl.constexpr = CONFIG.rows - 1
    BY_STRANDS: tl.constexpr = CONFIG.by_strands and terms_i is None
    LOADED: tl.constexpr = tl.float32 if BY_STRANDS else TYPE
    lanes, turn = tiles.place(first_program, outers, inner, CONFIG)
    span = tiles.in_memory(turn, tl.cdiv(n, CONFIG.span), REVERSE)
    count = tiles.tiles_in(span, n, CONFIG)
    window = segmenting.window_of(segments, length, span, KIND, CONFIG)
    state = tl.full((1, CONFIG.columns), 0, TYPE)
    state_i, whole, whole_i = state, state + 1, state
    whole_sign = tl.full((1, CONFIG.columns), 1, tl.float32)
    cut = tl.full((1, CONFIG.columns), False, tl.int1)
    if entering is not None:
        state = tiles.load_row(entering, lanes, turn - 1, CONFIG)
    if entering_i is not None:
        state_i = tiles.load_row(entering_i, lanes, turn - 1, CONFIG)
    for tile in range(count):
        start = span * CONFIG.span + tiles.in_memory(tile, count, REVERSE) * CONFIG.rows
        first = tiles.rows_before(n, start, CONFIG.rows) - 1 if REVERSE else tl.where(start == 0, 0, -1)
        heads = vcu.row_numbers(CONFIG.rows, REVERSE) == first
        if KIND != NONE:
            heads = heads | segmenting.heads(
                segments, lanes, window, start, n, KIND, CONFIG.rows, CONFIG.columns, REVERSE
            )
        heads = _scannable(tl.broadcast_to(heads, (CONFIG.rows, CONFIG.columns)))
        a = _load(factors, lanes, start, n, REVERSE, LOADED, CONFIG)
        b = _load(terms, lanes, start, n, REVERSE, LOADED, CONFIG)
        if terms_i is not None:
            ai = _load(factors_i, lanes, start, n, REVERSE, TYPE, CONFIG)
            bi = _load(terms_i, lanes, start, n, REVERSE, TYPE, CONFIG)
        if signs is not None:
            sign = _load(signs, lanes, start, n, REVERSE, tl.float32, CONFIG)
        elif terms_i is not None:
            sign = (a * 0 + ai * 0 + 1).to(tl.float32)
        else:
            sign = _sign(a)

        # A line is reduced as 1-D. As a tile, Triton 3.6 gives every thread a copy of all of it.
        whole_sign *= tl.reduce(sign, 0, _product)
        cut |= tl.max(heads.to(tl.int32), 0) != 0
        if BY_STRANDS:
            y, state, factor = _scan_narrow(a, b, heads, state, cuts is not None)
            whole *= factor
        elif terms_i is None:
            y, state, factor = _scan_real(a, sign, b, heads, state, cuts is not None)
            whole *= factor
        else:
            steps = (_as_tile(a), _as_tile(ai)), (_as_tile(b), _as_tile(bi)), _as_tile(heads)
            a, ai, sign, b, bi, heads = tl.associative_scan((a, ai, sign, b, bi, heads), 0, _compose_complex)
            a, ai, sign, heads = _as_tile(a), _as_tile(ai), _as_tile(sign), _as_tile(heads)
            y, yi = _apply_complex(a, ai, sign, _as_tile(b), _as_tile(bi), heads, state, state_i)
            if signs is None:  # these maps are single steps
                y, yi = _as_a_loop_would(steps[0], steps[1], steps[2], (y, yi), (state, state_i))
            whole, whole_i = _times(whole, whole_i, vcu.row_at(a, LAST), vcu.row_at(ai, LAST))
            state, state_i = vcu.row_at(y, LAST), vcu.row_at(yi, LAST)

        if cuts is None:
            y = segmenting.zero_uncovered(y, segments, length, start, n, KIND, REVERSE)
            tiles.store(out, lanes, start, n, y, REVERSE)
            if terms_i is not None:
                yi = segmenting.zero_uncovered(yi, segments, length, start, n, KIND, REVERSE)
                tiles.store(out_i, lanes, start, n, yi, REVERSE)
    if cuts is not None:
        tiles.store_row(out, lanes, turn, state)
        tiles.store_row(span_factors, lanes, turn, whole)
        tiles.store_row(span_signs, lanes, turn, whole_sign)
        tiles.store_row(cuts, lanes, turn, cut)
        if terms_i is not None:
            tiles.store_row(out_i, lanes, turn, state_i)
            tiles.store_row(span_factors_i, lanes, turn, whole_i)
