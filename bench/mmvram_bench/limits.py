"""The memory limit: the simplest work that moves as many bytes as an op must."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import torch

from mmvram_kernels import memory

COPY, READ = "copy", "read"


class Limit(NamedTuple):
    run: Callable[[], object]
    bytes_moved: int


def limits(sizes: Mapping[str, int], device: torch.device, with_read: bool = False) -> dict[str, Limit]:
    """A copy, which reads half of the bytes and writes half, and a read of them all, for each size.

    `sizes` maps the suffix of their names to bytes. Both run on all of torch's threads.
    """
    words = {suffix: max(size // 8, 1) for suffix, size in sizes.items()}
    # On huge pages, as our results are. Pages that were never written would all be one page of zeros.
    buffer = memory.empty(
        torch.empty(0, device=device), (2 * max(words.values()) + 32,), torch.float32
    ).fill_(1)
    found = {}
    for suffix, half in words.items():
        target = buffer[half + -half % 32 :][:half]  # as well aligned as the source
        found[COPY + suffix] = Limit(partial(target.copy_, buffer[:half]), sizes[suffix])
        if with_read:
            found[READ + suffix] = Limit(buffer[: 2 * half].sum, sizes[suffix])
    return found
