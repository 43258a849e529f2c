"""Graph attention and pooling that learn whether a graph's edges join nodes of the same colour."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import mmvram_torch as mm

COLOURS = 3


class Graphs(NamedTuple):
    """Many graphs as one. Nodes are sorted by graph, and edges by the node that they point to."""

    features: Tensor
    sources: Tensor
    edge_offsets: Tensor
    node_offsets: Tensor


class Classifier(nn.Module):
    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.project = nn.Linear(COLOURS, 3 * width)
        self.update = nn.Sequential(nn.Linear(COLOURS + width, width), nn.ReLU())
        self.head = nn.Linear(2 * width, 2)

    def forward(self, graphs: Graphs) -> Tensor:
        features, sources, edges, nodes = graphs
        queries, keys, values = self.project(features).chunk(3, dim=1)
        scores = (mm.segmented_expand(queries, offsets=edges, size=len(sources)) * keys[sources]).sum(1)
        attention = mm.segmented_softmax(scores, offsets=edges)
        messages = mm.segmented_sum(attention[:, None] * values[sources], offsets=edges)
        hidden = self.update(torch.cat([features, messages], dim=1))
        pooled = [mm.segmented_reduce(hidden, reduce, offsets=nodes) for reduce in ("mean", "max")]
        return self.head(torch.cat(pooled, dim=1))


def random_graphs(count: int) -> tuple[Graphs, Tensor]:
    """In a graph of label 1 edges join like colours, and in one of label 0 unlike ones."""
    sizes, labels = torch.randint(6, 14, (count,)), torch.arange(count) % 2
    graph = mm.to_ids(lengths=sizes)
    colours = torch.randint(COLOURS, graph.shape)
    allowed = (graph[:, None] == graph) & ((colours[:, None] == colours) == labels[graph])
    targets, sources = (allowed & (torch.rand(allowed.shape) < 0.7)).nonzero().T
    edge_offsets = mm.to_offsets(ids=targets, num_segments=len(graph))
    return Graphs(
        F.one_hot(colours, COLOURS).float(), sources, edge_offsets, mm.to_offsets(lengths=sizes)
    ), labels


def train(model: Classifier, graphs: Graphs, labels: Tensor, steps: int = 40) -> list[float]:
    optimizer, losses = torch.optim.Adam(model.parameters(), lr=0.02), []
    for _ in range(steps):
        loss = F.cross_entropy(model(graphs), labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


def main() -> None:
    torch.manual_seed(0)
    model = Classifier()
    losses = train(model, *random_graphs(64))
    graphs, labels = random_graphs(64)
    print(f"loss: {losses[0]:.3f} -> {losses[-1]:.3f}")
    print(f"accuracy on new graphs: {(model(graphs).argmax(1) == labels).float().mean():.0%}")


if __name__ == "__main__":
    main()
