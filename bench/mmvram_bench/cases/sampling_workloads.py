"""A server's batch of requests, each with its own settings, sampled down to the tokens."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.cases.workloads import Run, Workload, normal
from mmvram_bench.peers import optional_peers
from mmvram_bench.peers.names import SAMPLING_BY_SORT, SAMPLING_BY_TOPK
from mmvram_torch import reference

_LOGIT_SCALE, _LARGEST_K = 3, 100
_TEMPERATURES, _KS, _MASSES = (0.6, 0.8, 1.0), (20, 40, 50, _LARGEST_K), (0.8, 0.9, 0.95)
# A peer adds the mass in fp32, so its cut and its draw may be this far off.
_MASS_TOLERANCE = 1e-3


def _from_ranked(
    best: Tensor, ids: Tensor, temperature: Tensor, k: Tensor, p: Tensor, uniform: Tensor
) -> Tensor:
    """It searches the running mass in the order of rank, which is far quicker than `multinomial`."""
    is_beyond = (torch.arange(best.shape[1], device=best.device) >= k[:, None]) & (k[:, None] > 0)
    running = (best / temperature[:, None]).masked_fill_(is_beyond, -torch.inf).softmax(1).cumsum(1)
    whole = running.gather(1, torch.searchsorted(running, p[:, None].contiguous()))
    return ids.gather(1, torch.searchsorted(running, uniform[:, None] * whole, right=True)).squeeze(1)


def _by_sorting(logits: Tensor, *settings: Tensor) -> Tensor:
    return _from_ranked(*logits.sort(descending=True), *settings)


def _by_topk(logits: Tensor, *settings: Tensor) -> Tensor:
    return _from_ranked(*logits.topk(min(_LARGEST_K, logits.shape[1])), *settings)


def _draws_elsewhere(logits: Tensor, settings: list[Tensor], tokens: Tensor, _: object) -> str | None:
    """A peer draws from the same distribution in another order, so its tokens differ from ours."""
    given = (each.tolist() for each in (tokens, *settings))
    for row, token, temperature, k, p, uniform in zip(reference.widen(logits), *given, strict=True):
        if not 0 <= token < len(row):
            return f"draws {token}, which is no token"
        best = np.sort(row)[::-1][: k or None]
        running = np.exp((best - best[0]) / temperature).cumsum()
        wanted = uniform * running[np.searchsorted(running, p * running[-1])] / running[-1]
        bounds = np.concatenate([[0], running / running[-1]])
        below, through = bounds[(best > row[token]).sum()], bounds[(best >= row[token]).sum()]
        if not below - _MASS_TOLERANCE <= wanted <= through + _MASS_TOLERANCE:
            return f"draws token {token}, at a running mass of {through:.4f} and not {wanted:.4f}"
    return None


def sample(shape: tuple[int, int], every_row_has_k: bool, device: torch.device) -> Workload:
    """Otherwise half the rows have none."""
    logits, generator = _LOGIT_SCALE * normal(shape, device), torch.Generator().manual_seed(1)
    temperature, k, p = (
        torch.tensor(choices)[torch.randint(len(choices), shape[:1], generator=generator)].to(device)
        for choices in (_TEMPERATURES, _KS, _MASSES)
    )
    if not every_row_has_k:
        k[::2] = 0
    uniform = torch.rand(shape[0], generator=generator).to(device)
    settings: dict[str, Any] = {"temperature": temperature, "top_k": k, "top_p": p, "uniform": uniform}
    name, peer = (SAMPLING_BY_TOPK, _by_topk) if every_row_has_k else (SAMPLING_BY_SORT, _by_sorting)
    ours: dict[str, Run] = {"mmvram": partial(mm.sample, logits, **settings)}
    return Workload(
        device,
        reference.sample(logits, **settings),
        logits.nbytes,
        ours,
        {name: partial(peer, logits, *settings.values())},
        {optional_peers.COMPILED + name: partial(optional_peers.compiled, peer, logits, *settings.values())},
        peer_fault=partial(_draws_elsewhere, logits, list(settings.values())),
    )
