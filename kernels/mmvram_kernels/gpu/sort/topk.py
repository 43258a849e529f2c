"""Top-k, which selects each segment's first k elements and then sorts only those."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.runtime.workspace import plan_workspace
from mmvram_kernels.gpu.sort import radix, tree
from mmvram_kernels.gpu.sort.cut import cut_by_count, list_kept
from mmvram_kernels.gpu.sort.keys import as_bits, from_bits, require_offsets, segment_count
from mmvram_kernels.gpu.sort.merge import plan_merge_sort
from mmvram_kernels.gpu.sort.short import LONGEST_SHORT_ROW, MOST_IN_TURN, plan_short_sort
from mmvram_kernels.gpu.sort.sort import plan_sort
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import KernelChoice, Step, View

# Sorting a row this short is no more work than selecting from it.
_LONGEST_SORTED_ROW = 256
# One program selects from a segment. With more candidates than this, the whole GPU sorts a row sooner.
_MOST_CANDIDATES = 1 << 18


def plan_topk(gpu: Gpu, dtype: torch.dtype, largest: bool, filler: int, choice: KernelChoice) -> Step:
    build = launcher(gpu, tree.tree_kernel)
    select = launcher(gpu, select_kernel)
    sort_short = plan_short_sort(gpu, largest)
    sort_long = plan_merge_sort(gpu, largest)
    sort_whole = plan_sort(gpu, dtype, largest, choice)
    allocate = plan_workspace(gpu.device, tree.key_dtype(dtype), torch.int32)

    def from_rows(
        x: Tensor, offsets: Tensor | None, rows: int, n: int, k: int, shape: Sequence[int]
    ) -> tuple:
        m, s = segment_count(offsets), radix.product_side(gpu, choice)
        is_short = offsets is None and n <= (
            LONGEST_SHORT_ROW if k <= MOST_IN_TURN.value else _LONGEST_SORTED_ROW
        )
        if (is_short and s) or (offsets is None and min(n, tree.FAN.value * k) > _MOST_CANDIDATES):
            return tuple(each[:, :k].clone().view(shape) for each in sort_whole(x.view(rows, n), None))
        values, positions = x.new_empty(shape), x.new_empty(shape, dtype=torch.int64)
        if is_short:
            sort_short(x, None, values, positions, rows, n, k)
            return values, positions
        config = tree.descent_config(k, n // m, dtype.itemsize, s)
        if n > config.rows:
            num_tiles, *lengths = tree.sizes(rows, n)
            nodes, slots = allocate(*lengths)
            build(tree.BY_TILES, num_tiles, x, n, nodes, None, n, 0, largest)
        else:
            nodes, slots = allocate(1, 1)
        select(config, rows * m, x, offsets, nodes, slots, values, positions, n, m, k, filler, largest)
        if k > LONGEST_SHORT_ROW:
            sort_long(values.clone(), positions.clone(), None, values, positions, rows * m, k)
        elif k > 1:
            sort_short(values, positions, values, positions, rows * m, k, k)
        return values, positions

    def topk(x: View, offsets: Tensor | None, k: int, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        rows = x.tensor if x.inner == 1 and x.tensor.is_contiguous() else x.strided().mT.contiguous()
        rows = rows.view(torch.uint8) if dtype is torch.bool else rows
        values, positions = from_rows(rows, offsets, x.outer * x.inner, x.n, k, shape)
        if x.inner > 1:
            values, positions = (
                each.view(x.outer, x.inner, -1).mT.contiguous().view(shape) for each in (values, positions)
            )
        return values.view(dtype) if dtype is torch.bool else values, positions

    return topk


@triton.jit(do_not_specialize=["first_program", "n", "num_segments", "k", "filler"])
def select_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n]
    offsets: tl.tensor,  # or None
    nodes: tl.tensor,
    slots: tl.tensor,
    values: tl.tensor,  # [rows, num_segments, k]
    positions: tl.tensor,  # like values
    n: tl.int64,
    num_segments: tl.int64,
    k: tl.int64,
    filler: tl.int64,  # its bits
    DESCENDING: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program stores one segment's k lowest, in the order of their positions, and pads them to k."""
    program = first_program + tl.program_id(0)
    if offsets is None:
        row, first, stop = program, n * 0, n
    else:
        row, segment, _ = tiles.grid_index(first_program, num_segments, 1)
        first, stop = tl.load(offsets + segment), tl.load(offsets + segment + 1)
        require_offsets(first, stop, n)
        stop = tl.minimum(tl.maximum(stop, 0), n)
        first = tl.minimum(tl.maximum(first, 0), stop)
    count, own = (stop - first).to(tl.int32), positions + program * k
    selects = count > k
    if selects:
        count = k.to(tl.int32)
        candidates = tree.descend(
            x + row * n,
            nodes,
            slots,
            row,
            n,
            first.to(tl.int32),
            stop.to(tl.int32),
            count,
            DESCENDING,
            CONFIG,
        )
        cut, held = cut_by_count(candidates, count, 0, CONFIG.rows, DESCENDING)
        list_kept(candidates, held, cut, own, DESCENDING, CONFIG.s)
    for done in range(0, k, 32 * CONFIG.warps):
        ranks = done + tl.arange(0, 32 * CONFIG.warps)
        places = tl.load(own + ranks, selects & (ranks < count), tl.where(ranks < count, first + ranks, -1))
        chosen = tl.load(x + row * n + places, ranks < count, 0)
        bits = tl.where(ranks < count, as_bits(chosen), filler)
        tl.store(values + program * k + ranks, from_bits(bits, chosen.dtype), ranks < k)
        tl.store(own + ranks, places, ~selects & (ranks < k))
