"""A reduction's last kernel, which completes the segments that cross from one chunk into another."""

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.reduce import crossings as crossing
from mmvram_kernels.gpu.reduce.crossings import Crossings
from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.heuristics import NARROWEST_COLUMNS, Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.scan.scan import plan_carry_scan
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Coords, Strided
from mmvram_kernels.interface import VECTOR, Operator, Step

# The narrowest strip that fills whole sectors, so that a look back over many chunks takes few turns.
_COLUMNS = Config(rows=128, columns=8, tiles=128, s=0, registers=MOST_REGISTERS)


def plan_fix_up(gpu: Gpu, dtype: torch.dtype, operator: Operator) -> Step:
    """Too many carries for one program are scanned first."""
    configs = Configs(gpu, "carry", dtype, dtype, VECTOR, operator)
    by_columns = _COLUMNS.combining(operator)
    launch = launcher(gpu, fix_up_kernel)
    scan_carries = plan_carry_scan(gpu, dtype, operator, is_segmented=True)

    def fix_up(out: tuple, crossings: tuple, num_outer: int, num_chunks: int, num_inner: int) -> None:
        config = by_columns if num_inner >= NARROWEST_COLUMNS else configs.of_size(num_chunks, 1)
        if is_scanned := num_chunks - 1 > config.chunk_rows:
            _, _, carry_outs, has_ends, *strides = crossings
            scan_carries((carry_outs, *strides), (has_ends, *strides), num_outer, num_chunks - 1, num_inner)
        num_programs = config.num_programs(num_outer, -((1 - num_chunks) // config.rows), num_inner)
        launch(config, num_programs, out, crossings, num_outer, num_chunks, num_inner, is_scanned)

    return fix_up


@triton.jit
def _entering(
    carry_outs: Strided,
    has_ends: Strided,
    coords: Coords,
    start: tl.tensor,
    wanted: tl.tensor,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    """The total of the carries from the last chunk before `start` that ends a segment."""
    OP: tl.constexpr = CONFIG.op
    rows = vcu.row_numbers(CONFIG.rows)
    behind = tl.where(wanted, start // CONFIG.rows, 0).to(tl.int32)
    total = tl.full((1, CONFIG.columns), CONFIG.identity, carry_outs.data.dtype.element_ty)
    while behind > 0:
        at = (behind - 1).to(tl.int64) * CONFIG.rows
        last_end = tl.max(tl.where(tiles.load(has_ends, coords, at, start, CONFIG.rows, 1) != 0, rows, -1))
        part = tiles.load(carry_outs, coords, at, start, CONFIG.rows, CONFIG.columns)
        total = vcu.combine(vcu.total(tl.where(rows >= last_end, part, CONFIG.identity), OP), total, OP)
        behind = tl.where(last_end < 0, behind - 1, 0)
    return total


@triton.jit(do_not_specialize=["first_program", "num_chunks"])
def fix_up_kernel(
    first_program: tl.int64,
    out: Strided,  # [outer, segments, inner]
    crossings: Crossings,
    num_outer: tl.tensor,
    num_chunks: tl.int64,
    num_inner: tl.tensor,
    IS_SCANNED: tl.constexpr,  # whether the carry-outs have been scanned already
    CONFIG: tl.constexpr,
) -> None:
    """One program takes a tile of chunks, and completes the first segment that ends in each.

    Only a program that has such a segment looks back beyond its tile, so the work is linear.
    """
    OP: tl.constexpr = CONFIG.op
    coords, start = tiles.locate_tile(first_program, num_outer, num_inner, CONFIG)
    rows = vcu.row_numbers(CONFIG.rows)
    chunk = start + rows + 1  # nothing crosses into chunk 0
    carry_outs, has_ends = crossing.carry_outs(crossings), crossing.has_ends(crossings)
    first_partials = crossing.first_partials(crossings)
    segments = tl.load(crossings.first_segments + chunk, chunk < num_chunks, -1)
    earlier = tiles.load(carry_outs, coords, start, num_chunks - 1, CONFIG.rows, CONFIG.columns)
    if not IS_SCANNED:
        carry = _entering(carry_outs, has_ends, coords, start, tl.max(segments) >= 0, CONFIG)
        earlier = vcu.scan(
            earlier, tiles.load(has_ends, coords, start, num_chunks - 1, CONFIG.rows, 1) != 0, carry, OP
        )
    first_partial = tiles.load(first_partials, coords, start + 1, num_chunks, CONFIG.rows, CONFIG.columns)
    tiles.scatter(
        out, coords, 0, segments, vcu.combine(earlier, first_partial.to(earlier.dtype), OP), segments >= 0
    )
