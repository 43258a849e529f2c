"""Which keys each query attends to. A pattern is kept as runs of keys, so it never takes n × n memory."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmvram_torch.dispatch.internals import lasting_tensor
from mmvram_torch.ops.attention import runs as run_lists
from mmvram_torch.ops.common.index_values import check_sorted_from_zero
from mmvram_torch.sparse.matrix import SparseMatrix
from mmvram_torch.sparse.sources import of_array

__all__ = [
    "Pattern",
    "bigbird",
    "block_diagonal",
    "causal",
    "from_mask",
    "full",
    "longformer",
    "sliding_window",
]

FORMAT = 1
"""Of a pickle."""
_SHADES = "·░▒▓█"
_MASK_ENTRIES_AT_ONCE = 1 << 24


class Pattern:
    """An immutable set of (query, key) pairs. `a | b` is a union, and `a & b` an intersection.

    >>> print((sliding_window(4, 1) & causal(4)).draw())
    █···
    ██··
    ·██·
    ··██
    """

    def __init__(self, runs: np.ndarray, shape: tuple[int, int]) -> None:
        """Use this module's functions. `ops.attention.runs` defines the runs."""
        run_lists.check(runs, shape)
        self.runs = lasting_tensor(runs)
        self._array, self.shape, self.nnz = runs, shape, run_lists.size_of(runs)

    def __or__(self, other: "Pattern") -> "Pattern":
        return self.union(other) if isinstance(other, Pattern) else NotImplemented

    def __and__(self, other: "Pattern") -> "Pattern":
        return self.intersection(other) if isinstance(other, Pattern) else NotImplemented

    def union(self, *others: "Pattern") -> "Pattern":
        return self._combined(others, 1)

    def intersection(self, *others: "Pattern") -> "Pattern":
        return self._combined(others, 1 + len(others))

    def _combined(self, others: tuple["Pattern", ...], times: int) -> "Pattern":
        for other in others:
            if not isinstance(other, Pattern):
                raise TypeError(
                    f"a pattern combines with patterns, got {type(other).__name__}; use from_mask"
                )
            if other.shape != self.shape:
                raise ValueError(f"patterns must have one shape, got {self.shape} and {other.shape}")
        return Pattern(run_lists.combined([pattern._array for pattern in (self, *others)], times), self.shape)

    def last_rows(self, count: int) -> "Pattern":
        """The pattern of the last `count` queries, as when the earlier ones are in a cache."""
        if (dropped := self.shape[0] - _count("count", count)) < 0:
            raise ValueError(f"count must be at most the pattern's {self.shape[0]} rows, got {count}")
        origin = dropped * (self.shape[1] + 1)
        return Pattern(
            self._array[np.searchsorted(self._array[:, 0], origin) :] - origin, (int(count), self.shape[1])
        )

    def to_csr(self, dtype: torch.dtype | None = None, device: Any = "cpu") -> Tensor:
        """A CSR tensor of ones, by default in torch's default float type."""
        crow, col = (array.to(device) for array in run_lists.as_csr(self._array, self.shape))
        ones = torch.ones(self.nnz, dtype=dtype, device=device)
        return torch.sparse_csr_tensor(crow, col, ones, self.shape, device=device, check_invariants=False)

    def to_dense(self) -> Tensor:
        """The whole bool mask."""
        edges = np.zeros(self.shape[0] * (self.shape[1] + 1), bool)
        edges[self._array] = True
        mask = np.logical_xor.accumulate(edges).reshape(self.shape[0], self.shape[1] + 1)
        return torch.from_numpy(mask[:, :-1].copy())

    def density(self, size: int = 512) -> Tensor:
        """A picture for `imshow`: the share of pairs in each of at most `size` × `size` square cells."""
        side = max(-(-max(self.shape) // _count("size", size, 1)), 1)
        heights, widths = (np.diff(np.r_[0:length:side, length]) for length in self.shape)
        rows, first, stop = run_lists.ranges_of(self._array, self.shape[1])
        # A run adds to each cell from its first key on, and takes away from its stop on.
        steps = np.zeros((len(heights), len(widths) + 2))
        for edge, sign in ((first, 1), (stop, -1)):
            np.add.at(steps, (rows // side, edge // side), sign * (side - edge % side))
            np.add.at(steps, (rows // side, edge // side + 1), sign * (edge % side))
        return torch.from_numpy(steps.cumsum(1)[:, :-2] / np.outer(heights, widths))

    def draw(self, size: int = 64) -> str:
        """`density` as text. Only an empty cell is a dot, and only a full one is solid."""
        shares = self.density(size).numpy()
        levels = np.where(shares == 1, len(_SHADES) - 1, np.ceil(shares * (len(_SHADES) - 2))).astype(int)
        return "\n".join("".join(_SHADES[level] for level in row) for row in levels)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Pattern)
            and self.shape == other.shape
            and np.array_equal(self._array, other._array)
        )

    def __hash__(self) -> int:
        return hash((self.shape, self.nnz))

    def __repr__(self) -> str:
        return f"Pattern(shape={self.shape}, nnz={self.nnz})"

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "shape": self.shape, "runs": self._array}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] != FORMAT:
            raise ValueError(f"this release reads patterns of format {FORMAT}, got {state['format']}")
        Pattern.__init__(self, np.array(state["runs"]), state["shape"])


def _count(name: str, value: Any, least: int = 0) -> int:
    if type(value) is not int and (not isinstance(value, numbers.Integral) or isinstance(value, bool)):
        raise TypeError(f"{name} must be an integer, got {type(value).__name__} {value!r:.60}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def _integers(name: str, values: Any) -> np.ndarray:
    array = values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(
            f"{name} must be a 1-D sequence of integers, got {array.dtype} of shape {array.shape}"
        )
    return array.astype(np.int64)


def _shape(n: int, keys: int | None) -> tuple[int, int]:
    return _count("n", n), _count("n" if keys is None else "keys", n if keys is None else keys)


def _of_ranges(shape: tuple[int, int], rows: Any, first: Any, stop: Any) -> Pattern:
    return Pattern(run_lists.of_ranges(rows, first, stop, shape[1]), shape)


def full(n: int, keys: int | None = None) -> Pattern:
    """Each query attends to every key.

    Args:
        n: The number of queries.
        keys: The number of keys, by default n.

    Returns:
        A `Pattern` of [n, keys].

    Raises:
        ValueError: A size is negative.

    >>> print(full(2, 3).draw())
    ███
    ███
    """
    shape = _shape(n, keys)
    return Pattern(run_lists.band(shape, -shape[0], shape[1]), shape)


def causal(n: int, keys: int | None = None) -> Pattern:
    """Each query attends to itself and to every key before it.

    Args:
        n: The number of queries.
        keys: The number of keys, by default n. If there are more, the queries are the last n, as with a
            cache.

    Returns:
        A `Pattern` of [n, keys].

    Raises:
        ValueError: A size is negative.

    >>> print(causal(2, 3).draw())
    ██·
    ███
    """
    shape = _shape(n, keys)
    return Pattern(run_lists.causal(shape, shape[1] - shape[0]), shape)


def sliding_window(n: int, window: int, *, keys: int | None = None) -> Pattern:
    """Each query attends to itself and to its neighbours.

    Args:
        n: The number of queries.
        window: The number of keys on each side.
        keys: The number of keys, by default n. If there are more, the queries are the last n, as with a
            cache.

    Returns:
        A `Pattern` of [n, keys].

    Raises:
        ValueError: A size is negative.

    >>> print(sliding_window(3, 1).draw())
    ██·
    ███
    ·██
    """
    shape = _shape(n, keys)
    window = min(_count("window", window), sum(shape))
    return Pattern(run_lists.band(shape, shape[1] - shape[0] - window, shape[1] - shape[0] + window), shape)


def longformer(n: int, window: int, global_tokens: Any = (), *, keys: int | None = None) -> Pattern:
    """A sliding window, and global tokens that attend to all and are attended by all.

    Args:
        n: The number of queries.
        window: The number of keys on each side.
        global_tokens: Their positions, or the number of leading tokens that are global.
        keys: The number of keys, by default n. If there are more, the queries are the last n, as with a
            cache.

    Returns:
        A `Pattern` of [n, keys].

    Raises:
        ValueError: A size is negative.
        IndexError: A global token is not among the keys.

    >>> print(longformer(3, 0, global_tokens=1).draw())
    ███
    ██·
    █·█
    """
    n, keys = shape = _shape(n, keys)
    window = min(_count("window", window), n + keys)
    if isinstance(global_tokens, numbers.Integral):
        leading = min(_count("global_tokens", global_tokens), keys)
        if n == 1 and 0 < leading < keys - 1 - window:  # a new token, far from the global ones
            return Pattern(np.array([[0, leading], [keys - 1 - window, keys]], np.int64), shape)
        ranges = np.array([[0, leading]])
    else:
        tokens = _integers("global_tokens", global_tokens)
        if len(outside := tokens[(tokens < 0) | (tokens >= keys)]):
            raise IndexError(f"global_tokens must be in [0, {keys}), got {outside[0]}")
        ranges = run_lists.covered(tokens, tokens + 1)
    positions = np.arange(keys - n, keys)
    is_global = np.searchsorted(ranges.ravel(), positions, "right") % 2
    reach = window + is_global * keys
    edges = np.empty((n, len(ranges) + 1, 2), np.int64)
    edges[:, :-1], edges[:, -1, 0], edges[:, -1, 1] = ranges, positions - reach, positions + reach + 1
    return _of_ranges(shape, np.arange(n)[:, None], edges[..., 0], edges[..., 1])


def block_diagonal(offsets: Any, n: int | None = None) -> Pattern:
    """Each token attends to its own document.

    Args:
        offsets: [documents + 1] sorted bounds, as in `cu_seqlens`.
        n: The number of tokens, by default the last offset. Those outside the offsets attend to nothing.

    Returns:
        A `Pattern` of [n, n].

    Raises:
        ValueError: The offsets are not sorted, or pass n.

    >>> print(block_diagonal([0, 1, 3]).draw())
    █··
    ·██
    ·██
    """
    edges = _integers("offsets", offsets)
    if len(edges) == 0:
        raise ValueError("offsets must have one entry more than there are documents, got none")
    check_sorted_from_zero("offsets", torch.from_numpy(edges))
    n = _count("n", edges[-1] if n is None else n, int(edges[-1]))
    lengths = np.diff(edges)
    return _of_ranges(
        (n, n), np.arange(edges[0], edges[-1]), edges[:-1].repeat(lengths), edges[1:].repeat(lengths)
    )


def bigbird(
    n: int,
    block_size: int,
    *,
    random_blocks: int,
    window_blocks: int = 3,
    global_blocks: int = 2,
    seed: int = 0,
) -> Pattern:
    """BigBird (Zaheer et al.): global, neighbouring and random blocks of tokens.

    Args:
        n: The number of tokens. The last block may be short.
        block_size: The tokens in a block.
        random_blocks: How many further distinct blocks each block row takes, as far as there are any.
        window_blocks: The width of the window round the diagonal, which does not wrap. It is odd, or 0.
        global_blocks: How many leading block rows and columns are full.
        seed: It chooses the random blocks, in the same way in every release.

    Returns:
        A `Pattern` of [n, n].

    Raises:
        ValueError: A size is negative, or `window_blocks` is even.

    >>> bigbird(65536, 64, random_blocks=2).nnz
    37683200
    """
    n, side = _count("n", n), min(_count("block_size", block_size, 1), max(n, 1))
    blocks = -(-n // side)
    leading = min(_count("global_blocks", global_blocks), blocks)
    picks = _count("random_blocks", random_blocks)
    if _count("window_blocks", window_blocks) % 2 == 0 and window_blocks:
        raise ValueError(f"window_blocks must be odd or 0, to centre on the diagonal, got {window_blocks}")
    row = np.arange(blocks)
    reach = min(window_blocks // 2, blocks)
    low = np.maximum(row - reach, leading)
    high = np.minimum(row + reach + (window_blocks > 0), blocks)
    high = np.where(row < leading, blocks, high)
    chosen = leading + _distinct_draws(
        blocks - leading - (high - low), min(picks, blocks), _count("seed", seed)
    )
    chosen += (chosen >= low[:, None]) * (high - low)[:, None]
    first = np.column_stack([0 * row, low, chosen])
    stop = np.column_stack([0 * row + leading, high, chosen + 1])
    rows = np.arange(n)
    return _of_ranges((n, n), rows[:, None], first[rows // side] * side, stop[rows // side] * side)


def _distinct_draws(choices: np.ndarray, count: int, seed: int) -> np.ndarray:
    """For each entry, `count` distinct numbers under it, or all that there are, by Floyd's method."""
    generator = np.random.PCG64(seed)
    drawn = np.zeros((len(choices), count), np.int64)
    for i in range(count):
        largest = (choices - count + i).clip(0)
        # From raw bits, since only those are sure to stay the same in later releases of NumPy.
        draw = (generator.random_raw(len(choices)) >> np.uint64(1)).astype(np.int64) % (largest + 1)
        drawn[:, i] = np.where((drawn[:, :i] == draw[:, None]).any(1), largest, draw)
    return drawn


def from_mask(mask: Any, name: str = "mask") -> Pattern:
    """The pattern of the pairs that a mask allows.

    Args:
        mask: A 2-D bool tensor or array. Or a sparse tensor, SciPy matrix or `SparseMatrix`, whose stored
            entries count unless they are False.
        name: What errors call the argument.

    Returns:
        A `Pattern` of the mask's shape.

    Raises:
        TypeError: A dense mask is not bool.
        ValueError: The mask is not 2-D.

    >>> print(from_mask(torch.eye(2, dtype=torch.bool)).draw())
    █·
    ·█
    """
    if isinstance(mask, Pattern):
        return mask
    if isinstance(mask, np.ndarray):
        mask = of_array(mask)
    if isinstance(mask, Tensor) and mask.layout == torch.strided:
        return _of_dense(mask, name)
    if not isinstance(mask, (Tensor, SparseMatrix)) and not hasattr(mask, "tocsr"):
        raise TypeError(
            f"{name} must be a pattern, a bool mask or a sparse matrix, got {type(mask).__name__}"
        )
    matrix = SparseMatrix(mask)
    rows = np.arange(matrix.shape[0]).repeat(matrix.crow.diff().cpu().numpy())
    col = matrix.col.cpu().numpy()
    if matrix.dtype == torch.bool and matrix.values.dim() == 1:
        rows, col = (array[matrix.values.bool().cpu().numpy()] for array in (rows, col))
    return _of_ranges((matrix.shape[0], matrix.shape[1]), rows, col, col + 1)


def _of_dense(mask: Tensor, name: str) -> Pattern:
    if mask.dtype != torch.bool:
        raise TypeError(f"{name} must be bool if it is dense, got {mask.dtype}")
    if mask.dim() != 2:
        raise ValueError(f"{name} must be [queries, keys], got shape {tuple(mask.shape)}")
    (rows, keys), edges = mask.shape, [np.zeros(0, np.int64)]
    step = max(_MASK_ENTRIES_AT_ONCE // (keys + 1), 1)
    for row in range(0, rows, step):
        changes = np.diff(mask[row : row + step].cpu().numpy(), axis=1, prepend=False, append=False)
        edges.append(np.flatnonzero(changes) + row * (keys + 1))
    return Pattern(np.concatenate(edges).reshape(-1, 2), (rows, keys))
