"""What `exact=True` costs, on ordinary data and on the hardest. The tests hold its bits to fractions."""

from functools import partial

import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.cases.segments import offsets_of
from mmvram_bench.cases.workloads import Run, Workload, normal, our_units
from mmvram_bench.peers.names import NOT_EXACT

# Nearly all of float32's range, with room for the sums.
_LOWEST_EXPONENT, _HIGHEST_EXPONENT = -120, 100


def _values(n: int, hostile: bool, device: torch.device) -> Tensor:
    """Hostile values have every size, and each is soon cancelled, so that no narrow sum can be trusted."""
    x = normal((n,), torch.device("cpu"))
    if hostile:
        generator = torch.Generator().manual_seed(2)
        x *= torch.randint(_LOWEST_EXPONENT, _HIGHEST_EXPONENT, (n,), generator=generator).exp2()
        x[2::3] = -x[:-2:3]
    return x.to(device)


def segmented_sum(n: int, length: int, hostile: bool, device: torch.device) -> Workload:
    from mmvram_bench.cases import oracles

    x = _values(n, hostile, device)
    offsets = offsets_of(n, 1 / length).to(device)
    ours = our_units(device, partial(mm.segmented_sum, x, offsets=offsets, exact=True))
    peers: dict[str, Run] = {NOT_EXACT: partial(mm.segmented_sum, x, offsets=offsets)}
    return Workload(device, oracles.totals(x, offsets), x.nbytes + 12 * len(offsets), ours, peers)


def scan(n: int, hostile: bool, device: torch.device) -> Workload:
    from mmvram_bench.cases import oracles

    x = _values(n, hostile, device)
    ours = our_units(device, partial(mm.scan, x, exact=True))
    ours["mmvram, compat.cumsum"] = partial(mm.compat.cumsum, x, 0)
    peers: dict[str, Run] = {"torch.cumsum": partial(torch.cumsum, x, 0), NOT_EXACT: partial(mm.scan, x)}
    return Workload(device, oracles.running_sums(x, torch.tensor([0, n])), 2 * x.nbytes, ours, peers)
