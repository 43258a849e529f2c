"""The paper's steps on blocks of s, in vector code: its three products, UpdateFirstSegment and DIFF's fix."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.simd.elements import BYTE
from mmvram_kernels.cpu.simd.llvm import LANES, inlined, routine
from mmvram_kernels.cpu.simd.operators import ADD, scan_lanes
from mmvram_kernels.cpu.simd.pointers import advance, stack
from mmvram_kernels.cpu.simd.vectors import (
    add,
    load_before,
    splat,
    splat_last,
    store_before,
    subtract,
    zero,
)
from mmvram_kernels.cpu.tile.runs import BATCH, Runs, at, place, runs_of
from mmvram_kernels.cpu.tile.streams import BLOCK, NO_STREAM, Stream, commit, fetch, reader, reserve, writer
from mmvram_kernels.interface import TileMatrix, accumulator

_TIMES_U, _TIMES_D, _TIMES_B, _UPDATE, _SUBTRACT = range(5)
_PRODUCTS = {"U": _TIMES_U, "D": _TIMES_D, "B": _TIMES_B}


class _Job(NamedTuple):
    step: int
    s: int
    runs: Runs
    x: Stream
    out: Stream
    other: Stream


def tile_product(x: Tensor, out: Tensor, matrix: TileMatrix, s: int, unit: str) -> None:
    _run(_PRODUCTS[matrix], s, x, out, NO_STREAM)


def update_first_segment(z: Tensor, out: Tensor, flags: Tensor, s: int) -> None:
    _run(_UPDATE, s, z, out, reader(flags, torch.bool))


def diff_fix(firsts: Tensor, before: Tensor) -> None:
    _run(_SUBTRACT, BLOCK, firsts, firsts, reader(before, accumulator(firsts.dtype)))


def _run(step: int, s: int, x: Tensor, out: Tensor, other: Stream) -> None:
    dtype = accumulator(out.dtype, x.dtype)
    pool.run(
        step_blocks, _Job(step, s, runs_of(x), reader(x, dtype), writer(out, dtype), other), x.numel(), dtype
    )


@inlined
def _scan(x: Any, out: Any, length: int) -> None:
    carry = splat(zero(x))
    for i in range(0, length, LANES):
        local = scan_lanes(load_before(x, i, length), 0, ADD)
        store_before(out, i, length, add(carry, local))
        carry = add(carry, splat_last(local))


@inlined
def _subtract(x: Any, y: Any, out: Any, length: int) -> None:
    for i in range(0, length, LANES):
        store_before(out, i, length, subtract(load_before(x, i, length), load_before(y, i, length)))


@inlined
def _add_first(x: Any, out: Any, stop: int, length: int) -> None:
    """Adds the block's first element to the others before `stop`."""
    first = x[0]
    for i in range(0, stop, LANES):
        store_before(out, i, stop, add(splat(first), load_before(x, i, stop)))
    out[0] = first
    for i in range(stop, length, LANES):
        store_before(out, i, length, load_before(x, i, length))


@inlined
def _second_segment(flags: Any, length: int) -> int:
    stop = length
    for i in range(1, length):  # a loop with no exit is vectorised
        stop = min(stop, i if flags[i] else length)
    return stop


@routine
def step_blocks(job: _Job, control: Any, element: Any) -> None:
    read_buffer, write_buffer = stack(element, BLOCK), stack(element, BLOCK)
    other_buffer, flag_buffer = stack(element, BLOCK), stack(BYTE, BLOCK)
    for run in pool.share(control, job.runs.total, BATCH):
        first, count = place(job.runs, run)
        source = fetch(job.x, at(job.x, first), count, read_buffer)
        results = reserve(job.out, at(job.out, first), write_buffer)
        flags = (
            fetch(job.other, at(job.other, first), count, flag_buffer) if job.step == _UPDATE else flag_buffer
        )
        for start in range(0, count, job.s):
            x, out, length = advance(source, start), advance(results, start), min(job.s, count - start)
            if job.step == _TIMES_U:
                _scan(x, out, length)
            elif job.step == _TIMES_D:
                out[0] = x[0]
                _subtract(advance(x, 1), x, advance(out, 1), length - 1)
            elif job.step == _TIMES_B:
                _add_first(x, out, length, length)
            elif job.step == _UPDATE:
                _add_first(x, out, _second_segment(advance(flags, start), length), length)
            else:
                _subtract(x, fetch(job.other, at(job.other, first), length, other_buffer), out, length)
        commit(job.out, at(job.out, first), count, write_buffer)
