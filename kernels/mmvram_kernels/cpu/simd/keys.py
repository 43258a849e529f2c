"""Sort keys, in LLVM IR: signed integers that rise as `torch.sort` orders the values."""

from typing import Any

import torch
from llvmlite import ir
from numba import types

from mmvram_kernels.cpu.simd.llvm import Call, Int, bit_width, constant, instruction, like_first
from mmvram_kernels.interface import infinity_bits


@instruction(lambda _, __, element: types.int64 if element.torch_dtype.itemsize == 8 else types.int32)
def key_of(call: Call, value: Any, flip: Int, element: Any) -> Any:
    """Returns a value's key. Every NaN gets the largest, and both zeros get the same.

    `flip` is 0, or -1 to reverse the order.
    """
    builder = call.builder
    dtype = call.types[2].torch_dtype
    key = builder.bitcast(value, ir.IntType(bit_width(value.type)))
    if dtype.is_floating_point:
        largest = key.type((1 << key.type.width - 1) - 1)
        size = builder.and_(key, largest)
        signed = builder.select(builder.icmp_signed("<", key, key.type(0)), builder.neg(size), size)
        key = builder.select(builder.icmp_signed(">", size, key.type(infinity_bits(dtype))), largest, signed)
    widen = builder.zext if dtype in (torch.bool, torch.uint8) else builder.sext
    return builder.xor(widen(key, call.result), builder.trunc(flip, call.result))


@instruction(like_first)
def count_if_above(call: Call, counts: Any, left: Any, right: Any) -> Any:
    """Adds 1 to each lane in which `left` is above `right`."""
    above = call.builder.icmp_signed(">", left, right)
    return call.builder.add(
        counts, call.builder.select(above, constant(counts.type, 1), constant(counts.type, 0))
    )
