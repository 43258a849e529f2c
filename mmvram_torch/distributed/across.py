"""`Along` for a dimension that runs across ranks, so that code written with it serves shards too."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.along import Along


class Across(Along):
    """Every rank must make the same calls. `sum` and `expand` number the segments of the whole sequence."""

    def __init__(
        self,
        given: dict[str, Tensor],
        shape: Sequence[int],
        dim: int,
        device: torch.device,
        reverse: bool,
        group: str,
    ) -> None:
        super().__init__(given, shape, dim, device, reverse)
        self.group = group

    @functools.cached_property
    def backwards(self) -> "Across":
        return Across(self.given, self.shape, self.dim, self.device, not self.reverse, self.group)

    def by_flags(self, flags: Tensor) -> "Across":
        return Across({"flags": flags}, self.shape, self.dim, self.device, self.reverse, self.group)

    def scan(self, x: Tensor, **options: Any) -> Tensor:
        return OPS._sharded_scan(x, **self._arguments, **options)

    def recur(self, a: Tensor, b: Tensor) -> Tensor:
        return OPS._sharded_recurrence(a, b, **self._arguments)

    def roll(self, x: Tensor) -> Tensor:
        return OPS._sharded_roll(x, group=self.group, shift=-1 if self.reverse else 1, dim=self.dim)

    def sum(self, x: Tensor, count: int, **options: Any) -> Tensor:
        """This rank's share of each segment's sum."""
        return self._by_ids.sum(x, count, **options)

    def expand(self, values: Tensor, **options: Any) -> Tensor:
        return self._by_ids.expand(values, **options)

    @property
    def _arguments(self) -> dict[str, Any]:
        return {**self.given, "group": self.group, "dim": self.dim, "reverse": self.reverse}

    @functools.cached_property
    def _by_ids(self) -> Along:
        starts = ~(self.backwards if self.reverse else self).continues.flatten()
        ids = OPS._sharded_scan(starts, group=self.group) - 1
        return Along({"ids": ids}, self.shape, self.dim, self.device)
