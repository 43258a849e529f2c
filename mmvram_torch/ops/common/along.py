"""Segments along one dimension, and the ops on them, for code that is written with ops."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.library import OPS


class Along:
    """`given` has the keywords that describe the segments, if any. `reverse` is the direction of travel."""

    def __init__(
        self,
        given: dict[str, Tensor],
        shape: Sequence[int],
        dim: int,
        device: torch.device,
        reverse: bool = False,
    ) -> None:
        self.given, self.shape, self.device, self.reverse = given, shape, device, reverse
        self.dim = dim % len(shape)

    @functools.cached_property
    def backwards(self) -> "Along":
        return Along(self.given, self.shape, self.dim, self.device, not self.reverse)

    def by_flags(self, flags: Tensor) -> "Along":
        """Other segments, along the same dimension."""
        return Along({"flags": flags}, self.shape, self.dim, self.device, self.reverse)

    def scan(self, x: Tensor, **options: Any) -> Tensor:
        op = OPS.segmented_scan if self.given else OPS.scan
        return op(x, **self.given, dim=self.dim, reverse=self.reverse, **options)

    def recur(self, a: Tensor, b: Tensor) -> Tensor:
        return OPS.linear_recurrence(a, b, **self.given, dim=self.dim, reverse=self.reverse)

    def sum(self, x: Tensor, count: int, **options: Any) -> Tensor:
        return OPS.segmented_sum(x, **self.given, num_segments=count, dim=self.dim, **options)

    def expand(self, values: Tensor, **options: Any) -> Tensor:
        return OPS.segmented_expand(values, **self.given, dim=self.dim, size=self.shape[self.dim], **options)

    def totals(self, x: Tensor) -> Tensor:
        """Each element's segment's sum. Unlike `sum`, it needs no count of the segments."""
        return self.scan(x) + self.backwards.scan(x, exclusive=True)

    def broadcast(self, vector: Tensor) -> Tensor:
        """A 1-D tensor, shaped to lie along the dimension."""
        return vector.reshape([vector.shape[0] if axis == self.dim else 1 for axis in range(len(self.shape))])

    def scan_of_true(self, exclusive: bool) -> Tensor:
        per_sequence = "flags" in self.given and self.given["flags"].dim() > 1
        true = torch.ones((), dtype=torch.bool, device=self.device)
        true = true.expand(self.shape) if per_sequence else self.broadcast(true.expand(self.shape[self.dim]))
        return self.scan(true, op="max", exclusive=exclusive)

    @functools.cached_property
    def continues(self) -> Tensor:
        """Whether each element follows another of its segment. It broadcasts to the data."""
        return self.scan_of_true(exclusive=True)

    def covered(self, x: Tensor) -> Tensor:
        """x, with 0 outside every segment."""
        if (numbers := self.given.get("ids", self.given.get("index"))) is not None:
            return torch.where(self.broadcast(numbers >= 0), x, 0)
        if "offsets" in self.given or "lengths" in self.given:
            return torch.where(self.scan_of_true(exclusive=False), x, 0)
        return x

    @property
    def is_scattered(self) -> bool:
        """Whether a segment's elements need not be neighbours."""
        return "index" in self.given or "order" in self.given

    def gathered(self) -> tuple["Along", Tensor]:
        """Scattered segments as they lie in a sorted copy, and the order that makes the copy."""
        given = self.given
        order, offsets = (
            OPS._arrange(given["index"]) if "index" in given else (given["order"], given["offsets"])
        )
        return Along({"offsets": offsets}, self.shape, self.dim, self.device, self.reverse), order

    def roll(self, x: Tensor) -> Tensor:
        """Moves every element to the place of the next in its segment. The first places get any element."""
        if self.is_scattered:
            n = self.shape[self.dim]
            op = "min" if self.reverse else "max"
            places = torch.arange(n, device=self.device)
            before = OPS.segmented_scan(places, **self.given, op=op, exclusive=True, reverse=self.reverse)
            return OPS.segmented_expand(
                x, index=torch.where((before >= 0) & (before < n), before, places), dim=self.dim
            )
        return OPS._roll(x, shift=-1 if self.reverse else 1, dim=self.dim)

    def previous(self, x: Tensor, first: Any) -> Tensor:
        """The element before each in its segment, or `first`."""
        return torch.where(self.continues, self.roll(x), first)
