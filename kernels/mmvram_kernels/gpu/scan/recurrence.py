"""Linear recurrences, y[i] = a[i]·y[i - 1] + b[i], and their backward pass, with a *state* y of 64 bits.

Sequences that are cut into chunks take a scan's three steps: compose each chunk's `maps`, scan those to get
the state that enters each chunk, and then apply each chunk's maps to its state. Floats in many sequences take
the kernel of `walk`, and all else that of `map_scan`.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES, Config
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.runtime.workspace import plan_workspace
from mmvram_kernels.gpu.scan import walk
from mmvram_kernels.gpu.scan.map_scan import recurrence_kernel
from mmvram_kernels.gpu.scan.scan import plan_scan
from mmvram_kernels.gpu.segments import ranges
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.segments import OFFSETS, SEQUENCE_FLAGS
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import (
    KernelChoice,
    Parts,
    ScanMode,
    Segments,
    Step,
    View,
    accumulator,
    operator_for,
    view_of,
)
from mmvram_kernels.memory import distinct

_NO_PAIR: tuple = None, None


def plan_recurrence(
    gpu: Gpu, a: torch.dtype, b: torch.dtype, out: torch.dtype, segments: Segments | None, reverse: bool
) -> Step:
    kind = segmenting.kind_of(segments)
    recur = _plan_recur(gpu, out, kind, reverse, heuristics.suits_strands(a, b, out))
    try_walk = _plan_walk(gpu, (a, b, out), kind, reverse, is_adjoint=False)

    def recurrence(a: Parts, b: Parts, out: Parts, segments: Any) -> None:
        if len(out) == 1 and try_walk(a[0], b[0], None, out[0], None, None, segments):
            return
        if heuristics.should_swap(b[0]):
            a, b, out = ([component.swapped() for component in operand] for operand in (a, b, out))
            segments = segmenting.swapped(segments)
        real = out[0]
        recur(_pair(a), _NO_PAIR, _pair(b), _pair(out), segments, real.outer, real.n, real.inner)

    return recurrence


def plan_from_initial(
    gpu: Gpu, a: torch.dtype, b: torch.dtype, out: torch.dtype, segments: Segments | None, reverse: bool
) -> Step:
    try_walk = _plan_walk(gpu, (a, b, out), segmenting.kind_of(segments), reverse, is_adjoint=False)
    return lambda a, b, initial, out, segments: try_walk(a, b, initial, out, None, None, segments)


def plan_adjoint(
    gpu: Gpu,
    a: torch.dtype,
    grad: torch.dtype,
    y: torch.dtype | None,
    out: torch.dtype,
    segments: Segments | None,
    reverse: bool,
) -> Step:
    wide = accumulator(out)
    recur = plan_recurrence(gpu, a, grad, wide, segments, not reverse)
    any_before = ScanMode(operator_for("max", torch.bool), exclusive=True, reverse=reverse)
    scan = plan_scan(gpu, torch.bool, torch.bool, segments, any_before, KernelChoice())
    per_sequence = segments is not None and segments.kind == "sequence flags"
    onwards = -1 if reverse else 1
    try_walk = _plan_walk(gpu, (a, grad, out), segmenting.kind_of(segments), not reverse, is_adjoint=True)

    def adjoint(
        a: View, grad: View, y: View | None, grad_a: View | None, grad_b: View, segments: Any
    ) -> None:
        if try_walk(a, grad, None, grad_b, y, grad_a, segments):
            return
        shape = grad[4:]
        # A segment ignores its first factor, so the one that rolls in from another does no harm.
        later = view_of(distinct(a.strided()).roll(-onwards, 1).expand(shape))
        sums = grad_b if out == wide else view_of(grad.tensor.new_empty(shape, dtype=wide))
        recur([later], [grad], [sums], segments)
        if sums is not grad_b:
            grad_b.strided().copy_(sums.strided())
        if y is not None and grad_a is not None:
            continues = grad.tensor.new_empty(shape if per_sequence else (1, grad.n, 1), dtype=torch.bool)
            scan(view_of(continues.new_ones(()).expand(continues.shape)), view_of(continues), segments)
            products = torch.mul(sums.strided(), y.strided().roll(onwards, 1), out=grad_a.strided())
            products.masked_fill_(~continues, 0)

    return adjoint


def _pair(components: Parts) -> tuple:
    return tiles.strided(components[0]), tiles.strided(components[1]) if len(components) > 1 else None


@functools.cache
def _for_complex(config: Config) -> Config:
    """Complex numbers take twice the registers, so a line tile of the usual length would spill."""
    is_long_line = config.columns == 1 and config.rows > heuristics.SHORT_LINE_TILE
    return replace(config, rows=config.rows // 2) if is_long_line else config


def _plan_describe(gpu: Gpu, kind: int) -> Callable[[Any, int, int], tuple]:
    """`describe(segments, n, rows)` gives a `Description` with an edge every `rows`, and `num_offsets`."""
    partition = ranges.plan_partition(gpu, checks=True)
    allocate = plan_workspace(gpu.device, torch.int64)

    def describe(segments: Any, n: int, rows: int) -> tuple:
        if kind != OFFSETS.value:
            return None if segments is None else segmenting.describe(kind, segments), 0
        (edges,) = allocate(-(-n // rows) + 1)
        partition(segments, edges, n, rows)
        return segmenting.describe(kind, segments, edges), segments.numel()

    return describe


def _plan_carries(gpu: Gpu, dtype: torch.dtype) -> Callable[..., tuple]:
    """`carries(compose, is_complex, *shape)` gives the states after each chunk but the last, as a pair.

    `compose(terms, factors, signs, tails, has_head)` stores the chunks' maps. The first two are pairs.
    """
    allocate = plan_workspace(gpu.device, torch.float32, torch.float32, torch.bool, *[dtype] * 4)
    # The chunks' own recurrence has chunks in turn, so it is planned when a call first needs it.
    across_chunks = functools.cache(lambda: _plan_recur(gpu, dtype, SEQUENCE_FLAGS.value, False))

    def carries(compose: Step, is_complex: bool, num_outer: int, num_maps: int, num_inner: int) -> tuple:
        total = num_outer * num_maps * num_inner
        strides = tiles.packed(None, num_outer, num_maps, num_inner)[1:]
        signs, tails, has_head, factor, state, *imaginary = (
            (array, *strides) for array in allocate(*[total] * 5, total * is_complex, total * is_complex)
        )
        factors, states = zip((factor, state), imaginary if is_complex else _NO_PAIR, strict=True)
        compose(states, factors, signs, tails, has_head)
        if num_maps > 1:  # scan the maps in place
            flags = (*has_head, None, 0), 0
            across_chunks()(factors, (signs, tails), states, states, flags, num_outer, num_maps, num_inner)
        return states

    return carries


def _plan_walk(
    gpu: Gpu, dtypes: tuple[torch.dtype, ...], kind: int, reverse: bool, is_adjoint: bool
) -> Callable[..., bool]:
    """`try_walk(a, b, initial, out, y, grad_a, segments)` gives whether a walk suits, and so was taken.

    `dtypes` are those of a, b and `out`. `y` and `grad_a` are as in `plan_adjoint`, or None.
    """
    _, b_dtype, out_dtype = dtypes
    item_size = max(dtype.itemsize for dtype in dtypes)
    # A walk takes each element to fp64, which `tile.strands` avoids.
    needs_quick_fp64 = heuristics.suits_strands(*dtypes)
    launch = launcher(gpu, walk.walk_kernel)
    describe, carries = _plan_describe(gpu, kind), _plan_carries(gpu, torch.float64)

    def try_walk(
        a: View, b: View, initial: View | None, out: View, y: View | None, grad_a: View | None, segments: Any
    ) -> bool:
        target = gpu.target()
        if not out_dtype.is_floating_point or (needs_quick_fp64 and not heuristics.has_quick_fp64(target)):
            return False
        if heuristics.should_swap(b) or walk.suits_lines(b):
            a, b, out, segments = a.swapped(), b.swapped(), out.swapped(), segmenting.swapped(segments)
            initial, y, grad_a = (view and view.swapped() for view in (initial, y, grad_a))
        num_outer, n, num_inner = shape = out[4:]
        if num_inner < walk.FEWEST_COLUMNS:
            return False
        config = walk.config_for(target, item_size)
        chunk_tiles = walk.tiles_in_chunk(config, b_dtype.itemsize, *shape)
        num_chunks = -(-n // (chunk_tiles * config.rows))
        num_strips = config.num_programs(num_outer, 1, num_inner)
        maps = tiles.strided(a), tiles.strided(b), tiles.strided(initial), *describe(segments, n, config.rows)
        grain = walk.ALIGNED if b.stride == 1 and n % walk.ALIGNED == 0 else 1
        shared = chunk_tiles, *shape, kind, reverse, is_adjoint, grain
        states = None
        if num_chunks > 1:

            def compose(terms: tuple, factors: tuple, *others: tuple) -> None:
                arrays = terms[0], None, factors[0], *others, None, None
                launch(config, num_strips * (num_chunks - 1), *maps, *arrays, *shared)

            states, _ = carries(compose, False, num_outer, num_chunks - 1, num_inner)
        arrays = tiles.strided(out), states, None, None, None, None, tiles.strided(y), tiles.strided(grad_a)
        launch(config, num_strips * num_chunks, *maps, *arrays, *shared)
        return True

    return try_walk


def _plan_recur(gpu: Gpu, out: torch.dtype, kind: int, reverse: bool, by_strands: bool = False) -> Step:
    """Its step takes each operand as a real and an imaginary `Strided`, of which the second may be None."""
    dtype = torch.float64 if out.is_floating_point else torch.int64
    configs = Configs(gpu, "recurrence", out, dtype, by_strands=by_strands)
    launch = launcher(gpu, recurrence_kernel)
    describe, carries = _plan_describe(gpu, kind), _plan_carries(gpu, dtype)

    def recur(
        a: tuple,
        signs_and_tails: tuple,
        b: tuple,
        out: tuple,
        segments: Any,  # as a step takes them, or else described already
        num_outer: int,
        n: int,
        num_inner: int,
    ) -> None:
        is_complex = out[1] is not None
        config = configs.of_size(n, num_inner)
        if is_complex:
            config = _for_complex(config)  # type: ignore[arg-type]  # mypy misses a frozen dataclass's hash
        num_chunks = config.num_chunks(n)
        num_strips = config.num_programs(num_outer, 1, num_inner)
        described = segments if type(segments) is tuple else describe(segments, n, config.chunk_rows)
        maps = (*a, *signs_and_tails, *b, *described)
        shared = (num_outer, n, num_inner, kind, reverse, TRITON_TYPES[dtype])
        states = _NO_PAIR
        if num_chunks > 1:

            def compose(terms: tuple, factors: tuple, *others: tuple) -> None:
                arrays = *terms, *_NO_PAIR, *factors, *others
                launch(config, num_strips * (num_chunks - 1), *maps, *arrays, *shared)

            states = carries(compose, is_complex, num_outer, num_chunks - 1, num_inner)
        launch(config, num_strips * num_chunks, *maps, *out, *states, *_NO_PAIR, None, *_NO_PAIR, *shared)

    return recur
