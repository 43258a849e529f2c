"""Holds a result or a gradient to the 64-bit oracle's."""

import torch
from torch import Tensor

_ACCUMULATION = 2.0**-16
"""The contract's bound is relative to the terms' sizes. This is relative to the result, and so is wider."""
_MANY_ROUNDINGS = 4


def widened(tensor: Tensor) -> Tensor:
    return tensor.double() if tensor.is_floating_point() else tensor


def fault(got: Tensor, expected: Tensor, rounds_once: bool) -> str | None:
    """Integers must be equal. Terms that cancel may leave an error on the data's scale, which is 1."""
    if got.shape != expected.shape:
        return f"has shape {list(got.shape)}, not {list(expected.shape)}"
    expected = expected.detach().to(got.device)
    actual = widened(got.detach()).to_dense()
    wrong = actual != expected
    if got.is_floating_point() and wrong.any():
        info = torch.finfo(got.dtype)
        sizes = expected.abs().nan_to_num_(posinf=0)
        scale = min(float(sizes.max()), 1)
        spread = _ACCUMULATION if rounds_once else _MANY_ROUNDINGS * (_ACCUMULATION + info.eps)
        allowed = sizes.mul_(spread + info.eps).add_(spread * scale + info.smallest_normal * info.eps)
        wrong &= ~((actual - expected).abs_() <= allowed)
        if wrong.any():  # an infinity is right if the value is too large for the type
            wrong &= ~(actual.isinf() & (actual.sign() * expected + allowed > info.max))
    if not wrong.any():
        return None
    place = tuple(wrong.nonzero()[0].tolist())
    return (
        f"has {int(wrong.sum())} of {wrong.numel()} wrong: "
        f"at {list(place)} it is {actual[place].item()}, not {expected[place].item()}"
    )
