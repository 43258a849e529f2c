"""The distributions from which the survey draws a call's shape, type and segments."""

import math
import random
from collections.abc import Sequence
from typing import Any, TypeVar

import torch

from mmvram_torch.samples import DESCRIPTORS, Sample, Spread

ELEMENTS = (10**4, 10**7)
WIDEST = 4096
FLOATS = (torch.float32, torch.float32, torch.bfloat16, torch.float16)
NUMBERS = (*FLOATS, torch.float32, torch.bfloat16, torch.int64)
"""A type that is listed twice is drawn twice as often."""

_SPREADS: dict[Spread, float] = {"even": 0.45, "skewed": 0.45, "equal": 0.1}
_MEAN_LENGTHS = (2, 1000)
_FEWEST_ROWS = 16
_LINE_SHARE, _FIRST_DIM_SHARE, _NARROW_INDEX_SHARE = 0.2, 0.7, 0.25
_Choice = TypeVar("_Choice")


class Dice:
    def __init__(self, seed: str, elements: tuple[int, int] = ELEMENTS) -> None:
        self._random = random.Random(seed)
        self.elements = self.between(*elements)

    def chance(self, share: float) -> bool:
        return self._random.random() < share

    def one_of(self, *choices: _Choice) -> _Choice:
        return self._random.choice(choices)

    def between(self, low: int, high: int) -> int:
        """Each doubling is as likely as any other."""
        return round(math.exp(self._random.uniform(math.log(low), math.log(max(low, high)))))

    def maybe(self, share: float, **settings: Any) -> dict[str, Any]:
        return settings if self.chance(share) else {}

    def width(self, least: int = 2) -> int:
        """Half are powers of two, as in models."""
        width = self.between(least, min(WIDEST, self.elements // _FEWEST_ROWS))
        return 1 << round(math.log2(width)) if self.chance(0.5) else width

    def line(self) -> tuple[int, ...]:
        return (self.elements,)

    def rows(self) -> tuple[int, ...]:
        width = self.width()
        return self.elements // width, width

    def heads(self) -> tuple[int, ...]:
        """[n, heads, channels]."""
        heads = self.one_of(2, 4, 8)
        channels = max(self.width() // heads, 1)
        return self.elements // (heads * channels), heads, channels

    def line_or_rows(self) -> tuple[int, ...]:
        return self.line() if self.chance(_LINE_SHARE) else self.rows()

    def layout(self) -> tuple[tuple[int, ...], int]:
        """A shape and a `dim`: mostly the first, and otherwise the last or a middle one."""
        shape = self.line_or_rows()
        if len(shape) == 1 or self.chance(_FIRST_DIM_SHARE):
            return shape, 0
        n, width = shape
        outer = self.between(2, width)
        return self.one_of((width, n), (outer, n, max(width // outer, 1))), 1

    def sample(
        self,
        name: str,
        dtypes: Sequence[torch.dtype] = NUMBERS,
        descriptors: Sequence[str] = DESCRIPTORS,
        shape: tuple[int, ...] | None = None,
        **settings: Any,
    ) -> Sample:
        """`name` is the op's. Without `shape`, it draws a layout."""
        shape, dim = self.layout() if shape is None else (shape, settings.get("dim", 0))
        sample = Sample(name, shape, self.one_of(*dtypes), ({"dim": dim} if dim else {}) | settings)
        sample = sample._replace(seed=self._random.getrandbits(31))
        if not descriptors:
            return sample
        shortest, longest = _MEAN_LENGTHS
        mean_length = self.between(shortest, min(longest, sample.length // 2))
        (spread,) = self._random.choices(list(_SPREADS), list(_SPREADS.values()))
        return sample._replace(
            shape=sample.shape_with(sample.length - (sample.length % mean_length) * (spread == "equal")),
            settings={self.one_of(*descriptors): mean_length, "sized": True, **sample.settings},
            spread=spread,
            index_dtype=torch.int32 if self.chance(_NARROW_INDEX_SHARE) else torch.int64,
        )
