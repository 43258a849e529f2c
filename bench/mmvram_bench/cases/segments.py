"""Seeded ways to cut n elements into segments. `density` is segments an element: one over the mean length."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mmvram_bench.report.results import GIANT, POWER_LAW, UNIFORM
from mmvram_torch import reference
from mmvram_torch.samples.segments import skewed_offsets

_GIANT_SHARE, _FILLED_SHARE = 0.9, 0.05


def random_flags(n: int, density: float, device: torch.device) -> Tensor:
    flags = torch.rand(n, generator=torch.Generator().manual_seed(1)) < density
    flags[0] = True
    return flags.to(device)


def _uniform(n: int, density: float) -> np.ndarray:
    """Every element is as likely as any other to start a segment, as in the paper."""
    return reference.to_offsets(flags=random_flags(n, density, torch.device("cpu")))


def _count(n: int, density: float) -> int:
    return max(round(n * density), 1)


def _power_law(n: int, density: float) -> np.ndarray:
    return skewed_offsets(n, _count(n, density), np.random.default_rng(1))


def _giant(n: int, density: float) -> np.ndarray:
    """The middle segment has most elements, a few others share the rest, and all else are empty."""
    count = _count(n, density)
    generator = np.random.default_rng(1)
    filled = generator.integers(count, size=max(int(_FILLED_SHARE * count), 1))
    cuts = np.sort(generator.integers(int((1 - _GIANT_SHARE) * n) + 1, size=len(filled)))
    lengths = np.bincount(filled, np.diff(cuts, prepend=0), count).astype(np.int64)
    lengths[count // 2] += n - cuts[-1]
    return np.concatenate([[0], lengths.cumsum()])


_CUTS: dict[str, Callable[[int, float], np.ndarray]] = {
    UNIFORM: _uniform,
    POWER_LAW: _power_law,
    GIANT: _giant,
}


def offsets_of(n: int, density: float, distribution: str = UNIFORM) -> Tensor:
    return torch.from_numpy(_CUTS[distribution](n, density))


def flags_of(offsets: Tensor) -> Tensor:
    """Flags cannot show the empty segments."""
    flags = torch.zeros(int(offsets[-1]) + 1, dtype=torch.bool, device=offsets.device)
    return flags.index_fill_(0, offsets, True)[:-1]
