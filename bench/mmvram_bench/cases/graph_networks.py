"""A training step of PyTorch Geometric's own models, with and without `accelerate`."""

import copy
import importlib.util
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmvram_bench.cases import new_shapes
from mmvram_bench.cases.workloads import LeftOutError, Workload
from mmvram_bench.peers.names import STOCK_PYG
from mmvram_torch import reference

MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "gcn": ("GCN", {}),
    "sage": ("GraphSAGE", {}),
    "sage_max": ("GraphSAGE", {"aggr": "max"}),
    "gin": ("GIN", {}),
    "gat": ("GAT", {"heads": 4}),
}
_WIDTH, _LAYERS, _EDGES_A_NODE = 64, 3, 10
_NODES_A_RUN = 10_000
_TOLERANCE = 2.0**-7  # of the largest gradient, since rounding can decide a ReLU or a maximum


def stock_model(name: str) -> torch.nn.Module:
    if importlib.util.find_spec("torch_geometric") is None:
        raise LeftOutError("it needs PyG: pip install torch_geometric")
    from torch_geometric import nn

    kind, options = MODELS[name]
    return getattr(nn, kind)(_WIDTH, _WIDTH, _LAYERS, **options)


def random_graph(nodes: int, device: torch.device) -> tuple[Tensor, Tensor]:
    return torch.randn(nodes, _WIDTH).to(device), torch.randint(nodes, (2, _EDGES_A_NODE * nodes)).to(device)


def trainer(model: torch.nn.Module) -> Callable[[Tensor, Tensor], Tensor]:
    """A step gives the first weight's gradient. Its edges come in a new order, so no grouping is reused."""
    # At a rate of zero the weights stay, so that every step can be verified.
    optimizer = torch.optim.SGD(model.parameters(), lr=0)
    turns = itertools.count()
    weight = next(parameter for parameter in model.parameters() if parameter.dim() == 2)

    def step(x: Tensor, edges: Tensor) -> Tensor:
        optimizer.zero_grad()
        model(x, edges.roll(next(turns), 1)).square().sum().backward()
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

    def build(n: int, device: torch.device) -> Workload:
        x, edges = random_graph(n, device)
        exact = exact_step(x.double(), edges).cpu().numpy()
        expected = reference.Expected(exact, np.full(exact.shape, np.abs(exact).max()), _TOLERANCE)
        ours = partial(our_step, x, edges)
        stock = partial(stock_step, x, edges)
        return Workload(device, expected, 0, {"mmvram": ours}, {STOCK_PYG: stock})

    return new_shapes.series(build, nodes, device, max(_NODES_A_RUN // nodes, 1))
