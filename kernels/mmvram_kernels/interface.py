"""What the ops hand to a back end, and what they expect of it.

A *planner*, such as `scan.scan.plan_scan`, takes dtypes and options and returns a *step*: a function that
takes the data of one call and launches kernels. Each back end has every planner under the same name, and the
CPU's docstring says what the step does. A step holds no sizes, so one serves calls of every shape.

Data arrives as real, non-empty `View`s. Shapes and dtypes are already checked; index values are not, and a
back end must stay in bounds whatever they are.
"""

import array
import functools
import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

UNITS = ("auto", "mmu", "vector")
TILE_SIZES = (16, 32, 64, 128)
BLOCK_SIDES = (16, 32, 64)
"""Of attention's blocks. A row of one has a bit for each position, in an int64."""
LARGEST_BLOCK = BLOCK_SIDES[-1]
WIDEST_HEAD = 256
"""Of the fused attention kernels. A wider row of a block does not fit a GPU's registers."""
PLACE_FIELDS = 4
"""The numbers in a query's place: see `Runs`."""
TASK_FIELDS = 8
"""The numbers in a task: see `Schedule`."""
LARGEST_UNCHECKED_COUNT = 1 << 16
"""Index values may ask for this many more elements than they have, before their order has been checked."""
LONGEST_SORTED = 2**31 - 1
"""Elements along `dim`, in a sort or a selection."""
SCAN_OPERATORS = ("sum", "prod", "max", "min")
REVSPEC_VARIANTS = ("circuit", "simple", "vector")

SIGNED_OF_SIZE = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}

TileMatrix = Literal["U", "D", "B"]


Step = Callable[..., Any]


class View(NamedTuple):
    """Real numbers as [outer, n, inner], from the first element of `tensor`, whatever that one's own shape.

    Ops run along n, and each (outer, inner) pair is a *sequence*. Complex data is two real sequences. Strides
    count elements, and those of a lone outer or inner index are 0, which Triton knows keeps alignment.
    """

    tensor: Tensor
    outer_stride: int
    stride: int
    inner_stride: int
    outer: int
    n: int
    inner: int

    def strided(self) -> Tensor:
        """The same as a 3-D tensor."""
        return self.tensor.as_strided(self[4:], self[1:4])

    def swapped(self) -> "View":
        """With outer and inner exchanged."""
        tensor, outer_stride, stride, inner_stride, outer, n, inner = self
        return View(tensor, inner_stride, stride, outer_stride, inner, n, outer)


class Reordered:
    """It stands for the tensor of a `View` whose position i is the tensor's position order[i].

    Steps that take a value for each element of their segments take such views. They stay within `size`.
    If it `pads`, an entry of -1 is no element. Only reductions, expansions and dots take that.
    """

    def __init__(self, tensor: Tensor, order: Tensor, size: int, pads: bool) -> None:
        self.tensor, self.order, self.size, self.pads = tensor, order, size, pads

    def data_ptr(self) -> int:
        """For the CPU: minus the address of the words that `cpu.tile.reordering` names."""
        fields = self.tensor.data_ptr(), self.order.data_ptr(), self.order.dtype is torch.int64
        self._words = array.array("q", (*fields, self.order.numel(), self.size, 0, 1, 0, 0, 0, 0, 0))
        return -self._words.buffer_info()[0]


def through(view: View, order: Tensor | None, pads: bool = False) -> View:
    """The view in a contiguous, non-empty `order`, if there is one."""
    if order is None:
        return view
    tensor, outer_stride, stride, inner_stride, outer, n, inner = view
    return tuple.__new__(
        View,
        (Reordered(tensor, order, n, pads), outer_stride, stride, inner_stride, outer, order.numel(), inner),
    )


