"""The workloads of a model: reductions, softmax and recurrences, and their backward passes."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.cases import oracles, workloads
from mmvram_bench.cases.segments import flags_of, offsets_of, random_flags
from mmvram_bench.cases.workloads import Run, Workload, normal, our_units
from mmvram_bench.peers import optional_peers
from mmvram_torch import reference

Op = Callable[[Tensor], Tensor]


def _segments(n: int, mean_length: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Offsets and ids."""
    flags = random_flags(n, 1 / mean_length, device)
    return torch.from_numpy(reference.to_offsets(flags=flags)).to(device), flags.cumsum(0) - 1


def _backward(op: Op, x: Tensor, upstream: Tensor) -> Run:
    """The backward pass alone, of a graph that is built once."""
    leaf = x.detach().requires_grad_()
    result = op(leaf)
    return lambda: torch.autograd.grad(result, leaf, upstream, retain_graph=True)[0]


def _gradients(ours: Op, peers: dict[str, Op], x: Tensor, upstream: Tensor, bytes_moved: int) -> Workload:
    """The first peer in float64 is the oracle. Errors are measured against the largest upstream gradient."""
    exact = _backward(next(iter(peers.values())), x.double(), upstream.double())().cpu().numpy()
    expected = reference.Expected(exact, np.full(exact.shape, float(upstream.abs().max())), 2.0**-18)
    runs = {name: _backward(peer, x, upstream) for name, peer in peers.items()}
    return Workload(x.device, expected, bytes_moved, {"mmvram": _backward(ours, x, upstream)}, runs)


def reduction(
    reduce: str, shape: tuple[int, ...], mean_length: int, backward: bool, device: torch.device
) -> Workload:
    x, (offsets, _) = normal(shape, device), _segments(shape[0], mean_length, device)
    ours = partial(mm.segmented_reduce, reduce=reduce, offsets=offsets)
    peer = partial(torch.segment_reduce, reduce=reduce, offsets=offsets, unsafe=True)
    # Torch shares only positive gradients among ties.
    upstream = normal((len(offsets) - 1, *shape[1:]), device, seed=1).abs()
    moved = x.nbytes + offsets.nbytes + upstream.nbytes
    if backward:
        moved += (x.nbytes + upstream.nbytes) * (reduce == "max")
        return _gradients(ours, {"torch.segment_reduce": peer}, x, upstream, moved)
    expected = reference.segmented_reduce(x, reduce, offsets=offsets)
    peers: dict[str, Run] = {"torch.segment_reduce": partial(peer, x)}
    return Workload(device, expected, moved, our_units(device, partial(ours, x)), peers)


def bag_sum(shape: tuple[int, ...], mean_length: int, device: torch.device) -> Workload:
    x, (offsets, _) = normal(shape, device), _segments(shape[0], mean_length, device)
    expected = oracles.totals(x, offsets)
    ours = partial(mm.segmented_sum, x, offsets=offsets)
    moved = x.nbytes + offsets.nbytes + 4 * expected.value.size
    return Workload(
        device, expected, moved, our_units(device, ours), {"embedding_bag": workloads.bag(x, offsets)}
    )


def scatter_softmax(x: Tensor, ids: Tensor, count: int) -> Tensor:
    peaks = x.new_full((count,), -torch.inf).scatter_reduce_(0, ids, x.detach(), "amax")
    powers = (x - peaks.index_select(0, ids)).exp_()
    return powers / x.new_zeros(count).scatter_add_(0, ids, powers).index_select(0, ids)


def softmax(n: int, mean_length: int, backward: bool, device: torch.device) -> Workload:
    x, (offsets, ids) = normal((n,), device), _segments(n, mean_length, device)
    ours = partial(mm.segmented_softmax, offsets=offsets)
    name = "scatter_reduce idiom"
    peer = partial(scatter_softmax, ids=ids, count=len(offsets) - 1)
    if backward:
        return _gradients(ours, {name: peer}, x, normal((n,), device, seed=1), 3 * x.nbytes + offsets.nbytes)
    expected = reference.segmented_softmax(x, offsets=offsets)
    moved = 2 * x.nbytes + offsets.nbytes
    workload = Workload(device, expected, moved, {"mmvram": partial(ours, x)}, {name: partial(peer, x)})
    compiled = partial(optional_peers.compiled, scatter_softmax, x, ids, len(offsets) - 1)
    workload.optional[optional_peers.COMPILED + name] = compiled
    return workload


