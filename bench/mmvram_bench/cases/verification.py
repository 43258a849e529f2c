"""Compares a large result with the oracle's, a slice at a time: the temporaries then stay in the cache."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmvram_torch import reference

_SLICE = 1 << 15
# Peers only have to show that they compute the same thing: some of them cancel badly.
_PEER_TOLERANCE = 1e-2


def _slices(got: Tensor, expected: reference.Expected) -> Iterator[tuple[int, Tensor, reference.Expected]]:
    got = got.detach().cpu()
    magnitude = np.broadcast_to(expected.magnitude, expected.value.shape)
    step = max(_SLICE // max(got.shape[1:].numel(), 1), 1)
    for start in range(0, len(got), step):
        rows = slice(start, start + step)
        yield start, got[rows], reference.Expected(expected.value[rows], magnitude[rows], expected.bound)


def our_fault(got: Tensor, expected: reference.Expected) -> str | None:
    """Describes the first break of the contract."""
    if tuple(got.shape) != expected.value.shape:
        return reference.mismatch(got, expected)
    for start, part, wanted in _slices(got, expected):
        if fault := reference.mismatch(part, wanted):
            return f"in the slice from index {start}, {fault}" if len(part) < len(got) else fault
    return None


def peer_fault(result: Any, expected: reference.Expected) -> str | None:
    """`result` is a tensor, or an array of NumPy or CuPy."""
    got = torch.as_tensor(result) if isinstance(result, Tensor | np.ndarray) else torch.from_dlpack(result)
    if tuple(got.shape) != expected.value.shape:
        return f"has shape {tuple(got.shape)}, not {expected.value.shape}"
    tolerance = max(_PEER_TOLERANCE, expected.bound) * max(expected.magnitude.max(initial=0), 1)
    for _, part, wanted in _slices(got, expected):
        with np.errstate(invalid="ignore"):
            errors = np.abs(reference.widen(part) - wanted.value)
        if not (errors <= tolerance).all():
            # A peer may overflow on the way where we do not.
            errors = errors[np.isfinite(wanted.value) & (wanted.magnitude < np.finfo(np.float32).max)]
            if not (errors <= tolerance).all():
                return f"is off by {errors.max():.3g}"
    return None