def view_of(tensor: Tensor) -> View:
    """A 3-D tensor as it is, or a 1-D one as a single sequence."""
    if tensor.dim() == 1:
        return View(tensor, 0, tensor.stride(0), 0, 1, tensor.numel(), 1)
    (outer, n, inner), (outer_stride, stride, inner_stride) = tensor.shape, tensor.stride()
    return View(tensor, outer_stride * (outer > 1), stride, inner_stride * (inner > 1), outer, n, inner)


def packed_view(tensor: Tensor, outer: int, n: int, inner: int) -> View:
    """For contiguous memory."""
    # The class's own constructor takes twice as long.
    return tuple.__new__(
        View, (tensor, n * inner if outer > 1 else 0, inner, int(inner > 1), outer, n, inner)
    )


class Segments(NamedTuple):
    """How a step's tensor of segments describes them.

    Flags are [n], and sequence flags [outer, n, inner], with any strides. Offsets are [m + 1] and ids [n],
    both contiguous. Ids may start and end with -1, for no segment. Only `plan_offsets` takes lengths.
    """

    kind: Literal["flags", "sequence flags", "offsets", "lengths", "ids"]
    dtype: torch.dtype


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
    if name not in SCAN_OPERATORS:
        raise ValueError(f"an operator must be one of {SCAN_OPERATORS}, got {name!r}")
    if dtype.is_floating_point:
        return Operator(name, -math.inf if name == "max" else math.inf)
    lowest, highest = (0, 1) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)
    return Operator(name, lowest if name == "max" else highest)


class Prologue(NamedTuple):
    """What a step makes of each element, before it reduces or stores it.

    The formula takes x and y [outer, n, inner], and the segment's p and q [outer, m, inner].

    It holds their dtypes, and a step takes their views. An element *ties* if it equals p or is NaN.
    An exponent is never positive. The weight w is like x; it is for reductions, and is 1 if it is absent.
    A position is that of a tie of w * x.
    """

    formula: Literal[
        "x",
        "p",
        "x * p",
        "x * y",
        "exp(x - p)",
        "exp(x - p) / q",
        "x - p - q",
        "y * (x - p)",
        "x - exp(y) * p",
        "1 if tie",
        "q if tie",
        "position if tie",
        "w * x",
        "w if x > p",
        "1 if w * x ties",
        "w * y if w * p ties x",
        "y * exp(p - x)",
        "x - p",
        "square(x - p)",
        "(x - p) * q",
        "y - (x - p) * q",
    ]
    x: torch.dtype | None = None
    y: torch.dtype | None = None
    p: torch.dtype | None = None
    q: torch.dtype | None = None
    w: torch.dtype | None = None
    wide: torch.dtype | None = None
    """The type to compute in, if the operands do not tell it."""

    @property
    def dtype(self) -> torch.dtype:
        """The type to compute in."""
        dtypes = [operand for operand in self[1:] if operand is not None]
        return self.wide or accumulator(dtypes[0], *dtypes)

    def accumulator(self, out: torch.dtype, operator: Operator) -> torch.dtype:
        assert self.x is not None
        if self.formula.startswith("position"):  # the other elements give n
            return position_dtype(int(operator.identity))
        return operator.accumulator(out, self.x) if self.formula == "x" else self.dtype


Epilogue = Literal[
    "total",
    "length",
    "total / length",
    "log(total)",
    "p + log(total)",
    "variance",
    "sqrt(variance)",
    "1 / sqrt(variance + eps)",
]
"""The last step of a reduction. An infinite p is given as it is.

The variance is total / (length - correction), and a segment no longer than the correction counts as empty.
"""


class Totals(NamedTuple):
    """A reduction of each segment's rows of x, each times its weight if there are any, and their dtypes."""

    reduce: str
    """One of "sum", "prod", "mean", "max", "min" or "logsumexp"."""
    x: torch.dtype
    w: torch.dtype | None
    out: torch.dtype
    offsets: torch.dtype
    pads: bool = False
    """Whether x comes through an order that does."""
    locates: bool = False
    """Whether a maximum or a minimum also gives its first tie's `Positions`."""

    @property
    def operator(self) -> Operator:
        name = "sum" if self.reduce in ("mean", "logsumexp") else self.reduce
        return operator_for(name, self.x if self.w is None else self.accumulator)

    @property
    def accumulator(self) -> torch.dtype:
        if self.w is None:
            return self.operator.accumulator(self.out, self.x)
        return accumulator(self.out, self.x, self.w)

    @property
    def prologue(self) -> Prologue:
        if self.w is None and not self.pads:
            return Prologue("x", self.x)
        return Prologue("w * x", self.x, w=self.w, wide=self.accumulator)


