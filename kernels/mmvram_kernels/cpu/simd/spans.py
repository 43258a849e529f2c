"""A *span* is SPAN adjacent elements in registers, in LLVM IR. Unlike a strip, it is a value in kernels.

LLVM splits it among as many of the machine's vectors as it needs. The instructions of `vectors` and
`operators` that treat every lane alike take spans too. `marks` is as in `vectors`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from mmvram_kernels.cpu.simd.elements import converted
from mmvram_kernels.cpu.simd.front_end import cgutils, inlined
from mmvram_kernels.cpu.simd.llvm import (
    I1,
    I8,
    I32,
    I64,
    Call,
    Int,
    broadcast,
    constant,
    declared,
    instruction,
    vector_at,
)
from mmvram_kernels.cpu.simd.vectors import suffix

SPAN = 16
"""As many 32-bit numbers as fill the widest vector, and a cache line."""


class Span(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Span({dtype})")


@register_model(Span)
class _SpanModel(models.PrimitiveModel):
    def __init__(self, manager: Any, span: Span) -> None:
        super().__init__(manager, span, ir.VectorType(manager.lookup(span.dtype).get_value_type(), SPAN))


def _as_mask(builder: Any, marks: Any) -> Any:
    return builder.bitcast(builder.trunc(marks, ir.IntType(SPAN)), ir.VectorType(I1, SPAN))


def _mask_of_first(builder: Any, count: Any) -> Any:
    return _as_mask(builder, builder.sub(builder.shl(I64(1), count), I64(1)))


@instruction(lambda _, __, target: Span(target.storage))
def convert_span(call: Call, span: Any, source: Any, target: Any) -> Any:
    return converted(call.builder, span, *(element.torch_dtype for element in call.types[1:]))


@instruction(lambda data, *_: Span(data.dtype))
def load_span(call: Call, data: Any, index: Int, count: Int) -> Any:
    """Loads at most `count` lanes, and touches no other memory. The other lanes are zero."""
    builder, kind = call.builder, call.result
    place, span = vector_at(builder, data, index, kind), cgutils.alloca_once(builder, kind)
    with builder.if_else(builder.icmp_signed(">=", count, I64(SPAN))) as (whole, partial):
        with whole:
            builder.store(builder.load(place, align=1), span)
        with partial:
            operands = place, I32(1), _mask_of_first(builder, count), constant(kind, 0)
            builder.store(
                declared(builder, f"llvm.masked.load.{suffix(operands[-1])}.p0", kind, *operands), span
            )
    return builder.load(span)


@instruction(types.void)
def store_span(call: Call, data: Any, index: Int, count: Int, span: Any) -> None:
    """Stores at most `count` lanes."""
    builder = call.builder
    place = vector_at(builder, data, index, span.type)
    with builder.if_else(builder.icmp_signed(">=", count, I64(SPAN))) as (whole, partial):
        with whole:
            builder.store(span, place, align=1)
        with partial:
            operands = span, place, I32(1), _mask_of_first(builder, count)
            declared(builder, f"llvm.masked.store.{suffix(span)}.p0", ir.VoidType(), *operands)


@inlined
def first_lanes(count: int) -> int:
    """Returns marks for at most `count` lanes."""
    return (1 << min(count, SPAN)) - 1


@instruction(lambda value: Span(types.unliteral(value)))
def span_of(call: Call, value: Any) -> Any:
    """Returns a span with one number in every lane."""
    return broadcast(call.builder, value, SPAN)


@instruction(lambda _, marked, __: marked)
def choose(call: Call, marks: Int, marked: Any, other: Any) -> Any:
    """Takes the marked lanes from one span, and the rest from the other."""
    return call.builder.select(_as_mask(call.builder, marks), marked, other)


def _as_marks(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(SPAN)), I64)


@instruction(types.int64)
def lanes_below(call: Call, a: Any, b: Any) -> Any:
    """Returns marks for the lanes in which the integer a is below b."""
    return _as_marks(call.builder, call.builder.icmp_signed("<", a, b))


@instruction(types.int64)
def nonzero_lanes(call: Call, span: Any) -> Any:
    """Returns marks for the floats that are not zero, NaN included."""
    return _as_marks(call.builder, call.builder.fcmp_unordered("!=", span, constant(span.type, 0)))


@instruction(types.void)
def prefetch_near(call: Call, data: Any, index: Int) -> None:
    """Asks for an element to be brought into the nearest cache. Any index is safe."""
    line = call.builder.bitcast(call.builder.gep(data, [index]), I8.as_pointer())
    declared(call.builder, "llvm.prefetch.p0", ir.VoidType(), line, I32(0), I32(3), I32(1))


@instruction(types.void)
def keep_rolled(call: Call) -> None:
    """Stops LLVM from unrolling the loop that holds it, which would spill registers and slow the compile."""
    call.builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], True)


@instruction(types.void)
def copy_bytes(call: Call, target: Int, source: Int, size: Int) -> None:
    """Calls the C library's copy, which is quicker than spans for more than one."""
    places = (call.builder.inttoptr(address, I8.as_pointer()) for address in (target, source))
    cgutils.raw_memcpy(call.builder, *places, size, 1)
