"""A training step of PyTorch Geometric's own models, with and without `accelerate`."""

import copy
import dataclasses
import importlib.util
import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmvram_bench.cases import new_shapes
from mmvram_bench.cases.workloads import LeftOutError, Workload
from mmvram_bench.peers.names import STOCK_PYG
from mmvram_bench.peers.optional_peers import COMPILED, Run
from mmvram_torch import reference

MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "gcn": ("GCN", {}),
    "sage": ("GraphSAGE", {}),
    "sage_max": ("GraphSAGE", {"aggr": "max"}),
    "gin": ("GIN", {}),
    "gat": ("GAT", {"heads": 4}),
}
JOBS = ("transformer", "gatv2", "pna", "gine")
"""Models that also race PyG under `torch.compile`."""
_WIDTH, _LAYERS, _EDGES_A_NODE = 64, 3, 10
_HEADS, _EDGE_WIDTH, _NODES_A_GRAPH = 4, 16, 30
_NODES_A_RUN = 10_000
_TOLERANCE = 2.0**-7  # of the largest gradient, since rounding can decide a ReLU or a maximum


def stock_model(name: str) -> torch.nn.Module:
    if importlib.util.find_spec("torch_geometric") is None:
        raise LeftOutError("it needs PyG: pip install torch_geometric")
    from torch_geometric import nn

    if name == "transformer":
        return _Stack([nn.TransformerConv(_WIDTH, _WIDTH // _HEADS, _HEADS) for _ in range(_LAYERS)])
    if name == "gatv2":
        return nn.GAT(_WIDTH, _WIDTH, _LAYERS, heads=_HEADS, v2=True)
    if name == "pna":
        aggregators, scalers = ["mean", "min", "max", "std"], ["identity", "amplification", "attenuation"]
        histogram = torch.poisson(torch.full((1000,), float(_EDGES_A_NODE))).long().bincount()
        return nn.PNA(_WIDTH, _WIDTH, _LAYERS, aggregators=aggregators, scalers=scalers, deg=histogram)
    if name == "gine":
        return _Molecules(nn)
    kind, options = MODELS[name]
    return getattr(nn, kind)(_WIDTH, _WIDTH, _LAYERS, **options)


class _Stack(torch.nn.Module):
    def __init__(self, layers: list[torch.nn.Module]) -> None:
        super().__init__()
        self.layers = torch.nn.ModuleList(layers)

    def forward(self, x: Tensor, edges: Tensor) -> Tensor:
        for layer in self.layers[:-1]:
            x = layer(x, edges).relu()
        return self.layers[-1](x, edges)


class _Molecules(torch.nn.Module):
    """GINE layers, each with a GraphNorm, and then each graph's mean."""

    def __init__(self, nn: Any) -> None:
        super().__init__()
        self.layers = torch.nn.ModuleList(
            nn.GINEConv(nn.MLP([_WIDTH] * 3, norm=None), edge_dim=_EDGE_WIDTH) for _ in range(_LAYERS)
        )
        self.norms = torch.nn.ModuleList(nn.GraphNorm(_WIDTH) for _ in range(_LAYERS))
        self.pool = nn.MeanAggregation()

    def forward(self, x: Tensor, edges: Tensor, attributes: Tensor, batch: Tensor) -> Tensor:
        count = -(-len(x) // _NODES_A_GRAPH)
        for layer, norm in zip(self.layers, self.norms, strict=True):
            x = norm(layer(x, edges, attributes), batch, count).relu()
        return self.pool(x, batch, dim_size=count)


def random_graph(name: str, nodes: int, device: torch.device) -> tuple[Tensor, ...]:
    """The arguments of that model. GINE's are a batch of small graphs, with features on the edges."""
    x, edges = torch.randn(nodes, _WIDTH), torch.randint(nodes, (2, _EDGES_A_NODE * nodes))
    if name != "gine":
        return x.to(device), edges.to(device)
    edges[0] = (edges[1] - edges[1] % _NODES_A_GRAPH + edges[0] % _NODES_A_GRAPH).clamp(max=nodes - 1)
    attributes, batch = torch.randn(edges.shape[1], _EDGE_WIDTH), torch.arange(nodes) // _NODES_A_GRAPH
    return tuple(each.to(device) for each in (x, edges, attributes, batch))


def trainer(model: torch.nn.Module) -> Callable[..., Tensor]:
    """A step gives the first weight's gradient. Its edges come in a new order, so no grouping is reused."""
    # At a rate of zero the weights stay, so that every step can be verified.
    optimizer = torch.optim.SGD(model.parameters(), lr=0)
    turns = itertools.count()
    weight = next(parameter for parameter in model.parameters() if parameter.dim() == 2)

    def step(
        x: Tensor, edges: Tensor, attributes: Tensor | None = None, batch: Tensor | None = None
    ) -> Tensor:
        optimizer.zero_grad()
        turn = next(turns)
        others = () if attributes is None else (attributes.roll(turn, 0), batch)
        model(x, edges.roll(turn, 1), *others).square().sum().backward()
        optimizer.step()
        assert weight.grad is not None
        return weight.grad

    return step


@torch.random.fork_rng(devices=[])
def steps(name: str, nodes: int, device: torch.device) -> Workload:
    """The oracle is the stock model in float64."""
    torch.default_generator.manual_seed(0)
    model = stock_model(name).to(device)
    from mmvram_torch.compat.torch_geometric import accelerate

    exact_step = trainer(copy.deepcopy(model).double())
    our_step = trainer(accelerate(copy.deepcopy(model)))
    stock_step = trainer(model)
    graph_of = cache(partial(random_graph, name))

    def build(n: int, device: torch.device) -> Workload:
        graph = graph_of(n, device)
        exact = (
            exact_step(*(each.double() if each.is_floating_point() else each for each in graph)).cpu().numpy()
        )
        expected = reference.Expected(exact, np.full(exact.shape, np.abs(exact).max()), _TOLERANCE)
        ours: dict[str, Run] = {"mmvram": partial(our_step, *graph)}
        return Workload(device, expected, 0, ours, {STOCK_PYG: partial(stock_step, *graph)})

    def compiled() -> Run:
        network: Any = torch.compile(copy.deepcopy(model))
        return partial(trainer(network), *graph_of(nodes, device))

    if name in JOBS:  # these have one size, which spares the compiled peer
        only = build(nodes, device)
        return dataclasses.replace(only, optional={COMPILED + STOCK_PYG: compiled}, parts=[only])
    return new_shapes.series(build, nodes, device, max(_NODES_A_RUN // nodes, 1))
