"""Partitions segmented data into tasks. Each is one line or column group, and one chunk of the merge path."""

from typing import Any, NamedTuple

from mmvram_kernels.cpu.segments.counts import FLAG_COUNTS
from mmvram_kernels.cpu.segments.merge_path import MergePath
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import Address, Ahead, call_address, read_struct
from mmvram_kernels.cpu.simd.vectors import ceil_div
from mmvram_kernels.cpu.tile.views import ALONG_N, TILE, WIDTH, Geometry

PADDED_TILE = TILE + 256
"""Room past a tile for short fragments that are read or written beyond their ends, and for whole vectors."""
LINE_CHUNK = 16 * TILE
_FEWEST_CHUNKS = 16
COMPUTED_COST = 3
"""A term that is computed or gathered takes as long as this many that are read."""


class Partition(NamedTuple):
    path: MergePath
    num_inner: int
    width: int
    """Of a column group. It is 1 for lines."""
    num_groups: int
    chunk_size: int
    num_chunks: int
    num_tasks: int


@routine
def partition_of(path: MergePath, geometry: Geometry) -> Partition:
    lines = geometry.axis == ALONG_N
    width = 1 if lines else min(geometry.num_inner, WIDTH)
    chunk_size = LINE_CHUNK if lines else TILE
    if path.flag_counts:
        chunk_size = read_struct(path.flag_counts, FLAG_COUNTS).chunk_size
    elif lines:  # a short line needs shorter chunks to be shared out evenly
        chunk_size = min(chunk_size, ceil_div(path.work + 1, _FEWEST_CHUNKS * TILE) * TILE)
    num_groups = ceil_div(geometry.num_inner, width)
    num_chunks = ceil_div(path.work, chunk_size)
    num_tasks = geometry.num_outer * num_groups * num_chunks
    return Partition(path, geometry.num_inner, width, num_groups, chunk_size, num_chunks, num_tasks)


@inlined
def place(partition: Partition, task: int) -> tuple[int, int, int, int]:
    """A task's outer index, first column, width and chunk."""
    strip, chunk = divmod(task, partition.num_chunks)
    outer, group = divmod(strip, partition.num_groups)
    return (
        outer,
        group * partition.width,
        min(partition.width, partition.num_inner - group * partition.width),
        chunk,
    )


class Tile(NamedTuple):
    """At most TILE elements: `rows` positions from `start`, of `width` sequences from `column`."""

    outer: int
    column: int
    width: int
    start: int
    rows: int
    segment: int
    """The segment of the first fragment."""
    num_fragments: int
    bounds: int
    """The address of num_fragments + 1 int32 rows, from 0 to `rows`. The last fragment stays open."""
    ahead: Ahead


class Loader(NamedTuple):
    """Helpers that compute a tile's terms. Each takes `arguments`, a tile and a buffer's address."""

    terms: int
    """Returns whether an index was bad."""
    shortcut: int
    """Fills the buffer with the fragments' sums if it can, and returns whether it did."""
    arguments: Address


NO_LOADER = Loader(0, 0, 0)


@inlined
def load_tile(helper: int, loader: Loader, tile: Tile, buffer: Any) -> int:
    """Calls one of a loader's two helpers."""
    return call_address(helper, (loader.arguments, tile, buffer))
