"""The ranks of a call, and what passes between them."""

import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.internals import all_gather, process_group

_DESCRIPTION_BYTES = 512


def name_of(group: Any) -> str:
    """Ops take a group by its name, as torch's own collectives do."""
    if not dist.is_initialized():
        raise ValueError(
            "mmvram_torch.distributed needs a process group, and none has been started: launch with "
            "`torchrun --nproc-per-node=N script.py`, and call torch.distributed.init_process_group() first"
        )
    if group is None:
        group = dist.group.WORLD
    if isinstance(group, int) and group == dist.GroupMember.NON_GROUP_MEMBER:
        raise ValueError(f"group must include this rank, got one without rank {dist.get_rank()}")
    if not isinstance(group, dist.ProcessGroup):
        raise TypeError(f"group must be a ProcessGroup or None, got {type(group).__name__}")
    return group.group_name


class Ranks:
    """One group, or the grid of several whose names are joined by commas, outermost first."""

    def __init__(self, names: str, reverse: bool = False) -> None:
        self.groups, self.reverse = [process_group(name) for name in names.split(",")], reverse
        self.rank, self.size = 0, math.prod(group.size() for group in self.groups)
        for group in self.groups:
            self.rank = self.rank * group.size() + group.rank()
        self.position = self.size - 1 - self.rank if reverse else self.rank
        """How many ranks come before this one, in the direction of travel."""

    def gather(self, *parts: Tensor) -> list[Tensor]:
        """Every rank's parts, stacked in rank order. They travel together, as bytes, whatever their types."""
        rows = torch.cat([_bytes(part) for part in parts])
        for group in reversed(self.groups):
            rows, sent = rows.new_empty(group.size() * len(rows)), rows
            all_gather(group, rows, sent)
        pieces = rows.view(self.size, len(rows) // self.size).split([part.nbytes for part in parts], dim=1)
        gathered = [part.new_empty(self.size, *part.shape) for part in parts]
        for target, piece in zip(gathered, pieces, strict=True):
            target.view(-1).view(torch.uint8).view(piece.shape).copy_(piece)
        return gathered

    def earlier(self, gathered: Tensor) -> Tensor:
        """The rows of the ranks that come before this one, in the direction of travel."""
        return gathered[self.rank + 1 :].flip(0) if self.reverse else gathered[: self.rank]

    def check_agreement(self, call: str, data: Tensor, dim: int, **options: Any) -> None:
        """Under MMVRAM_CHECK=1, compares what decides a message's size and meaning."""
        if backend_for(data.device).checks_first:
            features = (*data.shape[:dim], *data.shape[dim + 1 :])
            self.require_same(call, data.device, dtype=data.dtype, feature_shape=features, dim=dim, **options)

    def require_same(self, call: str, device: torch.device, **facts: Any) -> None:
        """Raises on every rank or on none. It waits for the device."""
        text = "\n".join(f"{value}" for value in (call, *facts.values())).encode()
        padded = list(text[:_DESCRIPTION_BYTES].ljust(_DESCRIPTION_BYTES))
        (rows,) = self.gather(torch.tensor(padded, dtype=torch.uint8, device=device))
        first, *others = (bytes(row).decode().rstrip().split("\n") for row in rows.tolist())
        for rank, other in enumerate(others, 1):
            for name, ours, theirs in zip(("the call", *facts), first, other, strict=False):
                if ours != theirs:
                    raise ValueError(
                        f"ranks must agree on {name.replace('feature_', 'feature ')}, "
                        f"got {ours} on rank 0 and {theirs} on rank {rank}"
                    )


def _bytes(part: Tensor) -> Tensor:
    return part.new_empty(part.shape).copy_(part).view(-1).view(torch.uint8)
