"""Each document's log-probability has the same bits alone, packed with others, and sharded across ranks.

torchrun --nproc-per-node=2 examples/distributed/exact_log_probabilities.py
"""

import torch
import torch.distributed as dist

import mmvram_torch as mm
import mmvram_torch.distributed as md


def main() -> None:
    dist.init_process_group("gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()
    torch.manual_seed(0)  # every rank draws the same batch
    lengths = torch.randint(1000, 20_000, (40,))
    by_token, starts = torch.rand(int(lengths.sum())).log(), mm.to_flags(lengths=lengths)
    documents = by_token.split(lengths.tolist())
    shard, own_starts, ids = (
        t.tensor_split(ranks)[rank] for t in (by_token, starts, mm.to_ids(flags=starts))
    )
    own = ids[own_starts]  # the documents that start on this rank

    for exact in (False, True):
        alone = torch.cat(
            [mm.segmented_sum(d, lengths=torch.tensor([len(d)]), exact=exact) for d in documents]
        )
        packed = mm.segmented_sum(by_token, lengths=lengths, exact=exact)
        sharded = md.segmented_sum(shard, flags=own_starts, exact=exact)
        differing = (alone[own] != packed[own]) | (alone[own] != sharded)
        print(f"rank {rank}, exact={exact}: {int(differing.sum())} of {len(own)} documents differ\n", end="")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
