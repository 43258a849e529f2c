"""The ranks of a call, and what passes between them."""

import hashlib
import math
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor

from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.internals import all_gather, process_group

_FRAME_BYTES = 512
"""The size of a call's first message, on every rank. A back end may abort, or misread, if sizes differ."""
_DIGEST_BYTES = 8
_DESCRIPTION_BYTES = 1024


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
        self._facts: dict[str, Any] = {}

    def agree_on(self, call: str, data: Tensor, dim: int, **options: Any) -> None:
        """Notes what decides a message's size and meaning. `gather` refuses ranks that differ in it."""
        features = (*data.shape[:dim], *data.shape[dim + 1 :])
        self._facts = {
            "the call": call,
            "dtype": data.dtype,
            "feature shape": features,
            "dim": dim,
            **options,
        }

    def require_same(self, call: str, device: torch.device, **facts: Any) -> None:
        """Raises on every rank or on none. It waits for the device."""
        self._facts = {"the call": call, **facts}
        self._framed(torch.empty(0, dtype=torch.uint8, device=device), "", may_wait=True)

    def gather(self, *parts: Tensor) -> list[Tensor]:
        """Every rank's parts, stacked in rank order. They travel together, as bytes, whatever their types."""
        message = torch.cat([_bytes(part) for part in parts])
        layout = str([(part.dtype, part.numel()) for part in parts])
        if len(message) <= _FRAME_BYTES - _DIGEST_BYTES:
            rows = self._framed(message, layout)
        else:
            self._framed(message[:0], layout)
            rows = self._gathered(message)
        pieces = rows.split([part.nbytes for part in parts], dim=1)
        gathered = [part.new_empty(self.size, *part.shape) for part in parts]
        for target, piece in zip(gathered, pieces, strict=True):
            target.view(-1).view(torch.uint8).view(piece.shape).copy_(piece)
        return gathered

    def earlier(self, gathered: Tensor) -> Tensor:
        """The rows of the ranks that come before this one, in the direction of travel."""
        return gathered[self.rank + 1 :].flip(0) if self.reverse else gathered[: self.rank]

    def _gathered(self, message: Tensor) -> Tensor:
        rows = message
        for group in reversed(self.groups):
            rows, sent = rows.new_empty(group.size() * len(rows)), rows
            all_gather(group, rows, sent)
        return rows.view(self.size, len(message))

    def _framed(self, message: Tensor, layout: str, may_wait: bool = False) -> Tensor:
        """Gathers a short message behind a digest of the facts, which must be the same on all ranks."""
        facts = self._facts | {"the layout of their messages": layout}
        text = "\n".join(map(str, facts.values())).encode()
        digest = int.from_bytes(
            hashlib.blake2b(text, digest_size=_DIGEST_BYTES).digest(), "little", signed=True
        )
        frame = message.new_full((_FRAME_BYTES // _DIGEST_BYTES,), digest, dtype=torch.int64).view(
            torch.uint8
        )
        payload = slice(_DIGEST_BYTES, _DIGEST_BYTES + len(message))
        frame[payload] = message
        rows = self._gathered(frame)
        digests = rows.view(torch.int64)[:, 0]

        def explain() -> None:
            if len(set(digests.tolist())) > 1:
                self._refuse(list(facts), text, message.device)

        if may_wait:
            explain()
        else:
            rule = "ranks must agree on the call, its dtype, its feature shape and its options"
            backend_for(message.device).require(lambda: (digests == digest).all(), rule, explain)
        return rows[:, payload]

    def _refuse(self, names: list[str], text: bytes, device: torch.device) -> NoReturn:
        padded = list(text[:_DESCRIPTION_BYTES].ljust(_DESCRIPTION_BYTES))
        rows = self._gathered(torch.tensor(padded, dtype=torch.uint8, device=device))
        first, *others = (bytes(row).decode().rstrip().split("\n") for row in rows.tolist())
        for rank, other in enumerate(others, 1):
            for name, ours, theirs in zip(names, first, other, strict=False):
                if ours != theirs:
                    raise ValueError(
                        f"ranks must agree on {name}, got {ours} on rank 0 and {theirs} on rank {rank}"
                    )
        raise ValueError("ranks must agree on the call and its arguments")


def _bytes(part: Tensor) -> Tensor:
    return part.new_empty(part.shape).copy_(part).view(-1).view(torch.uint8)
