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
    # Each is on the pages that an op's input or result is on. Unwritten ones would all be one page of zeros.
    source = torch.ones(2 * max(words.values()), device=device)
    target = memory.empty(source, (max(words.values()),), source.dtype).fill_(1)
    found = {}
    for suffix, half in words.items():
        found[COPY + suffix] = Limit(partial(target[:half].copy_, source[:half]), sizes[suffix])
        if with_read:
            found[READ + suffix] = Limit(source[: 2 * half].sum, sizes[suffix])
    return found
