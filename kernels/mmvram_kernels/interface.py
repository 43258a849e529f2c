"""What the ops hand to a back end, and what they expect of it.

Data arrives as real, non-empty [outer, n, inner] views with any strides. Ops run along n, and each
(outer, inner) pair is a *lane*. Complex data is two real lanes. Shapes and dtypes are already checked;
index values are not, and a back end must stay in bounds whatever they are.
"""

import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

import torch
from torch import Tensor

UNITS = ("auto", "mmu", "vector")
TILE_SIZES = (16, 32, 64, 128)
BLOCK_SIDES = (16, 32, 64)
"""Of attention's blocks. A row of one has a bit for each position, in an int64."""
LARGEST_BLOCK = BLOCK_SIDES[-1]
SCAN_OPERATORS = ("sum", "prod", "max", "min")
REVSPEC_VARIANTS = ("circuit", "simple", "vector")

TileMatrix = Literal["U", "D", "B"]


class Segments(NamedTuple):
    """Flags are [n], or in scans [outer, n, inner]. Offsets are [m + 1] and ids [n], both contiguous."""

    kind: Literal["flags", "offsets", "ids"]
    data: Tensor


class Operator(NamedTuple):
    """What a scan or a reduction combines by. Kernels are compiled for it. Max and min propagate NaN."""

    name: str
    identity: float

    def accumulator(self, out: torch.dtype, source: torch.dtype) -> torch.dtype:
        if self.name in ("max", "min"):
            return accumulator(source)
        # A partial product can leave fp32's range where the running product never does.
        return torch.float64 if self.name == "prod" and out.is_floating_point else accumulator(out, source)


SUM = Operator("sum", 0)


@functools.cache
def operator_for(name: str, dtype: torch.dtype) -> Operator:
    if name in ("sum", "prod"):
        return Operator(name, int(name == "prod"))
    if dtype.is_floating_point:
        return Operator(name, -math.inf if name == "max" else math.inf)
    lowest, highest = (0, 1) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)
    return Operator(name, lowest if name == "max" else highest)


class Terms(NamedTuple):
    """A value for each element, from x and y [outer, n, inner] and its segment's p and q [outer, m, inner].

    An element *ties* if it equals p or is NaN. An exponent is never positive.
    """

    formula: Literal[
        "x",
        "p",
        "x * y",
        "exp(x - p)",
        "exp(x - p) / q",
        "x - p - q",
        "y * (x - p)",
        "x - exp(y) * p",
        "1 if tie",
        "q if tie",
        "position if tie",
    ]
    x: Tensor | None = None
    y: Tensor | None = None
    p: Tensor | None = None
    q: Tensor | None = None

    @property
    def operands(self) -> tuple[Tensor | None, ...]:
        return self.x, self.y, self.p, self.q

    @property
    def dtype(self) -> torch.dtype:
        """The type to compute in."""
        dtypes = [operand.dtype for operand in self.operands if operand is not None]
        return accumulator(dtypes[0], *dtypes)

    def swapped(self) -> "Terms":
        return Terms(self.formula, *(t if t is None else t.transpose(0, 2) for t in self.operands))

    def accumulator(self, out: torch.dtype, operator: Operator) -> torch.dtype:
        assert self.x is not None
        if self.formula == "position if tie":  # the other elements give n
            return position_dtype(self.x.shape[1])
        return operator.accumulator(out, self.x.dtype) if self.formula == "x" else self.dtype


Ending = Literal["total", "length", "total / length", "log(total)", "p + log(total)"]
"""The last step of a reduction. The last gives an infinite p as it is."""

Parts = tuple[Tensor, ...]
"""A real tensor, or the two parts of a complex one."""


class ScanMode(NamedTuple):
    op: Operator = SUM
    exclusive: bool = False
    reverse: bool = False


class KernelChoice(NamedTuple):
    unit: str = "auto"
    s: int | None = None


VECTOR = KernelChoice("vector")


class Csr(NamedTuple):
    """Contiguous CSR arrays. `values` is [batch, nnz, 1], or [batch, nnz, 2] for complex numbers."""

    crow: Tensor
    col: Tensor
    values: Tensor


class Layout(NamedTuple):
    """What a back end found in a matrix's structure. Another back end ignores it.

    A *panel* is a run of rows with the same columns, or with each row's columns one further right. Its values
    are a dense matrix where they lie, and only its first row's indices need be read.
    """

    tiles: Tensor
    """The work, in even shares. A long row is cut into pieces, whose sums are joined afterwards."""
    panels: Tensor | None
    """On the CPU alone."""
    height: int
    """The most rows in a panel's tile, or 0 if panels would not speed up SpMV."""
    slots: int
    """How many rows of sums the pieces make."""
    run: int
    """Every row's length is a multiple of it."""


