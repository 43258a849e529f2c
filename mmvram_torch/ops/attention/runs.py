"""A set of (query, key) pairs as runs of consecutive keys, and the forms in which kernels take it.

Runs are an int64 [r, 2] array of [start, stop) in the rows laid end to end. Each row is followed by one
unused position, so that no run spans two. They are sorted, and neither empty nor touching.
"""

import numpy as np
import torch
from numpy.typing import ArrayLike

from mmvram_kernels.interface import BLOCK_SIDES, BadIndexError, Blocks

Shape = tuple[int, int]

FEW_RUNS = 16
"""A new token's pattern has no more. For these a Python loop is over before NumPy has started."""
_MOST_POSITIONS = 2**62
# Per pair, the fused kernel is about this many times as fast as SDDMM, softmax and SpMM.
_FUSED_LEAD = 4
# A block's own set-up costs about as much as this many more of its rows.
_BLOCK_OVERHEAD = 12


def covered(starts: np.ndarray, stops: np.ndarray, times: int = 1) -> np.ndarray:
    """What at least `times` of any runs cover."""
    real = starts < stops
    starts = np.sort(starts[real], kind="stable")[times - 1 :]
    stops = np.sort(stops[real], kind="stable")
    stops = stops[: len(starts)]  # the i-th stop ends what the i-th start and `times` - 1 more cover
    starts, stops = starts[starts < stops], stops[starts < stops]
    apart = np.ones(len(starts) + 1, bool)
    apart[1:-1] = starts[1:] > stops[:-1]
    return np.stack([starts[apart[:-1]], stops[apart[1:]]], 1).astype(np.int64)


def of_ranges(rows: ArrayLike, first: ArrayLike, stop: ArrayLike, keys: int, times: int = 1) -> np.ndarray:
    """`rows` broadcasts to the other two. Ranges may overlap, and are cut off at the edges."""
    row_start = np.asarray(rows, np.int64) * (keys + 1)
    low, high = (np.minimum(np.maximum(edge, 0, dtype=np.int64), keys) + row_start for edge in (first, stop))
    return covered(low.ravel(), high.ravel(), times)


