"""Linear recurrences, y[i] = a[i]·y[i - 1] + b[i], as a scan of the *maps* y -> a·y + b, in 64 bits.

It takes a scan's three steps: compose each chunk's maps, scan those to get the *state* y that enters each
chunk, and then apply each chunk's maps to its state. A map at a head ignores the state, and gives b.

A composed factor can overflow or underflow where the state does not, and would then turn a state of 0 or
Inf into NaN. So a map also has a *sign*, the product of its factors' signs, and such states are multiplied
by that. The sign of NaN is NaN, and a complex factor's is 1 or NaN.

After an infinite factor, all depends on the sign of the state that met it, which no a·y + b can tell. So a
real map also has a *tail*. Unless that is 0, the map is y -> (a·y + b)·Inf + tail. Signs and tails can change
only a result that is not finite, so a real tile is first scanned without them.

Before either, a real tile of fp32 or less is tried by `tile.strands`, which needs fp64 only once a strand.

A name that ends in i, such as `ai` or `out_i`, is an imaginary component.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES, Config
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.runtime.workspace import plan_workspace
from mmvram_kernels.gpu.scan.scan import plan_scan
from mmvram_kernels.gpu.segments import ranges
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.segments import NONE, OFFSETS, SEQUENCE_FLAGS, Description
from mmvram_kernels.gpu.tile import strands, tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Coords, Strided
from mmvram_kernels.interface import (
    KernelChoice,
    Parts,
    ScanMode,
    Segments,
    Step,
    View,
    accumulator,
    operator_for,
    view_of,
)
from mmvram_kernels.memory import distinct

_INFINITY = tl.constexpr(float("inf"))
_STEPS_TO_NAN = tl.constexpr(3)
_EXPONENT = tl.constexpr(0x7FF00000)  # its bits, in the upper half of an fp64


class _Complex(NamedTuple):
    real: Any
    imaginary: Any


def plan_recurrence(
    gpu: Gpu, a: torch.dtype, b: torch.dtype, out: torch.dtype, segments: Segments | None, reverse: bool
) -> Step:
    kind = segmenting.kind_of(segments)
    recur = _plan_recur(gpu, out, kind, reverse, heuristics.suits_strands(a, b, out))

    def recurrence(a: Parts, b: Parts, out: Parts, segments: Any) -> None:
        if heuristics.should_swap(b[0]):
            a, b, out = ([component.swapped() for component in operand] for operand in (a, b, out))
            segments = segmenting.swapped(segments)
        described = None if segments is None else segmenting.describe(kind, segments)
        real = out[0]
        recur(_pair(a), (None, None), _pair(b), _pair(out), described, real.outer, real.n, real.inner)

    return recurrence


def plan_adjoint(
    gpu: Gpu,
    a: torch.dtype,
    grad: torch.dtype,
    y: torch.dtype | None,
    out: torch.dtype,
    segments: Segments | None,
    reverse: bool,
) -> Step:
    wide = accumulator(out)
    recur = plan_recurrence(gpu, a, grad, wide, segments, not reverse)
    any_before = ScanMode(operator_for("max", torch.bool), exclusive=True, reverse=reverse)
    scan = plan_scan(gpu, torch.bool, torch.bool, segments, any_before, KernelChoice())
    per_sequence = segments is not None and segments.kind == "sequence flags"
    onwards = -1 if reverse else 1

    def adjoint(
        a: View, grad: View, y: View | None, grad_a: View | None, grad_b: View, segments: Any
    ) -> None:
        shape = grad[4:]
        # A segment ignores its first factor, so the one that rolls in from another does no harm.
        later = view_of(distinct(a.strided()).roll(-onwards, 1).expand(shape))
        sums = grad_b if out == wide else view_of(grad.tensor.new_empty(shape, dtype=wide))
        recur([later], [grad], [sums], segments)
        if sums is not grad_b:
            grad_b.strided().copy_(sums.strided())
        if y is not None and grad_a is not None:
            continues = grad.tensor.new_empty(shape if per_sequence else (1, grad.n, 1), dtype=torch.bool)
            scan(view_of(continues.new_ones(()).expand(continues.shape)), view_of(continues), segments)
            products = torch.mul(sums.strided(), y.strided().roll(onwards, 1), out=grad_a.strided())
            products.masked_fill_(~continues, 0)

    return adjoint


def _pair(components: Parts) -> tuple:
    return tiles.strided(components[0]), tiles.strided(components[1]) if len(components) > 1 else None


@functools.cache
def _for_complex(config: Config) -> Config:
    """Complex numbers take twice the registers, so a line tile of the usual length would spill."""
    is_long_line = config.columns == 1 and config.rows > heuristics.SHORT_LINE_TILE
    return replace(config, rows=config.rows // 2) if is_long_line else config


def _plan_recur(gpu: Gpu, out: torch.dtype, kind: int, reverse: bool, by_strands: bool = False) -> Step:
    """Its step takes each operand as a real and an imaginary `Strided`, of which the second may be None."""
    dtype = torch.float64 if out.is_floating_point else torch.int64
    configs = Configs(gpu, "recurrence", out, dtype, by_strands=by_strands)
    launch = launcher(gpu, recurrence_kernel)
    allocate = plan_workspace(gpu.device, torch.float32, torch.float32, torch.bool, *[dtype] * 4)
    partition = ranges.plan_partition(gpu, checks=True)
    none: tuple = None, None
    # The chunks' own recurrence has chunks in turn, so it is planned when a call first needs it.
    across_chunks = functools.cache(lambda: _plan_recur(gpu, dtype, SEQUENCE_FLAGS.value, False))

    def recur(
        a: tuple,
        signs_and_tails: tuple,
        b: tuple,
        out: tuple,
        segments: Any,
        num_outer: int,
        n: int,
        num_inner: int,
    ) -> None:
        is_complex = out[1] is not None
        config = _for_complex(configs.of_size(n, num_inner)) if is_complex else configs.of_size(n, num_inner)
        num_chunks = config.num_chunks(n)
        num_strips = config.num_programs(num_outer, 1, num_inner)
        num_offsets = 0
        if kind == OFFSETS.value:
            offsets = segments[0]
            num_offsets = offsets.numel()
            edges = offsets.new_empty(num_chunks + 1, dtype=torch.int64)
            partition(offsets, edges, n, config.chunk_rows)
            segments = segmenting.describe(kind, offsets, edges)
        maps = (*a, *signs_and_tails, *b, segments, num_offsets)
        shared = (num_outer, n, num_inner, kind, reverse, TRITON_TYPES[dtype])
        states = none
        if num_chunks > 1:
            # 1. Compose the maps of each chunk but the last. The b of each goes into `states`.
            total = num_outer * (num_chunks - 1) * num_inner
            arrays = allocate(*[total] * 5, total * is_complex, total * is_complex)
            signs, tails, has_head, factor, state, *imaginary = (
                tiles.packed(array, num_outer, num_chunks - 1, num_inner) for array in arrays
            )
            factors, states = zip((factor, state), imaginary if is_complex else none, strict=True)
            num_programs = num_strips * (num_chunks - 1)
            launch(config, num_programs, *maps, *states, *none, *factors, signs, tails, has_head, *shared)
            # 2. Scan those maps in place, which gives the state after each chunk.
            if num_chunks > 2:
                flags = *has_head, None, 0
                across_chunks()(
                    factors, (signs, tails), states, states, flags, num_outer, num_chunks - 1, num_inner
                )
        # 3. Apply each chunk's maps to the state that enters it.
        launch(config, num_strips * num_chunks, *maps, *out, *states, *none, None, *none, *shared)

    return recur


@triton.jit
def _sign(a: tl.tensor) -> tl.tensor:
    return tl.where(a > 0, 1.0, tl.where(a < 0, -1.0, a.to(tl.float32)))


@triton.jit
def _with_tails(a: tl.tensor, b: tl.tensor, head: tl.tensor) -> tuple:
    """Single steps as maps of a, b and a tail, in which no factor is infinite."""
    is_infinite = (tl.abs(a) == _INFINITY) & ~head
    tail = tl.where(is_infinite, tl.where(tl.abs(b) < _INFINITY, 1, b.to(tl.float32)), 0)
    return tl.where(is_infinite, _sign(a).to(a.dtype), a), tl.where(is_infinite, 0, b), tail


@triton.jit
def _past_tail(y: tl.tensor, tail: tl.tensor) -> tl.tensor:
    return tl.where(tail == 0, y, y * _INFINITY + tail)


@triton.jit
def _multiply(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    return left * right


@triton.jit
def _apply(a: tl.tensor, sign: tl.tensor, b: tl.tensor, head: tl.tensor, y: tl.tensor) -> tl.tensor:
    """The state after a map, given the state y before it. `sign` may be None."""
    if sign is not None:
        a = tl.where((y == 0) | (tl.abs(y) == _INFINITY), sign.to(a.dtype), a)
    return tl.where(head, b, a * y + b)


@triton.jit
def _compose(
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
        y = _apply(_as_tile(a), None, _as_tile(b), _as_tile(head), state)
        return y, vcu.row_at(y, LAST), vcu.row_at(_as_tile(a), LAST), tl.zeros(state.shape, tl.float32)
    else:
        a, sign, b, tail, head = tl.associative_scan((a, sign, b, tail, head), 0, _compose)
        y = _apply(_as_tile(a), _as_tile(sign), _as_tile(b), _as_tile(head), state)
        tails = _as_tile(tail)
        return (
            _past_tail(y, tails),
            vcu.row_at(y, LAST),
            vcu.row_at(_as_tile(a), LAST),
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
            a, sign, b, tail, head = _compose(a1, sign1, b1, tail1, head1, a2, sign2, b2, tail2, head2)
            before, after, last, product, last_tail = _sweep(a, sign, b, tail, head, state)
            between = _past_tail(_apply(a1, sign1, b1, head1, before), tail1)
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
    finite_a, own_b, tail = _with_tails(a, b, head)
    return _scan_tile(finite_a.to(tl.float64), _sign(a), own_b.to(tl.float64), tail, head, state)


@triton.jit
def _scan_real(
    a: tl.tensor,
    sign: tl.tensor,
    b: tl.tensor,
    tail: tl.tensor,  # None for single steps
    head: tl.tensor,
    state: tl.tensor,
    ONLY_LAST: tl.constexpr,  # if so, the tile may be wrong
) -> tuple:
    """Like `_scan_tile`, but it tries first without the signs and tails."""
    tried = b if tail is None else _past_tail(b, tail)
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
    """Like `_compose`, with each factor as a pair of `tile.strands`."""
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
def _scan_narrow(
    a: tl.tensor, b: tl.tensor, head: tl.tensor, state: tl.tensor, ONLY_LAST: tl.constexpr
) -> tuple:
    """Like `_scan_real`, for fp32 data. It tries first by strands, and otherwise in fp64."""
    factors = strands.of_tile(_as_tile(a))
    is_done = tl.full((), False, tl.int1)
    y, last, product, last_tail = _as_tile(b), state, state, tl.zeros(state.shape, tl.float32)
    if strands.accepts(factors):
        y, last, product = _scan_strands(factors, strands.of_tile(y), strands.of_tile(_as_tile(head)), state)
        is_done = tl.min((tl.abs(last if ONLY_LAST else y) < _INFINITY).to(tl.int32)) != 0
    if ~is_done:
        wide, last, product, last_tail = _scan_steps(a, b, head, state)
        y = wide.to(tl.float32)
    return y, last, product, last_tail


@triton.jit
def _is_finite(real: tl.tensor, imaginary: tl.tensor) -> tl.tensor:
    return (tl.abs(real) < _INFINITY) & (tl.abs(imaginary) < _INFINITY)


@triton.jit
def _as_a_loop_would(a: _Complex, b: _Complex, heads: tl.tensor, y: _Complex, state: _Complex) -> tuple:
    """Redoes complex states that are not finite. A loop can take three steps to lose both components."""
    real, imaginary = y
    is_lost = ~_is_finite(real, imaginary)
    if tl.max(is_lost.to(tl.int32)) != 0:
        for _ in range(_STEPS_TO_NAN):
            before = vcu.shift_down(real, state.real)
            before_i = vcu.shift_down(imaginary, state.imaginary)
            step, step_i = _times(a.real, a.imaginary, before, before_i)
            real = tl.where(is_lost, tl.where(heads, b.real, step + b.real), real)
            imaginary = tl.where(is_lost, tl.where(heads, b.imaginary, step_i + b.imaginary), imaginary)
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
    # A map may stand for many steps, after which an infinite state has become NaN in both components.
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
    """Makes a line 1-D, since Triton 3.6 can crash on a scan of shape [k, 1]. `_as_tile` undoes it."""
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
    coords: Coords,
    start: tl.tensor,
    n: tl.tensor,
    REVERSE: tl.constexpr,
    TYPE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    tile = tiles.load(data, coords, start, n, CONFIG.rows, CONFIG.columns, REVERSE)
    return _scannable(tiles.convert(tile, TYPE))


@triton.jit(do_not_specialize=["first_program", "num_offsets", "n"])
def recurrence_kernel(
    first_program: tl.int64,
    factors: Strided,  # a, as [outer, n, inner]
    factors_i: Strided,  # every imaginary component is None for real data
    signs: Strided,  # of composed maps; None if each map is a single step
    tails: Strided,  # likewise
    terms: Strided,  # b, like a
    terms_i: Strided,
    segments: Description,
    num_offsets: tl.int64,
    out: Strided,  # y, like a; or when composing, the b of each chunk's map
    out_i: Strided,
    carries: Strided,  # [outer, chunks - 1, inner]: the state after each chunk, or None for zeros
    carries_i: Strided,
    chunk_factors: Strided,  # that shape too: when composing, the a of each chunk's map; otherwise None
    chunk_factors_i: Strided,
    chunk_signs: Strided,  # likewise its sign
    chunk_tails: Strided,  # its tail
    chunk_has_head: Strided,  # and whether a segment starts in the chunk
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    TYPE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program takes the state through one chunk, a tile at a time, and stores every state.

    If it is given `chunk_has_head`, it composes instead: it stores only the one map that equals the chunk's.
    """
    LAST: tl.constexpr = CONFIG.rows - 1
    COMPOSES: tl.constexpr = chunk_has_head is not None
    BY_STRANDS: tl.constexpr = CONFIG.by_strands and terms_i is None
    LOADED: tl.constexpr = tl.float32 if BY_STRANDS else TYPE
    coords, turn = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    chunk = tiles.in_memory(turn, tl.cdiv(n, CONFIG.chunk_rows), REVERSE)
    num_tiles = tiles.tiles_in(chunk, n, CONFIG)
    segment_range = segmenting.range_of(segments, num_offsets, chunk, KIND, CONFIG)
    state = tl.full((1, CONFIG.columns), 0, TYPE)
    state_i = state
    # With the state, these make up the map of the chunk so far.
    product, product_i = state + 1, state
    product_sign = tl.full((1, CONFIG.columns), 1, tl.float32)
    tail = tl.full((1, CONFIG.columns), 0, tl.float32)
    has_head = tl.full((1, CONFIG.columns), False, tl.int1)
    if carries is not None:
        state = tiles.load_row(carries, coords, turn - 1, CONFIG)
    if carries_i is not None:
        state_i = tiles.load_row(carries_i, coords, turn - 1, CONFIG)

    for tile in range(num_tiles):
        # 1. Find the heads. The first element that the scan meets is always one.
        start = chunk * CONFIG.chunk_rows + tiles.in_memory(tile, num_tiles, REVERSE) * CONFIG.rows
        first = tiles.rows_before(n, start, CONFIG.rows) - 1 if REVERSE else tl.where(start == 0, 0, -1)
        heads = vcu.row_numbers(CONFIG.rows, REVERSE) == first
        if KIND != NONE:
            heads = heads | segmenting.heads(
                segments, coords, segment_range, start, n, KIND, CONFIG.rows, CONFIG.columns, REVERSE
            )
        heads = _scannable(tl.broadcast_to(heads, (CONFIG.rows, CONFIG.columns)))

        # 2. Load the maps.
        a = _load(factors, coords, start, n, REVERSE, LOADED, CONFIG)
        b = _load(terms, coords, start, n, REVERSE, LOADED, CONFIG)
        if terms_i is not None:
            ai = _load(factors_i, coords, start, n, REVERSE, TYPE, CONFIG)
            bi = _load(terms_i, coords, start, n, REVERSE, TYPE, CONFIG)
        if signs is not None:
            sign = _load(signs, coords, start, n, REVERSE, tl.float32, CONFIG)
        elif terms_i is not None:
            sign = (a * 0 + ai * 0 + 1).to(tl.float32)
        else:
            sign = _sign(a)

        # 3. Scan them from the state, and extend the chunk's map.
        # A line is reduced as 1-D. As a tile, Triton 3.6 gives every thread a copy of all of it.
        tile_sign = tl.reduce(sign, 0, _multiply)
        tile_has_head = tl.max(heads.to(tl.int32), 0) != 0
        if terms_i is None:
            entering = tl.zeros_like(state) if COMPOSES and TYPE.is_floating() else state
            if BY_STRANDS:
                y, last, factor, last_tail = _scan_narrow(a, b, heads, entering, COMPOSES)
            elif tails is None or not TYPE.is_floating():
                y, last, factor, last_tail = _scan_real(a, sign, b, None, heads, entering, COMPOSES)
            else:
                own_tails = _load(tails, coords, start, n, REVERSE, tl.float32, CONFIG)
                y, last, factor, last_tail = _scan_real(a, sign, b, own_tails, heads, entering, COMPOSES)
            if not TYPE.is_floating():
                product, state = product * factor, last
            elif COMPOSES:
                product, _, state, tail, _ = _compose(
                    product,
                    product_sign,
                    state,
                    tail,
                    has_head,
                    factor,
                    tile_sign,
                    last,
                    last_tail,
                    tile_has_head,
                )
            else:
                state = _past_tail(last, last_tail)
        else:
            own_a = _Complex(_as_tile(a), _as_tile(ai))
            own_b = _Complex(_as_tile(b), _as_tile(bi))
            own_heads = _as_tile(heads)
            a, ai, sign, b, bi, heads = tl.associative_scan((a, ai, sign, b, bi, heads), 0, _compose_complex)
            a = _as_tile(a)
            ai = _as_tile(ai)
            sign = _as_tile(sign)
            heads = _as_tile(heads)
            y, yi = _apply_complex(a, ai, sign, _as_tile(b), _as_tile(bi), heads, state, state_i)
            if signs is None:  # these maps are single steps
                y, yi = _as_a_loop_would(own_a, own_b, own_heads, _Complex(y, yi), _Complex(state, state_i))
            product, product_i = _times(product, product_i, vcu.row_at(a, LAST), vcu.row_at(ai, LAST))
            state = vcu.row_at(y, LAST)
            state_i = vcu.row_at(yi, LAST)
        product_sign *= tile_sign
        has_head |= tile_has_head

        # 4. Store the states, or after the last tile, the chunk's map.
        if not COMPOSES:
            y = segmenting.zero_uncovered(y, segments, num_offsets, start, n, KIND, REVERSE)
            tiles.store(out, coords, start, n, y, REVERSE)
            if terms_i is not None:
                yi = segmenting.zero_uncovered(yi, segments, num_offsets, start, n, KIND, REVERSE)
                tiles.store(out_i, coords, start, n, yi, REVERSE)
    if COMPOSES:
        tiles.store_row(out, coords, turn, state)
        tiles.store_row(chunk_factors, coords, turn, product)
        tiles.store_row(chunk_signs, coords, turn, product_sign)
        tiles.store_row(chunk_tails, coords, turn, tail)
        tiles.store_row(chunk_has_head, coords, turn, has_head)
        if terms_i is not None:
            tiles.store_row(out_i, coords, turn, state_i)
            tiles.store_row(chunk_factors_i, coords, turn, product_i)
