"""Unsorted indices, sorts and selections, beside what torch offers for each."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.cases.segments import offsets_of
from mmvram_bench.cases.workloads import Run, Workload, index_add, normal, our_units
from mmvram_bench.peers.names import COUNTING, NUCLEUS, PADDED_TOPK, SORTING_TWICE, STABLE_SORT
from mmvram_torch import reference

_COLUMNS, _ROWS_A_SEGMENT, _GROUPS = 64, 10, 64
_SEGMENT_K, _ROW_K, _MASS = 5, 50, 0.9
_LOGIT_SCALE = 3
# A peer's rounding can move the last few tokens in or out.
_KEPT_TOLERANCE = 0.01


def _index(n: int, count: int, device: torch.device) -> Tensor:
    return torch.randint(count, (n,), generator=torch.Generator().manual_seed(1)).to(device)


def _distinct(n: int, device: torch.device) -> Tensor:
    """Normal values with no ties, so that even an unstable sort gives the oracle's indices."""
    drawn = np.unique(normal((2 * n,), torch.device("cpu")).numpy())
    return torch.from_numpy(np.random.default_rng(0).permutation(drawn)[:n]).to(device)


def _second(call: Any, *args: Any, **kwargs: Any) -> Tensor:
    return call(*args, **kwargs)[1]


def index_reduction(reduce: str, rows: int, device: torch.device) -> Workload:
    """A one-off call, and for the sum also one whose groups are ready."""
    count = max(rows // _ROWS_A_SEGMENT, 1)
    x = normal((rows, _COLUMNS), device)
    index = _index(rows, count, device)
    op = mm.segmented_sum if reduce == "sum" else partial(mm.segmented_reduce, reduce=reduce, empty=0)
    ours = our_units(device, partial(op, x, index=index, num_segments=count))
    expected = reference.segmented_reduce(x, reduce, index=index, num_segments=count, empty=0)
    wide = index[:, None].expand_as(x)
    shape = (count, _COLUMNS)
    peers: dict[str, Run]
    if reduce == "sum":
        ours |= our_units(device, partial(op, x, index=mm.group(index, count)), ", Groups")
        peers = {
            "scatter_add_": lambda: x.new_zeros(shape).scatter_add_(0, wide, x),
            "index_add_": partial(index_add, x, index, count),
        }
    else:
        peers = {
            "scatter_reduce_": lambda: x.new_zeros(shape).scatter_reduce_(
                0, wide, x, "amax", include_self=False
            )
        }
    return Workload(device, expected, x.nbytes + index.nbytes + 4 * count * _COLUMNS, ours, peers)


def group(n: int, device: torch.device) -> Workload:
    index = _index(n, _GROUPS, device)
    ours = our_units(device, lambda unit: mm.group(index, _GROUPS, unit=unit).order)
    peers: dict[str, Run] = {
        COUNTING: lambda: (index.argsort(stable=True), index.bincount(minlength=_GROUPS))[0]
    }
    return Workload(device, reference.group(index, _GROUPS)[0], 2 * index.nbytes, ours, peers)


def sort(n: int, device: torch.device) -> Workload:
    x = _distinct(n, device)
    ours = our_units(device, partial(_second, mm.sort, x))
    peers: dict[str, Run] = {STABLE_SORT: partial(_second, torch.sort, x, stable=True)}
    if x.is_cpu:
        peers["np.argsort"] = partial(np.argsort, x.numpy())
    return Workload(device, reference.Expected(np.argsort(x.cpu().numpy()), np.zeros(n)), 16 * n, ours, peers)


def segmented_sort(n: int, length: int, device: torch.device) -> Workload:
    x = _distinct(n, device)
    offsets = offsets_of(n, 1 / length).to(device)
    ids = torch.repeat_interleave(offsets.diff()).int()

    def sort_twice() -> Tensor:
        by_value = x.argsort()
        positions = by_value[ids[by_value].argsort(stable=True)]
        return (x[positions], positions)[1]

    expected = reference.Expected(np.lexsort((x.cpu().numpy(), ids.cpu().numpy())), np.zeros(n))
    ours = our_units(device, partial(_second, mm.sort, x, offsets=offsets))
    return Workload(device, expected, 16 * n + offsets.nbytes, ours, {SORTING_TWICE: sort_twice})


def segmented_topk(n: int, length: int, device: torch.device) -> Workload:
    """The peer is given each element's place in the padded array."""
    x = _distinct(n, device)
    offsets = offsets_of(n, 1 / length).to(device)
    lengths = offsets.diff()
    ids = torch.repeat_interleave(lengths)
    width = max(int(lengths.max()), _SEGMENT_K)
    places = ids * width + torch.arange(n, device=device) - offsets[ids]

    def pad_and_select() -> Tensor:
        padded = x.new_full((len(lengths) * width,), -torch.inf).scatter_(0, places, x)
        return padded.view(-1, width).topk(_SEGMENT_K).values

    ours = our_units(device, lambda unit: mm.topk(x, _SEGMENT_K, offsets=offsets, unit=unit).values)
    expected = reference.topk(x, _SEGMENT_K, offsets=offsets)[0]
    moved = 12 * _SEGMENT_K * len(lengths)
    return Workload(device, expected, x.nbytes + offsets.nbytes + moved, ours, {PADDED_TOPK: pad_and_select})


def topk(shape: tuple[int, int], device: torch.device) -> Workload:
    x = _distinct(shape[0] * shape[1], device).view(shape)
    ours = our_units(device, partial(_second, mm.topk, x, _ROW_K, -1))
    peers: dict[str, Run] = {"torch.topk": partial(_second, torch.topk, x, _ROW_K)}
    return Workload(device, reference.topk(x, _ROW_K, -1)[1], x.nbytes, ours, peers)


def _nucleus(logits: Tensor) -> Tensor:
    ascending, positions = logits.sort()
    dropped = ascending.softmax(-1).cumsum(-1) <= 1 - _MASS
    return logits.masked_fill(dropped.scatter(-1, positions, dropped), -torch.inf)


def _keeps_others(result: Tensor, expected: reference.Expected) -> str | None:
    """A peer that adds the mass in fp32 may stop a few tokens early or late, but must not change a logit."""
    logits = result.cpu().numpy()
    is_kept, should_be_kept = np.isfinite(logits), np.isfinite(expected.value)
    if (logits != expected.value)[is_kept & should_be_kept].any():
        return "changes a logit that it keeps"
    differing = (is_kept != should_be_kept).sum()
    return (
        f"differs on {differing} tokens" if differing > _KEPT_TOLERANCE * should_be_kept.sum() + 1 else None
    )


def top_p(shape: tuple[int, int], device: torch.device) -> Workload:
    logits = _LOGIT_SCALE * normal(shape, device)
    ours: dict[str, Run] = {"mmvram": partial(mm.top_p, logits, _MASS)}
    peers: dict[str, Run] = {NUCLEUS: partial(_nucleus, logits)}
    expected = reference.top_p(logits, _MASS)
    return Workload(device, expected, 2 * logits.nbytes, ours, peers, peer_fault=_keeps_others)
