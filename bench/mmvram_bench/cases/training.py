"""A training step of a small graph-attention model, with our ops and in plain torch."""

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import mmvram_torch as mm
from mmvram_bench.cases import new_shapes
from mmvram_bench.cases.model_workloads import scatter_softmax
from mmvram_bench.cases.workloads import Run, Workload, index_add
from mmvram_torch import reference

BATCHES = 100
_NODES, _MOST_EDGES_A_NODE, _FEATURES, _WIDTH = 640, 6, 3, 16
_TOLERANCE = 2.0**-16  # of the largest gradient: the contract gives no bound for a whole model
_TIE = 2e-6  # several times float32's error in a hidden value


class _Segments(NamedTuple):
    offsets: Tensor
    ids: Tensor
    lengths: Tensor


class _Batch(NamedTuple):
    """Many graphs as one. Nodes are sorted by graph, and edges by the node that they point to."""

    features: Tensor
    sources: Tensor
    edges: _Segments
    nodes: _Segments
    labels: Tensor


class _Ops(NamedTuple):
    expand: Callable[[Tensor, _Segments], Tensor]
    softmax: Callable[[Tensor, _Segments], Tensor]
    sum: Callable[[Tensor, _Segments], Tensor]
    pool: Callable[[Tensor, str, _Segments], Tensor]


def _scatter_pool(x: Tensor, reduce: str, by: _Segments) -> Tensor:
    if reduce == "mean":
        return index_add(x, by.ids, len(by.lengths)) / by.lengths[:, None]
    peaks = x.new_full((len(by.lengths), x.shape[1]), -torch.inf)
    return peaks.scatter_reduce_(0, by.ids[:, None].expand_as(x), x, "amax")


_OURS = _Ops(
    lambda x, by: mm.segmented_expand(x, offsets=by.offsets, size=len(by.ids)),
    lambda x, by: mm.segmented_softmax(x, offsets=by.offsets),
    lambda x, by: mm.segmented_sum(x, offsets=by.offsets),
    lambda x, reduce, by: mm.segmented_reduce(x, reduce, offsets=by.offsets),
)
_SCATTER = _Ops(
    lambda x, by: x.index_select(0, by.ids),
    lambda x, by: scatter_softmax(x, by.ids, len(by.lengths)),
    lambda x, by: index_add(x, by.ids, len(by.lengths)),
    _scatter_pool,
)
_POOLED = _SCATTER._replace(pool=lambda x, reduce, by: torch.segment_reduce(x, reduce, offsets=by.offsets))
_SEGMENTED = _POOLED._replace(sum=lambda x, by: torch.segment_reduce(x, "sum", offsets=by.offsets))
_PEERS = {"scatter idioms": _SCATTER, "segment_reduce to pool": _POOLED, "segment_reduce": _SEGMENTED}


class _Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.project = nn.Linear(_FEATURES, 3 * _WIDTH)
        self.update = nn.Linear(_FEATURES + _WIDTH, _WIDTH)
        self.head = nn.Linear(2 * _WIDTH, 2)

    def hidden(self, batch: _Batch, ops: _Ops) -> Tensor:
        queries, keys, values = self.project(batch.features).chunk(3, dim=1)
        scores = (ops.expand(queries, batch.edges) * keys.index_select(0, batch.sources)).sum(1)
        weighted = ops.softmax(scores, batch.edges)[:, None] * values.index_select(0, batch.sources)
        return self.update(torch.cat([batch.features, ops.sum(weighted, batch.edges)], dim=1))

    def forward(self, batch: _Batch, ops: _Ops) -> Tensor:
        hidden = self.hidden(batch, ops).relu()
        logits = self.head(torch.cat([ops.pool(hidden, how, batch.nodes) for how in ("mean", "max")], dim=1))
        return nn.functional.cross_entropy(logits, batch.labels, reduction="sum")


def _segments(lengths: Tensor, device: torch.device) -> _Segments:
    offsets = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])
    return _Segments(offsets.to(device), torch.repeat_interleave(lengths).to(device), lengths.to(device))


def _random_batch(n: int, oracle: _Model, device: torch.device) -> _Batch:
    """Features are in float64. They are drawn again if rounding could decide a ReLU or a maximum."""
    nodes = _segments(new_shapes.random_offsets(n, device).diff(), device)
    edges = _segments(torch.randint(1, _MOST_EDGES_A_NODE + 1, (n,)), device)
    graph = nodes.ids[edges.ids]
    sources = nodes.offsets[graph] + torch.randint(n, graph.shape).to(device) % nodes.lengths[graph]
    labels = torch.randint(2, nodes.lengths.shape).to(device)
    while True:
        batch = _Batch(torch.randn(n, _FEATURES).to(device, torch.float64), sources, edges, nodes, labels)
        hidden = oracle.hidden(batch, _SCATTER).detach()
        gaps = _scatter_pool(hidden, "max", nodes)[nodes.ids] - hidden
        if hidden.abs().min() > _TIE and gaps[gaps > 0].min() > _TIE:
            return batch


def _trainer(model: _Model, ops: _Ops) -> Callable[[_Batch], Tensor]:
    """A step gives the first layer's gradient, to which every op contributes in both passes."""
    # At a rate of zero Adam does all its work and the weights stay, so that every step can be verified.
    optimizer = torch.optim.Adam(model.parameters(), lr=0)

    def step(batch: _Batch) -> Tensor:
        optimizer.zero_grad()
        model(batch, ops).backward()
        optimizer.step()
        assert model.project.weight.grad is not None
        return model.project.weight.grad

    return step


@torch.random.fork_rng(devices=[])
def steps(device: torch.device) -> Workload:
    """The oracle is the plain-torch model in float64."""
    torch.default_generator.manual_seed(0)
    model = _Model().to(device)
    oracle = copy.deepcopy(model).double()
    exact_step = _trainer(oracle, _SCATTER)
    contenders = {"mmvram": _OURS, **_PEERS}
    trainers = {name: _trainer(copy.deepcopy(model), ops) for name, ops in contenders.items()}

    def build(n: int, device: torch.device) -> Workload:
        batch = _random_batch(n, oracle, device)
        exact = exact_step(batch).cpu().numpy()
        expected = reference.Expected(exact, np.full(exact.shape, np.abs(exact).max()), _TOLERANCE)
        batch = batch._replace(features=batch.features.float())
        runs: dict[str, Run] = {name: partial(step, batch) for name, step in trainers.items()}
        return Workload(device, expected, 0, {"mmvram": runs.pop("mmvram")}, runs)

    return new_shapes.series(build, _NODES, device, BATCHES)
