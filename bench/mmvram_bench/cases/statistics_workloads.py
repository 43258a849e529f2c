"""Normalization by segment, as in a graph network's InstanceNorm."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.cases.workloads import Run, Workload, normal
from mmvram_bench.peers.names import NORMALIZING_BY_INDEX, NORMALIZING_BY_SCATTER
from mmvram_torch import reference
from mmvram_torch.samples import Sample, build

_WIDTH, _EPS = 256, 1e-5
_TOLERANCE = 2.0**-16  # of each gradient and its column's largest: the contract gives no bound for one


def _scatter_add(x: Tensor, ids: Tensor, count: int) -> Tensor:
    return x.new_zeros(count, x.shape[1]).scatter_add_(0, ids[:, None].expand_as(x), x)


def _index_add(x: Tensor, ids: Tensor, count: int) -> Tensor:
    return x.new_zeros(count, x.shape[1]).index_add_(0, ids, x)


def _normalized(add_up: Callable[..., Tensor], ids: Tensor, lengths: Tensor, x: Tensor) -> Tensor:
    deviations = x - (add_up(x, ids, len(lengths)) / lengths).index_select(0, ids)
    variances = add_up(deviations * deviations, ids, len(lengths)) / lengths
    return deviations * (variances + _EPS).rsqrt().index_select(0, ids)


def normalize(rows: int, mean_length: int, device: torch.device) -> Workload:
    """A call takes both passes. The peers are given each row's segment, and the segments' lengths."""
    call = build(
        Sample("segmented_normalize", (rows, _WIDTH), torch.float32, {"offsets": mean_length}), device
    )
    (x,), offsets = call.operands, call.keywords["offsets"]
    segments = torch.repeat_interleave(offsets.diff()), offsets.diff().clamp(min=1)[:, None]
    upstream = normal((rows, _WIDTH), device, seed=1)

    def both_passes(function: Callable[[Tensor], Tensor], dtype: torch.dtype = x.dtype) -> Run:
        leaf, grad = x.detach().to(dtype).requires_grad_(), upstream.to(dtype)
        return lambda: torch.autograd.grad(function(leaf), leaf, grad)[0]

    exact = both_passes(partial(_normalized, _index_add, *segments), torch.float64)().cpu().numpy()
    expected = reference.Expected(exact, np.abs(exact) + np.abs(exact).max(0), _TOLERANCE)
    ways = {NORMALIZING_BY_SCATTER: _scatter_add, NORMALIZING_BY_INDEX: _index_add}
    peers = {name: both_passes(partial(_normalized, add_up, *segments)) for name, add_up in ways.items()}
    ours = both_passes(partial(mm.segmented_normalize, offsets=offsets, eps=_EPS))
    return Workload(device, expected, 5 * x.nbytes, {"mmvram": ours}, peers)
