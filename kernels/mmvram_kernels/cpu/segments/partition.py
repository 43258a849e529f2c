"""Shares segmented data out as tasks, each a group of lanes and a chunk of the walk in `cuts`."""

from typing import Any, NamedTuple

from mmvram_kernels.cpu.segments.counts import FLAG_COUNTS
from mmvram_kernels.cpu.segments.merge_path import MergePath
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import Address, Ahead, call_address, read_struct
from mmvram_kernels.cpu.simd.vectors import ceil_div
from mmvram_kernels.cpu.tile.columns import WIDTH
from mmvram_kernels.cpu.tile.views import ALONG_N, TILE, Geometry

PADDED_TILE = TILE + 256
"""Room past a block for short runs that are read or written beyond their ends, and for whole vectors."""
LINE_CHUNK = 16 * TILE
_FEWEST_CHUNKS = 16
NOTHING_AHEAD = Ahead(0, 0, 0, 0)


class Partition(NamedTuple):
    cuts: MergePath
    inner: int
    width: int
    groups: int
    span: int
    chunks: int
    tasks: int
    batch: int


@routine
def partition_of(cuts: MergePath, geometry: Geometry) -> Partition:
    lines = geometry.axis == ALONG_N
    width, span = 1 if lines else min(geometry.inner, WIDTH), LINE_CHUNK if lines else TILE
    if cuts.tally:
        span = read_struct(cuts.tally, FLAG_COUNTS).span
    elif lines:  # a short line needs shorter spans to be shared out evenly
        span = min(span, ceil_div(cuts.work + 1, _FEWEST_CHUNKS * TILE) * TILE)
    groups, chunks = ceil_div(geometry.inner, width), ceil_div(cuts.work, span)
    batch = 1 if chunks > 1 and lines else max(LINE_CHUNK // (max(min(cuts.work, span), 1) * width), 1)
    return Partition(
        cuts, geometry.inner, width, groups, span, chunks, geometry.outer * groups * chunks, batch
    )


@inlined
def place(walk: Partition, task: int) -> tuple[int, int, int, int]:
    """A task's outer index, first lane, number of lanes and chunk."""
    strip, chunk = divmod(task, walk.chunks)
    outer, group = divmod(strip, walk.groups)
    return outer, group * walk.width, min(walk.width, walk.inner - group * walk.width), chunk


class Tile(NamedTuple):
    """At most TILE elements: `rows` positions from `start`, of `width` lanes from `column`."""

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
    ahead: Ahead


class Loader(NamedTuple):
    """Helpers that compute a piece's terms. Each takes `arguments`, a piece and a buffer's address."""

    terms: int
    """Returns whether an index was bad."""
    shortcut: int
    """Fills the buffer with the runs' sums if it can, and returns whether it did."""
    arguments: Address


@inlined
def load_tile(helper: int, loader: Loader, piece: Tile, buffer: Any) -> int:
    return call_address(helper, (loader.arguments, piece, buffer))