class Blocks(NamedTuple):
    """An attention pattern as square blocks, listed for each block of queries, or else for each of keys."""

    starts: Tensor
    """[own blocks + 1] int64: where each one's list starts in `others`."""
    others: Tensor
    """[pairs, 2] int32: a block on the other side, and its row of `masks`, or -1 if every pair attends."""
    masks: Tensor
    """[partial blocks, side] int64: for each own position, a bit for each of the other block's."""


class Attention(NamedTuple):
    """Each tensor is [batch, heads, length, features], with contiguous features. k and v may share heads."""

    q: Tensor
    k: Tensor
    v: Tensor
    mask: Tensor | None
    """[batch, heads, queries, keys] with any strides: bool, or floats to add, of which -inf excludes."""
    dropout_keys: Tensor | None
    """[batch, heads, queries, 2] int32, contiguous: see `dropout`."""
    scale: float
    dropout_p: float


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

    def scatter_sum(self, x: Tensor, out: Tensor, index: Tensor) -> None:
        """`segmented_sum` by ids that need not be sorted."""

    def last_of(self, indices: Tensor) -> int:
        """It waits for a GPU."""

    def check_offsets(self, offsets: Tensor) -> None:
        """For offsets that come with no data."""

    def offsets_of(self, segments: Segments, out: Destination) -> None:
        """From flags or ids, as 1-D int64. Spare segments are empty. Only flags may leave `out` unsized."""

    def reduce(
        self, terms: Terms, out: Tensor, offsets: Tensor, operator: Operator, choice: KernelChoice
    ) -> None:
        """An empty segment gives the identity."""

    def finish(
        self, totals: Tensor, out: Tensor, offsets: Tensor, ending: Ending, p: Tensor | None, empty: float
    ) -> None:
        """Ends each of a reduction's totals, or gives `empty` for an empty segment. `out` may be `totals`."""

    def expand(self, terms: Terms, out: Tensor, offsets: Tensor, outside: int = 0) -> None:
        """Stores the terms, and `outside` for the elements that are in no segment."""

    def recurrence(self, a: Parts, b: Parts, out: Parts, segments: Segments | None, reverse: bool) -> None:
        """y[i] = a[i] * y[i-1] + b[i], in 64 bits. A segment starts from b, whatever its first a."""

    def compress(self, x: Tensor, out: Destination, mask: Tensor, choice: KernelChoice) -> None:
        """Truncates or zero-pads to the length of `out`. Elements are integers: only bits move."""

    def diff(self, x: Tensor, out: Tensor, choice: KernelChoice) -> None: ...

    def revert(self, x_hat: Tensor, out: Tensor, f_hat: Tensor, w: Tensor) -> None: ...

    def spmv(self, matrix: Csr, x: Tensor, out: Tensor, choice: KernelChoice) -> None:
        """`x` is [batch, columns, parts] and `out` [batch, rows, parts]; complex numbers have 2 parts.

        Each of the batch is contiguous, in `x` and in the values.
        """

    def analyse(self, crow: Tensor, col: Tensor, columns: int) -> Layout:
        """It waits for a GPU. Columns that do not rise along each row count as bad."""

    def spmm(self, matrix: Csr, x: Tensor, out: Tensor, layout: Layout | None, choice: KernelChoice) -> None:
        """As `spmv` with real values, for contiguous rows of any width. `out` is contiguous."""

    def sddmm(self, matrix: Csr, p: Tensor, q: Tensor, layout: Layout | None, choice: KernelChoice) -> None:
        """Writes the matrix's contiguous real values, from p [batch, rows, d] and q [batch, columns, d]."""

    def attend(self, inputs: Attention, by_query: Blocks, out: Tensor, statistics: Tensor) -> None:
        """`statistics` [batch, heads, queries, 2] gets each row's top score, and 1 / Σ exp(score - top)."""

    def attend_backward(
        self,
        inputs: Attention,
        blocks: tuple[Blocks, Blocks],
        grad: Tensor,
        statistics: Tensor,
        gradients: tuple[Tensor, Tensor, Tensor],
    ) -> None:
        """`blocks` are by query and by key. `statistics` has a third entry, the row of grad times out's."""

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


def position_dtype(n: int) -> torch.dtype:
    return torch.int32 if n < 2**31 else torch.int64


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)
