"""A reduction's last kernel, which completes the segments that cross from one chunk into another."""

from typing import Any

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.scan.scan import plan_carry_scan
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Coords, Strided
from mmvram_kernels.interface import VECTOR, Operator, Step


def plan_fix_up(gpu: Gpu, dtype: torch.dtype, operator: Operator) -> Step:
    """Its step takes the arrays of `reduce_kernel`. Too many carries for one program are scanned first."""
    configs = Configs(gpu, "carry", dtype, dtype, VECTOR, operator)
    launch = launcher(gpu, fix_up_kernel)
    scan_carries = plan_carry_scan(gpu, dtype, operator, is_segmented=True)

    def fix_up(
        out: tuple,
        first_segments: Any,
        first_partials: tuple,
        carry_outs: tuple,
        has_ends: Any,
        num_outer: int,
        num_chunks: int,
        num_inner: int,
    ) -> None:
        config = configs.of_size(num_chunks, num_inner)
        if num_chunks - 1 > config.chunk_rows:
            scan_carries(carry_outs, has_ends, num_outer, num_chunks - 1, num_inner)
            has_ends = None
        num_programs = config.num_programs(num_outer, -((1 - num_chunks) // config.rows), num_inner)
        launch(
            config,
            num_programs,
            out,
            first_segments,
            first_partials,
            carry_outs,
            has_ends,
            num_outer,
            num_chunks,
            num_inner,
        )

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
    first_segments: tl.tensor,  # [chunks]: the first segment that ends in each chunk, or -1
    first_partials: Strided,  # [outer, chunks, inner]: the chunk's part of that segment
    carry_outs: Strided,  # the same shape: its part of the segment that it leaves open
    has_ends: Strided,  # the same shape; None if `carry_outs` has been scanned already
    num_outer: tl.tensor,
    num_chunks: tl.int64,
    num_inner: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    """One program takes a tile of chunks, and completes the first segment that ends in each.

    Only a program that has such a segment looks back beyond its tile, so the work is linear.
    """
    OP: tl.constexpr = CONFIG.op
    coords, start = tiles.locate_tile(first_program, num_outer, num_inner, CONFIG)
    rows = vcu.row_numbers(CONFIG.rows)
    chunk = start + rows + 1  # nothing crosses into chunk 0
    segments = tl.load(first_segments + chunk, chunk < num_chunks, -1)
    earlier = tiles.load(carry_outs, coords, start, num_chunks - 1, CONFIG.rows, CONFIG.columns)
    if has_ends is not None:
        carry = _entering(carry_outs, has_ends, coords, start, tl.max(segments) >= 0, CONFIG)
        earlier = vcu.scan(
            earlier, tiles.load(has_ends, coords, start, num_chunks - 1, CONFIG.rows, 1) != 0, carry, OP
        )
    first_partial = tiles.load(first_partials, coords, start + 1, num_chunks, CONFIG.rows, CONFIG.columns)
    tiles.scatter(
        out, coords, 0, segments, vcu.combine(earlier, first_partial.to(earlier.dtype), OP), segments >= 0
    )
