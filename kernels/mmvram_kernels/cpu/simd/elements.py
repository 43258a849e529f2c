"""torch dtypes as compile-time arguments of kernels, and conversions between them, in LLVM IR.

Numba has no 16-bit floats, so they are stored as integers and converted here.
"""

import struct
import sys
from typing import Any

import torch
from llvmlite import ir
from numba import types
from numba.extending import models, register_model, typeof_impl

from mmvram_kernels.cpu.simd.llvm import (
    HAS_F16C,
    I16,
    I32,
    Call,
    Vector,
    bit_width,
    constant,
    instruction,
    is_float,
    scalar_of,
    shaped,
)

_STORAGE = {
    torch.bool: types.uint8,
    torch.uint8: types.uint8,
    torch.int8: types.int8,
    torch.int16: types.int16,
    torch.int32: types.int32,
    torch.int64: types.int64,
    torch.float16: types.uint16,
    torch.bfloat16: types.uint16,
    torch.float32: types.float32,
    torch.float64: types.float64,
}
_FORMATS = {torch.int32: "=ixxxx", torch.int64: "=q", torch.float32: "=fxxxx", torch.float64: "=d"}
_F32 = ir.FloatType()
_F32_INFINITY = 0x7F800000
# Moves an exponent between fp16's bias and fp32's.
_HALF_REBIAS = 127 - 15


