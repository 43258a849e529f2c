"""The last step of a reduction, on each segment's total."""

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


def plan_finish(
    gpu: Gpu, totals: torch.dtype, out: torch.dtype, offsets: torch.dtype, ending: Epilogue
) -> Step:
    dtype = accumulator(out, totals)
    configs, launch = Configs(gpu, "diff", out, dtype), blocks.launcher_over(gpu, finish_tiles)

    def finish(totals: View, out: View, offsets: Tensor, p: View | None, empty: float) -> None:
        if heuristics.lanes_swap(out):
            totals, out, p = totals.swapped(), out.swapped(), p and p.swapped()
        # As bits, since Triton would round a float argument to fp32.
        bits = struct.unpack("q", struct.pack("d", empty))[0] if dtype.is_floating_point else int(empty)
        bounds = view_of(offsets), view_of(offsets[1:])
        launch(
            configs.of_size(out.n, out.inner), out, totals, p, out, *bounds, bits, ending, TRITON_TYPES[dtype]
        )

    return finish


@triton.jit(do_not_specialize=["first_program", "n", "empty_bits"])
def finish_tiles(
    first_program: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    totals: Strided,
    shifts: Strided,
    out: Strided,
    begins: Strided,
    ends: Strided,
    empty_bits: tl.int64,
    ENDING: tl.constexpr,
    TYPE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    lanes, start = blocks.place(first_program, outers, inner, CONFIG)
    lengths = tiles.load(ends, lanes, start, n, CONFIG.rows, 1) - tiles.load(
        begins, lanes, start, n, CONFIG.rows, 1
    )
    result = tiles.convert(tiles.load(totals, lanes, start, n, CONFIG.rows, CONFIG.columns), TYPE)
    if ENDING == "length":
        result = lengths.to(TYPE)
    elif ENDING == "total / length":
        divisors = tl.broadcast_to(lengths.to(TYPE), result.shape)
        if TYPE.is_fp32():  # whose `/` is approximate
            result = tl.div_rn(result, divisors)
        else:
            result = result / divisors
    elif ENDING == "log(total)":
        result = tl.log(result)
    elif ENDING == "p + log(total)":
        p = tiles.convert(tiles.load(shifts, lanes, start, n, CONFIG.rows, CONFIG.columns), TYPE)
        result = tl.where(tl.abs(p) == float("inf"), p, p + tl.log(result))
    else:
        tl.static_assert(ENDING == "total", "unknown ending")
    if TYPE.is_floating():
        empty = empty_bits.to(tl.float64, bitcast=True).to(TYPE)
    else:
        empty = empty_bits.to(TYPE)
    tiles.store(out, lanes, start, n, tl.where(lengths == 0, empty, result))
