"""The paper's steps on blocks of s, in vector code: its three products, UpdateFirstSegment and DIFF's fix."""

from typing import Any, NamedTuple

import torch

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch
from mmvram_kernels.cpu.simd.elements import BYTE
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.operators import ADD, scan_lanes
from mmvram_kernels.cpu.simd.pointers import advance, spill, stack
from mmvram_kernels.cpu.simd.vectors import (
    add,
    load_before,
    splat,
    splat_last,
    store_before,
    subtract,
    zero,
)
from mmvram_kernels.cpu.tile.tiling import TILES_PER_CLAIM, Tiling, locate_at, place_tile, tiling_of
from mmvram_kernels.cpu.tile.views import (
    LINES,
    TILE,
    Access,
    Strided,
    TileView,
    commit,
    fetch,
    flat,
    reading,
    reserve,
    tile_view,
    writing,
)
from mmvram_kernels.interface import Step, TileMatrix, accumulator

_TIMES_U, _TIMES_D, _TIMES_B, _UPDATE, _SUBTRACT = range(5)
_PRODUCTS = {"U": _TIMES_U, "D": _TIMES_D, "B": _TIMES_B}


class _Job(NamedTuple):
    step: int
    s: int
    tiling: Tiling
    x: TileView
    out: TileView
    other: TileView


class _Plan(NamedTuple):
    step: int
    s: int
    x: Access
    out: Access
    other: Access
    step_blocks: int


def plan_tile_product(x: torch.dtype, out: torch.dtype, matrix: TileMatrix, s: int, unit: str) -> Step:
    """`step(x, out)` multiplies each block of s by U_s, D_s or B_s. Except with D_s, `out` may be x."""
    enter = _plan_step(_PRODUCTS[matrix], s, x, out, reading(None, out))
    return lambda x, out: enter(*flat(x), *flat(out), *flat(None))


def plan_update_first_segment(dtype: torch.dtype, flags: torch.dtype, s: int) -> Step:
    """`step(z, out, flags)`. `out` may be z."""
    enter = _plan_step(_UPDATE, s, dtype, dtype, reading(flags, torch.bool))
    return lambda z, out, flags: enter(*flat(z), *flat(out), *flat(flags))


def plan_diff_fix(dtype: torch.dtype) -> Step:
    """`step(firsts, before)` subtracts in place."""
    enter = _plan_step(_SUBTRACT, TILE, dtype, dtype, reading(dtype, accumulator(dtype)))
    return lambda firsts, before: enter(*flat(firsts), *flat(firsts), *flat(before))


def _plan_step(step: int, s: int, x: torch.dtype, out: torch.dtype, other: Access) -> Step:
    dtype = accumulator(out, x)
    return entry(
        _step, _Plan(step, s, reading(x, dtype), writing(out, dtype), other, pool.worker(step_blocks, dtype))
    )


@routine
def _step(plan: _Plan, x: Strided, out: Strided, other: Strided, call: Any) -> int:
    source = tile_view(call, x, plan.x, LINES)
    target = tile_view(call, out, plan.out, LINES)
    job = _Job(plan.step, plan.s, tiling_of(x), source, target, tile_view(call, other, plan.other, LINES))
    launch(call, plan.step_blocks, spill(job), x.outer * x.n * x.inner)
    return 0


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
    """One task applies the job's step to each block of one tile."""
    read_buffer = stack(element, TILE)
    write_buffer = stack(element, TILE)
    other_buffer = stack(element, TILE)
    flag_buffer = stack(BYTE, TILE)
    for number in pool.claim_tasks(control, job.tiling.num_tiles, TILES_PER_CLAIM):
        first, count = place_tile(job.tiling, number)
        source = fetch(job.x, locate_at(job.x, first), count, read_buffer)
        results = reserve(job.out, locate_at(job.out, first), write_buffer)
        flags = (
            fetch(job.other, locate_at(job.other, first), count, flag_buffer)
            if job.step == _UPDATE
            else flag_buffer
        )
        for start in range(0, count, job.s):
            x = advance(source, start)
            out = advance(results, start)
            length = min(job.s, count - start)
            if job.step == _TIMES_U:
                _scan(x, out, length)
            elif job.step == _TIMES_D:
                out[0] = x[0]
                _subtract(advance(x, 1), x, advance(out, 1), length - 1)
            elif job.step == _TIMES_B:
                _add_first(x, out, length, length)
            elif job.step == _UPDATE:
                _add_first(x, out, _second_segment(advance(flags, start), length), length)
            elif job.step == _SUBTRACT:
                _subtract(x, fetch(job.other, locate_at(job.other, first), length, other_buffer), out, length)
        commit(job.out, locate_at(job.out, first), count, write_buffer)
