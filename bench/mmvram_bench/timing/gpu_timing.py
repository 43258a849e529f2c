"""Times calls on a GPU by its own clock, on inputs that are not in its L2 cache."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch

_CACHES_TO_PASS = 4
"""The L2 does not always evict its oldest line, so passing its size once is not enough."""
_MOST_COPIES = 8


class EventTimer:
    """Rotates through copies of the inputs. Where that would take too many, it empties the cache instead."""

    def __init__(self, device: torch.device, bytes_moved: int) -> None:
        span = _CACHES_TO_PASS * torch.cuda.get_device_properties(device).L2_cache_size
        wanted = max(math.ceil(span / max(bytes_moved, 1)), 1)
        self.copies = wanted if wanted <= _MOST_COPIES else 1
        self._device = device
        self._filler = torch.ones(span // 4, device=device) if wanted > _MOST_COPIES else None

    def seconds(self, runs: Sequence[Callable[[], object]], calls: int = 1) -> float:
        """The mean time of a call. `runs` has the same call on each copy.

        Time that the device spends waiting for the host counts, as it would for a user.
        """
        if self._filler is None:
            laps = math.ceil(calls / len(runs))
            for run in runs:  # leaves the first copy the longest unused, and gives the host a start
                run()
            return self._elapsed([*runs] * laps) / (laps * len(runs))
        total = 0.0
        for run in itertools.repeat(runs[0], calls):
            self._filler.sum()  # a read: a write would leave lines for the timed call to write back
            torch.cuda.synchronize(self._device)
            total += self._elapsed([run])
        return total / calls

    def _elapsed(self, runs: Sequence[Callable[[], object]]) -> float:
        stream = torch.cuda.current_stream(self._device)
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        start.record(stream)
        for run in runs:
            run()
        end.record(stream)
        end.synchronize()
        return start.elapsed_time(end) / 1e3
