"""The row engine's loop for one segment's variances or normalization, in LLVM IR.

It reads a vector of columns once, and sums in fp64 the differences from one of the segment's own rows, the
*pivot*, and their squares. Those are as small as the data's spread, however far from zero it lies.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types

from mmvram_kernels.cpu.simd.llvm import I64, Call, broadcast, constant, declared, instruction
from mmvram_kernels.cpu.simd.pointers import Address
from mmvram_kernels.cpu.simd.strips import Emitter, Variant
from mmvram_kernels.cpu.simd.vectors import fused

_F64 = ir.DoubleType()
_ROWS_AHEAD = 16


@dataclass(frozen=True)
class MomentsVariant(Variant):
    """Data passes through `dtype` on its way to fp64 and back. `q` is the type of y."""

    result: str = "var"
    """That of a `Moments`."""

    @property
    def reduces(self) -> bool:
        return self.result in ("var", "std")


class Segment(NamedTuple):
    number: int
    start: int
    stop: int
    num_rows: int
    """Those that are skipped do not count."""
    pivot: int
    order: Address
    """Of n int64s, or 0. The segment's own have been checked, and a negative one is skipped."""
    n: int
    width: int
    x: Address
    x_step: int
    y: Address
    y_step: int
    out: Address
    out_step: int
    correction: int
    eps_or_empty: int
    """These two are the bits of fp64s."""


class _Columns(Emitter):
    """A vector of a segment's columns, from `column` on."""

    variant: MomentsVariant
    lanes: int
    column: Any

    def __init__(self, call: Call, work: Any) -> None:
        super().__init__(call, work)
        builder, work = self.builder, self.work
        count = builder.sitofp(work.num_rows, _F64)
        freedom = builder.fsub(count, builder.bitcast(work.correction, _F64))
        self.has_enough = builder.fcmp_ordered(">", freedom, _F64(0))
        self.per_element = builder.fdiv(_F64(1), count)
        self.per_freedom = builder.select(self.has_enough, builder.fdiv(_F64(1), freedom), _F64(math.nan))
        self.eps_or_empty = builder.bitcast(work.eps_or_empty, _F64)

    def full(self, value: float) -> Any:
        return constant(ir.VectorType(_F64, self.lanes), value)

    def times(self, vector: Any, number: Any) -> Any:
        return self.builder.fmul(vector, broadcast(self.builder, number, self.lanes))

    def root(self, vector: Any) -> Any:
        return declared(self.builder, f"llvm.sqrt.v{self.lanes}f64", vector.type, vector)

    def read(self, origin: Any, row: Any, step: Any, stored: Any) -> Any:
        narrow = self.load(self.at(origin, row, step), self.column, self.lanes, stored, self.variant.dtype)
        return self.builder.fpext(narrow, ir.VectorType(_F64, self.lanes))

    def x(self, row: Any) -> Any:
        return self.read(self.work.x, row, self.work.x_step, self.variant.x)

    def y(self, row: Any) -> Any:
        return self.read(self.work.y, row, self.work.y_step, self.variant.q)

    def write(self, row: Any, vector: Any) -> None:
        narrow = self.builder.fptrunc(vector, ir.VectorType(ir.FloatType(), self.lanes))
        address = self.at(self.work.out, row, self.work.out_step)
        self.store(address, self.column, narrow, self.variant.dtype, self.variant.out)

    def row_at(self, position: Any) -> Any:
        row = self.variable(position)
        with self.builder.if_then(self.is_set(self.work.order)):
            self.builder.store(self.item(self.work.order, position), row)
        return self.builder.load(row)

    @contextlib.contextmanager
    def each_row(self, *streams: tuple[Any, Any, Any]) -> Iterator[Any]:
        """It prefetches these columns of a later row of each stream, which is (origin, step, dtype)."""
        builder, work = self.builder, self.work
        with self.counting(work.start, work.stop) as position:
            later = self.least(builder.add(position, I64(_ROWS_AHEAD)), builder.sub(work.n, I64(1)))
            later = self.row_at(later)
            for origin, step, dtype in streams:
                address = self.at(self.at(origin, later, step), self.column, dtype.itemsize)
                self.prefetch_at(address, self.lanes * dtype.itemsize)
            row = self.row_at(position)
            with builder.if_then(builder.icmp_signed(">=", row, I64(0)), likely=True):
                yield row

    def moments(self) -> tuple[Any, Any, Any, Any]:
        """x's mean and variance. For a gradient y, also its mean and its covariance with x."""
        builder, work, has_y = self.builder, self.work, self.variant.result == "gradient"
        pivot = self.x(work.pivot)
        sums = x_sum, squares, y_sum, products = [self.variable(self.full(0)) for _ in range(4)]
        streams = [(work.x, work.x_step, self.variant.x)] + [(work.y, work.y_step, self.variant.q)] * has_y
        with self.each_row(*streams) as row:
            difference = builder.fsub(self.x(row), pivot)
            terms = [(difference, x_sum, squares)] + ([(self.y(row), y_sum, products)] if has_y else [])
            for term, total, weighted in terms:
                builder.store(builder.fadd(builder.load(total), term), total)
                builder.store(fused(builder, term, difference, builder.load(weighted)), weighted)
        x_sum, squares, y_sum, products = map(builder.load, sums)
        shift = self.times(x_sum, self.per_element)
        variance, covariance = (
            self.times(fused(builder, builder.fneg(shift), total, weighted), self.per_freedom)
            for total, weighted in ((x_sum, squares), (y_sum, products))
        )
        return builder.fadd(pivot, shift), variance, self.times(y_sum, self.per_element), covariance

    def reduce(self) -> None:
        with self.builder.if_else(self.has_enough, likely=True) as (enough, too_few):
            with enough:
                variance = self.moments()[1]
                self.write(
                    self.work.number, self.root(variance) if self.variant.result == "std" else variance
                )
            with too_few:
                self.write(self.work.number, broadcast(self.builder, self.eps_or_empty, self.lanes))

    def map(self) -> None:
        builder, work, result = self.builder, self.work, self.variant.result
        mean, variance, level, covariance = self.moments()
        if result == "scaled deviations":
            scale = self.y(work.number)
        else:
            padded = builder.fadd(variance, broadcast(builder, self.eps_or_empty, self.lanes))
            scale = builder.fdiv(self.full(1), self.root(padded))
        slope = builder.fneg(builder.fmul(builder.fmul(covariance, scale), scale))
        with self.each_row((work.out, work.out_step, self.variant.out)) as row:
            term = builder.fsub(self.x(row), mean)
            if result == "gradient":
                term = fused(builder, term, slope, builder.fsub(self.y(row), level))
            self.write(row, builder.fmul(term, scale))


@instruction(types.void)
def take_segment(call: Call, segment: Any, variant: Any) -> None:
    """Stores the results of a `Segment`. Its last vector of columns may overlap the one before it."""
    emit, builder = _Columns(call, segment), call.builder
    work, reduces = emit.work, emit.variant.reduces
    # A gradient keeps five vectors of fp64s, and each has twice the bytes of one that it was widened from.
    longest = emit.variant.longest_vector // 4
    with contextlib.nullcontext() if reduces else builder.if_then(emit.is_set(work.num_rows), likely=True):
        for lanes in emit.each_length(work.width, longest):
            with emit.counting(I64(0), work.width, lanes) as column:
                emit.lanes, emit.column = lanes, emit.least(column, builder.sub(work.width, I64(lanes)))
                (emit.reduce if reduces else emit.map)()
