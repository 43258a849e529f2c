"""The MMV-RAM's instructions. Each gives its circuit's size, with the constants of the paper's O(·) at 1."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence

import numpy as np

from mmvram_torch.model.checks import (
    check_flags,
    check_integer,
    check_range,
    check_same_length,
    check_vectors,
)
from mmvram_torch.model.core import Core
from mmvram_torch.model.cost import Size
from mmvram_torch.model.vector import Vector
from mmvram_torch.model.words import exact_product, holding


class Machine(Core):
    """A matrix unit (MMU) for products with s×s matrices, a vector unit (VCU) and a scalar unit.

    A *block* is s consecutive words, and a short last block reads as if padded with zeros.
    With `word_bits`, a value that needs more bits raises `WordOverflowError`.
    """

    @functools.cached_property
    def U(self) -> Vector:
        """The upper triangle of ones: a product scans each block."""
        return self.constant(np.tri(self.s, dtype=np.int8).T, "U")

    @functools.cached_property
    def D(self) -> Vector:
        """A product takes the differences within each block."""
        return self.constant(np.eye(self.s, dtype=np.int8) - np.eye(self.s, k=1, dtype=np.int8), "D")

    @functools.cached_property
    def B(self) -> Vector:
        """The identity with a first row of ones: a product adds each block's first word to its others."""
        matrix = np.eye(self.s, dtype=np.int8)
        matrix[0] = 1
        return self.constant(matrix, "B")

    def matmul(self, x: Vector, matrix: Vector) -> Vector:
        """Each block of x times an s×s matrix. The result keeps the padding."""
        rows, s = self._blocks("MATMUL", x), self.s
        check_vectors("MATMUL", matrix)
        if len(matrix) != s * s or matrix.shape[0] not in (s, s * s):
            raise ValueError(f"MATMUL needs {matrix.name} to be {s}×{s}, got shape {matrix.shape}")
        self._meter.mmu_rows += len(rows)
        product = exact_product(rows, matrix._words.reshape(s, s)).ravel()
        return self._issue("mmu", "MATMUL", (x, matrix), product, Size(quadratic=len(rows) * s * s))

    def read(self, x: Vector, index: int) -> int:
        """One word, through the scalar unit."""
        check_vectors("READ", x)
        if not isinstance(index, numbers.Integral) or not -len(x) <= index < len(x):
            raise IndexError(f"READ needs an index under {len(x)}, the length of {x.name}, got {index!r}")
        return int(self._issue("scalar", "READ", (x, index), x._words[[index]], Size(linear=1))._words[0])

    # The paper's table of vector instructions

    def and_(self, x: Vector, y: Vector) -> Vector:
        return self._logic("AND", np.bitwise_and, x, y)

    def or_(self, x: Vector, y: Vector) -> Vector:
        return self._logic("OR", np.bitwise_or, x, y)

    def not_(self, x: Vector) -> Vector:
        check_range("NOT", x, 0, 1)
        return self._issue("vcu", "NOT", (x,), x._words == 0, Size(len(x)))

    def mask(self, x: Vector, keep: Vector) -> Vector:
        """x where `keep` is 1, and 0 elsewhere."""
        check_flags("MASK", x, keep)
        return self._issue("vcu", "MASK", (x, keep), x._words * keep._words, Size(linear=len(x)))

    def iszero(self, x: Vector) -> Vector:
        check_vectors("ISZERO", x)
        return self._issue("vcu", "ISZERO", (x,), x._words == 0, Size(linear=len(x)))

    def add(self, x: Vector, y: Vector | int) -> Vector:
        return self._arithmetic("ADD", np.add, x, y)

    def sub(self, x: Vector, y: Vector | int) -> Vector:
        return self._arithmetic("SUB", np.subtract, x, y)

    def fills(self, x: Vector) -> Vector:
        """Each block filled with its first word."""
        filled = np.repeat(self._blocks("FILLS", x)[:, 0], self.s)[: len(x)]
        return self._issue("vcu", "FILLS", (x,), filled, Size(linear=len(x)))

    def gathers(self, x: Vector) -> Vector:
        """The last word of each block."""
        ends = self._blocks("GATHERS", x)[:, -1]
        return self._issue("vcu", "GATHERS", (x,), ends, Size(linear=len(ends)))

    def scatters(self, ends: Vector, into: Vector) -> Vector:
        """`into`, with the last word of each block taken from `ends`."""
        check_vectors("SCATTERS", ends)
        blocks = self._blocks("SCATTERS", into).astype(holding(max(ends._bits, into._bits)))
        if len(ends) != len(blocks):
            raise ValueError(f"SCATTERS needs a word for each of {len(blocks)} blocks, got {len(ends)}")
        blocks[:, -1] = ends._words
        return self._issue("vcu", "SCATTERS", (ends, into), blocks.ravel()[: len(into)], Size(0, len(ends)))

    def revspec(self, x_bar: Vector, f_bar: Vector) -> Vector:
        """Each block's segmented scan, from the block scans of the values and of the flags."""
        check_same_length("REVSPEC", x_bar, f_bar)
        x, f = (np.ascontiguousarray(self._blocks("REVSPEC", v).T) for v in (x_bar, f_bar))
        update = np.zeros(x.shape, holding(x_bar._bits + 1))
        for i in range(self.s - 1):  # row i of the filter matrix Q: a segment ends at i, and j is in the next
            np.copyto(update[i + 1 :], x[i], where=(f[i] != f[i + 1]) & (f[i + 1 :] == f[i + 1]))
        n = len(x_bar)
        return self._issue(
            "vcu", "REVSPEC", (x_bar, f_bar), (x - update).T.ravel()[:n], Size(0, n * self.s, n)
        )

    # What the listings and the proofs use besides

    def xor(self, x: Vector, y: Vector) -> Vector:
        return self._logic("XOR", np.bitwise_xor, x, y)

    def less(self, x: Vector, y: Vector | int) -> Vector:
        return self._arithmetic("LESS", np.less, x, y)

    def leq(self, x: Vector, y: Vector | int) -> Vector:
        return self._arithmetic("LEQ", np.less_equal, x, y)

    def equal(self, x: Vector, y: Vector | int) -> Vector:
        other = self._operand("EQUAL", x, y)
        words = np.equal(x._words, other._words)
        return self._issue("vcu", "EQUAL", (x, y), words, Size(linear=len(x)))

    def shiftl(self, x: Vector, distance: int, *, by_block: bool = False) -> Vector:
        """Moves words to lower indices, in the whole vector or within each block. Zeros follow."""
        return self._shift("SHIFTL", x, distance, by_block, direction=-1)

    def shiftr(self, x: Vector, distance: int, *, by_block: bool = False) -> Vector:
        return self._shift("SHIFTR", x, distance, by_block, direction=1)

    def gather(self, x: Vector, indices: Vector, *, by_block: bool = False) -> Vector:
        """x[indices[i]], by all-to-all wires. With `by_block`, indices count from the start of i's block."""
        check_vectors("GATHER", x, indices)
        reach = self.s if by_block else len(x)
        check_range("GATHER", indices, 0, reach - 1, IndexError)
        source = x._words
        positions = indices._words.astype(np.int64)
        if by_block:
            check_same_length("GATHER", x, indices)
            source = self._blocks("GATHER", x).ravel()
            positions = positions + np.arange(len(x)) // reach * reach
        return self._issue("vcu", "GATHER", (x, indices), source[positions], Size(0, len(indices) * reach))

    def scatter(self, x: Vector, positions: Vector, length: int) -> Vector:
        """COMPRESS's all-to-all wires: x[i] goes to positions[i], counted from 1; position 0 drops it."""
        check_same_length("SCATTER", x, positions)
        check_range("SCATTER", positions, 0, check_integer("SCATTER's length", length, 0), IndexError)
        targets = positions._words.astype(np.int64)
        if len(repeats := np.flatnonzero(np.bincount(targets)[1:] > 1)):
            raise ValueError(f"SCATTER needs distinct {positions.name}, got {repeats[0] + 1} more than once")
        words = np.zeros(length + 1, x._words.dtype)
        words[targets] = x._words
        return self._issue("vcu", "SCATTER", (x, positions), words[1:], Size(linear=len(x) * length))

    def strided(self, x: Vector, shape: Sequence[int], strides: Sequence[int]) -> Vector:
        """Fixed wires that copy, repeat or transpose: entry (i, j, …) is x[i·strides[0] + j·strides[1] + …].

        A result of more than two dimensions is flattened.
        """
        check_vectors("STRIDED", x)
        shape = tuple(check_integer("STRIDED's shape", size, 0) for size in shape)
        strides = tuple(check_integer("STRIDED's strides", stride, 0) for stride in strides)
        if len(shape) != len(strides):
            raise ValueError(f"STRIDED needs a stride for each dimension of {shape}, got {strides}")
        last = sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
        if math.prod(shape) and last >= len(x):
            raise IndexError(f"STRIDED reaches index {last} of {x.name}, which has {len(x)} words")
        byte_strides = [stride * x._words.itemsize for stride in strides]
        words = np.lib.stride_tricks.as_strided(x._words, shape, byte_strides).copy()
        words = words.ravel() if words.ndim > 2 else words
        return self._issue("vcu", "STRIDED", (x, shape, strides), words, Size(linear=words.size))

    def partials(self, a: Vector, b: Vector, bits: int) -> Vector:
        """The school method's terms, `bits` for each pair: a·2^i where bit i of b ≥ 0 is set, and else 0."""
        check_same_length("PARTIALS", a, b)
        check_range("PARTIALS", b, 0, (1 << check_integer("PARTIALS's bits", bits, 1)) - 1)
        kind = holding(a._bits + bits)
        places = np.arange(bits).astype(kind)
        terms = (a._words.astype(kind)[:, None] << places) * (b._words.astype(kind)[:, None] >> places & 1)
        return self._issue("vcu", "PARTIALS", (a, b), terms.ravel(), Size(linear=terms.size))

    def _blocks(self, name: str, x: Vector) -> np.ndarray:
        check_vectors(name, x)
        return np.concatenate([x._words, np.zeros(-len(x) % self.s, np.int8)]).reshape(-1, self.s)

    def _logic(self, name: str, gate: Callable[..., np.ndarray], x: Vector, y: Vector) -> Vector:
        check_flags(name, x, y)
        check_range(name, x, 0, 1)
        return self._issue("vcu", name, (x, y), gate(x._words, y._words), Size(len(x)))

    def _operand(self, name: str, x: Vector, y: Vector | int) -> Vector:
        """A number stands for a vector full of it."""
        check_vectors(name, x)
        if isinstance(y, numbers.Integral):
            return self.constant(y, str(y))
        check_same_length(name, x, y)  # type: ignore[arg-type]
        return y  # type: ignore[return-value]

    def _arithmetic(
        self, name: str, circuit: Callable[..., np.ndarray], x: Vector, y: Vector | int
    ) -> Vector:
        """Each of these has a carry chain, which takes B² gates at constant depth."""
        other = self._operand(name, x, y)
        kind = holding(max(x._bits, other._bits) + 1)
        words = circuit(x._words.astype(kind, copy=False), other._words.astype(kind, copy=False))
        return self._issue("vcu", name, (x, y), words, Size(quadratic=len(x)))

    def _shift(self, name: str, x: Vector, distance: int, by_block: bool, direction: int) -> Vector:
        check_vectors(name, x)
        rows = self._blocks(name, x) if by_block else x._words[None]
        kept = max(rows.shape[1] - check_integer(f"{name}'s distance", distance, 0), 0)
        words = np.zeros_like(rows)
        words[:, ::direction][:, distance:] = rows[:, ::direction][:, :kept]
        return self._issue("vcu", name, (x, distance), words.ravel()[: len(x)], Size(linear=len(x)))