class Element:
    """A dtype as a kernel argument. Each has its own Numba type, so the kernel is specialised for it."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype


class _ElementType(types.Dummy):
    def __init__(self, dtype: torch.dtype) -> None:
        self.torch_dtype = dtype
        self.storage = _STORAGE[dtype]
        super().__init__(str(dtype).removeprefix("torch."))


register_model(_ElementType)(models.OpaqueModel)
typeof_impl.register(Element)(lambda element, _: _ElementType(element.dtype))

BYTE = Element(torch.uint8)
INT16 = Element(torch.int16)
INT32 = Element(torch.int32)
INT64 = Element(torch.int64)
FLOAT64 = Element(torch.float64)


@instruction(lambda value, _, target: Vector(target.storage) if isinstance(value, Vector) else target.storage)
def convert(call: Call, value: Any, source: Any, target: Any) -> Any:
    """Converts a number or a vector as torch would. Floats never become integers."""
    return converted(call.builder, value, *(element.torch_dtype for element in call.types[1:]))


def bits_of_number(number: float, dtype: torch.dtype) -> int:
    """The word in which a kernel takes a number of the type that it computes in."""
    return int.from_bytes(struct.pack(_FORMATS[dtype], number), sys.byteorder, signed=True)


def stored_as(dtype: torch.dtype) -> Any:
    """The IR type of a dtype in memory."""
    return {torch.float32: _F32, torch.float64: ir.DoubleType()}.get(dtype) or ir.IntType(8 * dtype.itemsize)


def converted(builder: Any, value: Any, source: torch.dtype, target: torch.dtype) -> Any:
    """Emits `convert`, for a vector of any length."""
    result = shaped(stored_as(target), value)
    if torch.bool in (source, target):  # any byte but zero is true, as in Pillow's pictures of one bit
        value = builder.icmp_unsigned("!=", value, constant(value.type, 0))
        value, source = builder.zext(value, shaped(stored_as(torch.bool), value)), torch.bool
    if source == target:
        return value
    if source == torch.float16:
        value = _from_half(builder, value)
    elif source == torch.bfloat16:
        wide = builder.zext(value, shaped(I32, value))
        value = builder.bitcast(builder.shl(wide, constant(wide.type, 16)), shaped(_F32, value))
    signed = source not in (torch.bool, torch.uint8)
    if target == torch.float16:
        return _to_half(builder, _cast(builder, value, shaped(_F32, value), signed))
    if target == torch.bfloat16:
        return _to_bfloat(builder, _cast(builder, value, shaped(_F32, value), signed))
    return _cast(builder, value, result, signed)


def _cast(builder: Any, value: Any, kind: Any, signed: bool) -> Any:
    if value.type == kind:
        return value
    widening = bit_width(kind) > bit_width(value.type)
    if is_float(value):
        return builder.fpext(value, kind) if widening else builder.fptrunc(value, kind)
    if not isinstance(scalar_of(kind), ir.IntType):
        return builder.sitofp(value, kind) if signed else builder.uitofp(value, kind)
    if widening:
        return builder.sext(value, kind) if signed else builder.zext(value, kind)
    return builder.trunc(value, kind)


class _Bits:
    """Shorthand for arithmetic on the bits of fp32 values."""

    def __init__(self, builder: Any, like: Any) -> None:
        self.builder = builder
        self.ints = shaped(I32, like)
        self.floats = shaped(_F32, like)

    def apply(self, name: str, bits: Any, number: int) -> Any:
        return getattr(self.builder, name)(bits, constant(self.ints, number))

    def at_least(self, bits: Any, number: int) -> Any:
        return self.builder.icmp_unsigned(">=", bits, constant(self.ints, number))

    def float_add(self, bits: Any, number: float) -> Any:
        total = self.builder.fadd(self.builder.bitcast(bits, self.floats), constant(self.floats, number))
        return self.builder.bitcast(total, self.ints)

    def round_off(self, bits: Any, dropped: int) -> Any:
        """Shifts right, rounding to nearest and ties to even."""
        odd = self.apply("and_", self.apply("lshr", bits, dropped), 1)
        return self.apply(
            "lshr", self.builder.add(self.apply("add", bits, (1 << dropped - 1) - 1), odd), dropped
        )


def _to_bfloat(builder: Any, value: Any) -> Any:
    bits = _Bits(builder, value)
    rounded = bits.round_off(builder.bitcast(value, bits.ints), 16)
    nan = builder.fcmp_unordered("uno", value, value)
    return builder.trunc(builder.select(nan, constant(bits.ints, 0x7FC0), rounded), shaped(I16, value))


def _from_half(builder: Any, value: Any) -> Any:
    if HAS_F16C:
        return builder.fpext(builder.bitcast(value, shaped(ir.HalfType(), value)), shaped(_F32, value))
    # Without F16C, LLVM would call a helper library that Numba does not link.
    bits = _Bits(builder, value)
    wide = builder.zext(value, bits.ints)
    magnitude = bits.apply("shl", bits.apply("and_", wide, 0x7FFF), 13)
    normal = bits.apply("add", magnitude, _HALF_REBIAS << 23)
    subnormal = bits.float_add(bits.apply("add", normal, 1 << 23), -(2.0**-14))
    result = builder.select(bits.at_least(magnitude, 1 << 23), normal, subnormal)
    result = builder.select(
        bits.at_least(magnitude, 31 << 23), bits.apply("or_", magnitude, _F32_INFINITY), result
    )
    sign = bits.apply("shl", bits.apply("and_", wide, 0x8000), 16)
    return builder.bitcast(builder.or_(result, sign), bits.floats)


def _to_half(builder: Any, value: Any) -> Any:
    if HAS_F16C:
        return builder.bitcast(builder.fptrunc(value, shaped(ir.HalfType(), value)), shaped(I16, value))
    bits = _Bits(builder, value)
    wide = builder.bitcast(value, bits.ints)
    magnitude = bits.apply("and_", wide, 0x7FFFFFFF)
    normal = bits.round_off(bits.apply("sub", magnitude, _HALF_REBIAS << 23), 13)
    # Adding 0.5 rounds to a multiple of 2**-24, the spacing of fp16's subnormals.
    subnormal = bits.apply("and_", bits.float_add(magnitude, 0.5), 0x7FF)
    result = builder.select(bits.at_least(magnitude, _HALF_REBIAS + 1 << 23), normal, subnormal)
    result = builder.select(
        bits.at_least(magnitude, _HALF_REBIAS + 31 << 23), constant(bits.ints, 0x7C00), result
    )
    result = builder.select(bits.at_least(magnitude, _F32_INFINITY + 1), constant(bits.ints, 0x7E00), result)
    sign = bits.apply("and_", bits.apply("lshr", wide, 16), 0x8000)
    return builder.trunc(builder.or_(result, sign), shaped(I16, value))
