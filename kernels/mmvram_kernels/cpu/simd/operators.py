"""The operator of a scan or reduction as a compile-time argument, `op`, and its instructions, in LLVM IR.

To *drop* a lane is to give it the identity. That is done by selection, never by arithmetic, so that a NaN
cannot leak from one lane to another. `marks` is as in `vectors`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from numba import types
from numba.extending import models, register_model, typeof_impl

from mmvram_kernels.cpu.simd.front_end import cgutils
from mmvram_kernels.cpu.simd.llvm import (
    I32,
    I64,
    LANES,
    TRANSPOSING_SHUFFLES,
    Call,
    Int,
    Vector,
    bit_width,
    broadcast,
    constant,
    instruction,
    integers,
    is_float,
    like_first,
    opaque,
    shaped,
    shuffle,
    vector_at,
)
from mmvram_kernels.cpu.simd.vectors import first_lanes
from mmvram_kernels.interface import SUM, Operator, operator_for

_NONE = LANES  # in a shuffle, the first lane of the second operand
# Sklansky's scan: the lane that each lane combines with itself, round by round.
_SCAN_ROUNDS = (
    (_NONE, 0, _NONE, 2, _NONE, 4, _NONE, 6),
    (_NONE, _NONE, 1, 1, _NONE, _NONE, 5, 5),
    (_NONE, _NONE, _NONE, _NONE, 3, 3, 3, 3),
)


class Combiner:
    """An operator as a kernel argument. Each has its own Numba type, so the kernel is specialised for it."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator


class _CombinerType(types.Dummy):
    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        super().__init__(f"{operator.name}_{str(operator.identity).lstrip('-')}")


register_model(_CombinerType)(models.OpaqueModel)
typeof_impl.register(Combiner)(lambda combiner, _: _CombinerType(combiner.operator))

ADD = Combiner(SUM)
FLOAT_MAX = Combiner(operator_for("max", torch.float32))


class Total(NamedTuple):
    """A running total, of numbers or of vectors, that does not lose accuracy with its length.

    Terms go into `low`, and `settle` moves them into `high` before many roundings have piled up.
    """

    high: Any
    low: Any


def _operator(call: Call) -> Operator:
    return call.types[-1].operator


def _identity(call: Call, kind: Any) -> Any:
    return constant(kind, _operator(call).identity)


def _combine(call: Call, a: Any, b: Any) -> Any:
    return combined(call.builder, _operator(call), a, b)


def combined(builder: Any, operator: Operator, a: Any, b: Any) -> Any:
    """Emits `combine`."""
    name = operator.name
    if name in ("sum", "prod"):
        return getattr(builder, ("f" if is_float(a) else "") + ("add" if name == "sum" else "mul"))(a, b)
    beats = {"max": ">", "min": "<"}[name]
    if not is_float(a):
        return builder.select(builder.icmp_signed(beats, a, b), a, b)
    # The choice gives b if either is NaN. Where a is, all bits are set, which is a NaN too.
    chosen = builder.select(builder.fcmp_ordered(beats, a, b), a, b)
    bits = shaped(ir.IntType(bit_width(a.type)), a)
    spoilt = builder.sext(builder.fcmp_unordered("uno", a, a), bits)
    return builder.bitcast(builder.or_(builder.bitcast(chosen, bits), spoilt), a.type)


def _moved(call: Call, vector: Any, sources: Sequence[int]) -> Any:
    return call.builder.shuffle_vector(vector, _identity(call, vector.type), integers(sources))


def _unless_marked(call: Call, vector: Any, marks: Any, windows: Sequence[int]) -> Any:
    """Drops each lane whose window, a bit mask, holds a mark."""
    builder = call.builder
    kind = ir.IntType(bit_width(vector.type))
    hits = builder.and_(broadcast(builder, builder.trunc(marks, kind)), integers(windows, kind))
    clear = builder.icmp_unsigned("==", hits, constant(hits.type, 0))
    return builder.select(clear, vector, _identity(call, vector.type))


@instruction(lambda data, _: data.dtype)
def identity(call: Call, data: Any, op: Any) -> Any:
    """Returns the operator's identity, in a pointer's element type."""
    return _identity(call, call.result)


@instruction(like_first)
def combine(call: Call, a: Any, b: Any, op: Any) -> Any:
    """Applies the operator to two numbers or two vectors."""
    return _combine(call, a, b)


@instruction(lambda high, *_: types.NamedUniTuple(high, 2, Total))
def settle(call: Call, high: Any, low: Any, op: Any) -> tuple[Any, Any]:
    """Returns a `Total` whose `high` is the two combined.

    For a sum of floats, its `low` is what the rounding lost (Knuth's two-sum). Otherwise it is the identity.
    """
    return settled(call.builder, _operator(call), high, low)


