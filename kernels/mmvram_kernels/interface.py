"""What the ops hand to a back end, and what they expect of it.

Data arrives as real, non-empty [outer, n, inner] views with any strides. Ops run along n, and each
(outer, inner) pair is a *lane*. Complex data is two real lanes. Shapes and dtypes are already checked;
index values are not, and a back end must stay in bounds whatever they are.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

import torch
from torch import Tensor

UNITS = ("auto", "mmu", "vector")
TILE_SIZES = (16, 32, 64, 128)
SCAN_OPERATORS = ("sum",)
REVSPEC_VARIANTS = ("circuit", "simple", "vector")

TileMatrix = Literal["U", "D", "B"]


class Segments(NamedTuple):
    """Flags are [n], or in scans [outer, n, inner]. Offsets are [m + 1] and ids [n], both contiguous."""

    kind: Literal["flags", "offsets", "ids"]
    data: Tensor


class ScanMode(NamedTuple):
    op: str = "sum"
    exclusive: bool = False
    reverse: bool = False


class KernelChoice(NamedTuple):
    unit: str = "auto"
    s: int | None = None


class Csr(NamedTuple):
    """Contiguous CSR arrays. `values` is [nnz, 1], or [nnz, 2] for complex numbers."""

    crow: Tensor
    col: Tensor
    values: Tensor


class Unsized(NamedTuple):
    """An output whose length depends on data. The back end counts it, then calls `allocate` once."""

    dtype: torch.dtype
    allocate: Callable[[int], Tensor]


Destination = Tensor | Unsized


class BadIndexError(Exception):
    """A kernel met an invalid index value. The caller looks for it, to name it."""


class Launchers(Protocol):
    def scan(
        self, x: Tensor, out: Tensor, segments: Segments | None, mode: ScanMode, choice: KernelChoice
    ) -> None: ...

    def segmented_sum(self, x: Tensor, out: Destination, segments: Segments, choice: KernelChoice) -> None:
        """With offsets, `out` has exactly m entries; otherwise any that are spare become zero."""

    def compress(self, x: Tensor, out: Destination, mask: Tensor, choice: KernelChoice) -> None:
        """Truncates or zero-pads to the length of `out`. Elements are integers: only bits move."""

    def diff(self, x: Tensor, out: Tensor, choice: KernelChoice) -> None: ...

    def revert(self, x_hat: Tensor, out: Tensor, f_hat: Tensor, w: Tensor) -> None: ...

    def spmv(self, matrix: Csr, x: Tensor, out: Tensor, choice: KernelChoice) -> None:
        """`x` is contiguous [columns, parts] and `out` is [1, rows, parts]; complex numbers have 2 parts."""

    # The paper's steps, one launch each. A *block* is s elements along n; the last may be short.

    def tile_product(self, x: Tensor, out: Tensor, matrix: TileMatrix, s: int, unit: str) -> None:
        """Each block times U_s, D_s or B_s. Except with D_s, `out` may be x."""

    def revspec(self, x_bar: Tensor, out: Tensor, f_bar: Tensor, s: int, variant: str) -> None: ...

    def update_first_segment(self, z: Tensor, out: Tensor, flags: Tensor, s: int) -> None:
        """`out` may be z."""

    def diff_fix(self, firsts: Tensor, before: Tensor) -> None:
        """Subtracts in place. Both have one type."""

    def compress_gather(self, x: Tensor, out: Tensor, mask_hat: Tensor) -> None:
        """Truncates to the length of `out`, and leaves its spare entries as they are."""

    def csr_gather(self, col: Tensor, values: Tensor, x: Tensor, out: Tensor) -> None:
        """The arrays are as in `spmv`, and `out` is [1, nnz, parts]."""

    def gather_spmv(self, z_hat: Tensor, out: Tensor, crow: Tensor) -> None: ...


def accumulator(out: torch.dtype, *inputs: torch.dtype) -> torch.dtype:
    """The type to add in. Integers wrap, so 32 bits give every narrower result exactly."""
    if not out.is_floating_point:
        return torch.int64 if out == torch.int64 else torch.int32
    return torch.float64 if out == torch.float64 or torch.float64 in inputs else torch.float32


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)
