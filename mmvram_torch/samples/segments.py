"""A sample's segments, and every form in which a caller might hold them."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_torch.samples.sample import SORTED_DESCRIPTORS, Sample, Spread

_PARETO_SHAPE = 1.2


def skewed_offsets(n: int, count: int, generator: np.random.Generator) -> np.ndarray:
    """Each segment has one element, and a share of the rest by a Pareto weight."""
    weights = generator.pareto(_PARETO_SHAPE, count).cumsum()
    ends = np.rint(weights / weights[-1] * (n - count)).astype(np.int64) + np.arange(1, count + 1)
    return np.concatenate([[0], ends])


def random_heads(n: int, mean_length: float, spread: Spread, generator: np.random.Generator) -> np.ndarray:
    heads = generator.random(n, np.float32) < 1 / mean_length
    if spread == "hostile":  # one giant segment
        heads[n // 2 : 3 * n // 4] = False
    return heads


def _offsets(sample: Sample, kind: str, generator: np.random.Generator) -> np.ndarray:
    n, mean_length = sample.length, sample.settings[kind]
    if sample.spread == "equal":
        return np.append(np.arange(0, n, mean_length), n)
    if sample.spread == "skewed":
        return skewed_offsets(n, max(round(n / mean_length), 1), generator)
    starts = np.flatnonzero(random_heads(n, mean_length, sample.spread, generator)[1:]) + 1
    if sample.spread == "hostile" and kind != "flags":  # a repeated start leaves an empty segment
        starts = starts.repeat(generator.integers(1, 3, len(starts)))
    return np.concatenate([[0], starts, [n]])


class Segments:
    """The attributes are int64 on the sample's device. Only `described` follows its `index_dtype`."""

    def __init__(
        self, sample: Sample, kind: str, generator: np.random.Generator, device: torch.device
    ) -> None:
        self.kind, self.is_sorted = kind, kind in SORTED_DESCRIPTORS
        self._sample = sample
        offsets = _offsets(sample, kind, generator)
        self.count = len(offsets) - 1
        self._shuffled = None
        if not self.is_sorted:
            index = self._shuffle(np.arange(self.count).repeat(np.diff(offsets)), generator)
            if sample.spread == "hostile":
                index[index == 0] = -1
                offsets = np.maximum(offsets - offsets[1], 0)
            self._shuffled = torch.from_numpy(index).to(device)
        self.offsets = torch.from_numpy(offsets).to(device)

    def _shuffle(self, ids: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        if not self._sample.settings.get("index_per_sequence"):
            return generator.permutation(ids)
        shape, dim = self._sample.shape, self._sample.dim
        upright = ids.reshape(-1, *[1] * (len(shape) - dim - 1))
        return np.ascontiguousarray(generator.permuted(np.broadcast_to(upright, shape), axis=dim))

    @cached_property
    def lengths(self) -> Tensor:
        return self.offsets.diff()

    @cached_property
    def ids(self) -> Tensor:
        """Each element's segment, once the elements are sorted by segment."""
        return torch.repeat_interleave(self.lengths)

    @cached_property
    def flags(self) -> Tensor:
        flags = self.offsets.new_zeros(self._sample.length + 1, dtype=torch.bool)
        return flags.index_fill_(0, self.offsets, True)[:-1]

    @property
    def index(self) -> Tensor:
        """Each element's segment, as the elements lie."""
        return self.ids if self._shuffled is None else self._shuffled

    @cached_property
    def order(self) -> Tensor:
        """It sorts the elements by segment, and puts those in no segment last."""
        return self.index.where(self.index >= 0, self.count).argsort(stable=True)

    def described(self) -> dict[str, Tensor | mm.Groups]:
        """The keyword of the sample's descriptor, and its value."""
        dtype = self._sample.index_dtype
        if self.kind == "groups":
            return {"index": mm.Groups(self.order.to(dtype), self.offsets.to(dtype))}
        return {self.kind: self.flags if self.kind == "flags" else getattr(self, self.kind).to(dtype)}
