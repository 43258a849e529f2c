"""The paper's REVERT: subtracts from each element the total of the segments before its own."""

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import Step, View, accumulator


def plan_revert(gpu: Gpu, dtype: torch.dtype, f_hat: torch.dtype) -> Step:
    configs, launch = Configs(gpu, "diff", dtype, accumulator(dtype)), launcher(gpu, revert_tiles)

    def revert(x_hat: View, out: View, f_hat: View, w: View) -> None:
        config = configs.of_size(out.n, out.inner)
        programs = config.programs(out.outer, config.spans(out.n), out.inner)
        launch(config, programs, *map(tiles.strided, (x_hat, out, f_hat, w)), w.n, *out[4:])

    return revert


@triton.jit(do_not_specialize=["first_program", "totals", "n"])
def revert_tiles(
    first_program: tl.int64,
    x_hat: Strided,
    out: Strided,
    f_hat: Strided,
    w: Strided,
    totals: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    lanes, span = tiles.place(first_program, outers, inner, CONFIG)
    start = span * CONFIG.rows
    first_flag = tl.load(f_hat.data).to(tl.int64)
    earlier = tiles.load(f_hat, lanes, start, n, CONFIG.rows, 1).to(tl.int64) - first_flag
    past = vcu.row_numbers(CONFIG.rows) >= tiles.rows_before(n, start, CONFIG.rows)
    valid = ((first_flag == 0) | (first_flag == 1)) & (earlier >= 0) & (earlier <= totals)
    tl.device_assert(valid | past, "mmvram: f_hat must start at 0 or 1, and index w")
    wanted = valid & (earlier > 0) & tiles.in_lanes(lanes, CONFIG.columns)
    subtracted = tl.load(tiles.pointers(w, lanes, -1, earlier, CONFIG.columns), wanted, 0)
    scanned = tiles.load(x_hat, lanes, start, n, CONFIG.rows, CONFIG.columns)
    tiles.store(
        out, lanes, start, n, vcu.widen(scanned, scanned.dtype) - vcu.widen(subtracted, scanned.dtype)
    )