class Softmax(NamedTuple):
    """The dtypes of a softmax of x, or of its backward pass, in which x is the gradient of the softmax y."""

    x: torch.dtype
    y: torch.dtype | None
    offsets: torch.dtype
    log: bool

    @property
    def terms(self) -> Prologue:
        """What each segment adds up. In the forward pass, p is its largest element."""
        if self.y is None:
            return Prologue("exp(x - p)", self.x, p=accumulator(self.x))
        return Prologue("x", self.x) if self.log else Prologue("x * y", self.x, self.y)

    @property
    def result(self) -> Prologue:
        """That sum, or its logarithm, is q in the forward pass. In the backward pass the sum is p."""
        wide = self.terms.dtype
        if self.y is None:
            return Prologue("x - p - q" if self.log else "exp(x - p) / q", self.x, p=wide, q=wide)
        return Prologue("x - exp(y) * p" if self.log else "y * (x - p)", self.x, self.y, wide)


class Moments(NamedTuple):
    """What a step makes of each segment's mean and variance, and the dtypes. The result has x's.

    The first two results have a value for each segment, and the others one for each element. Deviations from
    the mean are scaled by their segment's y. The gradient is x's, and y is then that of the normalized x.
    """

    result: Literal["var", "std", "scaled deviations", "normalized", "gradient"]
    x: torch.dtype
    y: torch.dtype | None
    offsets: torch.dtype
    pads: bool = False
    """Whether x comes through an order that does."""


class Positions(NamedTuple):
    """Where a step stores the int64 positions of extremes."""

    view: View
    empty: int
    """The position of an empty segment."""
    names: Tensor | None = None
    """If given, position i is stored as names[i]."""


Parts = Sequence[View]
"""Real data, or the two parts of complex data."""


class ScanMode(NamedTuple):
    op: Operator = SUM
    exclusive: bool = False
    reverse: bool = False


class KernelChoice(NamedTuple):
    unit: str = "auto"
    s: int | None = None


VECTOR = KernelChoice("vector")


class Product(NamedTuple):
    """The dtypes of a sparse product: of its columns, of its two operands, and of its result."""

    col: torch.dtype
    left: torch.dtype
    right: torch.dtype
    out: torch.dtype

    @property
    def accumulator(self) -> torch.dtype:
        return accumulator(self.out, self.left, self.right)


class Layout(NamedTuple):
    """What a back end found in a matrix's structure. Another back end ignores it.

    A *panel* is a group of adjacent rows with the same columns, or with each row's columns one further right.
    Its values are a dense matrix where they lie, and only its first row's indices need be read.
    """

    tiles: Tensor
    """The work, in even parts. A long row is cut into *row splits*, whose sums a fix-up adds afterwards.

    A row of zeros is a tile with no work.
    """
    panels: Tensor | None
    """On the CPU alone."""
    height: int
    """The most rows in a panel's tile, or 0 if panels would not speed up SpMV."""
    slots: int
    """How many rows of sums the row splits make."""
    run: int
    """Every row's length is a multiple of it."""
    has_blocks: bool = False
    """On the CPU, whether enough of the entries lie in dense blocks for SpMM and SDDMM to take panels."""


may_share = ContextVar("mmvram_may_share", default=True)
"""Whether a small product may use other threads. It must not while those of another library are spinning."""


