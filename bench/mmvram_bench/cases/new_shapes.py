"""Small calls whose shape changes every time, as a model's batches do. Their fixed cost is what counts."""

import contextlib
import functools
import importlib.util
import os
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.cases.workloads import PLAIN, Form, LeftOutError, Run, Workload
from mmvram_bench.peers.names import HOST_ONLY, SDPA_ON_KEPT_KEYS
from mmvram_torch import reference

SHAPES = 300
SMALL, SCAN_LENGTH, GPU_LENGTH = 1000, 20_000, 55_000
_MEAN_LENGTH, _COLUMNS = 10, 16
CONTEXT, _WINDOW, _HEADS, _HEAD_WIDTH = 1024, 128, 12, 64
_STREAMING_WINDOW, _SINKS = 256, 4
_CPU = torch.device("cpu")
_PEER = "torch.segment_reduce"

Build = Callable[[int, torch.device], Workload]


def _call_all(runs: list[Run]) -> None:
    for run in runs:
        run()


def _laps(sides: list[dict[str, Run]]) -> dict[str, Run]:
    return {name: partial(_call_all, [side[name] for side in sides]) for name in sides[0]}


def series(build: Build, n: int, device: torch.device, shapes: int | None = None) -> Workload:
    """Builds a workload at each length around n. A run then calls them all, in a shuffled order."""
    steps = torch.randperm(shapes or SHAPES, generator=torch.Generator().manual_seed(0)).tolist()
    parts = [build(n - len(steps) // 2 + step, device) for step in steps]
    ours = _laps([part.ours for part in parts])
    peers = _laps([part.peers for part in parts])
    return Workload(device, None, 0, ours, peers, parts=parts)


def random_offsets(n: int, device: torch.device) -> Tensor:
    """They are seeded by n, or the branch predictor would learn segments that all inputs share."""
    heads = torch.rand(n + 1, generator=torch.Generator().manual_seed(n)) < 1 / _MEAN_LENGTH
    heads[0] = heads[n] = True
    return heads.nonzero().squeeze(1).to(device)


def _pair(device: torch.device, expected: reference.Expected, ours: Run, name: str, peer: Run) -> Workload:
    return Workload(device, expected, 0, {"mmvram": ours}, {name: peer})


def segmented_sum(n: int, device: torch.device, through_dispatcher: bool = False) -> Workload:
    x = PLAIN.values(n, device, seed=n)
    offsets = random_offsets(n, device)
    op = torch.ops.mmvram.segmented_sum if through_dispatcher else mm.segmented_sum
    ours = partial(op, x, offsets=offsets)
    peer = partial(torch.segment_reduce, x, "sum", offsets=offsets)
    return _pair(device, reference.segmented_sum(x, offsets=offsets), ours, _PEER, peer)


def sum_into_out(n: int, device: torch.device) -> Workload:
    x = PLAIN.values(n, device, seed=n)
    offsets = random_offsets(n, device)
    ours = partial(mm.segmented_sum, x, offsets=offsets, out=x.new_full((len(offsets) - 1,), torch.nan))
    peer = partial(mm.segmented_sum, x, offsets=offsets)
    return _pair(device, reference.segmented_sum(x, offsets=offsets), ours, "our allocating call", peer)


def sum_with_backward(n: int, device: torch.device) -> Workload:
    x = PLAIN.values(n, device, seed=n).requires_grad_()
    offsets = random_offsets(n, device)
    upstream = PLAIN.values(len(offsets) - 1, device)

    def both_passes(op: Callable[..., Tensor], *arguments: str) -> Run:
        return lambda: torch.autograd.grad(op(x, *arguments, offsets=offsets), x, upstream)[0]

    ours = both_passes(mm.segmented_sum)
    peer = both_passes(torch.segment_reduce, "sum")
    return _pair(device, reference.segmented_expand(upstream, offsets=offsets), ours, _PEER, peer)


def max_rows(n: int, device: torch.device) -> Workload:
    x = Form(width=_COLUMNS).values(n * _COLUMNS, device, seed=n)
    offsets = random_offsets(n, device)
    ours = partial(mm.segmented_reduce, x, "max", offsets=offsets)
    peer = partial(torch.segment_reduce, x, "max", offsets=offsets)
    return _pair(device, reference.segmented_reduce(x, "max", offsets=offsets), ours, _PEER, peer)


def compress(n: int, device: torch.device) -> Workload:
    x = PLAIN.values(n, device, seed=n)
    mask = PLAIN.values(n, device, seed=2 * n) > 0
    ours = partial(mm.compress, x, mask)
    return _pair(device, reference.compress(x, mask), ours, "x[mask]", lambda: x[mask])


def scan(n: int, device: torch.device) -> Workload:
    x = PLAIN.values(n, device, seed=n)
    return _pair(device, reference.scan(x), partial(mm.scan, x), "torch.cumsum", partial(torch.cumsum, x, 0))


@functools.lru_cache(1)
def _cache_of_keys(device: torch.device) -> Tensor:
    return PLAIN.values(2 * _HEADS * 2 * CONTEXT * _HEAD_WIDTH, device).view(2, 1, _HEADS, -1, _HEAD_WIDTH)


def decode(n: int, device: torch.device) -> Workload:
    """One query over a window at the end of n keys. We also make its pattern; the peer gets the slice."""
    q = PLAIN.values(_HEADS * _HEAD_WIDTH, device, seed=n).view(1, _HEADS, 1, _HEAD_WIDTH)
    k, v = _cache_of_keys(device)[..., :n, :]
    window = k[:, :, -1 - _WINDOW :], v[:, :, -1 - _WINDOW :]
    exact = reference.attention(q, *window, q.new_ones(1, _WINDOW + 1, dtype=torch.bool)).cpu().numpy()
    expected = reference.Expected(exact, np.full(exact.shape, np.abs(exact).max()), reference.SINGLE_BOUND)

    def ours() -> Tensor:
        return mm.sparse_attention(q, k, v, mm.patterns.sliding_window(1, _WINDOW, keys=n))

    peer = partial(torch.nn.functional.scaled_dot_product_attention, q, *window)
    return _pair(device, expected, ours, "SDPA on the slice", peer)


@functools.lru_cache(1)
def _streaming_cache(device: torch.device) -> tuple[Tensor, Tensor]:
    """Keys and values, and a copy of those in the sinks and the window.

    All that lie before the window are equal, so that one copy serves every length, and stays in the
    processor's cache as our window does.
    """
    cache, first = _cache_of_keys(device).clone(), -1 - _STREAMING_WINDOW
    cache[..., 1:first, :] = cache[..., :1, :]
    return cache, cache[..., first - _SINKS :, :].clone()


def decode_with_sinks(n: int, device: torch.device) -> Workload:
    """One query over the first few of n keys, and a window at their end. We also make its pattern."""
    q = PLAIN.values(_HEADS * _HEAD_WIDTH, device, seed=n).view(1, _HEADS, 1, _HEAD_WIDTH)
    cache, (kept_k, kept_v) = _streaming_cache(device)
    k, v = cache[..., -n:, :]
    allowed = q.new_ones(1, kept_k.shape[-2], dtype=torch.bool)
    exact = reference.attention(q, kept_k, kept_v, allowed).cpu().numpy()
    expected = reference.Expected(exact, np.full(exact.shape, np.abs(exact).max()), reference.SINGLE_BOUND)

    def ours() -> Tensor:
        return mm.sparse_attention(q, k, v, mm.patterns.longformer(1, _STREAMING_WINDOW, _SINKS, keys=n))

    peer = partial(torch.nn.functional.scaled_dot_product_attention, q, kept_k, kept_v)
    return _pair(device, expected, ours, SDPA_ON_KEPT_KEYS, peer)


@contextlib.contextmanager
def idle_driver() -> Iterator[None]:
    """Sends our calls on CPU tensors down the GPU's path, to a driver that launches nothing."""
    from mmvram_kernels.gpu.debug import stub_driver

    with mock.patch.dict(os.environ, MMVRAM_BACKEND="driver"), stub_driver.installed("sm_90"):
        yield


def gpu_host_time(op: str, device: torch.device) -> Workload:
    """The yardstick is a small `segment_reduce`. Both sides get CPU tensors, whatever the device is."""
    if importlib.util.find_spec("triton") is None:
        raise LeftOutError("the GPU's path needs Triton: pip install triton")

    def build(n: int, device: torch.device) -> Workload:
        segments = {} if op == "scan" else {"offsets": random_offsets(n, device)}
        workload = segmented_sum(n - GPU_LENGTH + SMALL, device)
        # No kernel reads x, so it stays uninitialised.
        workload.ours = {HOST_ONLY: partial(getattr(mm, op), torch.empty(n), **segments)}
        return workload

    workload = series(build, GPU_LENGTH, _CPU)
    workload.context = idle_driver
    return workload
