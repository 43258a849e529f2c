"""Stores a value for each element of each segment."""

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.launch import TRITON_TYPES, launch
from mmvram_kernels.gpu.segments import windows
from mmvram_kernels.gpu.segments.segments import Description, describe
from mmvram_kernels.gpu.segments.terms import compute
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import View
from mmvram_kernels.interface import VECTOR, Segments, Terms


def expand(terms: Terms, out: Tensor, offsets: Tensor, outside: int = 0) -> None:
    if heuristics.lanes_swap(out):
        terms, out = terms.swapped(), out.transpose(0, 2)
    (outer, n, inner), config = out.shape, heuristics.config_for("segments", out, terms.dtype, VECTOR)
    segments = describe(Segments("offsets", offsets), windows.partition(offsets, n, config))
    arguments = *map(tiles.optional_view, terms.operands), tiles.view(out), segments, len(offsets) - 1
    constants = terms.formula, TRITON_TYPES[terms.dtype], outside
    programs = config.programs(outer, config.spans(n), inner)
    launch(expand_spans, out.device, programs, config, *arguments, outer, n, inner, *constants)


@triton.jit(do_not_specialize=["first_program", "size", "n"])
def expand_spans(
    first_program: tl.int64,
    x: View,
    y: View,
    p: View,
    q: View,
    out: View,
    segments: Description,
    size: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    FORMULA: tl.constexpr,
    OPERAND: tl.constexpr,
    OUTSIDE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    lanes, span = tiles.place(first_program, outers, inner, CONFIG)
    window = windows.of_span(segments, size + 1, span, CONFIG)
    for tile in range(tiles.tiles_in(span, n, CONFIG)):
        start = span * CONFIG.span + tile * CONFIG.rows
        terms, covered = compute(
            x, y, p, q, segments, size, lanes, window, start, n, FORMULA, OPERAND, CONFIG
        )
        tiles.store(out, lanes, start, n, tl.where(covered, terms, OUTSIDE))
