"""Routes tokens to experts: offsets for a grouped matrix product, a capacity limit, and the way back."""

from typing import NamedTuple

import torch
from torch import Tensor

import mmvram_torch as mm


class Routing(NamedTuple):
    order: Tensor
    """Sorts the [tokens * k] choices by expert."""
    offsets: Tensor
    """Expert e takes the sorted choices from offsets[e] to offsets[e + 1]."""
    gates: Tensor
    """Each sorted choice's weight, or 0 if its expert was full."""


def route(logits: Tensor, k: int, capacity: int) -> Routing:
    scores, choices = logits.topk(k)
    experts, order = choices.flatten().sort(stable=True)
    offsets = mm.to_offsets(ids=experts, num_segments=logits.shape[1])
    fits = mm.segment_positions(ids=experts) < capacity
    return Routing(order, offsets, scores.softmax(-1).flatten()[order] * fits)


def mixture(x: Tensor, logits: Tensor, weights: Tensor, k: int, capacity: int) -> Tensor:
    """x is [tokens, d], the router's logits [tokens, experts], and the weights [experts, d, d_out]."""
    order, offsets, gates = route(logits, k, capacity)
    inputs = x[order // k].tensor_split(offsets[1:-1].cpu())
    outputs = torch.cat([tokens @ weight for tokens, weight in zip(inputs, weights, strict=True)])
    return (outputs * gates[:, None])[order.argsort()].unflatten(0, (-1, k)).sum(1)


def main() -> None:
    torch.manual_seed(0)
    x, logits, weights = torch.randn(16, 8), torch.randn(16, 4), torch.randn(4, 8, 8)
    routing = route(logits, k=2, capacity=8)
    print("offsets:", routing.offsets.tolist())
    print("dropped by each expert:", mm.segmented_sum(routing.gates == 0, offsets=routing.offsets).tolist())
    print("output:", tuple(mixture(x, logits, weights, k=2, capacity=8).shape))


if __name__ == "__main__":
    main()
