"""Position ids and a loss for each document, when documents are packed end to end with no padding."""

import torch
import torch.nn.functional as F
from torch import Tensor

import mmvram_torch as mm


def position_ids(cu_seqlens: Tensor, num_tokens: int) -> Tensor:
    """Each token's position in its own document. Giving the size saves a wait for the GPU."""
    return mm.segment_positions(offsets=cu_seqlens, size=num_tokens)


def document_losses(logits: Tensor, tokens: Tensor, cu_seqlens: Tensor) -> Tensor:
    """Each document's mean next-token loss, or 0 if it has nothing to predict."""
    is_target = position_ids(cu_seqlens, len(tokens)) > 0  # a first token follows another document's last
    losses = F.cross_entropy(logits, tokens.roll(-1), reduction="none").roll(1)
    totals = mm.segmented_sum(losses.where(is_target, 0), offsets=cu_seqlens)
    return totals / mm.segmented_sum(is_target, offsets=cu_seqlens).clamp(min=1)


def main() -> None:
    torch.manual_seed(0)
    cu_seqlens = mm.to_offsets(lengths=torch.tensor([4, 2, 6]))
    tokens, logits = torch.randint(50, (12,)), torch.randn(12, 50)
    print("position ids:", position_ids(cu_seqlens, len(tokens)).tolist())
    print("loss of each document:", document_losses(logits, tokens, cu_seqlens))


if __name__ == "__main__":
    main()
