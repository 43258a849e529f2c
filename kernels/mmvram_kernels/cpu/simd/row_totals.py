"""The row engine's loop for totals, in LLVM IR: one strip of each fragment of a tile, all in registers."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from numba import types

from mmvram_kernels.cpu.simd.elements import converted, stored_as
from mmvram_kernels.cpu.simd.front_end import cgutils
from mmvram_kernels.cpu.simd.llvm import I1, I64, Call, broadcast, constant, instruction, is_float
from mmvram_kernels.cpu.simd.operators import combined, settled
from mmvram_kernels.cpu.simd.pointers import Address
from mmvram_kernels.cpu.simd.strips import CHAIN, Emitter
from mmvram_kernels.cpu.simd.vectors import fused
from mmvram_kernels.interface import SUM


class Carry(NamedTuple):
    """A strip of an open segment's running total. `low` is a float sum's, or else the extremes' positions."""

    high: Address
    low: Address
    num_rows: int
    """With none, the two arrays are not read."""


class Ending(NamedTuple):
    """What becomes of a segment's total."""

    divides: int
    """Whether by the number of its rows."""
    fills: int
    """Whether a segment with no rows gives the next two, and not the identity."""
    empty: int
    """The bits of a number in the type to compute in."""
    empty_position: int


class Totalling(NamedTuple):
    picks: Address
    """Of an int64 for each row, which is in [lowest, size). A negative one is skipped."""
    lowest: int
    size: int
    origin: Address
    step: int
    """A row's strip lies at origin + pick * step."""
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
    """A strip's running total. Each of its two vectors has a variable in `totals`.

    A float sum of more than CHAIN rows is *settled*: its `high` is in the carry, and `totals` hold `low`.
    """

    def __init__(self, call: Call, work: Any) -> None:
        super().__init__(call, work)
        self.carry, self.later, self.ending = (
            kind(*cgutils.unpack_tuple(self.builder, part))
            for kind, part in zip((Carry, Carry, Ending), self.work[-3:], strict=True)
        )
        self.dtype, self.operator = self.variant.dtype, self.variant.operator
        self.rounds = self.operator == SUM and self.dtype.is_floating_point
        self.count = self.variable(self.carry.num_rows)
        self.is_valid = self.variable(I1(1))
        self.is_settled = self.variable(self.is_set(self.carry.num_rows))

    def begin(self, lanes: int) -> None:
        """Takes up the carry, and any later part."""
        builder = self.builder
        self.lanes, self.columns = lanes, (I64(0), builder.sub(self.work.width, I64(lanes)))
        self.nothing = constant(ir.VectorType(stored_as(self.dtype), lanes), self.operator.identity)
        self.totals = [self.variable(self.nothing) for _ in self.columns]
        self.positions = [self.variable(constant(ir.VectorType(I64, lanes), 0)) for _ in self.columns]
        with builder.if_then(self.is_set(self.carry.num_rows)):
            self.assign(self.totals, self.read(self.carry.low if self.rounds else self.carry.high))
            if self.variant.locates:
                self.assign(self.positions, self.read(self.carry.low, torch.int64))
        with builder.if_then(self.is_set(self.later.num_rows)):
            names = self.read(self.later.low, torch.int64) if self.variant.locates else [None, None]
            self.take(self.read(self.later.high), names)
            builder.store(builder.add(self.carry.num_rows, self.later.num_rows), self.count)

    def read(self, row: Any, dtype: torch.dtype | None = None) -> list[Any]:
        dtype = dtype or self.dtype
        return [self.load(row, column, self.lanes, dtype, dtype) for column in self.columns]

    def write(self, row: Any, vectors: Iterable[Any], dtype: torch.dtype, stored: torch.dtype) -> None:
        for column, vector in zip(self.columns, vectors, strict=True):
            self.store(row, column, vector, dtype, stored)

    def current(self, variables: list[Any]) -> list[Any]:
        return [self.builder.load(variable) for variable in variables]

    def assign(self, variables: list[Any], vectors: Iterable[Any]) -> None:
        for variable, vector in zip(variables, vectors, strict=True):
            self.builder.store(vector, variable)

    def take(self, terms: list[Any], names: list[Any]) -> None:
        """Of tied extremes the first stays, and a NaN beats any number."""
        builder, totals = self.builder, self.current(self.totals)
        if not self.variant.locates:
            self.assign(self.totals, map(partial(combined, builder, self.operator), totals, terms))
            return
        beats, is_first = (
            ">" if self.operator.name == "max" else "<",
            builder.not_(self.is_set(builder.load(self.count))),
        )
        wins = []
        for term, best in zip(terms, totals, strict=True):
            if is_float(best):
                won = builder.and_(
                    builder.fcmp_unordered(beats, term, best), builder.fcmp_ordered("ord", best, best)
                )
            else:
                won = builder.icmp_signed(beats, term, best)
            wins.append(builder.or_(won, broadcast(builder, is_first, self.lanes)))
        self.assign(self.totals, map(builder.select, wins, terms, totals))
        self.assign(self.positions, map(builder.select, wins, names, self.current(self.positions)))

    def take_row(self, row: Any, i: Any) -> None:
        builder, variant = self.builder, self.variant
        terms = [self.load(row, column, self.lanes, variant.x, self.dtype) for column in self.columns]
        if variant.weighting != "none":
            weights = [self.weights(i, column, self.lanes) for column in self.columns]
            if self.operator == SUM:
                self.assign(
                    self.totals, map(partial(fused, builder), weights, terms, self.current(self.totals))
                )
                return
            terms = list(map(builder.fmul if self.dtype.is_floating_point else builder.mul, weights, terms))
        name = broadcast(builder, self.item(self.work.names, i), self.lanes) if variant.locates else None
        self.take(terms, [name, name])

    def take_rows(self, start: Any, stop: Any) -> None:
        builder, work = self.builder, self.work
        with self.counting(start, stop) as i:
            self.prefetch(work.picks, i, work.origin, 2 * self.lanes * self.variant.x.itemsize, work.step)
            pick = self.item(work.picks, i)
            with builder.if_else(builder.icmp_unsigned("<", pick, work.size), likely=True) as (taken, left):
                with taken:
                    self.take_row(self.at(work.origin, pick, work.step), i)
                    builder.store(builder.add(builder.load(self.count), I64(1)), self.count)
                with left:
                    is_skipped = builder.icmp_signed("==", builder.and_(pick, work.lowest), I64(-1))
                    builder.store(builder.and_(builder.load(self.is_valid), is_skipped), self.is_valid)

    def take_fragment(self, number: Any) -> None:
        builder = self.builder
        start, stop = (
            builder.zext(self.item(self.work.bounds, builder.add(number, I64(k)), torch.int32), I64)
            for k in (0, 1)
        )
        if not self.rounds:
            self.take_rows(start, stop)
            return
        with self.counting(start, stop, CHAIN) as first:
            self.take_rows(first, self.least(last := builder.add(first, I64(CHAIN)), stop))
            with builder.if_then(builder.icmp_signed("<", last, stop), likely=False):
                self.settle()

    def settle(self) -> None:
        builder, is_settled = self.builder, self.builder.load(self.is_settled)
        before = (builder.select(is_settled, high, self.nothing) for high in self.read(self.carry.high))
        highs, lows = zip(
            *map(partial(settled, builder, SUM), before, self.current(self.totals)), strict=True
        )
        self.write(self.carry.high, highs, self.dtype, self.dtype)
        self.assign(self.totals, lows)
        builder.store(I1(1), self.is_settled)

    def end_segment(self, number: Any) -> None:
        """Stores the total, and starts afresh."""
        builder, work, count = self.builder, self.work, self.builder.load(self.count)
        if self.rounds:
            with builder.if_then(builder.load(self.is_settled), likely=False):
                self.take(self.read(self.carry.high), [])
            with builder.if_then(self.is_set(self.ending.divides)):
                divisor = broadcast(builder, converted(builder, count, torch.int64, self.dtype), self.lanes)
                self.assign(
                    self.totals, (builder.fdiv(total, divisor) for total in self.current(self.totals))
                )
        with builder.if_then(builder.and_(self.is_set(self.ending.fills), builder.not_(self.is_set(count)))):
            bits = builder.trunc(self.ending.empty, ir.IntType(8 * self.dtype.itemsize))
            self.assign(
                self.totals,
                [broadcast(builder, builder.bitcast(bits, stored_as(self.dtype)), self.lanes)] * 2,
            )
            self.assign(self.positions, [broadcast(builder, self.ending.empty_position, self.lanes)] * 2)
        if self.variant.locates:
            row = self.at(work.positions, number, work.positions_step)
            self.write(row, self.current(self.positions), torch.int64, torch.int64)
        with builder.if_then(self.is_set(work.out), likely=True):
            self.write(
                self.at(work.out, number, work.out_step),
                self.current(self.totals),
                self.dtype,
                self.variant.out,
            )
        self.assign(self.totals, [self.nothing] * 2)
        builder.store(I64(0), self.count)
        builder.store(I1(0), self.is_settled)

    def leave_open(self) -> None:
        if self.rounds:
            self.settle()
        self.write(
            self.carry.low if self.rounds else self.carry.high,
            self.current(self.totals),
            self.dtype,
            self.dtype,
        )
        if self.variant.locates:
            self.write(self.carry.low, self.current(self.positions), torch.int64, torch.int64)


@instruction(types.int64)
def total_strip(call: Call, work: Any, variant: Any) -> Any:
    """Does a `Totalling`, whose width is at most two of the variant's longest vectors.

    It returns the number of rows in the carry that it leaves, or -1 if a pick is bad.
    """
    total, builder = _Running(call, work), call.builder
    for lanes in total.each_length(builder.sub(total.work.width, I64(1)), total.variant.longest_vector):
        total.begin(lanes)
        with total.counting(I64(0), builder.add(total.work.num_closed, I64(1))) as fragment:
            total.take_fragment(fragment)
            with builder.if_then(builder.icmp_signed("<", fragment, total.work.num_closed), likely=True):
                total.end_segment(fragment)
        with builder.if_then(total.is_set(builder.load(total.count))):
            total.leave_open()
    return builder.select(builder.load(total.is_valid), builder.load(total.count), I64(-1))
