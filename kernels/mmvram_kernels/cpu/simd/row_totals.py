"""The row engine's loop for totals, in LLVM IR: one strip of each fragment of a tile, all in registers."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from numba import types

from mmvram_kernels.cpu.simd.elements import converted, stored_as
from mmvram_kernels.cpu.simd.llvm import I64, Call, broadcast, constant, instruction, is_float
from mmvram_kernels.cpu.simd.operators import combined, settled
from mmvram_kernels.cpu.simd.pointers import Address
from mmvram_kernels.cpu.simd.strips import CHAIN, ROWS_AHEAD, Emitter
from mmvram_kernels.cpu.simd.vectors import fused
from mmvram_kernels.interface import SUM


class Carry(NamedTuple):
    """A strip of an open segment's running total: a `Total`, or else the extremes and their positions."""

    high: Address
    low: Address
    count: int
    """Of its rows. With none, the two arrays are not read."""


class Ending(NamedTuple):
    """What becomes of a segment's total."""

    divides: int
    """Whether by the number of its rows."""
    empty: int
    """The bits of a segment with no rows, in the type to compute in."""
    empty_position: int


class Totalling(NamedTuple):
    rows: Address
    """Of an address for each row, or 0 for one to skip."""
    offset: int
    """From such an address to the strip, in bytes."""
    width: int
    bounds: Address
    """The int32 numbers of the rows at which the fragments start, and of that at which the last one ends."""
    num_closed: int
    """Of the fragments, all but the last end their segments."""
    weights: Address
    weights_step: int
    names: Address
    """Of each row's position, for a variant that locates."""
    out: Address
    """It may be 0 in such a variant."""
    out_step: int
    positions: Address
    positions_step: int
    carry: Carry
    """The first fragment continues it, and the last one replaces it."""
    later: Carry
    """Another chunk's part of the first fragment's segment, which follows the carry."""
    ending: Ending


