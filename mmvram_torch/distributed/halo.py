"""The plan of a sparse product: which entries of x each rank sends to each other one."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mmvram_torch.dispatch.library import OPS
from mmvram_torch.distributed.ranks import Ranks


class Halo(NamedTuple):
    """A rank multiplies by the entries of x that it needs from below, all its own, and those from above."""

    group: str
    sent: list[int]
    received: list[int]
    """The numbers of entries, by rank."""
    below: int
    own: int

    def extended(self, x: Tensor, wanted: Tensor, dim: int) -> Tensor:
        """x between the others' entries. `wanted` lists those of its own that they need, rank by rank."""
        runs = OPS.segmented_expand(x.movedim(dim, 0), index=wanted, dim=0)
        others = self._exchange(runs, self.sent, self.received)
        return torch.cat([others[: self.below].movedim(0, dim), x, others[self.below :].movedim(0, dim)], dim)

    def summed(self, extended: Tensor, wanted: Tensor, dim: int) -> Tensor:
        """The adjoint: each entry goes back to its owner, which adds them in a fixed order."""
        rows = extended.movedim(dim, 0)
        stop = self.below + self.own
        others = self._exchange(torch.cat([rows[: self.below], rows[stop:]]), self.received, self.sent)
        terms = torch.cat([rows[self.below : stop], others])
        places = torch.cat([torch.arange(self.own, device=wanted.device), wanted])
        return OPS.segmented_sum(terms.movedim(0, dim), index=places, num_segments=self.own, dim=dim)

    def _exchange(self, runs: Tensor, sent: list[int], received: list[int]) -> Tensor:
        return OPS._sharded_exchange(runs, group=self.group, sent=sent, received=received)


def plan(col: Tensor, offsets: Sequence[int], group: str) -> tuple[Halo, Tensor, Tensor]:
    """The halo, this rank's entries that the others want, and the columns that an extended x stands for."""
    ranks = Ranks(group)
    start = offsets[ranks.rank]
    stop = offsets[ranks.rank + 1]
    needed = col[(col < start) | (col >= stop)].unique().long()
    counts = torch.searchsorted(needed, needed.new_tensor(offsets)).diff()
    ones = [1] * ranks.size
    sent = OPS._sharded_exchange(counts, group=group, sent=ones, received=ones).tolist()
    received = counts.tolist()
    wanted = OPS._sharded_exchange(needed, group=group, sent=received, received=sent) - start
    below = sum(received[: ranks.rank])
    columns = torch.cat([needed[:below], torch.arange(start, stop, device=col.device), needed[below:]])
    return Halo(group, sent, received, below, stop - start), wanted, columns
