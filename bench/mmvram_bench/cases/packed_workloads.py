"""The convolution of a layer whose documents are packed end to end."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.cases import verification
from mmvram_bench.cases.workloads import Run, Workload, normal
from mmvram_bench.peers.names import SHIFTED_SUMS
from mmvram_bench.peers.optional_peers import COMPILED
from mmvram_torch import reference
from mmvram_torch.samples import Sample, build

_CHANNELS, _WIDTH, _DOCUMENT_LENGTH = 1024, 4, 256


def shifted_sums(x: Tensor, weight: Tensor, bias: Tensor | None, positions: Tensor) -> Tensor:
    """Along the last dimension but one. `positions` has each element's position in its segment.

    Rolling and masking in place is quicker than slicing a padded copy, both eagerly and compiled.
    """
    taps = weight.T.contiguous()  # with strided taps, torch's products would not be vectorised
    result = x * taps[-1] if bias is None else torch.addcmul(bias, x, taps[-1])
    for lag in range(1, len(taps)):
        earlier = x.roll(lag, -2).mul_((positions >= lag).to(x.dtype)[:, None])
        result.addcmul_(earlier, taps[-1 - lag])
    return result


def _both_passes(function: Callable[..., Tensor], operands: Sequence[Tensor], upstream: Tensor) -> Run:
    """A call gives the result, and then every operand's gradient."""
    leaves = [operand.detach().requires_grad_() for operand in operands]
    return lambda: (result := function(*leaves), *torch.autograd.grad(result, leaves, upstream))


def _first_fault(
    fault_of: Callable[[Tensor, reference.Expected], str | None],
    results: Sequence[Tensor],
    expected: Sequence[reference.Expected],
) -> str | None:
    return next(filter(None, (fault_of(*pair) for pair in zip(results, expected, strict=True))), None)


def convolution(n: int, dtype: torch.dtype, device: torch.device) -> Workload:
    """Both passes, on n numbers. The peers are given each token's position, and we the offsets."""
    shape = max(n // _CHANNELS, 2), _CHANNELS
    settings = {"offsets": _DOCUMENT_LENGTH, "taps": _WIDTH, "biased": True}
    call = build(Sample("segmented_conv", shape, dtype, settings), device)
    operands, offsets = (*call.operands, call.keywords["bias"]), call.keywords["offsets"]
    positions = torch.arange(shape[0], device=device) - offsets[:-1].repeat_interleave(offsets.diff())
    upstream = normal(shape, device, seed=1).to(dtype)

    def ours(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        return mm.segmented_conv(x, weight, offsets=offsets, bias=bias)

    def run_of(function: Callable[..., Tensor], change: Callable[[Tensor], Tensor] = Tensor.detach) -> Run:
        peer = partial(function, positions=positions)
        return _both_passes(peer, [*map(change, operands)], change(upstream))

    def compiled() -> Run:
        torch.compiler.reset()  # after eight compilations of one function, Dynamo would run it eagerly
        return run_of(torch.compile(shifted_sums, dynamic=False))

    def in_float64(change: Callable[[Tensor], Tensor]) -> list[np.ndarray]:
        return [part.detach().cpu().numpy() for part in run_of(shifted_sums, lambda t: change(t.double()))()]

    exact = zip(in_float64(Tensor.detach), in_float64(Tensor.abs), strict=True)
    return Workload(
        device,
        [reference.Expected(value, magnitude, reference.SINGLE_BOUND) for value, magnitude in exact],
        5 * upstream.nbytes,
        {"mmvram": _both_passes(ours, operands, upstream)},
        {SHIFTED_SUMS: run_of(shifted_sums)},
        {COMPILED + SHIFTED_SUMS: compiled},
        our_fault=partial(_first_fault, verification.our_fault),
        peer_fault=partial(_first_fault, verification.peer_fault),
    )
