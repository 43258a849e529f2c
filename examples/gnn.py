"""Trains a PyTorch Geometric model as it is, and again after `accelerate`. It needs torch_geometric.

Each node must find the commonest colour among its neighbours. Every step has new, unsorted edges.
"""

import copy
import time

import torch
import torch.nn.functional as F
from torch import Tensor
from torch_geometric.nn import GraphSAGE

from mmvram_torch.compat.torch_geometric import accelerate, report

COLOURS, EDGES_A_NODE = 3, 10


def random_graph(nodes: int) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes' features, the edges and the labels."""
    features = F.one_hot(torch.randint(COLOURS, (nodes,)), COLOURS).float()
    sources, targets = edge_index = torch.randint(nodes, (2, EDGES_A_NODE * nodes))
    votes = torch.zeros(nodes, COLOURS).index_add_(0, targets, features[sources])
    return features, edge_index, votes.argmax(1)


def train(model: torch.nn.Module, graphs: list[tuple[Tensor, Tensor, Tensor]]) -> tuple[list[float], float]:
    """The loss of each step, and the median step's seconds. The first step may compile kernels."""
    optimizer, losses, seconds = torch.optim.Adam(model.parameters(), lr=0.01), [], []
    for features, edge_index, labels in graphs:
        start = time.perf_counter()
        loss = F.cross_entropy(model(features, edge_index), labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
        seconds.append(time.perf_counter() - start)
    return losses, sorted(seconds)[len(seconds) // 2]


def main() -> None:
    torch.manual_seed(0)
    stock = GraphSAGE(COLOURS, 64, num_layers=3, out_channels=COLOURS)
    ours = accelerate(copy.deepcopy(stock))
    print(report(ours))
    graphs = [random_graph(12_000) for _ in range(20)]
    for name, model in (("stock PyG", stock), ("accelerated", ours)):
        losses, seconds = train(model, graphs)
        print(f"{name}: loss {losses[0]:.3f} -> {losses[-1]:.3f}, {1e3 * seconds:.0f} ms a step")


if __name__ == "__main__":
    main()
