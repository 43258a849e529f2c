"""REVSPEC: takes from each element of a block's scan the last one of the segment before.

The paper's three variants differ only in how they bring that element there.
"""

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.gpu.tile import blocks, tiles, vcu
from mmvram_kernels.gpu.tile.blocks import launcher_over, step_kernel
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import Step, accumulator


def plan_revspec(gpu: Gpu, dtype: torch.dtype, f_bar: torch.dtype, s: int, variant: str) -> Step:
    configs = heuristics.step_configs(gpu, dtype, accumulator(dtype))
    launch = launcher_over(gpu, revspec_kernel)
    return lambda x_bar, out, f_bar: launch(configs.of_size(out.n, 1), out, x_bar, out, f_bar, variant, s)


@triton.jit
def _by_circuit(x_bar: tl.tensor, segment: tl.tensor) -> tl.tensor:
    """The lemma's filter matrix Q, one row i at a time: s rounds, whatever the flags."""
    update = tl.zeros_like(x_bar)
    own = vcu.column_at(segment, 0)
    for i in range(x_bar.shape[1] - 1):
        following = vcu.column_at(segment, i + 1)
        update = tl.where((own != following) & (segment == following), vcu.column_at(x_bar, i), update)
        own = following
    return update


@triton.jit
def _by_counting(x_bar: tl.tensor, segment: tl.tensor, inside: tl.tensor) -> tl.tensor:
    """RevertSpecSimple: a round for each segment of the tile's most crowded block, so none without flags."""
    update = tl.zeros_like(x_bar)
    for number in range(1, tl.minimum(tl.max(tl.where(inside, segment, 0)) + 1, x_bar.shape[1])):
        offset = tl.sum((inside & (segment < number)).to(tl.int32), 1, keep_dims=True) - 1
        update = tl.where(segment == number, vcu.column_at(x_bar, offset), update)
    return update


@triton.jit
def _by_spreading(w: tl.tensor, reached: tl.tensor, DISTANCE: tl.constexpr) -> tl.tensor:
    """RevertSpecVector: log s Kogge-Stone rounds carry each correction from its segment's first element."""
    if w.shape[1] <= DISTANCE:
        return w
    else:
        w = tl.where(reached != 0, w, vcu.shift_right(w, DISTANCE))
        return _by_spreading(w, reached | vcu.shift_right(reached, DISTANCE), 2 * DISTANCE)


@step_kernel
def revspec_kernel(
    first_program: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    x_bar: Strided,  # [outer, n, inner]: each block's plain scan
    out: Strided,  # like `x_bar`
    f_bar: Strided,  # [n]: each block's scan of the flags
    VARIANT: tl.constexpr,  # "circuit", "simple" or "vector"
    S: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program turns the plain scans of a tile's blocks into segmented ones."""
    coords, start = tiles.locate_tile(first_program, num_outer, num_inner, CONFIG)
    scanned = blocks.load(x_bar, coords, start, n, S, CONFIG)
    scanned = vcu.widen(scanned, scanned.dtype)
    counts = blocks.load(f_bar, coords, start, n, S, CONFIG)
    counts = vcu.widen(counts, counts.dtype)
    columns = tl.arange(0, S)[None, :]
    inside = vcu.row_numbers(CONFIG.rows // S) * S + columns < tiles.rows_before(n, start, CONFIG.rows)
    rises = tl.where(inside & (columns > 0), counts - vcu.shift_right(counts, 1), 0)
    valid = tl.min(((rises == 0) | (rises == 1)).to(tl.int32)) != 0
    tl.device_assert(valid, "mmvram: f_bar must rise by 0 or 1 within each block")
    if VARIANT == "vector":
        heads = rises.to(tl.int32)
        update = _by_spreading(tl.where(heads != 0, vcu.shift_right(scanned, 1), 0), heads, 1)
    else:
        segment = (counts - vcu.column_at(counts, 0)).to(tl.int32)
        if VARIANT == "simple":
            update = _by_counting(scanned, segment, inside)
        else:
            tl.static_assert(VARIANT == "circuit", "unknown variant")
            update = _by_circuit(scanned, tl.where(inside, segment, S))
    blocks.store(out, coords, start, n, scanned - update)
