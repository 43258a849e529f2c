"""Rows as models hold them: gathered, weighted, pooled by attention, and carried through time."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

import mmvram_torch as mm
from mmvram_bench.cases import sparse_workloads, verification
from mmvram_bench.cases.model_workloads import scatter_softmax
from mmvram_bench.cases.workloads import Run, Workload, index_add, normal, our_units
from mmvram_bench.peers.names import BAGS, ELEMENTWISE, POOLING_BY_BAGS, POOLING_BY_INDEX
from mmvram_torch import reference
from mmvram_torch.samples import Sample, build

_ENTRIES_A_ROW, _POOLED_LENGTH, _POOLED_WIDTH, _STATE_WIDTH = 10, 30, 64, 1024
_POOLING_TOLERANCE = 2.0**-16  # of the largest gradient: the contract gives no bound for a chain of ops


def _entries(n: int, width: int) -> int:
    return max(n // width, 2 * _ENTRIES_A_ROW)


def scattered_spmm(n: int, width: int, dtype: torch.dtype, device: torch.device) -> Workload:
    """The matrix is about square, and its product reads n numbers of X."""
    entries = _entries(n, width)
    settings = {"offsets": _ENTRIES_A_ROW, "columns": entries // _ENTRIES_A_ROW}
    matrix, _ = build(Sample("spmv", (entries,), torch.float32, settings)).operands
    return sparse_workloads.spmm(matrix, width, device, dtype)


def weighted_bags(n: int, width: int, dtype: torch.dtype, device: torch.device) -> Workload:
    """The table has about as many rows as there are bags."""
    entries = _entries(n, width)
    settings = {"offsets": _ENTRIES_A_ROW, "gather": entries // _ENTRIES_A_ROW, "weights": 1}
    call = build(Sample("segmented_sum", (entries, width), dtype, settings), device)
    table, gather, weights, offsets = (
        *call.operands,
        *(call.keywords[name] for name in ("gather", "weights", "offsets")),
    )
    arrays = tuple(map(reference.widen, (weights, gather, offsets)))
    matrix = scipy.sparse.csr_array(arrays, shape=(len(offsets) - 1, len(table)))
    rows = reference.widen(table)
    value = matrix @ rows
    np.abs(matrix.data, out=matrix.data)
    expected = reference.Expected(value, matrix @ np.abs(rows), reference.SINGLE_BOUND)
    moved = sum(tensor.nbytes for tensor in call.tensors()) + value.size * dtype.itemsize
    peers: dict[str, Run] = {BAGS: partial(_bag_sums, gather, table, offsets, weights)}
    return Workload(device, expected, moved, our_units(device, call.through_mm()), peers)


def _bag_sums(gather: Tensor, table: Tensor, offsets: Tensor, weights: Tensor) -> Tensor:
    return embedding_bag(
        gather, table, offsets, mode="sum", per_sample_weights=weights, include_last_offset=True
    )


def _both_passes(function: Callable[..., Tensor], operands: Sequence[Tensor], upstream: Tensor) -> Run:
    """A call takes every operand's gradient, and gives the last one's."""
    leaves = [operand.detach().requires_grad_() for operand in operands]
    return lambda: torch.autograd.grad(function(*leaves), leaves, upstream)[-1]


def attention_pooling(n: int, device: torch.device) -> Workload:
    """Each segment's query scores its rows, and the softmax of the scores weighs their sum."""
    shape = max(n // _POOLED_WIDTH, 2), _POOLED_WIDTH
    call = build(Sample("segmented_dot", shape, torch.float32, {"offsets": _POOLED_LENGTH}), device)
    (x, q), offsets = call.operands, call.keywords["offsets"]
    ids, every_row = torch.repeat_interleave(offsets.diff()), torch.arange(len(x), device=device)

    def ours(q: Tensor, x: Tensor) -> Tensor:
        weights = mm.segmented_softmax(mm.segmented_dot(x, q, offsets=offsets), offsets=offsets)
        return mm.segmented_sum(x, offsets=offsets, weights=weights)

    def attention(q: Tensor, x: Tensor) -> Tensor:
        return scatter_softmax((x * q.index_select(0, ids)).sum(1), ids, len(q))

    def by_index(q: Tensor, x: Tensor) -> Tensor:
        return index_add(attention(q, x)[:, None] * x, ids, len(q))

    def by_bags(q: Tensor, x: Tensor) -> Tensor:
        return _bag_sums(every_row, x, offsets, attention(q, x))

    upstream = normal(tuple(q.shape), device, seed=1)
    exact = _both_passes(by_index, (q.double(), x.double()), upstream.double())().cpu().numpy()
    expected = reference.Expected(exact, np.full(exact.shape, np.abs(exact).max()), _POOLING_TOLERANCE)
    ways = {"mmvram": ours, POOLING_BY_INDEX: by_index, POOLING_BY_BAGS: by_bags}
    runs = {name: _both_passes(way, (q, x), upstream) for name, way in ways.items()}
    return Workload(device, expected, 2 * x.nbytes + 4 * q.nbytes, {"mmvram": runs.pop("mmvram")}, runs)


def recurrence(n: int, dtype: torch.dtype, backward: bool, device: torch.device) -> Workload:
    """Beside `a * b`, which moves the same bytes. With `backward`, each call takes both passes."""
    shape = max(n // _STATE_WIDTH, 2), _STATE_WIDTH
    a, b = build(Sample("linear_recurrence", shape, dtype), device).operands
    if backward:  # b's gradient is the recurrence from the far end
        upstream = normal(shape, device, seed=1).to(dtype)
        expected = reference.linear_recurrence(a.roll(-1, 0), upstream, reverse=True)
        ours, theirs = (_both_passes(op, (a, b), upstream) for op in (mm.linear_recurrence, torch.mul))
    else:
        expected = reference.linear_recurrence(a, b)
        ours, theirs = partial(mm.linear_recurrence, a, b), partial(torch.mul, a, b)
    products = reference.widen(a) * reference.widen(upstream if backward else b)
    of_peer = reference.Expected(products, np.abs(products))
    return Workload(
        device,
        expected,
        (8 if backward else 3) * b.nbytes,
        {"mmvram": ours},
        {ELEMENTWISE: theirs},
        peer_fault=lambda result, _: verification.peer_fault(result, of_peer),
    )
