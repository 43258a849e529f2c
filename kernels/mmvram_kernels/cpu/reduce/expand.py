"""Stores a value for each element of each segment."""

from typing import Any, NamedTuple

from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.segments.cuts import BAD, chunk_start, cuts_of_offsets, next_block
from mmvram_kernels.cpu.segments.terms import terms_loader
from mmvram_kernels.cpu.segments.walks import (
    PADDED_BLOCK,
    Loader,
    Piece,
    Walk,
    load_piece,
    place,
    walk_of,
)
from mmvram_kernels.cpu.simd.elements import INT32
from mmvram_kernels.cpu.simd.llvm import routine
from mmvram_kernels.cpu.simd.pointers import address_of, advance, stack
from mmvram_kernels.cpu.tile.streams import (
    BLOCK,
    Stream,
    commit_rows,
    fill_outside,
    lanes_swap,
    locate,
    reserve_rows,
    run_axis,
    writer,
)
from mmvram_kernels.interface import Terms


class _Job(NamedTuple):
    loader: Loader
    out: Stream
    walk: Walk


def expand(terms: Terms, out: Tensor, offsets: Tensor, outside: int = 0) -> None:
    if lanes_swap(out):
        terms, out = terms.swapped(), out.transpose(0, 2)
    (outer, n, inner), axis, dtype = out.shape, run_axis(out), terms.dtype
    cuts = cuts_of_offsets(offsets, n)
    fill_outside(out, cuts.first, cuts.last, outside)
    _owner, loader = terms_loader(terms, axis, cuts.segments, n, dtype)
    job = _Job(loader, writer(out, dtype, axis), walk_of(cuts, out.shape, axis))
    pool.run(store_terms, job, outer * cuts.work * inner, dtype)


@routine
def store_terms(job: _Job, control: Any, element: Any) -> None:
    walk, buffer, bounds = job.walk, stack(element, BLOCK), stack(INT32, PADDED_BLOCK)
    bounds[0] = 0
    for task in pool.share(control, walk.tasks, walk.batch):
        outer, column, width, chunk = place(walk, task)
        segment, position = chunk_start(walk.cuts, chunk, walk.span)
        stop = chunk_start(walk.cuts, chunk + 1, walk.span)
        while (segment, position) != stop:
            length, count = next_block(walk.cuts, segment, position, stop, BLOCK // width, advance(bounds, 1))
            if length == BAD:
                pool.report_bad_index(control)
                return
            bounds[count + 1] = length
            piece = Piece(outer, column, width, position, length, segment, count + 1, address_of(bounds))
            address = locate(job.out, outer, position, column)
            load_piece(
                job.loader.terms, job.loader, piece, reserve_rows(job.out, address, length, width, buffer)
            )
            commit_rows(job.out, address, length, width, buffer)
            segment, position = segment + count, position + length
