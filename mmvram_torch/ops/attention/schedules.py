"""Shares a pattern's blocks among a GPU's programs. Only the pattern decides how, and never the batch."""

import numpy as np
import torch

from mmvram_kernels.interface import LARGEST_BLOCK, Blocks, Schedule, ceil_div
from mmvram_torch.dispatch.internals import lasting
from mmvram_torch.ops.attention.runs import spread

# Two blocks in one tile read their others once, which is worth this much more arithmetic.
_MOST_PADDING = 1.25
# The others in a part. Fewer would not repay the storing and merging of its sums.
_SHORTEST_PART = 512
# For each head. With the usual 32 heads, that gives each of a large GPU's SMs two programs.
_FEWEST_TASKS = 8
# A list is cut if it is this many times as long as a part. A causal pattern's longest is just under that.
_UNEVEN = 2


def schedule_of(blocks: Blocks, device: torch.device, most_rows: int) -> Schedule:
    starts, others, masks = (array.numpy() for array in blocks[:3])
    side, blocks_in_row = masks.shape[1], blocks.batch_stride or len(starts) - 1
    rows = (len(starts) - 1) // blocks_in_row
    row, block = np.divmod(np.arange(len(starts) - 1).repeat(np.diff(starts)), blocks_in_row)
    pitch = int(others[:, 0].max()) + 1

    # 1. Join the lists of neighbouring blocks, if they are alike.
    for stacked in (2, 1) if most_rows > side == LARGEST_BLOCK else (1,):
        tiles_in_row = ceil_div(blocks_in_row, stacked)
        codes = (row * tiles_in_row + block // stacked) * pitch + others[:, 0]
        pairs, joined = np.unique(codes, return_inverse=True)
        if stacked * len(pairs) <= _MOST_PADDING * len(others):
            break
    bits = np.full((len(pairs), stacked), len(masks) - 1)  # the spare row, in which nothing attends
    bits[joined, block % stacked] = others[:, 1]

    # 2. In each list, put first the pairs that need no mask.
    tile, other = np.divmod(pairs, pitch)
    order = np.argsort(2 * tile + (bits >= 0).any(1), kind="stable")
    other, bits = other[order], bits[order]
    is_partial = (bits >= 0).any(1)
    words = np.concatenate([masks, np.full((1, side), -1)])[np.insert(bits[is_partial], 0, -1, 0)]
    listed = np.zeros((len(pairs) + 1, 2), np.int32)
    listed[:-1, 0], listed[:-1, 1] = other, is_partial * is_partial.cumsum()
    lengths, full = (np.bincount(each, minlength=rows * tiles_in_row) for each in (tile, tile[~is_partial]))

    tasks, wholes, slots = _tasks(lengths, full, tiles_in_row, side)
    with lasting():
        arrays = tasks, wholes, listed, words.reshape(len(words), -1)
        tasks_there, wholes_there, others_there, masks_there = (
            torch.from_numpy(a).to(device) for a in arrays
        )
    return Schedule(tasks_there, wholes_there, others_there, masks_there, stacked * side, slots)


def _tasks(
    lengths: np.ndarray, full: np.ndarray, tiles_in_row: int, side: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """A schedule's tasks, wholes and slots, from each tile's number of pairs, and of those that are full."""
    shares = max(int(np.count_nonzero(lengths)), _FEWEST_TASKS * len(lengths) // tiles_in_row)
    part_length = max(ceil_div(int(lengths.sum()), shares), _SHORTEST_PART // side)
    is_cut = lengths > _UNEVEN * part_length
    parts = np.where(is_cut, -(-lengths // part_length), 1)
    slot = np.where(is_cut, (parts * is_cut).cumsum() - parts, -1)
    first, tiles = lengths.cumsum() - lengths, np.arange(len(lengths))

    def described(tile: np.ndarray, part: np.ndarray, count: np.ndarray) -> np.ndarray:
        low, high = (first[tile] + lengths[tile] * edge // count for edge in (part, part + 1))
        bounds = low, (first + full)[tile].clip(low, high), high
        fields = *np.divmod(tile, tiles_in_row), *bounds, slot[tile] + part, part, parts[tile]
        return np.stack(fields, 1).astype(np.int32)

    tasks = described(tiles.repeat(parts), spread(0 * parts, parts), parts.repeat(parts))
    longest_first = np.argsort(tasks[:, 2] - tasks[:, 4], kind="stable")
    return tasks[longest_first], described(tiles, 0 * tiles, np.ones_like(tiles)), int(parts[is_cut].sum())
