"""The cores and the memory that this process may use. A container has less than its host reports."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

from mmvram_bench.timing import load

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _folders() -> Iterator[Path]:
    """Those of this process's control groups and of their ancestors, under both versions of the interface."""
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else ():
        _, controllers, path = line.split(":", 2)
        own = Path(path.lstrip("/"))
        yield from (_GROUPS / controllers / part for part in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """What is in those of the files that exist. It is empty where they set no limit."""
    words = [
        word for name in names if (folder / name).exists() for word in (folder / name).read_text().split()
    ]
    return [*map(int, words)] if all(word.isdigit() for word in words) else []


def cores() -> int:
    quotas = (_numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") for folder in _folders())
    return min([len(load.cores()), *(math.ceil(quota / period) for quota, period in filter(None, quotas))])


def _host_bytes(pages: str) -> list[int]:
    return (
        [os.sysconf(pages) * os.sysconf("SC_PAGE_SIZE")] if pages in getattr(os, "sysconf_names", ()) else []
    )


def memory_bytes() -> int | None:
    limits = (
        limit for folder in _folders() for limit in _numbers(folder, "memory.max", "memory.limit_in_bytes")
    )
    return min([*_host_bytes("SC_PHYS_PAGES"), *limits], default=None)


def free_bytes() -> int:
    names = "memory.max", "memory.current", "memory.limit_in_bytes", "memory.usage_in_bytes"
    uses = (numbers for folder in _folders() if len(numbers := _numbers(folder, *names)) == 2)
    return min([*_host_bytes("SC_AVPHYS_PAGES"), *(limit - used for limit, used in uses)], default=0)
