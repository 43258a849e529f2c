"""Hands out tasks so that a thread takes the same ones in every call, and finds their data in its own cache.

The tasks are cut into one *share* for each thread. A thread that has finished its own helps with the others.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import CACHE_LINE, Address, address_of, clear, fetch_add, pointer

_MOST_SHARES = 64
_COUNTER_PITCH = CACHE_LINE // 8
COUNTER_WORDS = _MOST_SHARES * _COUNTER_PITCH


class Shares(NamedTuple):
    counters: Address
    num_shares: int
    num_tasks: int
    tasks_per_claim: int


@inlined
def share_out(counters: Any, threads: int, num_tasks: int, tasks_per_claim: int) -> Shares:
    """`counters` has room for COUNTER_WORDS, and must last until the launch has ended."""
    count = min(threads, _MOST_SHARES)
    clear(counters, count * _COUNTER_PITCH)
    return Shares(address_of(counters), count, num_tasks, tasks_per_claim)


@routine
def claim_tasks(shares: Shares, thread: int) -> Iterator[int]:
    """Yields each task that this thread claims."""
    turn = task = stop = 0
    while turn < shares.num_shares:
        if task < stop:
            yield task
            task += 1
            continue
        share = (thread + turn) % shares.num_shares
        task = shares.num_tasks * share // shares.num_shares
        task += fetch_add(pointer(shares.counters, INT64), share * _COUNTER_PITCH, shares.tasks_per_claim)
        stop = min(task + shares.tasks_per_claim, shares.num_tasks * (share + 1) // shares.num_shares)
        turn += task >= stop
