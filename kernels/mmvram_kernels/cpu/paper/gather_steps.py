"""The paper's steps that follow indices, unfused: COMPRESS's gather, CsrGather and GatherSpMV."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.segments.indices import Indices, ends_of, index_at, indices_of
from mmvram_kernels.cpu.segments.walks import Loader, Piece, load_piece
from mmvram_kernels.cpu.simd.llvm import routine
from mmvram_kernels.cpu.simd.pointers import pointer, stack
from mmvram_kernels.cpu.simd.vectors import zero
from mmvram_kernels.cpu.sparse.spmv import product_loader
from mmvram_kernels.cpu.tile.runs import BATCH, Runs, at, place, rises, runs_of
from mmvram_kernels.cpu.tile.streams import (
    BLOCK,
    Stream,
    commit,
    fetch,
    locate,
    reader,
    reserve,
    strides_of,
    writer,
)
from mmvram_kernels.interface import BadIndexError, accumulator

# A stretch of this many is skipped at once if it keeps nothing.
_STRETCH = 64


class _CompressJob(NamedTuple):
    runs: Runs
    x: Stream
    out: Stream
    mask_hat: Stream
    size: int


def compress_gather(x: Tensor, out: Tensor, mask_hat: Tensor) -> None:
    counter = torch.promote_types(mask_hat.dtype, torch.int32)
    job = _CompressJob(runs_of(x), strides_of(x), strides_of(out), reader(mask_hat, counter), out.shape[1])
    pool.run(gather_kept, job, x.numel(), x.dtype, counter)


@routine
def gather_kept(job: _CompressJob, control: Any, element: Any, counter: Any) -> None:
    buffer = stack(counter, BLOCK)
    for run in pool.share(control, job.runs.total, BATCH):
        first, count = place(job.runs, run)
        source, target, address = (
            at(job.x, first),
            locate(job.out, first[0], 0, first[2]),
            at(job.mask_hat, first),
        )
        kept = fetch(job.mask_hat, address - job.mask_hat.step, 1, buffer)[0] if first[1] else 0
        ranks = fetch(job.mask_hat, address, count, buffer)
        for start in range(0, count, _STRETCH):
            stop = min(start + _STRETCH, count)
            if ranks[start] == kept and rises(ranks, start, stop) == 0:
                continue
            for i in range(start, stop):
                if ranks[i] != kept:
                    if not 0 <= kept < ranks[i] == kept + 1:
                        pool.report_bad_index(control)
                        return
                    if kept < job.size:
                        value = pointer(source + i * job.x.step, element)[0]
                        pointer(target + kept * job.out.step, element)[0] = value
                    kept += 1


class _ProductsJob(NamedTuple):
    runs: Runs
    loader: Loader
    out: Stream


def csr_gather(col: Tensor, values: Tensor, x: Tensor, out: Tensor) -> None:
    dtype = accumulator(out.dtype, values.dtype, x.dtype)
    _owner, loader = product_loader(col, values, x, dtype)
    pool.run(gather_products, _ProductsJob(runs_of(out), loader, writer(out, dtype)), out.numel(), dtype)


@routine
def gather_products(job: _ProductsJob, control: Any, element: Any) -> None:
    buffer = stack(element, BLOCK)
    for run in pool.share(control, job.runs.total, BATCH):
        first, count = place(job.runs, run)
        piece = Piece(first[0], first[2], 1, first[1], count, 0, 0, 0)
        if load_piece(job.loader.terms, job.loader, piece, reserve(job.out, at(job.out, first), buffer)):
            pool.report_bad_index(control)
            return
        commit(job.out, at(job.out, first), count, buffer)


class _RowEndsJob(NamedTuple):
    runs: Runs
    z_hat: Stream
    out: Stream
    crow: Indices
    stored: int


def gather_spmv(z_hat: Tensor, out: Tensor, crow: Tensor) -> None:
    stored = z_hat.shape[1]
    if ends_of(crow, stored) != (0, stored):
        raise BadIndexError
    job = _RowEndsJob(runs_of(out), strides_of(z_hat), strides_of(out), indices_of(crow), stored)
    pool.run(gather_row_ends, job, out.numel(), out.dtype)


@routine
def gather_row_ends(job: _RowEndsJob, control: Any, element: Any) -> None:
    for run in pool.share(control, job.runs.total, BATCH):
        first, count = place(job.runs, run)
        source, target = locate(job.z_hat, first[0], -1, first[2]), at(job.out, first)
        for i in range(count):
            end, result = index_at(job.crow, first[1] + i + 1), pointer(target + i * job.out.step, element)
            if not 0 <= index_at(job.crow, first[1] + i) <= end <= job.stored:
                pool.report_bad_index(control)
                return
            result[0] = pointer(source + end * job.z_hat.step, element)[0] if end else zero(result)
