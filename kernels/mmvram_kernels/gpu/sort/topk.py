"""Top-k, which selects each segment's first k elements and then sorts only those."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sort.keys import ELEMENTWISE, elements_of, plan_keys, plan_owners, segment_count
from mmvram_kernels.gpu.sort.radix import load_keys
from mmvram_kernels.gpu.sort.short import LONGEST_SHORT_ROW, plan_rank_short
from mmvram_kernels.gpu.sort.sort import plan_order
from mmvram_kernels.gpu.sort.threshold import BY_TILES, Selection, plan_selection, record_count, standings
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import SIGNED_OF_SIZE, KernelChoice, Step, View


def plan_topk(gpu: Gpu, dtype: torch.dtype, largest: bool, filler: int, choice: KernelChoice) -> Step:
    keys_of = plan_keys(gpu, dtype, largest)
    owners_of = plan_owners(gpu)
    select = plan_selection(gpu, choice)
    rank_short = plan_rank_short(gpu)
    order = plan_order(gpu, choice)
    collect = launcher(gpu, collect_kernel)
    gather = launcher(gpu, gather_chosen_kernel)

    def gathered(rows: Tensor, chosen: Tensor, filler: int) -> Tensor:
        out, count, (height, n) = rows.new_empty(chosen.shape), chosen.numel(), rows.shape
        gather(
            ELEMENTWISE, ELEMENTWISE.num_chunks(count), rows, chosen, out, count, n, count // height, filler
        )
        return out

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
        # An empty slot gets the largest key, so that it stays last.
        return chosen, gathered(keys, chosen, torch.iinfo(keys.dtype).max)

    def positions_in_rows(x: Tensor, offsets: Tensor | None, k: int) -> Tensor:
        n, m = x.shape[1], segment_count(offsets)
        offsets = None if offsets is None else offsets.long()
        if n <= m * k or (offsets is None and n <= LONGEST_SHORT_ROW):  # selecting would save nothing
            return order(keys_of(x), offsets, k)
        chosen, keys = choose(keys_of(x), offsets, k)
        return order(keys, None, k, chosen)

    def topk(x: View, offsets: Tensor | None, k: int, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        rows = x.strided().mT.contiguous().view(-1, x.n)
        positions = positions_in_rows(rows, offsets, k)
        values = gathered(rows.view(SIGNED_OF_SIZE[dtype.itemsize]), positions, filler).view(dtype)
        values, positions = (each.view(x.outer, x.inner, -1).mT.contiguous() for each in (values, positions))
        return values.view(shape), positions.view(shape)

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


@triton.jit(do_not_specialize=["first_program", "count", "n", "slots_in_row", "filler"])
def gather_chosen_kernel(
    first_program: tl.int64,
    rows: tl.tensor,  # [rows, n] integers
    chosen: tl.tensor,  # [rows, slots_in_row]: positions, or -1
    out: tl.tensor,  # like chosen
    count: tl.int64,  # the size of `chosen`
    n: tl.int64,
    slots_in_row: tl.int64,
    filler: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    """One program fetches the elements of one tile of slots. An empty slot gets the filler."""
    slots, inside = elements_of(first_program, count, CONFIG.rows)
    positions = tl.load(chosen + slots, inside, -1)
    own = tl.load(rows + slots // slots_in_row * n + positions, positions >= 0, 0)
    tl.store(out + slots, tl.where(positions >= 0, own, filler.to(own.dtype)), inside)
