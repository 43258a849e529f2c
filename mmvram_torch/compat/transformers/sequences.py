"""Where each query's sequence lies among a call's keys, and from that, its place in the user's pattern."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmvram_torch import patterns
from mmvram_torch.attention import Placement, placed
from mmvram_torch.ops.attention import runs as run_lists
from mmvram_torch.ops.attention.places import places_of
from mmvram_torch.patterns import Pattern

FAR = 2**40
"""Past any key."""
_KEPT_PATTERNS = 16
# The later queries for which a function is asked. A stride of up to this many then loses no key.
_LOOK_AHEAD = 64


class Sequences(NamedTuple):
    """Each field holds indices of the call's keys, and broadcasts to [batch, queries]."""

    query: Tensor
    """The query's own token."""
    start: Tensor
    """Its sequence's first real token. It is negative if a cache has dropped that."""
    end: Tensor
    """One past its sequence's last real token."""
    first: Tensor
    stop: Tensor
    """The model's own mask hides the keys outside these two."""

    def split(self, heads: Tensor) -> "Sequences":
        """Into documents, one of which starts at each query where `heads` is set."""
        heads = heads.to(self.query.device)
        start = self.query.where(heads, -FAR).cummax(1).values
        following = torch.nn.functional.pad(self.query.where(heads, FAR)[:, 1:], (0, 1), value=FAR)
        end = following.flip(1).cummin(1).values.flip(1)
        bounds = self.start.maximum(start), self.end.minimum(end)
        return Sequences(self.query, *bounds, self.first.maximum(start), self.stop.minimum(end))

    def unrestricted(self) -> Placement:
        """With no pattern, as for cross-attention."""
        zeros = torch.zeros_like(self.query)
        return placed(None, places_of(zeros, zeros, self.first, self.stop))


class PatternSource:
    """What was registered: one pattern, or a function that makes one for each length."""

    def __init__(self, given: Any) -> None:
        if isinstance(given, Pattern) and given.shape[0] != given.shape[1]:
            raise ValueError(f"a fixed pattern must be square, got shape {given.shape}")
        if not (isinstance(given, Pattern) or callable(given)):
            raise TypeError(
                f"pattern_for must be a Pattern or a function of (q_len, kv_len), got {type(given).__name__}"
            )
        self.fixed = given if isinstance(given, Pattern) else None
        self._function: Any = given
        self._made = functools.lru_cache(_KEPT_PATTERNS)(self._make)
        # An equal pattern from an earlier step has its blocks ready.
        self.earliest = functools.lru_cache(_KEPT_PATTERNS)(lambda pattern: pattern)

    @torch.compiler.disable
    def forget(self) -> None:
        """At the start of a model's pass, in case the function depends on more than its arguments."""
        self._made.cache_clear()

    def _make(self, q_len: int, kv_len: int, may_crop: bool) -> Pattern:
        pattern = patterns.from_mask(self._function(q_len, kv_len), "the result of pattern_for")
        rows, columns = pattern.shape
        if pattern.shape != (q_len, kv_len) and not (
            rows == columns == kv_len or (may_crop and rows == columns > kv_len)
        ):
            raise ValueError(
                f"pattern_for({q_len}, {kv_len}) must have shape {(q_len, kv_len)} or {(kv_len, kv_len)}, "
                f"got {pattern.shape}. It is called for each sequence or packed document alone. "
                "To crop one pattern to them all, register that Pattern itself"
            )
        return self.earliest(pattern)

    @functools.cached_property
    def _last_rows(self) -> np.ndarray:
        assert self.fixed is not None
        return run_lists.last_rows(self.fixed.runs.numpy(), self.fixed.shape[1])

    def may_see(self, positions: np.ndarray, upcoming: int) -> np.ndarray:
        """Which of a sequence's keys its query at `upcoming`, or a later one, may attend to."""
        if self.fixed is not None:
            return (positions >= 0) & (self._last_rows.take(positions, mode="clip") >= upcoming)
        try:
            pattern = self._made(_LOOK_AHEAD, upcoming + _LOOK_AHEAD, True)
        except (ValueError, IndexError):  # it has a greatest length, and the sequence is near that
            return positions >= 0
        runs, (rows, keys) = pattern.runs.numpy(), pattern.shape
        first_row = upcoming if rows == keys else 0
        _, first, stop = run_lists.ranges_of(
            runs[np.searchsorted(runs[:, 0], first_row * (keys + 1)) :], keys
        )
        return np.searchsorted(run_lists.covered(first, stop).ravel(), positions, "right") % 2 == 1

    def place(self, sequences: Sequences) -> Placement:
        """A pad before its sequence takes the first row, and one after it takes the row of its position."""
        query, start, end, first, stop = sequences
        position = (query - start).clamp(min=0)
        if self.fixed is None:
            return self._place_by_length(sequences, position)
        row = position.where(query < end, position.clamp(max=self.fixed.shape[0] - 1))
        return placed(self.fixed, places_of(row, start, first, stop))

    @torch.compiler.disable
    def _place_by_length(self, sequences: Sequences, position: Tensor) -> Placement:
        query, start, end, position = (
            tensor.numpy()
            for tensor in torch.broadcast_tensors(*(t.cpu() for t in (*sequences[:3], position)))
        )
        start = np.minimum(start, query[:, -1:])
        end = np.where((query < end) & (start < end), end, query[:, -1:] + 1)
        kv_len = end - start
        q_len = (end - np.maximum(start, query[:, :1])).clip(1)
        is_packed = bool((start != start[:, :1]).any())
        lengths, which = np.unique(q_len << 32 | kv_len, return_inverse=True)
        made = [self._made(*divmod(each, 1 << 32), not is_packed) for each in lengths.tolist()]
        heights = np.array([pattern.shape[0] for pattern in made])
        which = which.reshape(query.shape)
        # A pattern with fewer rows than keys is that of the last queries.
        row = (position - (kv_len - heights[which]).clip(0)).clip(0) + (heights.cumsum() - heights)[which]
        rows = torch.from_numpy(row).to(sequences.query.device)
        whole = made[0] if len(made) == 1 else self.earliest(_stacked(made))
        return placed(whole, places_of(rows, sequences.start, sequences.first, sequences.stop))


def _stacked(parts: list[Pattern]) -> Pattern:
    """Their rows, one pattern after another."""
    columns = max(part.shape[1] for part in parts)
    height = 0
    lists = []
    for part in parts:
        rows, first, stop = run_lists.ranges_of(part.runs.numpy(), part.shape[1])
        lists.append(np.stack([first, stop], 1) + ((rows + height) * (columns + 1))[:, None])
        height += part.shape[0]
    return Pattern(np.concatenate(lists), (height, columns))