def ranges_of(runs: np.ndarray, keys: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, first = np.divmod(runs[:, 0], keys + 1)
    return rows, first, first + (runs[:, 1] - runs[:, 0])


def combined(lists: list[np.ndarray], times: int) -> np.ndarray:
    starts, stops = np.concatenate(lists).T
    return covered(starts, stops, times)


def band(shape: Shape, lowest: int, highest: int) -> np.ndarray:
    """The pairs whose key less their query is from `lowest` to `highest`."""
    if shape[0] == 1 and (first := max(lowest, 0)) < (stop := min(highest + 1, shape[1])):
        return np.array([[first, stop]], np.int64)
    rows = np.arange(max(-highest, 0), min(shape[1] - lowest, shape[0]) if shape[1] else 0)[:, None]
    return np.minimum(np.maximum(rows + (lowest, highest + 1), 0), shape[1]) + rows * (shape[1] + 1)  # noqa: RUF005


def causal(shape: Shape, offset: int = 0) -> np.ndarray:
    return band(shape, -shape[0], offset)


def size_of(runs: np.ndarray) -> int:
    if len(runs) <= FEW_RUNS:
        return sum([stop - start for start, stop in runs.tolist()])
    return int((runs[:, 1] - runs[:, 0]).sum())


def check(runs: np.ndarray, shape: Shape) -> None:
    if runs.dtype != np.int64 or runs.ndim != 2 or runs.shape[1] != 2:
        raise ValueError(f"runs must be int64 [r, 2], got {runs.dtype} {list(runs.shape)}")
    if shape[0] * (shape[1] + 1) > _MOST_POSITIONS:
        raise ValueError(f"a pattern can have 2⁶² pairs of a query and a key, got shape {tuple(shape)}")
    if not (are_valid(runs.tolist(), shape) if len(runs) <= FEW_RUNS else _are_many_valid(runs, shape)):
        raise ValueError(
            f"runs must be sorted, apart, and within the rows of a {shape[0]} × {shape[1]} pattern"
        )


def are_valid(runs: list[list[int]], shape: Shape) -> bool:
    before, pitch = -1, shape[1] + 1
    for start, stop in runs:
        if not (before < start < stop and start // pitch == stop // pitch < shape[0]):
            return False
        before = stop
    return True


def _are_many_valid(runs: np.ndarray, shape: Shape) -> bool:
    edges, rows = runs.ravel(), runs // (shape[1] + 1)
    is_inside = edges[0] >= 0 and rows[-1, 1] < shape[0]
    return bool(is_inside and (edges[1:] > edges[:-1]).all() and (rows[:, 0] == rows[:, 1]).all())


def spread(first: np.ndarray, stop: np.ndarray, dtype: type = np.int64) -> np.ndarray:
    """Every number of each range."""
    counts = stop - first
    numbers = np.repeat((first - (counts.cumsum() - counts)).astype(dtype), counts)
    numbers += np.arange(len(numbers), dtype=dtype)
    return numbers


def placed(runs: np.ndarray, shape: Shape, places: np.ndarray, keys: int) -> np.ndarray:
    """The pairs of queries that have these places, [queries, 4], as a pattern with `keys` columns."""
    row, origin, first, stop = places.T
    first, stop = first.clip(0, keys), stop.clip(0, keys)
    if ((first < stop) & ((row < 0) | (row >= shape[0]))).any():
        raise BadIndexError
    origin = origin.clip(-shape[1], keys)
    row_start = row * (shape[1] + 1)
    low, high = (row_start + (edge - origin).clip(0, shape[1]) for edge in (first, stop))
    begin = np.searchsorted(np.ascontiguousarray(runs[:, 1]), low, "right")
    end = np.where(low < high, np.searchsorted(np.ascontiguousarray(runs[:, 0]), high), begin)
    query = np.repeat(np.arange(len(places)), end - begin)
    moved = np.arange(len(places)) * (keys + 1)
    met = runs[spread(begin, end)].clip(low[query, None], high[query, None])
    return met + (moved + origin - row_start)[query, None]


def last_rows(runs: np.ndarray, keys: int) -> np.ndarray:
    """For each key, the last row that has it, or -1.

    Two spans of a power of two cover any run. Each round hands what a span has down to its halves.
    """
    (rows, first, stop), last = ranges_of(runs, keys), np.full(keys, -1)
    for span in (1 << level for level in reversed(range(keys.bit_length()))):
        last[span:] = np.maximum(last[span:], last[: keys - span])
        fits = (stop - first) // span == 1
        for start in (first, stop - span):
            np.maximum.at(last, start[fits], rows[fits])
    return last


def along_diagonal(lists: list[np.ndarray], keys: int, room: Shape) -> np.ndarray:
    """One pattern from several with `keys` columns, each of which gets this much room."""
    if len(lists) == 1:
        return lists[0]
    pitch, moved = len(lists) * room[1] + 1, []
    for i, runs in enumerate(lists):
        rows = runs[:, :1] // (keys + 1)
        moved.append(runs - rows * (keys + 1) + (rows + i * room[0]) * pitch + i * room[1])
    return np.concatenate(moved)


def as_csr(runs: np.ndarray, shape: Shape) -> tuple[torch.Tensor, torch.Tensor]:
    (rows, first, stop) = ranges_of(runs, shape[1])
    index = np.int32 if max(size_of(runs), *shape) < 2**31 else np.int64
    crow = np.concatenate([[0], (stop - first).cumsum()])[np.searchsorted(rows, np.arange(shape[0] + 1))]
    return torch.from_numpy(crow.astype(index)), torch.from_numpy(spread(first, stop, index))


def _touched(runs: np.ndarray, keys: int, side: int) -> np.ndarray:
    """The runs of the blocks that hold any pair."""
    rows, first, stop = ranges_of(runs, keys)
    return of_ranges(rows // side, first // side, -(-stop // side), -(-keys // side))


def block_side(runs: np.ndarray, keys: int) -> int | None:
    """The side at which blocks serve a pattern best, or None if they would be mostly empty."""
    pairs = {side: size_of(_touched(runs, keys, side)) * side * side for side in BLOCK_SIDES}
    dense_enough = [side for side in BLOCK_SIDES if pairs[side] <= _FUSED_LEAD * size_of(runs)]
    return min(dense_enough, key=lambda side: pairs[side] * (1 + _BLOCK_OVERHEAD / side), default=None)


def as_blocks(runs: np.ndarray, shape: Shape, side: int) -> tuple[Blocks, Blocks]:
    """By query and by key."""
    (rows, first, stop), (height, width) = ranges_of(runs, shape[1]), (-(-length // side) for length in shape)
    blocks = spread(*_touched(runs, shape[1], side).T)
    full = spread(*of_ranges(rows // side, -(-first // side), stop // side, width, times=side).T)
    is_partial = np.ones(len(blocks), bool)
    is_partial[np.searchsorted(blocks, full)] = False
    partial = blocks[is_partial]
    origin = rows // side * (width + 1)

    # Each run sets bits in the partial blocks that it meets.
    low = np.searchsorted(partial, origin + first // side)
    high = np.searchsorted(partial, origin - (-stop // side))
    run = np.repeat(np.arange(len(runs)), high - low)
    met = spread(low, high)
    corner = partial[met] % (width + 1) * side
    begin, end = ((edge[run] - corner).clip(0, side).astype(np.uint64) for edge in (first, stop))
    masks = np.zeros((len(partial), side), np.uint64)
    np.add.at(masks, (met, rows[run] % side), ~np.uint64(0) >> (np.uint64(64) - (end - begin)) << begin)

    flipped = np.zeros_like(masks)
    positions = np.arange(side, dtype=np.uint64)
    for i in positions:
        flipped |= (masks[:, i, None] >> positions & np.uint64(1)) << i
    (query, key), bits = np.divmod(blocks, width + 1), np.where(is_partial, is_partial.cumsum() - 1, -1)
    by_key = np.argsort(key, kind="stable")
    return _listed(query, key, bits, masks, height), _listed(
        key[by_key], query[by_key], bits[by_key], flipped, width
    )


def _listed(own: np.ndarray, other: np.ndarray, bits: np.ndarray, masks: np.ndarray, count: int) -> Blocks:
    starts = np.searchsorted(own, np.arange(count + 1))
    others = np.stack([other, bits], 1).astype(np.int32)
    # One spare row, since a kernel cannot take an empty tensor's address.
    masks = np.concatenate([masks, np.zeros((1, masks.shape[1]), masks.dtype)]).view(np.int64)
    return Blocks(
        torch.from_numpy(starts.astype(np.int64)), torch.from_numpy(others), torch.from_numpy(masks)
    )
