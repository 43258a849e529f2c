"""Rows in vectors of any length, which LLVM splits into the machine's own registers, in LLVM IR.

A *strip* is the part of a row that is in registers at one time. It is two vectors, one from each of its ends,
which overlap unless its width is a power of two. So no width needs a mask, and nothing past a row is touched.
Data is converted between its stored type and the one to compute in as it is loaded or stored.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import torch
from llvmlite import ir
from numba import types
from numba.extending import models, register_model, typeof_impl

from mmvram_kernels.cpu.simd.elements import converted, stored_as
from mmvram_kernels.cpu.simd.front_end import cgutils
from mmvram_kernels.cpu.simd.llvm import (
    HAS_32_REGISTERS,
    HAS_BF16,
    I1,
    I8,
    I16,
    I32,
    I64,
    REGISTER_BYTES,
    Call,
    broadcast,
    declared,
    integers,
    shuffle,
)
from mmvram_kernels.cpu.simd.pointers import CACHE_LINE
from mmvram_kernels.interface import SUM, Operator

CHAIN = 32
"""The most additions before a total is settled. The contract allows a term 64 roundings."""
# How far ahead a list of rows is prefetched. It must be readable that far past its end.
_BYTES_AHEAD, _FEWEST_AHEAD, MOST_AHEAD = 4096, 6, 48
_BFLOAT_LANES = 16

Weighting = Literal["none", "by row", "by element"]


@dataclass(frozen=True)
class Variant:
    """All that a loop over rows is compiled for. Kernels take it as a constant."""

    x: torch.dtype
    dtype: torch.dtype
    """The type to compute in, which the weights have too."""
    out: torch.dtype
    weighting: Weighting = "none"
    operator: Operator = SUM
    locates: bool = False
    """Whether a maximum or a minimum comes with its position."""
    q: torch.dtype | None = None
    """Of a dot's other rows."""

    @property
    def longest_vector(self) -> int:
        """Its lanes. Two such vectors take half of the registers, or with their positions three quarters."""
        size = 8 if self.locates else self.dtype.itemsize
        return (8 if HAS_32_REGISTERS else 4) * REGISTER_BYTES // size


class _VariantType(types.Dummy):
    def __init__(self, variant: Variant) -> None:
        self.variant = variant
        super().__init__("".join(filter(str.isalnum, repr(variant))))


register_model(_VariantType)(models.OpaqueModel)
typeof_impl.register(Variant)(lambda variant, _: _VariantType(variant))