class _Running(Emitter):
    """A strip's running total, in variables: `high` and `low` for each of its two vectors."""

    def __init__(self, call: Call, work: Any) -> None:
        super().__init__(call, work)
        self.carry, self.later, self.ending = (
            kind(*(self.builder.extract_value(part, i) for i in range(len(kind._fields))))
            for kind, part in zip((Carry, Carry, Ending), self.work[-3:], strict=True)
        )
        self.count = self.variable(self.carry.count)
        self.low_dtype = torch.int64 if self.variant.locates else self.variant.dtype

    def begin(self, lanes: int) -> None:
        self.lanes, self.columns = lanes, (I64(0), self.builder.sub(self.work.width, I64(lanes)))
        self.nothing = constant(
            ir.VectorType(stored_as(self.variant.dtype), lanes), self.variant.operator.identity
        )
        self.no_low = constant(ir.VectorType(I64, lanes), 0) if self.variant.locates else self.nothing
        self.vectors = [(self.variable(self.nothing), self.variable(self.no_low)) for _ in self.columns]
        with self.builder.if_then(self.is_set(self.carry.count)):
            for column, high, low in self.parts():
                self.set(high, low, self.of_carry(self.carry, column))
        with self.builder.if_then(self.is_set(self.later.count)):
            for column, high, low in self.parts():
                self.take(high, low, *self.of_carry(self.later, column))
            self.builder.store(self.builder.add(self.carry.count, self.later.count), self.count)

    def parts(self) -> Iterator[tuple[Any, Any, Any]]:
        return ((column, *pair) for column, pair in zip(self.columns, self.vectors, strict=True))

    def set(self, high: Any, low: Any, values: tuple[Any, Any]) -> None:
        self.builder.store(values[0], high)
        self.builder.store(values[1], low)

    def of_carry(self, carry: Carry, column: Any) -> tuple[Any, Any]:
        dtype = self.variant.dtype
        high = self.load(carry.high, column, self.lanes, dtype, dtype)
        return high, self.load(carry.low, column, self.lanes, self.low_dtype, self.low_dtype)

    def take(self, high: Any, low: Any, terms: Any, names: Any) -> None:
        """Of tied extremes the first stays, and a NaN beats any number."""
        builder, operator = self.builder, self.variant.operator
        if not self.variant.locates:
            builder.store(combined(builder, operator, builder.load(low), terms), low)
            return
        best, beats = builder.load(high), ">" if operator.name == "max" else "<"
        if is_float(best):
            wins = builder.fcmp_unordered(beats, terms, best)
            wins = builder.and_(wins, builder.fcmp_ordered("ord", best, best))
        else:
            wins = builder.icmp_signed(beats, terms, best)
        is_first = builder.not_(self.is_set(builder.load(self.count)))
        wins = builder.or_(wins, broadcast(builder, is_first, self.lanes))
        self.set(
            high, low, (builder.select(wins, terms, best), builder.select(wins, names, builder.load(low)))
        )

    def take_rows(self, start: Any, stop: Any) -> None:
        builder, work, variant = self.builder, self.work, self.variant
        with self.counting(start, stop) as i:
            ahead = self.item(work.rows, builder.add(i, I64(ROWS_AHEAD)))
            self.prefetch(builder.add(ahead, work.offset), 2 * self.lanes * variant.x.itemsize)
            with builder.if_then(self.is_set(row := self.item(work.rows, i)), likely=True):
                names = broadcast(builder, self.item(work.names, i), self.lanes) if variant.locates else None
                for column, high, low in self.parts():
                    terms = self.load(
                        builder.add(row, work.offset), column, self.lanes, variant.x, variant.dtype
                    )
                    if variant.weighting == "none":
                        self.take(high, low, terms, names)
                    elif variant.operator == SUM:
                        weights = self.weights(i, column, self.lanes)
                        builder.store(fused(builder, weights, terms, builder.load(low)), low)
                    else:
                        times = builder.fmul if is_float(terms) else builder.mul
                        self.take(high, low, times(self.weights(i, column, self.lanes), terms), names)
                builder.store(builder.add(builder.load(self.count), I64(1)), self.count)

    def take_fragment(self, number: Any) -> None:
        builder = self.builder
        start, stop = (
            builder.zext(self.item(self.work.bounds, builder.add(number, I64(k)), torch.int32), I64)
            for k in (0, 1)
        )
        if not (self.variant.operator == SUM and self.variant.dtype.is_floating_point):
            self.take_rows(start, stop)
            return
        with self.counting(start, stop, CHAIN) as first:
            self.take_rows(first, self.least(last := builder.add(first, I64(CHAIN)), stop))
            with builder.if_then(builder.icmp_signed("<", last, stop)):
                self.settle()

    def settle(self) -> None:
        builder = self.builder
        for _, high, low in self.parts() if not self.variant.locates else ():
            self.set(
                high, low, settled(builder, self.variant.operator, builder.load(high), builder.load(low))
            )

    def end_segment(self, number: Any) -> None:
        """Stores the total, and starts afresh."""
        builder, work, variant = self.builder, self.work, self.variant
        count, dtype = builder.load(self.count), variant.dtype
        totals = [builder.load(high) for high, _ in self.vectors]
        if variant.locates:
            none = broadcast(builder, self.ending.empty_position, self.lanes)
            for column, _, low in self.parts():
                positions = builder.select(self.is_set(count), builder.load(low), none)
                row = self.at(work.positions, number, work.positions_step)
                self.store(row, column, positions, torch.int64, torch.int64)
        else:
            pairs = zip(totals, self.vectors, strict=True)
            totals = [
                combined(builder, variant.operator, high, builder.load(low)) for high, (_, low) in pairs
            ]
        results = [self.variable(total) for total in totals]
        if variant.operator == SUM and dtype.is_floating_point:
            with builder.if_then(self.is_set(self.ending.divides)):
                divisor = broadcast(builder, converted(builder, count, torch.int64, dtype), self.lanes)
                for total, result in zip(totals, results, strict=True):
                    builder.store(builder.fdiv(total, divisor), result)
        bits = builder.trunc(self.ending.empty, ir.IntType(8 * dtype.itemsize))
        empty = broadcast(builder, builder.bitcast(bits, stored_as(dtype)), self.lanes)
        with builder.if_then(self.is_set(work.out), likely=True):
            for column, result in zip(self.columns, results, strict=True):
                value = builder.select(self.is_set(count), builder.load(result), empty)
                self.store(self.at(work.out, number, work.out_step), column, value, dtype, variant.out)
        for _, high, low in self.parts():
            self.set(high, low, (self.nothing, self.no_low))
        builder.store(I64(0), self.count)

    def leave_open(self) -> None:
        self.settle()
        dtype = self.variant.dtype
        for column, high, low in self.parts():
            self.store(self.carry.high, column, self.builder.load(high), dtype, dtype)
            self.store(self.carry.low, column, self.builder.load(low), self.low_dtype, self.low_dtype)


@instruction(types.int64)
def total_strip(call: Call, work: Any, variant: Any) -> Any:
    """Does a `Totalling`, whose width is at most two of the variant's longest vectors.

    It returns the number of rows in the carry that it leaves.
    """
    total, builder = _Running(call, work), call.builder
    for lanes in total.each_length(builder.sub(total.work.width, I64(1)), total.variant.longest_vector):
        total.begin(lanes)
        with total.counting(I64(0), builder.add(total.work.num_closed, I64(1))) as fragment:
            total.take_fragment(fragment)
            with builder.if_then(builder.icmp_signed("<", fragment, total.work.num_closed), likely=True):
                total.end_segment(fragment)
        total.leave_open()
    return builder.load(total.count)
