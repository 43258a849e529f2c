"""Applies an `interface.Epilogue`, the last step of a reduction, to each segment's total."""

import struct

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.gpu.tile import blocks, tiles
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import Epilogue, Step, View, accumulator, view_of


def _bits(number: float) -> int:
    """Those of an fp64, since Triton would round a float argument to fp32."""
    return struct.unpack("q", struct.pack("d", number))[0]


def plan_finish(
    gpu: Gpu, totals: torch.dtype, out: torch.dtype, offsets: torch.dtype, epilogue: Epilogue
) -> Step:
    dtype = accumulator(out, totals)
    configs = Configs(gpu, "diff", out, dtype)
    launch = blocks.launcher_over(gpu, finish_kernel)

    def finish(
        totals: View,
        out: View,
        offsets: Tensor,
        p: View | None,
        empty: float,
        correction: float = 0,
        eps: float = 0,
    ) -> None:
        if heuristics.should_swap(out):
            totals = totals.swapped()
            out = out.swapped()
            p = p and p.swapped()
        bits = _bits(empty) if dtype.is_floating_point else int(empty)
        bounds = view_of(offsets), view_of(offsets[1:])
        launch(
            configs.of_size(out.n, out.inner),
            out,
            totals,
            p,
            out,
            *bounds,
            bits,
            _bits(correction),
            _bits(eps),
            epilogue,
            TRITON_TYPES[dtype],
        )

    return finish


@triton.jit(do_not_specialize=["first_program", "n", "empty_bits", "correction_bits", "eps_bits"])
def finish_kernel(
    first_program: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,  # the number of segments
    num_inner: tl.tensor,
    totals: Strided,  # [outer, n, inner]
    shifts: Strided,  # like `totals`: the epilogue's p, or None
    out: Strided,  # like `totals`
    begins: Strided,  # [n]: offsets[:-1]
    ends: Strided,  # [n]: offsets[1:]
    empty_bits: tl.int64,  # the result of an empty segment; for floats, the bits of an fp64
    correction_bits: tl.int64,  # these two are a variance's, whose TYPE is fp64
    eps_bits: tl.int64,
    EPILOGUE: tl.constexpr,
    TYPE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program finishes a tile of segments."""
    coords, start = tiles.locate_tile(first_program, num_outer, num_inner, CONFIG)
    lengths = tiles.load(ends, coords, start, n, CONFIG.rows, 1) - tiles.load(
        begins, coords, start, n, CONFIG.rows, 1
    )
    result = tiles.convert(tiles.load(totals, coords, start, n, CONFIG.rows, CONFIG.columns), TYPE)
    is_empty = lengths == 0
    if EPILOGUE == "length":
        result = lengths.to(TYPE)
    elif EPILOGUE == "total / length":
        divisors = tl.broadcast_to(lengths.to(TYPE), result.shape)
        if TYPE.is_fp32():  # whose `/` is approximate
            result = tl.div_rn(result, divisors)
        else:
            result = result / divisors
    elif EPILOGUE == "log(total)":
        result = tl.log(result)
    elif EPILOGUE == "p + log(total)":
        p = tiles.convert(tiles.load(shifts, coords, start, n, CONFIG.rows, CONFIG.columns), TYPE)
        result = tl.where(tl.abs(p) == float("inf"), p, p + tl.log(result))
    elif EPILOGUE != "total":
        freedom = lengths.to(TYPE) - correction_bits.to(tl.float64, bitcast=True)
        is_empty = freedom <= 0
        result = result / freedom
        if EPILOGUE == "sqrt(variance)":
            result = tl.sqrt(result)
        elif EPILOGUE == "1 / sqrt(variance + eps)":
            result = 1 / tl.sqrt(result + eps_bits.to(tl.float64, bitcast=True))
        else:
            tl.static_assert(EPILOGUE == "variance", "unknown epilogue")
    if TYPE.is_floating():
        empty = empty_bits.to(tl.float64, bitcast=True).to(TYPE)
    else:
        empty = empty_bits.to(TYPE)
    tiles.store(out, coords, start, n, tl.where(is_empty, empty, result))
