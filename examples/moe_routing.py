"""Routes tokens to experts, with a limit on each expert's load, and times that beside the usual way."""

import time
from collections.abc import Callable

import torch
from torch import Tensor

import mmvram_torch as mm


def route(choices: Tensor, experts: int) -> tuple[Tensor, Tensor, Tensor]:
    """The order that sorts the choices by expert, each expert's offset, and each sorted choice's turn."""
    order, offsets = mm.group(choices, experts)
    return order, offsets, mm.segment_positions(offsets=offsets, size=len(choices))


def route_by_sorting(choices: Tensor, experts: int) -> tuple[Tensor, Tensor, Tensor]:
    """The same in plain torch."""
    sorted_choices, order = choices.sort(stable=True)
    offsets = torch.searchsorted(sorted_choices, torch.arange(experts + 1, device=choices.device))
    return order, offsets, torch.arange(len(choices), device=choices.device) - offsets[sorted_choices]


def mixture(x: Tensor, logits: Tensor, weights: Tensor, k: int, capacity: int, ours: bool = True) -> Tensor:
    """x is [tokens, d], the router's logits [tokens, experts], and the weights [experts, d, d_out]."""
    scores, choices = logits.topk(k)
    order, offsets, turns = (route if ours else route_by_sorting)(choices.flatten(), len(weights))
    tokens, gates = order // k, scores.softmax(-1).flatten()[order] * (turns < capacity)
    inputs = x.index_select(0, tokens).tensor_split(offsets[1:-1].cpu())
    outputs = (
        torch.cat([part @ weight for part, weight in zip(inputs, weights, strict=True)]) * gates[:, None]
    )
    if ours:
        return mm.segmented_sum(outputs, index=tokens, num_segments=len(x))
    return outputs.new_zeros(len(x), outputs.shape[1]).index_add_(0, tokens, outputs)


def race(name: str, ours: Callable[[], object], usual: Callable[[], object]) -> None:
    seconds = torch.empty(9, 2)
    for turn in seconds:
        for side, call in enumerate((ours, usual)):
            start = time.perf_counter()
            call()
            turn[side] = time.perf_counter() - start
    ms = 1e3 * seconds.median(0).values
    print(f"{name}: {ms[0]:.2f} ms, and {ms[1]:.2f} ms in plain torch")


def main() -> None:
    torch.manual_seed(0)
    tokens, experts, width, k = 16_384, 64, 64, 2
    layer = torch.randn(tokens, width), torch.randn(tokens, experts), torch.randn(experts, width, width)
    choices, capacity = layer[1].topk(k).indices.flatten(), k * tokens // experts
    print("choices that found their expert full:", int((route(choices, experts)[2] >= capacity).sum()))
    race("routing", lambda: route(choices, experts), lambda: route_by_sorting(choices, experts))
    race("the whole layer", lambda: mixture(*layer, k, capacity), lambda: mixture(*layer, k, capacity, False))


if __name__ == "__main__":
    main()
