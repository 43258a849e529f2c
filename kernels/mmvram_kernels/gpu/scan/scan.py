"""Scans and segmented scans, in three launches or in one.

The three are a reduce-then-scan: total each chunk's last fragment (`totals`), scan those totals to get the
carries, and scan each chunk from its carry. In a single pass, the last kernel finds its own carries
(`single_pass`).
"""

import functools
from typing import Any

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.runtime.workspace import plan_workspace
from mmvram_kernels.gpu.scan import line, single_pass
from mmvram_kernels.gpu.scan.totals import totals_kernel
from mmvram_kernels.gpu.segments import offsets, ranges
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.segments import IDS, NONE, OFFSETS, SEQUENCE_FLAGS, Description
from mmvram_kernels.gpu.tile import monotone, tiles, vcu, words
from mmvram_kernels.gpu.tile.tile_scan import scan_onwards
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import SUM, VECTOR, KernelChoice, Operator, ScanMode, Segments, Step, View


def plan_scan(
    gpu: Gpu,
    x: torch.dtype,
    out: torch.dtype,
    segments: Segments | None,
    mode: ScanMode,
    choice: KernelChoice,
) -> Step:
    dtype = mode.op.accumulator(out, x)
    kind = segmenting.kind_of(segments)
    family: heuristics.Family = "scan" if segments is None else "segments"
    configs = Configs(
        gpu,
        family,
        x,
        dtype,
        choice if mode.op == SUM else VECTOR,
        mode.op,
        flags_per_sequence=kind == SEQUENCE_FLAGS.value,
        by_strands=mode.op.name == "prod" and heuristics.suits_strands(x, out),
        monotone=mode.op == SUM and dtype.is_floating_point,
        compares_ids=kind == IDS.value,
    )
    scan_sequences = _plan_scan(gpu, configs, dtype, kind, mode)

    def scan(x: View, out: View, segments: Any) -> None:
        if x.outer > 1 and heuristics.should_swap(x):
            x = x.swapped()
            out = out.swapped()
            segments = segmenting.swapped(segments)
        described = None if segments is None else segmenting.describe(kind, segments)
        scan_sequences(tiles.strided(x), tiles.strided(out), described, x.outer, x.n, x.inner)

    return scan


def carry_dtype(accumulator: torch.dtype) -> torch.dtype:
    """Floats carry from chunk to chunk in fp64, so that error does not grow with n."""
    return torch.float64 if accumulator.is_floating_point else accumulator


def plan_carry_scan(
    gpu: Gpu, dtype: torch.dtype, operator: Operator, is_segmented: bool, monotone: bool = False
) -> Step:
    """`step(totals, restarts, num_outer, num_chunks, num_inner)` scans the chunks' totals in place.

    If it `is_segmented`, the scan starts afresh wherever `restarts` is set, and otherwise that is None.
    Both arrays are given as the fields of a `Strided`.
    """
    configs = Configs(gpu, "carry", dtype, dtype, VECTOR, operator, monotone=monotone)
    kind = (SEQUENCE_FLAGS if is_segmented else NONE).value
    scan_sequences = _plan_scan(gpu, configs, dtype, kind, ScanMode(operator))

    def scan_carries(
        totals: tuple, restarts: tuple | None, num_outer: int, num_chunks: int, num_inner: int
    ) -> None:
        if num_chunks > 1:
            described = restarts and (*restarts, None, 0)
            scan_sequences(totals, totals, described, num_outer, num_chunks, num_inner)

    return scan_carries


