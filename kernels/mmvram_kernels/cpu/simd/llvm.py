"""The glue between Numba's type system and hand-written LLVM IR, and what the target CPU can do."""

import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from mmvram_kernels.cpu.simd.front_end import TARGET, cgutils

LANES = 8
SQUARE = LANES * LANES
"""The elements of a *square*, which is LANES vectors."""
TRANSPOSING_SHUFFLES = (
    ((0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    ((0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
    ((0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
)
"""Three rounds that interleave two vectors by single lanes, by pairs and by halves, as x86's shuffles do."""
I1, I8, I16, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 16, 32, 64))

_FEATURES = TARGET[2].split(",")
HAS_AVX2 = "+avx2" in _FEATURES
HAS_32_REGISTERS = "+avx512vl" in _FEATURES
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32 if HAS_AVX2 else 16
HAS_BF16 = "+avx512bf16" in _FEATURES
HAS_F16C = "+f16c" in _FEATURES


class Vector(types.Type):
    """LANES numbers in registers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


class Call:
    """What an instruction's body sees besides its operands."""

    def __init__(self, context: Any, builder: Any, signature: Any) -> None:
        self.builder = builder
        self.types = signature.args
        self.result = context.get_value_type(signature.return_type)


def instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Makes `body(call, *operands)`, which emits IR, callable from kernels.

    `result` is the Numba type returned, or a function from the operands' types to it. Operands annotated
    `Int` are cast to int64.
    """

    def decorate(body: Callable[..., Any]) -> Any:
        parameters = list(inspect.signature(body).parameters.values())

        def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
            value = body(Call(context, builder, signature), *operands)
            if isinstance(value, tuple):
                return context.make_tuple(builder, signature.return_type, value)
            return context.get_dummy_value() if value is None else value

        def typer(_: Any, *given: Any) -> Any:
            operands = [
                types.int64 if p.annotation is Int else t for p, t in zip(parameters[1:], given, strict=True)
            ]
            return (result if isinstance(result, types.Type) else result(*operands))(*operands), generate

        typer.__name__ = body.__name__
        typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return intrinsic(prefer_literal=True)(typer)

    return decorate


class Int:
    """Marks an operand of an `instruction` as an integer."""


def like_first(first: Any, *_: Any) -> Any:
    """The `result` of an instruction that returns the type of its first operand."""
    return types.unliteral(first)


def declared(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    """Calls one of LLVM's own intrinsics, or a C function that `machine_code` imports."""
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


def scalar_of(kind: Any) -> Any:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def shaped(scalar: Any, like: Any) -> Any:
    """Returns the IR type `scalar`, or a vector of it if the value `like` is a vector."""
    return ir.VectorType(scalar, like.type.count) if isinstance(like.type, ir.VectorType) else scalar


def constant(kind: Any, value: float) -> Any:
    if value == 0 and math.copysign(1, value) > 0:
        return ir.Constant(kind, None)  # which is far shorter to write and to parse
    return ir.Constant(kind, [value] * kind.count if isinstance(kind, ir.VectorType) else value)


def integers(values: Iterable[int], kind: Any = I32) -> Any:
    values = list(values)
    return ir.Constant(ir.VectorType(kind, len(values)), values)


def is_float(value: Any) -> bool:
    return not isinstance(scalar_of(value.type), ir.IntType)


def bit_width(kind: Any) -> int:
    kind = scalar_of(kind)
    return kind.width if isinstance(kind, ir.IntType) else 32 if isinstance(kind, ir.FloatType) else 64


def vector_of(data: Any, *_: Any) -> Vector:
    """The `result` of an instruction that returns a vector of what its first operand points to."""
    return Vector(data.dtype)


def vector_at(builder: Any, data: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def shuffle(builder: Any, vector: Any, lanes: Iterable[int]) -> Any:
    """Picks the given lanes of a vector. A lane past the vector's own gives zero."""
    return builder.shuffle_vector(vector, constant(vector.type, 0), integers(lanes))


def broadcast(builder: Any, value: Any, lanes: int = LANES) -> Any:
    vector = builder.insert_element(constant(ir.VectorType(value.type, 1), 0), value, I32(0))
    return builder.shuffle_vector(vector, vector, constant(ir.VectorType(I32, lanes), 0))


def opaque(builder: Any, data: Any) -> Any:
    """Returns the same pointer in a way that LLVM cannot see through, so that it loads through it afresh.

    Otherwise it picks values out of a vector that it has already loaded, or keeps them in spilled registers.
    """
    return builder.asm(ir.FunctionType(data.type, [data.type]), "", "=r,0", [data], True)
