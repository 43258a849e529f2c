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
    configs = Configs(gpu, "diff", dtype, accumulator(dtype))
    launch = launcher(gpu, revert_kernel)

    def revert(x_hat: View, out: View, f_hat: View, w: View) -> None:
        config = configs.of_size(out.n, out.inner)
        num_programs = config.num_programs(out.outer, config.num_chunks(out.n), out.inner)
        launch(config, num_programs, *map(tiles.strided, (x_hat, out, f_hat, w)), w.n, *out[4:])

    return revert


@triton.jit(do_not_specialize=["first_program", "num_totals", "n"])
def revert_kernel(
    first_program: tl.int64,
    x_hat: Strided,  # [outer, n, inner]: the plain scan
    out: Strided,  # like `x_hat`
    f_hat: Strided,  # [n]: the scan of the flags
    w: Strided,  # [outer, num_totals, inner]: the plain scan at the end of each segment
    num_totals: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    """One program corrects one tile of the plain scan."""
    coords, start = tiles.locate_tile(first_program, num_outer, num_inner, CONFIG)
    first_flag = tl.load(f_hat.data).to(tl.int64)
    earlier = tiles.load(f_hat, coords, start, n, CONFIG.rows, 1).to(tl.int64) - first_flag
    past = vcu.row_numbers(CONFIG.rows) >= tiles.rows_before(n, start, CONFIG.rows)
    valid = ((first_flag == 0) | (first_flag == 1)) & (earlier >= 0) & (earlier <= num_totals)
    tl.device_assert(valid | past, "mmvram: f_hat must start at 0 or 1, and index w")
    wanted = valid & (earlier > 0) & tiles.column_mask(coords, CONFIG.columns)
    subtracted = tl.load(tiles.pointers(w, coords, -1, earlier, CONFIG.columns), wanted, 0)
    scanned = tiles.load(x_hat, coords, start, n, CONFIG.rows, CONFIG.columns)
    tiles.store(
        out, coords, start, n, vcu.widen(scanned, scanned.dtype) - vcu.widen(subtracted, scanned.dtype)
    )
