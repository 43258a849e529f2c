"""Partitions rows into tasks. Each is one chunk of the merge path, in one *block* of the sequences.

A block spans several outer indices where rows are narrow, so that they share one list of rows.
"""

from typing import NamedTuple

from mmvram_kernels.cpu.segments.counts import FLAG_COUNTS
from mmvram_kernels.cpu.segments.indices import index_at
from mmvram_kernels.cpu.segments.merge_path import MergePath, chunk_start
from mmvram_kernels.cpu.simd.front_end import inlined, routine, separate
from mmvram_kernels.cpu.simd.pointers import read_struct
from mmvram_kernels.cpu.simd.vectors import ceil_div

WIDEST_BLOCK = 1024
"""In columns, over all of its outer indices."""

# A fixed number, not the thread count, so that the order of additions is the same on every machine.
_ENOUGH_TASKS, _FEWEST_TASKS = 32, 8
# Beside fewer rows than this, the parts of the segments that cross chunks are much of the work.
_SHORT_CHUNK = 256
_SMALLEST_TASK, _LARGEST_TASK = 1 << 15, 1 << 21
# A row costs about as much as this many elements more, and a vector takes this many in the time of one.
_ROW_COST, _ELEMENTS_AT_ONCE = 16, 4


class Blocks(NamedTuple):
    path: MergePath
    num_outer: int
    num_inner: int
    outers: int
    width: int
    """A block is `outers` by `width` sequences, or fewer."""
    num_groups: int
    """Of columns, side by side in a row."""
    chunk_size: int
    num_chunks: int
    num_tasks: int


class Block(NamedTuple):
    outer: int
    outers: int
    column: int
    width: int


@inlined
def chunk_size_for(steps: int, num_outer: int, num_inner: int) -> int:
    """The steps in a chunk, for a merge path of so many. Python can call its `py_func`."""
    columns = min(num_outer * num_inner, WIDEST_BLOCK)
    steps *= num_outer * num_inner // columns
    size = max(steps // _ENOUGH_TASKS, min(steps // _FEWEST_TASKS, _SHORT_CHUNK)) + 1
    return min(max(size, _SMALLEST_TASK // (columns + _ROW_COST)), _LARGEST_TASK // columns)


@routine
def blocks_of(path: MergePath, num_outer: int, num_inner: int) -> Blocks:
    width = min(num_inner, WIDEST_BLOCK)
    outers = min(num_outer, WIDEST_BLOCK // width)
    chunk_size = chunk_size_for(path.work, num_outer, num_inner)
    if path.flag_counts:
        chunk_size = read_struct(path.flag_counts, FLAG_COUNTS).chunk_size
    num_groups, num_chunks = ceil_div(num_inner, width), ceil_div(path.work, chunk_size)
    num_tasks = ceil_div(num_outer, outers) * num_groups * num_chunks
    return Blocks(path, num_outer, num_inner, outers, width, num_groups, chunk_size, num_chunks, num_tasks)


@inlined
def work_of(steps: int, num_outer: int, num_inner: int) -> int:
    """In the elements by which a launch chooses its number of threads."""
    return steps * num_outer * (num_inner + _ROW_COST) // _ELEMENTS_AT_ONCE


@routine
def place_block(blocks: Blocks, task: int) -> tuple[Block, int]:
    """A task's block and chunk."""
    number, chunk = divmod(task, blocks.num_chunks)
    layer, group = divmod(number, blocks.num_groups)
    outer, column = layer * blocks.outers, group * blocks.width
    outers, width = min(blocks.outers, blocks.num_outer - outer), min(blocks.width, blocks.num_inner - column)
    return Block(outer, outers, column, width), chunk


@separate
def chunk_edge(blocks: Blocks, chunk: int) -> tuple[int, int, bool]:
    """The segment and the element at which a chunk begins, and whether that may be inside the segment.

    An edge moves back to a nearby head, so that only long segments cross chunks.
    """
    path = blocks.path
    segment, position = chunk_start(path, chunk, blocks.chunk_size)
    if path.flag_counts:
        return segment, position, chunk > 0
    head = index_at(path.offsets, segment)
    is_near = max(position - blocks.chunk_size // 2, path.first) <= head <= position
    return segment, head if is_near else position, not is_near