def _plan_scan(gpu: Gpu, configs: Configs, dtype: torch.dtype, kind: int, mode: ScanMode) -> Step:
    """Its step takes x and `out` as `Strided` fields, and the segments as `Description` fields."""
    operator, exclusive, reverse = mode
    is_segmented = kind != NONE.value
    by_offsets = kind == OFFSETS.value
    constants = kind, reverse, TRITON_TYPES[dtype]
    carried = carry_dtype(dtype)
    launch_totals = launcher(gpu, totals_kernel)
    launch_scan = launcher(gpu, scan_kernel)
    # The workspace has the carries, `has_head`, `moves`, and the edges of the offsets' ranges.
    allocate = plan_workspace(gpu.device, carried, torch.bool, torch.int32, torch.int64)
    partition = ranges.plan_partition(gpu, checks=False)
    # The carries' scan has carries in turn, so it is planned when a call first needs it.
    carry_scan = functools.cache(
        lambda: plan_carry_scan(gpu, carried, operator, is_segmented, configs.monotone)
    )

    def scan_sequences(x: tuple, out: tuple, segments: Any, num_outer: int, n: int, num_inner: int) -> None:
        config = configs.of_size(n, num_inner)
        num_chunks = -(-n // config.chunk_rows)
        num_strips = num_outer * -(-num_inner // config.columns)
        num_offsets = segments[0].numel() if by_offsets else 0
        carries = moves = board = None
        if num_chunks > 1 and config.single_pass and single_pass.reaches(num_chunks):
            board = single_pass.new_board(gpu.device, num_outer * num_inner, num_chunks)
            if by_offsets:
                edges = board.new_empty(num_chunks + 1)
                partition(segments[0], edges, n, config.chunk_rows)
                segments = *segments[:4], edges, segments[5]  # as its `per_chunk`
        elif num_chunks > 1:
            num_totals = num_outer * (num_chunks - 1) * num_inner  # nothing follows the last chunk
            has_moves = config.monotone and config.tiles > 1
            arrays = allocate(
                num_totals, num_totals * is_segmented, num_totals * has_moves, (num_chunks + 1) * by_offsets
            )
            carries = tiles.packed(arrays[0], num_outer, num_chunks - 1, num_inner)
            has_head = (arrays[1], *carries[1:]) if is_segmented else None
            moves = (arrays[2], *carries[1:]) if has_moves else None
            if by_offsets:
                segments = *segments[:4], arrays[3], segments[5]  # as its `per_chunk`
            launch_totals(
                config.vector,
                num_strips * (num_chunks if by_offsets else num_chunks - 1),
                x,
                segments,
                num_offsets,
                carries,
                has_head,
                moves,
                num_outer,
                n,
                num_inner,
                *constants,
            )
            carry_scan()(carries, has_head, num_outer, num_chunks - 1, num_inner)
        launch_scan(
            config,
            num_strips * (num_chunks + config.num_chunks(num_offsets) if by_offsets else num_chunks),
            x,
            out,
            segments,
            num_offsets,
            carries,
            moves,
            board,
            single_pass.FAN_BITS,
            exclusive,
            num_outer,
            n,
            num_inner,
            *constants,
        )

    return scan_sequences


@triton.jit(do_not_specialize=["first_program", "num_offsets", "n"])
def scan_kernel(
    first_program: tl.int64,
    x: Strided,  # [outer, n, inner]
    out: Strided,  # like x, and may be x
    segments: Description,  # None for a plain scan
    num_offsets: tl.int64,
    carries: Strided,  # [outer, chunks - 1, inner]: the running total after each turn, or None
    moves: Strided,  # like `carries`, as `totals_kernel` says
    board: tl.tensor,  # in a single pass, `single_pass.new_board`; otherwise None
    FAN_BITS: tl.constexpr,  # the shape of the board's tree
    EXCLUSIVE: tl.constexpr,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    KIND: tl.constexpr,  # how the segments are described
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program scans one chunk, a tile at a time, from the carry of the chunks before it.

    Its *turn* is its chunk's number in the order of the scan. With offsets, the programs past the last turn
    check the offsets instead.
    """
    coords, turn = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    num_chunks = tl.cdiv(n, CONFIG.chunk_rows)
    if KIND == OFFSETS:
        if turn >= num_chunks:
            if tiles.is_first_strip(coords):
                offset_chunk = turn - num_chunks
                ranges.check_offset_chunk(segments, num_offsets, offset_chunk, n, None, coords, False, CONFIG)
            return
    chunk = tiles.in_memory(turn, num_chunks, REVERSE)
    segment_range = segmenting.range_of(segments, num_offsets, chunk, KIND, CONFIG)
    num_tiles = tiles.tiles_in(chunk, n, CONFIG)
    carry = tl.full((1, CONFIG.columns), CONFIG.identity, ACCUMULATOR)
    if carries is not None:
        carry = tiles.load_row(carries, coords, turn - 1, CONFIG).to(ACCUMULATOR)
        followed = tl.where(turn < num_chunks - 1, turn, -1)
        leaving = tiles.load_row(carries, coords, followed, CONFIG).to(ACCUMULATOR)
    if moves is not None:
        rise, fall = monotone.unpacked(tiles.load_row(moves, coords, followed, CONFIG))
        rise = tl.where(followed < 0, CONFIG.chunk_rows, rise)
        fall = tl.where(followed < 0, CONFIG.chunk_rows, fall)

    for tile in range(num_tiles):
        # 1. Load the tile. In a single pass, find its carry too.
        start = chunk * CONFIG.chunk_rows + tiles.in_memory(tile, num_tiles, REVERSE) * CONFIG.rows
        terms = tiles.load_terms(x, coords, start, n, ACCUMULATOR, CONFIG, REVERSE)
        if board is not None:
            carry, leaving = single_pass.carries_of(
                turn,
                board,
                x,
                segments,
                num_offsets,
                coords,
                n,
                num_inner,
                KIND,
                REVERSE,
                ACCUMULATOR,
                FAN_BITS,
                CONFIG,
            )

        # 2. Find its heads, and scan it: a tile product, corrected for the heads and the carry.
        if KIND == NONE:
            scanned, next_carry = scan_onwards(terms, None, carry, False, CONFIG)
        else:
            if KIND == OFFSETS and CONFIG.columns == 1:
                heads = offsets.line_heads(segments, segment_range, start, CONFIG.rows, REVERSE)
            else:
                heads = segmenting.heads(
                    segments, coords, segment_range, start, n, KIND, CONFIG.rows, CONFIG.columns, REVERSE
                )
            if line.takes(CONFIG.rows, CONFIG.columns, CONFIG.s, CONFIG.monotone):
                if KIND != OFFSETS:
                    heads = words.packed(heads)
                scanned, next_carry = line.scan(terms, heads, carry)
            else:
                scanned, next_carry = scan_onwards(terms, heads, carry, CONFIG.subtracts, CONFIG)

        # 3. The next chunk starts from a sum that was added in another order, so end at that very number.
        if moves is not None:
            places = tile * CONFIG.rows + vcu.row_numbers(CONFIG.rows)
            if monotone.may_change(leaving, next_carry, (tile + 1) * CONFIG.rows - 1, rise, fall):
                scanned = monotone.ending_at(leaving, scanned, places, rise, fall)
                next_carry = vcu.last_row(scanned)
        elif CONFIG.monotone and (carries is not None or board is not None):
            OUT: tl.constexpr = out.data.dtype.element_ty
            differs = tiles.convert(next_carry, OUT) != tiles.convert(leaving, OUT)
            if KIND == OFFSETS and CONFIG.columns == 1:  # a segment that ends with the tile leaves no carry
                differs &= (
                    offsets.last_line_head(segments, segment_range, start, CONFIG.rows, REVERSE) < CONFIG.rows
                )
            if (turn < num_chunks - 1) & (tl.max(differs.to(tl.int32)) != 0):
                places = vcu.row_numbers(CONFIG.rows)
                head = -1 if KIND == NONE else tl.where(words.as_marks(heads), places, -1)
                rises, falls = monotone.moves(terms, places, head)
                rise, fall = monotone.last_moves(rises, falls)
                scanned = monotone.ending_at(leaving, scanned, places, rise, fall)

        # 4. Make it exclusive by a shift, since subtracting the terms would cancel.
        result = scanned
        if EXCLUSIVE:
            result = vcu.shift_down(scanned, carry.to(scanned.dtype))
            if KIND != NONE:
                result = tl.where(words.as_marks(heads), CONFIG.identity, result)

        # 5. Store it, and carry on.
        result = segmenting.zero_uncovered(result, segments, num_offsets, start, n, KIND, REVERSE)
        tiles.store(out, coords, start, n, result, REVERSE)
        if CONFIG.tiles > 1:
            carry = next_carry

    if KIND == OFFSETS:
        ranges.check_if_light(segments, segment_range, coords, CONFIG)
