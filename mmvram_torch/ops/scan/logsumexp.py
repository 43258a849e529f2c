"""The scan by log(Σ exp): a running maximum, and a recurrence that rescales the sum whenever that rises.

It works in fp64, since a maximum that rises at every step would otherwise round the sum at every step.
"""

import torch
from torch import Tensor

from mmvram_torch.ops.common.along import Along


def _ratio(lower: Tensor, higher: Tensor) -> Tensor:
    """exp(lower - higher), or 0 where `higher` is not finite. Its derivative is then 0 too."""
    is_finite = higher.isfinite()
    return torch.where(is_finite, lower - torch.where(is_finite, higher, 0), -torch.inf).exp()


def log_sums(x: Tensor, along: Along, exclusive: bool) -> Tensor:
    # With finite peaks no difference is Inf - Inf, and an infinite term makes a sum of 0 or Inf by itself.
    largest = torch.finfo(torch.float64).max
    peaks = along.scan(x, op="max", out_dtype=torch.float64).clamp_(-largest, largest)
    terms = x.to(torch.float64, copy=True).sub_(peaks).exp_()
    result = along.recur(along.roll(peaks).sub_(peaks).exp_(), terms).log_().add_(peaks)
    return along.covered(along.previous(result, -torch.inf) if exclusive else result)


def _shares(x: Tensor, along: Along) -> tuple[Tensor, Tensor]:
    """Of each running sum: the share of its own element, and that of all before."""
    wide = x.double()
    y = along.scan(wide, op="logsumexp")
    return _ratio(along.covered(wide), y), _ratio(along.previous(y, -torch.inf), y)


def backward(x: Tensor, grad: Tensor, along: Along) -> Tensor:
    own, earlier = _shares(x, along)
    return own * along.backwards.recur(along.backwards.roll(earlier), grad.double())


def forward(x: Tensor, tangent: Tensor, along: Along) -> Tensor:
    own, earlier = _shares(x, along)
    return along.recur(earlier, own * tangent)
