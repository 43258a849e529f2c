"""Every reduction and SpMV, which differ only in their operator and their terms.

A program scans its chunk, and stores the scan wherever a segment ends. Only the first of those segments can
have begun in an earlier chunk. So the chunk also records its part of that one (`first_partial`) and of the
one that it leaves open (`carry_out`), and the kernel of `fix_up` puts the parts together.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.reduce import marked_sums, subtraction
from mmvram_kernels.gpu.reduce.fix_up import plan_fix_up
from mmvram_kernels.gpu.reduce.products import Factors, products
from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.runtime.workspace import plan_workspace
from mmvram_kernels.gpu.scan.scan import carry_dtype
from mmvram_kernels.gpu.segments import counts, offsets, ranges
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.prologue import apply_prologue
from mmvram_kernels.gpu.segments.segments import FLAGS, IDS, OFFSETS, Description
from mmvram_kernels.gpu.tile import grid, tiles, vcu
from mmvram_kernels.gpu.tile.tile_scan import count_marks, scan_onwards, total_tile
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

_NO_CROSSINGS: tuple = (None,) * 4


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
    gpu: Gpu, configs: Configs, prologue: Prologue, dtype: torch.dtype, segments: Segments
) -> Step:
    """`step(out, segments, x, y, p, w, factors, value_parts)`. With `factors`, x holds a matrix's values."""
    kind = segmenting.kind_of(segments)
    by_offsets = segments.kind == "offsets"
    by_flags = segments.kind == "flags"
    constants = (prologue.formula, TRITON_TYPES[prologue.dtype], TRITON_TYPES[dtype])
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
        config, per_chunk = configs.of_size(n, num_inner), None
        num_chunks = -(-n // config.chunk_rows)
        if by_flags and (num_chunks > 1 or not isinstance(out, View)):
            per_chunk = count(segments, config)
            out = out if isinstance(out, View) else out(counts.read_total(per_chunk, n))
        target = (out.swapped() if swaps else out)[:4]
        num_segments = out.n
        crossings = _NO_CROSSINGS
        if num_chunks > 1:
            num_partials = num_outer * num_chunks * num_inner
            first_segments, first_partials, carry_outs, has_ends, *edges = allocate(
                num_chunks, num_partials, num_partials, num_partials, num_chunks + 1
            )
            if by_offsets:
                partition(segments, per_chunk := edges[0], n, config.chunk_rows)
            strides = tiles.packed(None, num_outer, num_chunks, num_inner)[1:]
            crossings = (
                first_segments,
                (first_partials, *strides),
                (carry_outs, *strides),
                (has_ends, *strides),
            )
        num_programs = config.num_programs(
            num_outer,
            num_chunks + (config.num_chunks(num_segments + 1) if by_offsets or by_flags else 0),
            num_inner,
        )
        operands = (tiles.strided(x), y and tiles.strided(y), p and p[:4], w and tiles.strided(w))
        described = segmenting.describe(kind, segments, per_chunk)
        launch(
            config,
            num_programs,
            *operands,
            factors,
            target,
            num_segments,
            described,
            *crossings,
            num_outer,
            n,
            num_inner,
            kind,
            value_parts,
            *constants,
        )
        if num_chunks > 1:
            fix_up(target, *crossings, num_outer, num_chunks, num_inner)

    return reduce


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
    rows = vcu.row_numbers(ROWS)
    zeros = tl.full((ROWS, CONFIG.columns), 0, tl.int32)
    while at < stop:
        tiles.scatter(out, coords, at, rows, zeros, rows < tiles.rows_before(stop, at, ROWS))
        at += ROWS


@triton.jit
def _terms(
    x: Strided,
    factors: Factors,
    coords: Coords,
    start: tl.tensor,
    n: tl.tensor,
    VALUE_PARTS: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    """Loads a tile of x, or with `factors`, of a sparse product's terms."""
    if factors is None:
        return tiles.load_terms(x, coords, start, n, ACCUMULATOR, CONFIG)
    else:
        return products(x, factors, coords, start, n, VALUE_PARTS, ACCUMULATOR, CONFIG)


@triton.jit
def _store_crossing(
    first_segments: tl.tensor,
    has_ends: Strided,
    coords: Coords,
    chunk: tl.tensor,
    first_segment: tl.tensor,
    has_end: tl.tensor,
    num_segments: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    """Records whether the chunk ends a segment, and which one it ends first."""
    tiles.store_row(has_ends, coords, chunk, has_end | tl.full((1, CONFIG.columns), False, tl.int1))
    tl.store(
        first_segments + chunk,
        tl.where(first_segment < num_segments, first_segment, -1),
        tiles.is_first_strip(coords),
    )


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
    first_segments: tl.tensor,  # [chunks]: gets the first segment that ends in each chunk, or -1
    first_partials: Strided,  # [outer, chunks, inner]: gets the chunk's part of that segment
    carry_outs: Strided,  # the same shape: gets its part of the segment that it leaves open
    has_ends: Strided,  # the same shape: gets whether any segment ends in it
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    KIND: tl.constexpr,  # how the segments are described
    VALUE_PARTS: tl.constexpr,  # 2 if a matrix's values are complex, and otherwise 1
    FORMULA: tl.constexpr,  # the prologue's
    OPERAND: tl.constexpr,  # the type that the prologue computes in
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program reduces one chunk, in the first of three ways that suits it.

    The programs past the last chunk give the identity to empty segments. If there is only one chunk, nothing
    crosses into it, and the four arrays of the fix-up are None.
    """
    ROWS: tl.constexpr = CONFIG.rows
    coords, chunk = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    IS_CROW: tl.constexpr = factors is not None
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
    rows = vcu.row_numbers(ROWS)
    segment_range = segmenting.range_of(segments, num_segments + 1, chunk, KIND, CONFIG)

    # Way 1, for float sums of a line by offsets: an exact scan with no heads, then COMPRESS and DIFF.
    if CONFIG.subtracts and KIND == OFFSETS and FORMULA == "x":
        GROUP: tl.constexpr = subtraction.group_for(
            x.data.dtype.element_ty, IS_CROW or len(x) == tiles.ORDERED_FIELDS, CONFIG.s
        )
        has_end = segment_range.stop > segment_range.first
        is_suited = (segment_range.stop >= segment_range.first) & ranges.is_light(segment_range, CONFIG)
        if GROUP > 1:
            is_suited &= (chunk + 1) * ROWS <= n
        # The tile leaves one branch before it enters the next. Triton crashes on an fp64 product whose
        # operand it can trace back to a 16-bit load.
        TERM: tl.constexpr = subtraction.term_type(x.data.dtype.element_ty, IS_CROW)
        line = tl.full((ROWS,), 0, TERM)
        accepted = tl.full((), False, tl.int1)
        rounder = tl.full((), 0, tl.float64)
        if is_suited & (has_end | (CONFIG.s > 0)):
            line = vcu.flat(_terms(x, factors, coords, chunk * ROWS, n, VALUE_PARTS, ACCUMULATOR, CONFIG))
            accepted, rounder = grid.grid_of(line)
        if accepted:
            prefixes = grid.scanned(line, rounder, CONFIG.s, GROUP)
            subtraction.store_sums(
                prefixes,
                rounder,
                x,
                segments,
                segment_range,
                out,
                first_partials,
                carry_outs,
                coords,
                chunk,
                IS_CROW,
                CONFIG,
            )
            if first_segments is not None:
                _store_crossing(
                    first_segments,
                    has_ends,
                    coords,
                    chunk,
                    tl.where(has_end, segment_range.first - 1, -1),
                    has_end,
                    num_segments,
                    CONFIG,
                )
            return

    carry_out = tl.full((1, CONFIG.columns), CONFIG.identity, ACCUMULATOR)
    first_partial = carry_out
    first_segment = tl.full((), -1, tl.int64)
    has_end = tl.full((), False, tl.int1)
    counted = tl.zeros((), tl.int64)
    fits = tl.full((), True, tl.int1)
    # A line tile inside one segment needs no scan, nor its flags. Ids must all be read, to be checked.
    MAY_SKIP: tl.constexpr = (
        CONFIG.columns == 1 and CONFIG.s == 0 and KIND != IDS and first_segments is not None
    )
    is_inside = segment_range.stop <= segment_range.first
    if KIND == FLAGS:
        before, through = counts.heads_around(segments, chunk, n, CONFIG)
        # Element 0 is in segment 0, flagged or not.
        counted = tl.where(chunk > 0, before - 1, -(tl.load(segments.data) != 0).to(tl.int64))
        fits = through <= num_segments
        stop = (chunk + 1) * CONFIG.chunk_rows
        is_inside = (through == before) & (tl.load(segments.data + stop * segments.stride, stop < n, 1) == 0)
        tl.device_assert(fits, "mmvram: flags start more segments than num_segments")

    # Way 2, for sums of a line by flags or ids: one segmented scan, with its ends found as bits.
    if CONFIG.columns == 1 and first_segments is not None and KIND != OFFSETS:
        if KIND == FLAGS:
            is_ordinary = fits & ~(is_inside & MAY_SKIP)
        else:
            is_ordinary = marked_sums.ids_are_ordinary(segments, chunk * ROWS, n, num_segments, ROWS)
        if is_ordinary:
            marked = tiles.load_terms(x, coords, chunk * ROWS, n, ACCUMULATOR, CONFIG)
            if KIND == FLAGS:
                first_partial, carry_out, has_end = marked_sums.by_flags(
                    marked, segments, out, coords, chunk, n, before, through, carry_out, CONFIG
                )
                first_segment = counted + (tl.load(segments.data + chunk * ROWS * segments.stride) != 0).to(
                    tl.int64
                )
            else:
                first_partial, carry_out, has_end = marked_sums.by_ids(
                    marked, segments, out, coords, chunk * ROWS, carry_out, CONFIG
                )
                first_segment = tl.load(segments.data + chunk * ROWS).to(tl.int64)
            tiles.store_row(first_partials, coords, chunk, first_partial)
            tiles.store_row(carry_outs, coords, chunk, carry_out)
            _store_crossing(
                first_segments,
                has_ends,
                coords,
                chunk,
                tl.where(has_end, first_segment, -1),
                has_end,
                num_segments,
                CONFIG,
            )
            return

    # Way 3, for all else: a segmented scan of each tile, stored wherever a segment ends.
    for tile in range(tiles.tiles_in(chunk, n, CONFIG)):
        start = chunk * CONFIG.chunk_rows + tile * ROWS
        if FORMULA != "x":
            terms, _ = apply_prologue(
                x,
                y,
                p,
                None,
                w,
                segments,
                num_segments,
                coords,
                segment_range,
                start,
                n,
                FORMULA,
                OPERAND,
                CONFIG,
            )
            terms = tiles.without_padding(terms.to(ACCUMULATOR), x, start, n, CONFIG)
        else:
            terms = _terms(x, factors, coords, start, n, VALUE_PARTS, ACCUMULATOR, CONFIG)
        if MAY_SKIP and is_inside:
            carry_out = total_tile(terms, ACCUMULATOR, CONFIG)
        else:
            heads = segmenting.heads(segments, coords, segment_range, start, n, KIND, ROWS, CONFIG.columns)
            entering = carry_out
            scanned, last = scan_onwards(terms, heads, entering, CONFIG.subtracts and KIND != OFFSETS, CONFIG)

            if KIND == OFFSETS and CONFIG.columns == 1:
                first_end, ended, closed = offsets.store_line_sums(
                    segments, segment_range, start, scanned, out, coords, IS_CROW, CONFIG
                )
                carry_out = tl.where(closed, CONFIG.identity, last)
            else:
                ends, segment = segmenting.ends(segments, coords, segment_range, start, n, KIND, ROWS)
                first_end = tl.min(tl.where(ends, rows, ROWS))
                carry_out = tl.where(vcu.row_at(ends.to(tl.int32), ROWS - 1) != 0, CONFIG.identity, last)
                if KIND == FLAGS:  # the paper's COMPRESS
                    ended = counted + (tl.load(segments.data + start * segments.stride) != 0).to(tl.int64)
                    ranks = count_marks(heads, CONFIG.s if CONFIG.columns == 1 else 0)
                    # In a branch, Triton may convert `scanned` there and use the result in a later one.
                    tiles.scatter(out, coords, counted, ranks, scanned, ends & fits)
                    if CONFIG.tiles > 1:
                        counted += tl.sum(heads.to(tl.int32))
                else:
                    exists = (segment >= 0) & (segment < num_segments)
                    if KIND == IDS:
                        tl.device_assert(
                            (segment < num_segments) | ~ends, "mmvram: ids must be below num_segments"
                        )
                        ended = tl.load(segments.data + start).to(tl.int64)
                    else:
                        ended = tl.sum(tl.where(rows == first_end, segment, 0))
                    tiles.scatter(out, coords, 0, segment, scanned, ends & exists)

            if ~has_end & (first_end < ROWS):
                first_segment = ended
                has_end = tl.full((), True, tl.int1)
                if CONFIG.by_strands:  # a part of a product can leave fp32's range
                    first_head = tl.max(tl.where(heads & (rows <= first_end), rows, -1))
                    own = tl.where((rows >= first_head) & (rows <= first_end), terms, 1)
                    first_partial = tl.where(first_head < 0, entering, 1) * total_tile(
                        own, ACCUMULATOR, CONFIG
                    )
                else:
                    first_partial = vcu.row_at(scanned, first_end)

    if first_segments is not None:
        tiles.store_row(first_partials, coords, chunk, first_partial)
        tiles.store_row(carry_outs, coords, chunk, carry_out)
        _store_crossing(first_segments, has_ends, coords, chunk, first_segment, has_end, num_segments, CONFIG)
