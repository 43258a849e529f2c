"""The `maps` of a complex recurrence. A factor's sign is 1 or NaN, and there are no tails.

A name that ends in i, such as `ai`, is an imaginary component.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import vcu

_INFINITY = tl.constexpr(float("inf"))
_STEPS_TO_NAN = tl.constexpr(3)


class Complex(NamedTuple):
    real: Any
    imaginary: Any


@triton.jit
def _is_finite(real: tl.tensor, imaginary: tl.tensor) -> tl.tensor:
    return (tl.abs(real) < _INFINITY) & (tl.abs(imaginary) < _INFINITY)


@triton.jit
def as_a_loop_would(a: Complex, b: Complex, heads: tl.tensor, y: Complex, state: Complex) -> tuple:
    """Redoes complex states that are not finite. A loop can take three steps to lose both components."""
    real, imaginary = y
    is_lost = ~_is_finite(real, imaginary)
    if tl.max(is_lost.to(tl.int32)) != 0:
        for _ in range(_STEPS_TO_NAN):
            before = vcu.shift_down(real, state.real)
            before_i = vcu.shift_down(imaginary, state.imaginary)
            step, step_i = times(a.real, a.imaginary, before, before_i)
            real = tl.where(is_lost, tl.where(heads, b.real, step + b.real), real)
            imaginary = tl.where(is_lost, tl.where(heads, b.imaginary, step_i + b.imaginary), imaginary)
    return real, imaginary


@triton.jit
def times(a: tl.tensor, ai: tl.tensor, b: tl.tensor, bi: tl.tensor) -> tuple:
    return a * b - ai * bi, a * bi + ai * b


@triton.jit
def apply(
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
    real, imaginary = times(tl.where(still, sign.to(a.dtype), a), tl.where(still, 0, ai), y, yi)
    # A map may stand for many steps, after which an infinite state has become NaN in both components.
    lost = y * 0 + yi * 0
    return tl.where(head, b, real + lost + b), tl.where(head, bi, imaginary + lost + bi)


@triton.jit
def compose(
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
    a, ai = times(a1, ai1, a2, ai2)
    b, bi = apply(a2, ai2, sign2, b2, bi2, head2, b1, bi1)
    return a, ai, sign1 * sign2, b, bi, head1 | head2