class Emitter:
    """Shorthand for an instruction that takes a named tuple of integers, and a `Variant`."""

    def __init__(self, call: Call, work: Any) -> None:
        self.builder = call.builder
        self.variant: Variant = call.types[1].variant
        self.work = call.types[0].instance_class(*cgutils.unpack_tuple(call.builder, work))

    def at(self, address: Any, index: Any, step: Any) -> Any:
        return self.builder.add(address, self.builder.mul(index, I64(step) if type(step) is int else step))

    def is_set(self, word: Any) -> Any:
        return self.builder.icmp_unsigned("!=", word, I64(0))

    def least(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)

    def variable(self, value: Any) -> Any:
        return cgutils.alloca_once_value(self.builder, value)

    def item(self, address: Any, index: Any, dtype: torch.dtype = torch.int64) -> Any:
        place = self.builder.inttoptr(self.at(address, index, dtype.itemsize), stored_as(dtype).as_pointer())
        return self.builder.load(place)

    def load(self, address: Any, column: Any, lanes: int, stored: torch.dtype, dtype: torch.dtype) -> Any:
        kind = ir.VectorType(stored_as(stored), lanes)
        place = self.builder.inttoptr(self.at(address, column, stored.itemsize), kind.as_pointer())
        return converted(self.builder, self.builder.load(place, align=1), stored, dtype)

    def store(self, address: Any, column: Any, value: Any, dtype: torch.dtype, stored: torch.dtype) -> None:
        value = self._narrowed(value, dtype, stored)
        place = self.builder.inttoptr(self.at(address, column, stored.itemsize), value.type.as_pointer())
        self.builder.store(value, place, align=1)

    def _narrowed(self, value: Any, dtype: torch.dtype, stored: torch.dtype) -> Any:
        builder, lanes = self.builder, value.type.count
        # The instruction flushes subnormals. That is underflow in a sum, but a maximum must be exact.
        if not (
            HAS_BF16 and (dtype, stored) == (torch.float32, torch.bfloat16) and self.variant.operator == SUM
        ):
            return converted(builder, value, dtype, stored)
        pieces = (
            shuffle(builder, value, (min(first + k, lanes) for k in range(_BFLOAT_LANES)))
            for first in range(0, lanes, _BFLOAT_LANES)
        )
        kind = ir.VectorType(I16, _BFLOAT_LANES)
        parts = [declared(builder, "llvm.x86.avx512bf16.cvtneps2bf16.512", kind, piece) for piece in pieces]
        while len(parts) > 1:
            joined = integers(range(2 * parts[0].type.count))
            parts = [
                builder.shuffle_vector(a, b, joined) for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        return shuffle(builder, parts[0], range(lanes))

    def weights(self, row: Any, column: Any, lanes: int) -> Any:
        """For work that has `weights`, in rows `weights_step` bytes apart."""
        dtype, address = self.variant.dtype, self.at(self.work.weights, row, self.work.weights_step)
        if self.variant.weighting == "by row":
            return broadcast(self.builder, self.item(address, I64(0), dtype), lanes)
        return self.load(address, column, lanes, dtype, dtype)

    def prefetch(self, rows: Any, i: Any, offset: Any, size: int, step: Any = 1) -> None:
        """Asks for `size` bytes of a row that comes later than the i-th in a list."""
        ahead = min(max(_BYTES_AHEAD // size, _FEWEST_AHEAD), MOST_AHEAD)
        self.prefetch_at(self.at(offset, self.item(rows, self.builder.add(i, I64(ahead))), step), size)

    def prefetch_at(self, address: Any, size: int) -> None:
        for line in range(0, size, CACHE_LINE):
            place = self.builder.inttoptr(self.builder.add(address, I64(line)), I8.as_pointer())
            declared(self.builder, "llvm.prefetch.p0", ir.VoidType(), place, I32(0), I32(3), I32(1))

    @contextlib.contextmanager
    def counting(self, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
        """A loop that LLVM leaves rolled: it is short, or its body is long."""
        builder = self.builder
        index, body, end = self.variable(start), builder.append_basic_block(), builder.append_basic_block()
        builder.cbranch(builder.icmp_signed("<", start, stop), body, end)
        builder.position_at_end(body)
        yield (current := builder.load(index))
        builder.store(following := builder.add(current, I64(step)), index)
        latch = builder.cbranch(builder.icmp_signed("<", following, stop), body, end)
        rolled = builder.module.add_metadata([ir.MetaDataString(builder.module, "llvm.loop.unroll.disable")])
        # A loop's metadata begins with itself, which `add_metadata` cannot express.
        own = ir.MDValue(builder.module, [rolled], str(len(builder.module.metadata)))
        own.operands = (own, rolled)
        latch.set_metadata("llvm.loop", own)
        builder.position_at_end(end)

    def each_length(self, at_most: Any, longest: int) -> Iterator[int]:
        """Emits its caller's loop body for each power of two up to `longest`, and yields that length.

        The longest one that is `at_most` runs, or else the length 1.
        """
        builder = self.builder
        bits = builder.sub(I64(63), builder.ctlz(builder.or_(at_most, I64(1)), I1(1)))
        blocks = [builder.append_basic_block() for _ in range(longest.bit_length())]
        end, switch = builder.append_basic_block(), builder.switch(bits, blocks[-1])
        for log, block in enumerate(blocks):
            switch.add_case(I64(log), block)
            builder.position_at_end(block)
            yield 1 << log
            builder.branch(end)
        builder.position_at_end(end)
