"""A launch's settings, which every kernel takes as its last argument."""

import functools
from dataclasses import dataclass, replace

import torch
import triton.language as tl

from mmvram_kernels.interface import Operator

# The hardware's limit. Without a stated one, ptxas may spill a register or two to fit another block.
MOST_REGISTERS = 255

TRITON_TYPES = {
    torch.int32: tl.int32,
    torch.int64: tl.int64,
    torch.float32: tl.float32,
    torch.float64: tl.float64,
}


@dataclass(frozen=True)
class Config:
    rows: int
    columns: int
    tiles: int
    """Tiles in a span."""
    s: int
    """The side of U_s and D_s, or 0 for the vector unit."""
    warps: int = 4
    registers: int | None = None
    op: str = "sum"
    identity: float = 0
    """These two are an `interface.Operator`."""
    single_pass: bool = False
    """Whether a scan finds its carries in the same kernel."""
    subtracts: bool = False
    """Whether a line's segments of floats first try `tile.grid`, which needs quick fp64."""
    by_strands: bool = False
    """Whether products and recurrences, which carry in fp64, first try `tile.strands`."""
    asserts: bool = True
    """Whether the kernel keeps its device-side assertions."""

    def combining(self, operator: Operator) -> "Config":
        return (
            self
            if operator.name == "sum"
            else replace(
                self, op=operator.name, identity=operator.identity, registers=MOST_REGISTERS, subtracts=False
            )
        )

    @functools.cached_property
    def vector(self) -> "Config":
        """For a kernel with no tile product, so that both units share a compilation."""
        return replace(self, s=0, registers=None)

    @functools.cached_property
    def span(self) -> int:
        return self.rows * self.tiles

    def spans(self, n: int) -> int:
        return -(-n // self.span)

    def programs(self, outer: int, spans: int, inner: int) -> int:
        return outer * spans * -(-inner // self.columns)
