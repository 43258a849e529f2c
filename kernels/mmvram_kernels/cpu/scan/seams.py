"""Keeps a scan of floats *monotone* across chunks: like a loop's, it moves only in its term's direction.

Within a chunk the order of additions ensures that. But a chunk starts from totals that were added in another
order, so at its *seam* it may be a last bit away from where the chunk before it ended. Going back from there,
each sum from which the scan moves the wrong way takes the value after it, which is as accurate. That seldom
happens, and it ends at the first term that is large enough to move the sum.
"""

import math
from typing import Any, NamedTuple

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.segments.heads import NONE, TILE_WORDS, Heads, last_head, mark_heads
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import advance, prefetch, stack
from mmvram_kernels.cpu.simd.spans import keep_rolled
from mmvram_kernels.cpu.simd.vectors import ceil_div
from mmvram_kernels.cpu.tile.views import (
    TILE,
    Geometry,
    TileView,
    commit_rows,
    fetch_rows,
    locate,
    reserve_rows,
)

WORK_PER_SEAM = 64
"""Looking at one sequence's takes about as long as scanning this many elements."""

_SEAMS_AHEAD = 4
# The window in which the wrong sums end is taken one element at a time, so it is short.
_WINDOW = 256


class Seams(NamedTuple):
    """The views give elements of the accumulator's type."""

    x: TileView
    sums: TileView
    out: TileView
    """The same elements as `sums`, to be written."""
    heads: Heads
    geometry: Geometry
    n: int
    chunk_size: int
    width: int
    """The sequences that are taken side by side: 1 for lines."""


@inlined
def _moves_wrongly(before: Any, term: Any, after: Any) -> bool:
    return ((term >= 0) & (after < before)) | ((term <= 0) & (after > before))


@inlined
def _mend_rows(sums: Any, terms: Any, ends: Any, rows: int, width: int, out: Any) -> int:
    """Goes back through the rows, and counts the columns that are still wrong. The others' ends turn NaN."""
    for row in range(rows - 1, -1, -1):
        for column in range(width):
            keep_rolled()
            i = row * width + column
            is_wrong = _moves_wrongly(sums[i], terms[i], ends[column])
            out[i] = ends[column] if is_wrong else sums[i]
            ends[column] = ends[column] if is_wrong else math.nan
    wrong = 0
    for column in range(width):
        keep_rolled()
        wrong += ends[column] == ends[column]
    return wrong


@routine
def mend_seams(job: Seams, control: Any, element: Any, exclusive: Any) -> None:
    """One task takes the seams of a few sequences, from the last. It looks back through a growing window."""
    term_buffer, buffer, out_buffer = stack(element, TILE), stack(element, TILE), stack(element, TILE)
    ends, bits = stack(element, TILE), stack(INT64, TILE_WORDS)
    num_groups = ceil_div(job.geometry.num_inner, job.width)
    for task in pool.claim_tasks(control, job.geometry.num_outer * num_groups, 1):
        outer, inner = task // num_groups, task % num_groups * job.width
        width = min(job.width, job.geometry.num_inner - inner)
        for seam in range((job.n - 1) // job.chunk_size * job.chunk_size, 0, -job.chunk_size):
            upcoming = seam - _SEAMS_AHEAD * job.chunk_size
            prefetch(locate(job.sums, outer, upcoming - 1, inner))
            prefetch(locate(job.sums, outer, upcoming, inner))
            prefetch(locate(job.x, outer, upcoming - exclusive, inner))
            sums = fetch_rows(job.sums, locate(job.sums, outer, seam, inner), 1, width, buffer)
            for column in range(width):
                keep_rolled()
                ends[column] = sums[column]
            stop, rows, repeated, num_wrong = seam, 1, width, width
            while rows and num_wrong:
                # 1. Count the window's wrong sums. `ends` repeats for each row, so that vectors can do it.
                start, count = stop - rows, rows * width
                sums = fetch_rows(job.sums, locate(job.sums, outer, start, inner), rows, width, buffer)
                after = locate(job.x, outer, start + 1 - exclusive, inner)
                terms = fetch_rows(job.x, after, rows, width, term_buffer)
                for i in range(repeated, count):
                    keep_rolled()
                    ends[i] = ends[i - width]
                repeated, wrong = max(repeated, count), 0
                for i in range(count):
                    wrong += _moves_wrongly(sums[i], terms[i], ends[i])
                if wrong == 0:
                    break

                # 2. Leave out the rows of earlier segments.
                skipped = 0
                if job.heads.kind != NONE:
                    mark_heads(job.heads, outer, inner, start + 1, rows, bits)
                    skipped = last_head(bits, rows) + 1
                if skipped == rows:
                    break
                sums, terms = advance(sums, skipped * width), advance(terms, skipped * width)

                # 3. Mend the rest: all at once, unless some column's wrong sums end here.
                target = locate(job.out, outer, start + skipped, inner)
                out = reserve_rows(job.out, target, rows - skipped, width, out_buffer)
                if wrong == rows * num_wrong:
                    for i in range((rows - skipped) * width):
                        out[i] = ends[i] if ends[i] == ends[i] else sums[i]
                else:
                    num_wrong, repeated = _mend_rows(sums, terms, ends, rows - skipped, width, out), width
                commit_rows(job.out, target, rows - skipped, width, out_buffer)
                stop, rows = start, 0 if skipped else min(min(4 * rows, max(_WINDOW // width, 1)), start)
