"""The two ends of a shard: the elements that a carry reaches, and those that make the next one."""

import numpy as np
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.ops.common.checks import resized
from mmvram_torch.ops.common.segments import as_flags

_FIRST_LOOK = 1024
"""Positions in which to look for a flag before looking at twice as many."""


class Shard:
    """In the direction of travel, a carry enters the first `head` elements and leaves from the last `tail`.

    The CPU finds both by reading flags from each end. A GPU would have to wait, so there both are everything.
    """

    def __init__(
        self, data: Tensor, flags: Tensor | None, dim: int, reverse: bool, receives: bool, sends: bool
    ) -> None:
        self.dim, self.reverse, self.n, self.device = dim, reverse, data.shape[dim], data.device
        self.sequences = resized(data, dim, 1)
        self.flags = None if flags is None else as_flags(flags)
        self.per_sequence = flags is not None and flags.dim() > 1
        self._exact = flags is None
        self._low = high = self.n
        if flags is not None and data.numel() and backend_for(data.device).reads_values:
            along = np.moveaxis(flags.numpy(), dim if self.per_sequence else 0, 0)
            self._low, self._exact = _before_first_flag(along), not self.per_sequence
            if self._low < self.n:
                high = _before_first_flag(along[::-1]) + 1
        head, tail = (high, self._low) if reverse else (self._low, high)
        self.head, self.tail = head * receives, tail * sends
        self.may_pass_on = receives and sends and 0 < self._low == self.n
        """Whether the carry that enters may also leave."""

    def start(self, tensor: Tensor, length: int) -> Tensor:
        """The first elements of a tensor that broadcasts to the data."""
        return self._end(tensor, length, high=self.reverse)

    def finish(self, tensor: Tensor, length: int) -> Tensor:
        """The last elements."""
        return self._end(tensor, length, high=not self.reverse)

    def flags_at_start(self, length: int) -> Tensor | None:
        return self._flags(length, high=self.reverse)

    def flags_at_finish(self, length: int) -> Tensor | None:
        return self._flags(length, high=not self.reverse)

    def restarts(self) -> Tensor:
        """Whether there is a flag, which no carry passes. All such marks broadcast to `sequences`."""
        if self._exact or self.n == 0:
            return self.mark(self._low < self.n)
        return self._marks(min(self._low + 1, self.n), high=False).any(self.dim, keepdim=True)

    def opens(self) -> Tensor:
        """Whether the lowest element has a flag, and so is cut off from the ranks below."""
        return self.mark(False) if self.flags is None or self.n == 0 else self._marks(1, high=False)

    def beyond_carry(self) -> Tensor | None:
        """The elements of the head that a flag hides from the carry, or None if there can be none."""
        if self._exact:
            return None
        marks = self._marks(self.head, high=self.reverse)
        return mm.scan(marks, self.dim, op="max", exclusive=self.reverse, reverse=self.reverse)

    def mark(self, value: bool) -> Tensor:
        shape = self.sequences if self.per_sequence else [1] * len(self.sequences)
        return torch.full(shape, value, device=self.device)

    def _end(self, tensor: Tensor, length: int, high: bool) -> Tensor:
        axis = self.dim - len(self.sequences) + tensor.dim()
        if axis < 0 or tensor.shape[axis] == 1:
            return tensor
        return tensor.narrow(axis, tensor.shape[axis] - length if high else 0, length)

    def _flags(self, length: int, high: bool) -> Tensor | None:
        if self.flags is None:
            return None
        return self.flags.narrow(self.dim if self.per_sequence else 0, self.n - length if high else 0, length)

    def _marks(self, length: int, high: bool) -> Tensor:
        flags = self._flags(length, high)
        assert flags is not None
        return (
            flags.bool()
            if self.per_sequence
            else flags.bool().view(resized(self.mark(False), self.dim, length))
        )


def as_rank_flags(marks: Tensor, like: Tensor) -> Tensor:
    """Gathered marks, as flags for a scan of `like` over the ranks."""
    return marks.flatten() if marks.numel() == len(marks) else marks.expand(like.shape)


def _before_first_flag(flags: np.ndarray) -> int:
    """The most elements that any sequence has before its first flag, along axis 0."""
    start = 0
    step = _FIRST_LOOK
    waiting = np.ones(flags.shape[1:], bool)
    while start < len(flags):
        chunk = flags[start : start + step].astype(bool, copy=False)
        still_waiting = waiting & ~chunk.any(0)
        if not still_waiting.any():
            return start + int(np.where(waiting, chunk.argmax(0), 0).max())
        start = start + step
        step = 2 * step
        waiting = still_waiting
    return len(flags)