def settled(builder: Any, operator: Operator, high: Any, low: Any) -> tuple[Any, Any]:
    """Emits `settle`."""
    nothing = constant(high.type, operator.identity)
    total = combined(builder, operator, high, low)
    if not is_float(total) or operator != SUM:
        return total, nothing
    taken = builder.fsub(total, high)
    lost = builder.fadd(builder.fsub(high, builder.fsub(total, taken)), builder.fsub(low, taken))
    # An infinite sum makes `lost` NaN, which would turn the sum into NaN as well.
    return total, builder.select(builder.fcmp_ordered("ord", lost, lost), lost, nothing)


@instruction(lambda vector, _: vector.dtype)
def reduce_lanes(call: Call, vector: Any, op: Any) -> Any:
    """Returns the total of a vector's lanes."""
    builder = call.builder
    for half in (4, 2, 1):
        halves = shuffle(builder, vector, range(half)), shuffle(builder, vector, range(half, 2 * half))
        vector = _combine(call, *halves)
    return builder.extract_element(vector, I32(0))


@instruction(lambda vectors, _: vectors.dtype)
def reduce_each(call: Call, vectors: Any, op: Any) -> Any:
    """Takes a tuple of LANES vectors, and returns a vector whose lane i is the total of vector i."""
    builder = call.builder
    level = cgutils.unpack_tuple(builder, vectors)
    # Not neighbouring lanes, which LLVM would add with x86's slow horizontal instruction.
    for picks in TRANSPOSING_SHUFFLES:
        level = [
            _combine(call, *(builder.shuffle_vector(a, b, integers(lanes)) for lanes in picks))
            for a, b in zip(level[::2], level[1::2], strict=True)
        ]
    return level[0]


@instruction(like_first)
def combine_each(call: Call, left: Any, right: Any, op: Any) -> tuple[Any, ...]:
    """Combines two tuples of vectors, vector by vector."""
    pairs = zip(*(cgutils.unpack_tuple(call.builder, side) for side in (left, right)), strict=True)
    return tuple(_combine(call, a, b) for a, b in pairs)


@instruction(lambda data, *_: types.UniTuple(Vector(data.dtype), LANES))
def load_each(call: Call, data: Any, starts: Any, lengths: Any, skip: Int, op: Any) -> tuple[Any, ...]:
    """Loads a vector from each of LANES fragments, `skip` elements after its start.

    Elements past a fragment's end are read too, and dropped.
    """
    builder = call.builder
    result = []
    starts = opaque(builder, starts)
    lengths = opaque(builder, lengths)
    positions = builder.add(broadcast(builder, builder.trunc(skip, I32)), integers(range(LANES)))
    shifted = opaque(builder, builder.gep(data, [skip]))
    kind = call.result.element
    for k in range(LANES):
        start, length = (builder.load(builder.gep(array, [I64(k)])) for array in (starts, lengths))
        terms = builder.load(vector_at(builder, shifted, builder.zext(start, I64), kind), align=1)
        inside = builder.icmp_signed("<", positions, broadcast(builder, length))
        result.append(builder.select(inside, terms, _identity(call, kind)))
    return tuple(result)


@instruction(like_first)
def shift_up(call: Call, vector: Any, op: Any) -> Any:
    """Moves each lane up by one, and puts the identity in the first."""
    return _moved(call, vector, [_NONE, *range(LANES - 1)])


@instruction(like_first)
def scan_lanes(call: Call, vector: Any, marks: Int, op: Any) -> Any:
    """Returns the inclusive scan of a vector, which starts afresh at each marked lane."""
    for sources in _SCAN_ROUNDS:
        windows = [
            0 if source == _NONE else (2 << lane) - (2 << source) for lane, source in enumerate(sources)
        ]
        vector = _combine(call, vector, _unless_marked(call, _moved(call, vector, sources), marks, windows))
    return vector


@instruction(like_first)
def keep_first(call: Call, vector: Any, count: Int, op: Any) -> Any:
    """Drops all but the first `count` lanes."""
    return call.builder.select(first_lanes(call.builder, count), vector, _identity(call, vector.type))


@instruction(like_first)
def drop_marked(call: Call, vector: Any, marks: Int, op: Any) -> Any:
    return _unless_marked(call, vector, marks, [1 << lane for lane in range(LANES)])


@instruction(like_first)
def drop_from_mark(call: Call, vector: Any, marks: Int, op: Any) -> Any:
    """Drops the first marked lane and all after it."""
    return _unless_marked(call, vector, marks, [(2 << lane) - 1 for lane in range(LANES)])


@instruction(like_first)
def drop_if_marked(call: Call, vector: Any, marks: Int, op: Any) -> Any:
    """Drops every lane if any is marked."""
    return _unless_marked(call, vector, marks, [(1 << LANES) - 1] * LANES)
