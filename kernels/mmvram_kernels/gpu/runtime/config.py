"""A launch's settings, which every kernel takes as its last argument."""

import functools
from dataclasses import dataclass, replace

import torch
import triton.language as tl

from mmvram_kernels.interface import Operator

# The hardware's limit. Without a stated one, ptxas may spill a register or two to fit another program.
MOST_REGISTERS = 255

TRITON_TYPES = {
    torch.int32: tl.int32,
    torch.int64: tl.int64,
    torch.float32: tl.float32,
    torch.float64: tl.float64,
}


@dataclass(frozen=True)
class Config(dict):
    """The shape of a program's work, and how to do it. A kernel is compiled for each config.

    It is a dictionary of its fields too, since Triton gives a kernel's constants to its hooks as JSON.
    """

    rows: int
    """A tile's positions along n."""
    columns: int
    """A tile's sequences."""
    tiles: int
    """The tiles in a chunk."""
    s: int
    """The side of U_s and D_s, or 0 for the vector unit."""
    warps: int = 4
    registers: int | None = None
    """The most that a thread may use, on NVIDIA's GPUs."""
    op: str = "sum"
    identity: float = 0
    """`op` and `identity` are the fields of an `interface.Operator`."""
    single_pass: bool = False
    """Whether a scan finds its carries in the same kernel."""
    subtracts: bool = False
    """Whether a line's float segments first try the subtraction of `tile.grid`, which needs quick fp64."""
    by_strands: bool = False
    """Whether products and recurrences, which carry in fp64, first try `tile.strands`."""
    walkers: int = 0
    """If a reduction of columns goes by `reduce.rows`, how many walkers share a chunk."""
    monotone: bool = False
    """Whether a scan adds floats, whose running sums `tile.monotone` must keep in order."""
    stages: int = 1
    """How many turns of a `for` loop have their loads in flight at once."""
    asserts: bool = True
    """Whether the kernel keeps its device-side assertions."""

    def __post_init__(self) -> None:
        self.update(vars(self))

    def combining(self, operator: Operator) -> "Config":
        """This config, for a scan or a reduction by `operator`."""
        if operator.name == "sum":
            return self
        return replace(
            self, op=operator.name, identity=operator.identity, registers=MOST_REGISTERS, subtracts=False
        )

    @functools.cached_property
    def vector(self) -> "Config":
        """This config for a kernel with no tile product, so that both units share its compilation."""
        return replace(self, s=0, registers=None)

    @functools.cached_property
    def chunk_rows(self) -> int:
        """The positions along n that one program takes."""
        return self.rows * self.tiles

    def num_chunks(self, n: int) -> int:
        return -(-n // self.chunk_rows)

    def num_programs(self, num_outer: int, num_chunks: int, num_inner: int) -> int:
        """There is one for each chunk of each strip."""
        return num_outer * num_chunks * -(-num_inner // self.columns)
