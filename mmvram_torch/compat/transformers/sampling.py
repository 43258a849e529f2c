"""Top-k and top-p filtering for `generate`, with no sort of the vocabulary."""

import torch
from torch import Tensor
from transformers import LogitsProcessor

from mmvram_torch.sorting import top_p as keep_nucleus


class TopPLogitsProcessor(LogitsProcessor):
    """It stands in for transformers' top-k and top-p warpers, applied in that order.

    Pass it to `generate` in `logits_processor`, with `top_k=0` and `top_p=1.0` to switch those off. They come
    after the temperature and this comes before, so give a temperature here, and leave `generate`'s at 1.

    Args:
        top_p: The mass to keep, in [0, 1].
        top_k: If given, only this many of the largest logits take part.
        temperature: The logits are divided by it first.

    Raises:
        ValueError: One of them is out of range.

    >>> TopPLogitsProcessor(top_p=0.5)(None, torch.tensor([[0.0, 2, 1]]))
    tensor([[-inf, 2., -inf]])
    """

    def __init__(self, top_p: float = 1.0, top_k: int | None = None, temperature: float = 1.0) -> None:
        if not temperature > 0:
            raise ValueError(f"temperature must be above 0, got {temperature}")
        self.top_p, self.top_k, self.temperature = top_p, top_k, temperature
        keep_nucleus(torch.empty(0, 1, device="cpu"), top_p, k=top_k)  # which checks them

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        return keep_nucleus(
            scores if self.temperature == 1 else scores / self.temperature, self.top_p, k=self.top_k
        )