class Schedule(NamedTuple):
    """`Blocks` as a GPU's work. A *tile* is one own block, or two that have nearly the same list.

    A *task* is (row of the batch, tile, first, middle, stop, slot, part, parts). It visits the pairs from
    `first` to `stop`, and in those before `middle` everything attends. A long list is cut into `parts` tasks,
    and each leaves its sums in a *slot*. If it is not cut, `slot` is -1.
    """

    tasks: Tensor
    """[tasks, TASK_FIELDS] int32, the longest first."""
    wholes: Tensor
    """The same with one task for each tile, whose slot is that of its first part."""
    others: Tensor
    """[pairs + 1, 2] int32: a block on the other side, and its row of `masks`."""
    masks: Tensor
    """[any, height] int64: for each own position, a bit for each of the other block's."""
    height: int
    slots: int


class Blocks(NamedTuple):
    """An attention pattern as square blocks, listed for each block of queries, or else for each of keys.

    The arrays are on the host.
    """

    starts: Tensor
    """[own blocks + 1] int64: where each one's list starts in `others`."""
    others: Tensor
    """[pairs, 2] int32: a block on the other side, and its row of `masks`, or -1 if every pair attends."""
    masks: Tensor
    """[partial blocks, side] int64: for each own position, a bit for each of the other block's."""
    batch_stride: int = 0
    """How far apart in `starts` the rows of a batch are, or 0 if they share the lists."""
    schedule: Any = None
    """`schedule(rows)` gives a `Schedule` on the call's device, for programs that can own that many."""


class Runs(NamedTuple):
    """An attention pattern as `ops.attention.runs` defines it, and where each query lies in it.

    A query's *place* is (row, origin, first, stop). It attends to key j if first <= j < stop, and the pattern
    has the pair (row, j - origin). The runs are valid, and the places have not been checked.
    """

    runs: Tensor
    shape: tuple[int, int]
    places: Tensor
    """[batch or 1, queries, PLACE_FIELDS] int64, contiguous."""

    @property
    def places_stride(self) -> int:
        return self.places.stride(0) if self.places.shape[0] > 1 else 0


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
    softcap: float | None = None
    """It turns a score s into softcap · tanh(s / softcap), before the mask is added."""
    sinks: Tensor | None = None
    """[batch, heads] floats with any strides: a score that joins each softmax, and has no value."""


class Attended(NamedTuple):
    """What attention's backward pass starts from. All but the first two are contiguous accumulators."""

    grad: Tensor
    result: Tensor
    statistics: Tensor
    """[batch, heads, queries, 2]: each row's top score, and 1 / Σ exp(score - top)."""
    lse_grad: Tensor | None = None
    """[batch, heads, queries]: the gradient of each row's log Σ exp(score)."""


Destination = View | Callable[[int], View]
"""An output. If its length depends on data, the step counts it, and calls this once with the count."""


class BadIndexError(Exception):
    """A kernel met an invalid index value. The caller looks for it, to name it."""


def assert_on_device(valid: Tensor, rule: str) -> None:
    """It does not wait for a GPU."""
    torch._assert_async(valid, f"mmvram: {rule}")


def accumulator(out: torch.dtype, *inputs: torch.dtype) -> torch.dtype:
    """The type to add in. Integers wrap, so 32 bits give every narrower result exactly."""
    if not out.is_floating_point:
        return torch.int64 if out == torch.int64 else torch.int32
    return torch.float64 if out == torch.float64 or torch.float64 in inputs else torch.float32


def position_dtype(n: int) -> torch.dtype:
    return torch.int32 if n < 2**31 else torch.int64


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def infinity_bits(dtype: torch.dtype) -> int:
    """Those of a float's positive infinity, as an integer, and 0 for other types."""
    if not dtype.is_floating_point:
        return 0
    return (1 << 8 * dtype.itemsize - 1) - round(1 / torch.finfo(dtype).eps)


def mass_scale(n: int) -> float:
    """The largest of n probabilities is this integer, so that their sum is exact, and fits 63 bits."""
    return 2.0 ** (62 - n.bit_length())
