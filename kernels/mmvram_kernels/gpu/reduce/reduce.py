"""Every reduction and SpMV, which differ only in their operator and their terms.

A program stores the total of each segment that ends in its chunk. Only the first of those can have begun in
an earlier chunk. So the chunk also records its `crossings`, and `fix_up` puts the parts together.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.reduce import by_scans, lines, rows
from mmvram_kernels.gpu.reduce import crossings as crossing
from mmvram_kernels.gpu.reduce.crossings import Crossings
from mmvram_kernels.gpu.reduce.fix_up import plan_fix_up
from mmvram_kernels.gpu.reduce.products import Factors
from mmvram_kernels.gpu.reduce.terms import load_terms
from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES, Config
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.runtime.workspace import plan_workspace
from mmvram_kernels.gpu.scan.scan import carry_dtype
from mmvram_kernels.gpu.segments import counts, ranges
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.ranges import SegmentRange
from mmvram_kernels.gpu.segments.segments import FLAGS, IDS, OFFSETS, Description
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tile_scan import count_marks
from mmvram_kernels.gpu.tile.tiles import Coords, Strided
from mmvram_kernels.interface import (
    SUM,
    VECTOR,
    KernelChoice,
    Operator,
    Prologue,
    Segments,
    Step,
    View,
    accumulator,
    packed_view,
)


def plan_sum(gpu: Gpu, x: torch.dtype, out: torch.dtype, segments: Segments, choice: KernelChoice) -> Step:
    dtype = accumulator(out, x)
    configs = Configs(gpu, "sums", x, dtype, choice, counts_flags=segments.kind == "flags")
    reduce = plan_reduction(gpu, configs, Prologue("x", x), dtype, segments)
    if segments.kind != "ids":
        return reduce

    def sum_by_ids(out: View, ids: Tensor, x: View) -> None:
        out.strided().zero_()
        reduce(out, ids, x)

    return sum_by_ids


def plan_sum_of_line(
    gpu: Gpu, x: torch.dtype, out: torch.dtype, offsets: torch.dtype, choice: KernelChoice
) -> Step:
    reduce = plan_sum(gpu, x, out, Segments("offsets", offsets), choice)
    return lambda out, m, offsets, x, n: reduce(packed_view(out, 1, m, 1), offsets, packed_view(x, 1, n, 1))


def plan_reduce(
    gpu: Gpu,
    prologue: Prologue,
    out: torch.dtype,
    offsets: torch.dtype,
    operator: Operator,
    choice: KernelChoice,
) -> Step:
    assert prologue.x is not None
    dtype = prologue.accumulator(out, operator)
    is_plain = prologue.formula == "x"
    if operator == SUM and prologue.formula == "w * x":  # its terms are products, as in SpMV
        configs = Configs(gpu, "spmv", prologue.x, dtype, choice)
    else:
        by_strands = is_plain and operator.name == "prod" and heuristics.suits_strands(prologue.x, out)
        choice = choice if is_plain and operator == SUM else VECTOR
        configs = Configs(gpu, "sums", prologue.x, dtype, choice, operator, by_strands=by_strands)
    return plan_reduction(gpu, configs, prologue, dtype, Segments("offsets", offsets))


def plan_reduction(
    gpu: Gpu,
    configs: Configs,
    prologue: Prologue,
    dtype: torch.dtype,
    segments: Segments,
    is_crow: bool = False,
) -> Step:
    """`step(out, segments, x, y, p, w, factors, value_parts)`. With `factors`, x holds a matrix's values."""
    kind = segmenting.kind_of(segments)
    by_offsets = segments.kind == "offsets"
    by_flags = segments.kind == "flags"
    constants = (kind, is_crow, prologue.formula, TRITON_TYPES[prologue.dtype], TRITON_TYPES[dtype])
    carried = carry_dtype(dtype)
    launch = launcher(gpu, reduce_kernel)
    fix_up = plan_fix_up(gpu, carried, configs.operator)
    partition = ranges.plan_partition(gpu, checks=False)
    count = counts.plan_counts(gpu, marks_first=True)
    allocate = plan_workspace(
        gpu.device, torch.int64, dtype, carried, torch.bool, *[torch.int64] * by_offsets
    )

    def reduce(
        out: Any,
        segments: Tensor,
        x: View,
        y: Any = None,
        p: Any = None,
        w: Any = None,
        factors: Any = None,
        value_parts: int = 1,
    ) -> None:
        if swaps := factors is None and heuristics.should_swap(x):
            x = x.swapped()
            y = y and y.swapped()
            p = p and p.swapped()
            w = w and w.swapped()
        num_outer, n, num_inner = x[4:]
        is_line = x.stride == 1 and n > heuristics.SHORT_LINE_TILE  # as in a transposed matrix
        config, per_chunk = configs.of_size(n, 1 if is_line else num_inner), None
        num_chunks = -(-n // config.chunk_rows)
        if by_flags and (num_chunks > 1 or not isinstance(out, View)):
            per_chunk = count(segments, config)
            out = out if isinstance(out, View) else out(counts.read_total(per_chunk, n))
        target = (out.swapped() if swaps else out)[:4]
        num_segments = out.n
        crossings = None
        if num_chunks > 1:
            num_partials = num_outer * num_chunks * num_inner
            arrays = allocate(num_chunks, num_partials, num_partials, num_partials, num_chunks + 1)
            if by_offsets and not config.walkers:  # whose chunks are long enough to search for themselves
                partition(segments, per_chunk := arrays[4], n, config.chunk_rows)
            crossings = *arrays[:4], *tiles.packed(None, num_outer, num_chunks, num_inner)[1:]
        num_programs = config.num_programs(
            num_outer,
            num_chunks + (config.num_chunks(num_segments + 1) if by_offsets or by_flags else 0),
            num_inner,
        )
        operands = (tiles.strided(x), y and tiles.strided(y), p and p[:4], w and tiles.strided(w))
        described = segmenting.describe(kind, segments, per_chunk)
        run = _run_of(config, num_inner, x, y, p, target) if config.walkers else 1
        layout = value_parts, run, w is not None and w.inner_stride == 0
        others = factors, target, num_segments, described, crossings
        launch(config, num_programs, *operands, *others, num_outer, n, num_inner, *layout, *constants)
        if crossings:
            fix_up(target, crossings, num_outer, num_chunks, num_inner)

    return reduce


def _run_of(config: Config, width: int, *views: Any) -> int:
    """The elements of a walker's row that a thread takes at once. They divide the width and every stride."""
    per_thread = config.walkers * config.columns // vcu.THREADS.value
    return math.gcd(per_thread, width, *[stride for view in views if view for stride in view[1:3]])


@triton.jit
def _clear_spare(
    out: Strided,
    num_segments: tl.tensor,
    flags: Description,
    coords: Coords,
    out_chunk: tl.tensor,
    n: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    """Zeroes the part of one chunk of `out` that lies past the flags' last segment."""
    _, used = counts.heads_around(flags, (n - 1) // CONFIG.chunk_rows, n, CONFIG)
    at = tl.maximum(out_chunk * CONFIG.chunk_rows, used)
    stop = tl.minimum((out_chunk + 1) * CONFIG.chunk_rows, num_segments)
    ROWS: tl.constexpr = ranges.OFFSETS_AT_ONCE if CONFIG.columns == 1 else CONFIG.rows
    places = vcu.row_numbers(ROWS)
    zeros = tl.full((ROWS, CONFIG.columns), 0, tl.int32)
    while at < stop:
        tiles.scatter(out, coords, at, places, zeros, places < tiles.rows_before(stop, at, ROWS))
        at += ROWS


@triton.jit(do_not_specialize=["first_program", "num_segments", "n"])
def reduce_kernel(
    first_program: tl.int64,
    x: Strided,  # [outer, n, inner]; with `factors`, a matrix's stored values
    y: Strided,  # y, p and w are the prologue's other operands, or None
    p: Strided,
    w: Strided,
    factors: Factors,  # in a sparse product, what each value is multiplied by; otherwise None
    out: Strided,  # [outer, num_segments, inner]
    num_segments: tl.int64,
    segments: Description,
    crossings: Crossings,  # None if there is only one chunk
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    VALUE_PARTS: tl.constexpr,  # 2 if a matrix's values are complex, and otherwise 1
    RUN: tl.constexpr,  # see `_run_of`
    SHARES_WEIGHTS: tl.constexpr,  # whether the columns have the same w
    KIND: tl.constexpr,  # how the segments are described
    IS_CROW: tl.constexpr,
    FORMULA: tl.constexpr,  # the prologue's
    OPERAND: tl.constexpr,  # the type that the prologue computes in
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program reduces one chunk. Those past the last chunk give the identity to empty segments."""
    coords, chunk = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    num_chunks = tl.cdiv(n, CONFIG.chunk_rows)
    if KIND != IDS:
        if chunk >= num_chunks:
            if KIND == OFFSETS:
                ranges.check_offset_chunk(
                    segments, num_segments + 1, chunk - num_chunks, n, out, coords, IS_CROW, CONFIG
                )
            else:
                _clear_spare(out, num_segments, segments, coords, chunk - num_chunks, n, CONFIG)
            return
    start = chunk * CONFIG.chunk_rows
    segment_range = segmenting.range_of(segments, num_segments + 1, chunk, KIND, CONFIG)

    if CONFIG.walkers:
        ends, segment = _row_ends(segments, num_segments, coords, segment_range, chunk, n, KIND, CONFIG)
        rows.reduce_chunk(
            x,
            y,
            p,
            w,
            ends,
            segment,
            out,
            num_segments,
            crossings,
            coords,
            chunk,
            n,
            RUN,
            SHARES_WEIGHTS,
            FORMULA,
            OPERAND,
            ACCUMULATOR,
            CONFIG,
        )
    elif CONFIG.columns == 1 and KIND == OFFSETS:
        terms = load_terms(
            x,
            y,
            p,
            w,
            factors,
            segments,
            num_segments,
            coords,
            segment_range,
            start,
            n,
            VALUE_PARTS,
            FORMULA,
            OPERAND,
            ACCUMULATOR,
            CONFIG,
        )
        if crossings is not None:
            has_end = segment_range.stop > segment_range.first
            crossing.store_first_end(
                crossings, coords, chunk, has_end, segment_range.first - 1, num_segments, CONFIG
            )
        lines.reduce_tile(
            terms, segments, segment_range, out, crossings, coords, chunk, IS_CROW, ACCUMULATOR, CONFIG
        )
    else:
        by_scans.reduce_chunk(
            x,
            y,
            p,
            w,
            out,
            num_segments,
            segments,
            segment_range,
            crossings,
            coords,
            chunk,
            n,
            KIND,
            FORMULA,
            OPERAND,
            ACCUMULATOR,
            CONFIG,
        )


@triton.jit
def _row_ends(
    segments: Description,
    num_segments: tl.tensor,
    coords: Coords,
    segment_range: SegmentRange,
    chunk: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """Gives whether each row of a chunk ends its segment, and that segment's number."""
    ROWS: tl.constexpr = CONFIG.chunk_rows
    ends, segment = segmenting.ends(segments, coords, segment_range, chunk * ROWS, n, KIND, ROWS)
    if KIND != OFFSETS:
        heads = segmenting.heads(
            segments, coords, segment_range, chunk * ROWS, n, KIND, ROWS, 1
        )  # it checks ids
        if KIND == FLAGS:
            counted, _, _ = by_scans.count_flags(segments, num_segments, chunk, n, CONFIG)
            segment = counted + count_marks(heads, 0)
        else:
            tl.device_assert((segment < num_segments) | ~ends, "mmvram: ids must be below num_segments")
    return ends, segment.to(tl.int64)
