"""What both of attention's kernels need for a cap on the scores, and for sinks."""

import functools
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels import softcap
from mmvram_kernels.cpu.simd.exponential import exp
from mmvram_kernels.cpu.simd.front_end import inlined
from mmvram_kernels.cpu.simd.llvm import Call, bit_width, constant, instruction, like_first
from mmvram_kernels.cpu.simd.vectors import fused
from mmvram_kernels.interface import Attention


def sinks_of(inputs: Attention, dtype: torch.dtype) -> Tensor | None:
    """[batch, heads], contiguous."""
    return None if inputs.sinks is None else inputs.sinks.to(dtype).contiguous()


@instruction(like_first)
def _decay_exponent(call: Call, x: Any) -> Any:
    """-2|x|."""
    builder = call.builder
    is_negative = builder.fcmp_ordered("<", x, constant(x.type, 0))
    return builder.fmul(x, builder.select(is_negative, constant(x.type, 2), constant(x.type, -2)))


@instruction(like_first)
def _tanh_from(call: Call, x: Any, decay: Any) -> Any:
    builder, number = call.builder, functools.partial(constant, x.type)
    square, one = builder.fmul(x, x), number(1)
    above, below = (
        fused(builder, fused(builder, number(fourth), square, number(second)), square, one)
        for _, second, fourth in (softcap.NUMERATOR, softcap.DENOMINATOR)
    )
    is_near = builder.fcmp_ordered("<", square, number(softcap.NEAR_ZERO[bit_width(x.type)] ** 2))
    is_negative = builder.fcmp_ordered("<", x, number(0))
    far = builder.select(is_negative, builder.fsub(decay, one), builder.fsub(one, decay))
    return builder.fdiv(
        builder.select(is_near, builder.fmul(x, above), far),
        builder.select(is_near, below, builder.fadd(one, decay)),
    )


@inlined
def tanh(x: Any) -> Any:
    """Of a number or a vector: see `softcap`."""
    return _tanh_from(x, exp(_decay_exponent(x)))


@instruction(like_first)
def tanh_slope(call: Call, value: Any) -> Any:
    """The derivative of tanh, where it has this value."""
    return call.builder.fsub(constant(value.type, 1), call.builder.fmul(value, value))
