"""A loss for each document of a packed sequence that is sharded across ranks, with documents across the cuts.

torchrun --nproc-per-node=2 examples/distributed/document_loss.py
"""

import os

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

import mmvram_torch as mm
import mmvram_torch.distributed as md

NO_TARGET = -100
VOCABULARY = 50


def next_tokens(tokens: Tensor, starts: Tensor) -> Tensor:
    """The targets, which the loader finds before it shards. A document's last token has none."""
    return tokens.masked_fill(starts, NO_TARGET).roll(-1)


def position_ids(starts: Tensor, group: dist.ProcessGroup | None = None) -> Tensor:
    """Each token's position in its document, which may have begun on an earlier rank."""
    ones = torch.ones_like(starts, dtype=torch.int64)
    return md.segmented_scan(ones, flags=starts, exclusive=True, group=group)


def document_losses(
    logits: Tensor, targets: Tensor, starts: Tensor, group: dist.ProcessGroup | None = None
) -> Tensor:
    """The mean next-token loss of each document that starts on this rank."""
    losses = F.cross_entropy(logits, targets, ignore_index=NO_TARGET, reduction="none")
    terms = torch.stack([losses, targets != NO_TARGET], dim=1)  # side by side, they share one collective
    totals, counts = md.segmented_sum(terms, flags=starts, group=group).unbind(1)
    return totals / counts.clamp(min=1)


def main() -> None:
    device = torch.device("cpu")
    # NCCL needs a GPU for each rank. With fewer, the ranks share the CPU.
    if torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"]):
        torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"])))
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()

    torch.manual_seed(0)  # every rank draws the same batch and the same weights
    lengths = torch.tensor([4, 9, 3])
    starts, tokens = mm.to_flags(lengths=lengths), torch.randint(VOCABULARY, (int(lengths.sum()),))
    model = torch.nn.Embedding(VOCABULARY, VOCABULARY).to(device)
    batch = tokens, next_tokens(tokens, starts), starts, mm.to_ids(flags=starts)
    tokens, targets, starts, documents = (whole.tensor_split(ranks)[rank].to(device) for whole in batch)

    losses = document_losses(model(tokens), targets, starts)
    (losses.sum() / len(lengths)).backward()  # on every rank, even one where no document starts
    dist.all_reduce(model.weight.grad)
    print(
        f"rank {rank}: position ids {position_ids(starts).tolist()}\n"
        f"rank {rank}: losses of documents {documents[starts].tolist()}: {losses.detach()}\n",
        end="",
    )
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
