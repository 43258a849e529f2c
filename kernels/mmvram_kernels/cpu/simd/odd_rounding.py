"""Rounds spans of fp64 to odd, so that converting them afterwards gives what one rounding would."""

from typing import Any

from mmvram_kernels.cpu.simd.llvm import I64, Call, constant, instruction, like_first, shaped

# Thirteen bits are left: two more than fp16 has, and few enough for fp32 to hold near bf16's least number.
_DROPPED_FOR_16_BITS = (1 << 40) - 1


@instruction(like_first)
def ready_to_round(call: Call, nearest: Any, error: Any, target: Any) -> Any:
    """Returns what `convert` turns into nearest + error, rounded once. It takes numbers or spans."""
    builder, size = call.builder, call.types[2].torch_dtype.itemsize
    if size == 8:
        return nearest
    kind = shaped(I64, nearest)
    bits = builder.bitcast(nearest, kind)
    is_inexact = builder.fcmp_ordered("!=", error, constant(error.type, 0))
    is_inwards = builder.icmp_signed("<", builder.xor(bits, builder.bitcast(error, kind)), constant(kind, 0))
    odd = builder.or_(builder.add(bits, builder.sext(is_inwards, kind)), constant(kind, 1))
    bits = builder.select(is_inexact, odd, bits)
    if size == 2:  # it passes through fp32, which must round nothing
        dropped = constant(kind, _DROPPED_FOR_16_BITS)
        sticky = builder.add(builder.and_(bits, dropped), dropped)
        bits = builder.and_(builder.or_(bits, sticky), builder.not_(dropped))
    return builder.bitcast(bits, nearest.type)
