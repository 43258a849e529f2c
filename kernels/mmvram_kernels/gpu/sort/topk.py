"""Top-k, which selects each segment's first k elements and then sorts only those."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.scatter.gather import plan_gather
from mmvram_kernels.gpu.sort.keys import ELEMENTWISE, elements_of, plan_keys, plan_owners, segment_count
from mmvram_kernels.gpu.sort.radix import load_keys
from mmvram_kernels.gpu.sort.short import LONGEST_SHORT_ROW, plan_rank_short
from mmvram_kernels.gpu.sort.sort import plan_order
from mmvram_kernels.gpu.sort.threshold import BY_TILES, Selection, plan_selection, record_count, standings
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import KernelChoice, Step, View, packed_view


def plan_topk(gpu: Gpu, dtype: torch.dtype, largest: bool, filler: int, choice: KernelChoice) -> Step:
    keys_of = plan_keys(gpu, dtype, largest)
    owners_of = plan_owners(gpu)
    select = plan_selection(gpu, choice)
    rank_short = plan_rank_short(gpu)
    order = plan_order(gpu, choice)
    gather = plan_gather(gpu, dtype, torch.int64)
    collect = launcher(gpu, collect_kernel)
    gather_keys = launcher(gpu, gather_keys_kernel)

    def choose(keys: Tensor, offsets: Tensor | None, k: int) -> tuple[Tensor, Tensor]:
        """Gives the chosen positions and their keys, as [rows * segments, k]. Equal keys keep their order."""
        (rows, n), m = keys.shape, segment_count(offsets)
        owners = None if offsets is None else owners_of(offsets, n)
        num_records = record_count(n, offsets)
        selection = select(keys, keys.new_full((rows, num_records), k, dtype=torch.int64), owners, offsets)
        chosen = keys.new_full((rows * m, k), -1, dtype=torch.int32)
        collect(BY_TILES, rows * BY_TILES.num_chunks(n), selection, chosen, n, num_records, m, k)
        if offsets is not None:
            rank_short(keys, owners, offsets, None, chosen)
        chosen_keys, count = keys.new_empty(chosen.shape), chosen.numel()
        gather_keys(ELEMENTWISE, ELEMENTWISE.num_chunks(count), keys, chosen, chosen_keys, count, n, m * k)
        return chosen, chosen_keys

    def positions_in_rows(x: Tensor, offsets: Tensor | None, k: int) -> Tensor:
        n, m = x.shape[1], segment_count(offsets)
        offsets = None if offsets is None else offsets.long()
        if n <= m * k or (offsets is None and n <= LONGEST_SHORT_ROW):  # selecting would save nothing
            return order(keys_of(x), offsets, k)
        chosen, keys = choose(keys_of(x), offsets, k)
        return order(keys, None, k, chosen)

    def topk(x: View, offsets: Tensor | None, k: int, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        positions = positions_in_rows(x.strided().mT.contiguous().view(-1, x.n), offsets, k)
        positions = positions.view(x.outer, x.inner, -1).mT.contiguous()
        values = x.tensor.new_empty(shape)
        sizes = x.outer, positions.shape[1], x.inner
        gather(x, packed_view(values, *sizes), packed_view(positions, *sizes), filler)
        return values, positions.view(shape)

    return topk


@triton.jit(do_not_specialize=["first_program", "n", "num_records", "num_segments", "k"])
def collect_kernel(
    first_program: tl.int64,
    selection: Selection,
    chosen: tl.tensor,  # [rows, num_segments, k]
    n: tl.int64,
    num_records: tl.int64,
    num_segments: tl.int64,
    k: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    """One program stores the positions of one tile's keys that are kept. The ties follow the lower keys."""
    TILE: tl.constexpr = CONFIG.rows
    row, tile, _ = tiles.grid_index(first_program, tl.cdiv(n, TILE), 1)
    own = standings(selection, row, tile, n, num_records, TILE)
    slots = tl.where(own.is_tie, k - own.goals, 0) + own.ranks
    segments = row * num_segments
    if selection.owners is not None:
        segments += load_keys(selection.owners, tile * TILE, n, TILE)[0] - 1
    is_kept = (own.is_lower | own.is_tie) & (slots < k)
    tl.store(chosen + segments * k + slots, tile * TILE + tl.arange(0, TILE), is_kept)


@triton.jit(do_not_specialize=["first_program", "count", "n", "slots_in_row"])
def gather_keys_kernel(
    first_program: tl.int64,
    keys: tl.tensor,  # [rows, n]
    chosen: tl.tensor,  # [rows, slots_in_row]: positions, or -1
    chosen_keys: tl.tensor,  # like chosen
    count: tl.int64,  # the size of `chosen`
    n: tl.int64,
    slots_in_row: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    """One program fetches the keys of one tile of slots. An empty slot gets the largest, so it stays last."""
    slots, inside = elements_of(first_program, count, CONFIG.rows)
    positions = tl.load(chosen + slots, inside, -1)
    LARGEST: tl.constexpr = 2 ** (keys.dtype.element_ty.primitive_bitwidth - 1) - 1
    own = tl.load(keys + slots // slots_in_row * n + positions, positions >= 0, LARGEST)
    tl.store(chosen_keys + slots, own, inside)