def _scan_gradients(ours: Op, peers: dict[str, Op], x: Tensor, offsets: Tensor, described: int) -> Workload:
    """The gradient is the scan from each segment's far end. `described` is the bytes of the descriptor."""
    upstream = normal(x.shape, x.device, seed=1)
    value, magnitude, bound = oracles.running_sums(upstream.flip(0), len(x) - offsets.flip(0))
    expected = reference.Expected(value[::-1], magnitude[::-1], bound)
    runs = {name: _backward(peer, x, upstream) for name, peer in peers.items()}
    return Workload(
        x.device, expected, 2 * x.nbytes + described, {"mmvram": _backward(ours, x, upstream)}, runs
    )


def scan_backward(n: int, device: torch.device) -> Workload:
    peers: dict[str, Op] = {"torch.cumsum": partial(torch.cumsum, dim=0)}
    return _scan_gradients(mm.scan, peers, normal((n,), device), torch.tensor([0, n]), 0)


def segmented_scan_backward(n: int, density: float, device: torch.device) -> Workload:
    offsets = offsets_of(n, density)
    flags = flags_of(offsets).to(device)
    peers: dict[str, Op] = {workloads.IDIOM: partial(workloads.cumsum_and_subtract, flags=flags)}
    return _scan_gradients(partial(mm.segmented_scan, flags=flags), peers, normal((n,), device), offsets, n)


def segmented_sum_backward(n: int, density: float, device: torch.device) -> Workload:
    x = normal((n,), device)
    offsets = offsets_of(n, density).to(device)
    upstream = normal((len(offsets) - 1,), device, seed=1)
    peers: dict[str, Op] = {
        "torch.segment_reduce": partial(torch.segment_reduce, reduce="sum", offsets=offsets, unsafe=True),
        "index_add_": partial(
            workloads.index_add, ids=torch.repeat_interleave(offsets.diff()), count=len(upstream)
        ),
    }
    moved = x.nbytes + offsets.nbytes + upstream.nbytes
    return _gradients(partial(mm.segmented_sum, offsets=offsets), peers, x, upstream, moved)


def compress_backward(n: int, density: float, device: torch.device) -> Workload:
    x = normal((n,), device)
    mask = random_flags(n, density, device)
    upstream = normal((int(mask.sum()),), device, seed=1)
    peers: dict[str, Op] = {
        "x[mask]": partial(workloads.masked, mask=mask),
        "nonzero and index_select": lambda x: x.index_select(0, mask.nonzero().squeeze(1)),
    }
    return _gradients(partial(mm.compress, mask=mask), peers, x, upstream, x.nbytes + n + upstream.nbytes)


def spmv_backward(matrix: Tensor, device: torch.device) -> Workload:
    """The gradient of x, for a matrix of short columns."""
    A = matrix.to(device)
    x = normal(A.shape[1:], device)
    upstream = normal(A.shape[:1], device, seed=1)
    moved = sum(array.nbytes for array in (A.crow_indices(), A.col_indices(), A.values(), x, upstream))
    peers: dict[str, Op] = {workloads.TORCH_CSR: lambda x: torch.mv(A.to(x.dtype), x)}
    return _gradients(partial(mm.spmv, A), peers, x, upstream, moved)


def recurrence(shape: tuple[int, ...], device: torch.device) -> Workload:
    a = normal(shape, device).sigmoid()
    b = normal(shape, device, seed=1)
    out = b.clone()
    steps = list(zip(b[1:], a[1:], out[:-1], out[1:], strict=True))  # so that the loop pays for no indexing

    def loop() -> Tensor:
        for term, factor, state, target in steps:
            torch.addcmul(term, factor, state, out=target)
        return out

    ours: dict[str, Run] = {"mmvram": partial(mm.linear_recurrence, a, b)}
    return Workload(device, reference.linear_recurrence(a, b), 3 * b.nbytes, ours, {"loop over time": loop})
