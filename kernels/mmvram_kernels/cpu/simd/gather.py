"""Loads data[indices[at + lane]] for each lane of a vector, in LLVM IR.

A *column run* is a series of consecutive indices, whose elements one plain load can fetch. The gathers check
nothing, so callers first test the indices with `in_column_runs`. A `run_length` is a constant: 1, 2, 4 or 8.
`largest` is the last valid index, and must fit the indices' type.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types

from mmvram_kernels.cpu.simd.front_end import TARGET
from mmvram_kernels.cpu.simd.llvm import (
    I1,
    I32,
    I64,
    LANES,
    Call,
    Int,
    bit_width,
    broadcast,
    constant,
    declared,
    instruction,
    integers,
    opaque,
    shuffle,
    vector_at,
    vector_of,
)
from mmvram_kernels.cpu.simd.vectors import first_lanes, suffix

GROUP = 4 * LANES
"""A test covers this many indices, so that one branch serves several loads."""
GATHERS_FAR = TARGET[1] == "znver4"
"""Where the gather instruction was measured to keep more cache misses in flight than plain loads do."""


def _scalars(builder: Any, indices: Any, at: Any, lanes: Iterable[int]) -> list[Any]:
    first = opaque(builder, builder.gep(indices, [at]))
    return [builder.load(builder.gep(first, [I64(lane)])) for lane in lanes]


def _load(builder: Any, data: Any, index: Any, count: int = LANES) -> Any:
    kind = ir.VectorType(data.type.pointee, count)
    return builder.load(vector_at(builder, data, builder.zext(index, I64), kind), align=1)


def _holds_in_group(builder: Any, at: Any, test: Callable[[Any], Any]) -> Any:
    results = [test(builder.add(at, I64(i))) for i in range(0, GROUP, LANES)]
    bits = builder.bitcast(functools.reduce(builder.and_, results), ir.IntType(LANES))
    return builder.icmp_unsigned("==", bits, bits.type(-1))


def _within(builder: Any, indices: Any, largest: Any) -> Any:
    return builder.icmp_unsigned(
        "<=", indices, broadcast(builder, builder.trunc(largest, indices.type.element))
    )


def _run_starts(builder: Any, indices: Any, at: Any) -> Any:
    """Emits, for each lane, where a contiguous load would have to start to put its element in that lane."""
    return builder.sub(_load(builder, indices, at), integers(range(LANES), indices.type.pointee))


@instruction(types.boolean)
def in_column_runs(call: Call, indices: Any, at: Int, largest: Int, run_length: Any) -> Any:
    """Whether the GROUP indices from `at` are valid, and come in column runs of `run_length`."""
    builder = call.builder
    run_length = call.types[3].literal_value

    def test(i: Any) -> Any:
        starts = _run_starts(builder, indices, i)
        leaders = shuffle(builder, starts, [lane & -run_length for lane in range(LANES)])
        consecutive = builder.icmp_unsigned("==", starts, leaders)
        return builder.and_(consecutive, _within(builder, _load(builder, indices, i), largest))

    return _holds_in_group(builder, at, test)


@instruction(types.boolean)
def starts_in_column_runs(
    call: Call, indices: Any, at: Int, count: Int, largest: Int, run_length: Any
) -> Any:
    """Whether `gather` can safely load one vector from `at`, and would get its first `count` lanes right.

    The data must have at least `run_length` elements.
    """
    builder = call.builder
    run_length = call.types[4].literal_value
    found = _load(builder, indices, at)
    leaders = shuffle(builder, found, [lane & -run_length for lane in range(LANES)])
    safe = _within(builder, leaders, builder.sub(largest, I64(run_length - 1)))
    if run_length > 1:
        within_run = integers((lane % run_length for lane in range(LANES)), indices.type.pointee)
        wanted = builder.add(leaders, within_run)
        wrong = builder.and_(builder.icmp_unsigned("!=", found, wanted), first_lanes(builder, count))
        safe = builder.and_(safe, builder.not_(wrong))
    bits = builder.bitcast(safe, ir.IntType(LANES))
    return builder.icmp_unsigned("==", bits, bits.type(-1))


@instruction(vector_of)
def gather(call: Call, data: Any, indices: Any, at: Int, run_length: Any) -> Any:
    """Gathers a vector with one plain load for each column run, which beats the gather instruction."""
    builder = call.builder
    run_length = call.types[3].literal_value
    leaders = _scalars(builder, indices, at, range(0, LANES, run_length))
    parts = [_load(builder, data, index, run_length) for index in leaders]
    while len(parts) > 1:
        joined = integers(range(2 * parts[0].type.count))
        parts = [builder.shuffle_vector(a, b, joined) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


@instruction(lambda data, *_: data.dtype)
def gather_one(call: Call, data: Any, indices: Any, at: Int) -> Any:
    """Loads data[indices[at]]. As in `gather`, the index counts as unsigned."""
    builder = call.builder
    return builder.load(builder.gep(data, [builder.zext(builder.load(builder.gep(indices, [at])), I64)]))


@instruction(vector_of)
def gather_far(call: Call, data: Any, indices: Any, at: Int) -> Any:
    """Uses the gather instruction, which is slower than plain loads unless most of them miss the cache."""
    builder = call.builder
    wide = ir.VectorType(I64, LANES)
    nothing = constant(call.result, 0)
    found = _load(builder, indices, at)
    steps = builder.mul(builder.sext(found, wide), constant(wide, bit_width(call.result) // 8))
    addresses = builder.add(broadcast(builder, builder.ptrtoint(data, I64)), steps)
    operands = builder.inttoptr(addresses, ir.VectorType(data.type, LANES)), I32(1)
    every = constant(ir.VectorType(I1, LANES), 1)
    return declared(
        builder, f"llvm.masked.gather.{suffix(nothing)}.v8p0", call.result, *operands, every, nothing
    )
