"""exp as straight-line LLVM IR, which a loop can vectorise. The C library's is a call for each number."""

import functools
import math
from typing import Any

from llvmlite import ir

from mmvram_kernels.cpu.simd.llvm import Call, bit_width, constant, instruction, like_first, shaped
from mmvram_kernels.cpu.simd.vectors import fused

# By width: fraction bits, exponent bias, and the degree at which Taylor's series is exact on ±ln(2)/2.
_FORMATS = {32: (23, 127, 7), 64: (52, 1023, 13)}
# ln 2 in two parts. The first is short, so that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094172321e-06


@instruction(like_first)
def exp(call: Call, x: Any) -> Any:
    """Takes a number or a vector, which must be at most 0, or NaN. A result that would be subnormal is 0."""
    builder = call.builder
    width = bit_width(x.type)
    fraction, bias, degree = _FORMATS[width]
    bits = shaped(ir.IntType(width), x)
    number = functools.partial(constant, x.type)
    multiply_add = functools.partial(fused, builder)

    # Adding this rounds x / ln 2 to an integer k, and leaves k + bias in the lowest bits.
    rounder = number(1.5 * 2**fraction + bias)
    rounded = multiply_add(x, number(1 / math.log(2)), rounder)
    k = builder.fsub(rounded, rounder)
    rest = multiply_add(k, number(-_LN2_LOW), multiply_add(k, number(-_LN2_HIGH), x))
    series = number(1 / math.factorial(degree))
    for power in reversed(range(degree)):
        series = multiply_add(series, rest, number(1 / math.factorial(power)))
    scale = builder.bitcast(builder.shl(builder.bitcast(rounded, bits), constant(bits, fraction)), x.type)
    underflows = builder.fcmp_ordered("<", x, number((1 - bias) * math.log(2)))
    return builder.select(underflows, number(0), builder.fmul(series, scale))
