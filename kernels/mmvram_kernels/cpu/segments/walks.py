"""Shares segmented data out as tasks, each a group of lanes and a chunk of the walk in `cuts`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mmvram_kernels.cpu.runtime import compiler
from mmvram_kernels.cpu.segments.cuts import Cuts
from mmvram_kernels.cpu.simd.llvm import inlined
from mmvram_kernels.cpu.simd.pointers import Address, Ahead, address_of, call_address, spill
from mmvram_kernels.cpu.tile.columns import WIDTH
from mmvram_kernels.cpu.tile.streams import ALONG_N, BLOCK
from mmvram_kernels.interface import ceil_div

PADDED_BLOCK = BLOCK + 256
"""Room past a block for short runs that are read or written beyond their ends, and for whole vectors."""
LINE_SPAN = 16 * BLOCK
_FEWEST_CHUNKS = 16
_NOTHING_AHEAD = Ahead()


class Walk(NamedTuple):
    cuts: Cuts
    inner: int
    width: int
    groups: int
    span: int
    chunks: int
    tasks: int
    batch: int


def span_for(axis: int) -> int:
    return LINE_SPAN if axis == ALONG_N else BLOCK


def walk_of(cuts: Cuts, shape: Sequence[int], axis: int) -> Walk:
    outer, _, inner = shape
    width, span = 1 if axis == ALONG_N else min(inner, WIDTH), span_for(axis)
    if axis == ALONG_N and not cuts.tally.n:  # a short line needs shorter spans to be shared out evenly
        span = min(span, ceil_div(cuts.work + 1, _FEWEST_CHUNKS * BLOCK) * BLOCK)
    groups, chunks = ceil_div(inner, width), ceil_div(cuts.work, span)
    batch = 1 if chunks > 1 and axis == ALONG_N else max(LINE_SPAN // (min(cuts.work or 1, span) * width), 1)
    return Walk(cuts, inner, width, groups, span, chunks, outer * groups * chunks, batch)


@inlined
def place(walk: Walk, task: int) -> tuple[int, int, int, int]:
    """A task's outer index, first lane, number of lanes and chunk."""
    strip, chunk = divmod(task, walk.chunks)
    outer, group = divmod(strip, walk.groups)
    return outer, group * walk.width, min(walk.width, walk.inner - group * walk.width), chunk


class Piece(NamedTuple):
    """At most BLOCK elements: `rows` positions from `start`, of `width` lanes from `column`."""

    outer: int
    column: int
    width: int
    start: int
    rows: int
    segment: int
    """The segment of the first run."""
    runs: int
    bounds: int
    """The address of runs + 1 rows, as int32, from 0 to `rows`. The last run is of a segment left open."""
    ahead: Ahead = _NOTHING_AHEAD


PIECE = compiler.blank(Piece)


class Loader(NamedTuple):
    """Helpers that compute a piece's terms. Each takes `arguments`, a piece's address and a buffer's."""

    terms: int = 0
    """Returns whether an index was bad."""
    shortcut: int = 0
    """Fills the buffer with the runs' sums if it can, and returns whether it did."""
    arguments: Address = 0


@inlined
def load_piece(helper: int, loader: Loader, piece: Piece, buffer: Any) -> int:
    return call_address(helper, loader.arguments, spill(piece), address_of(buffer), 0, 0)
