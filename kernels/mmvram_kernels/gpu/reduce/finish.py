"""The last step of a reduction, on each segment's total."""

import struct

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.launch import TRITON_TYPES
from mmvram_kernels.gpu.tile import blocks, tiles
from mmvram_kernels.gpu.tile.tiles import View
from mmvram_kernels.interface import VECTOR, Ending, accumulator


def finish(
    totals: Tensor, out: Tensor, offsets: Tensor, ending: Ending, p: Tensor | None, empty: float
) -> None:
    if heuristics.lanes_swap(out):
        totals, out, p = totals.transpose(0, 2), out.transpose(0, 2), p if p is None else p.transpose(0, 2)
    dtype = accumulator(out.dtype, totals.dtype)
    # As bits, since Triton would round a float argument to fp32.
    bits = struct.unpack("q", struct.pack("d", empty))[0] if dtype.is_floating_point else int(empty)
    arguments = totals, p, out, offsets[:-1], offsets[1:], bits, ending, TRITON_TYPES[dtype]
    blocks.launch_over(finish_tiles, out, heuristics.config_for("diff", out, dtype, VECTOR), *arguments)


@triton.jit(do_not_specialize=["first_program", "n", "empty_bits"])
def finish_tiles(
    first_program: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    totals: View,
    shifts: View,
    out: View,
    begins: View,
    ends: View,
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
    if TYPE.is_floating():
        empty = empty_bits.to(tl.float64, bitcast=True).to(TYPE)
    else:
        empty = empty_bits.to(TYPE)
    tiles.store(out, lanes, start, n, tl.where(lengths == 0, empty, result))
