"""Times whole calls, and their kernels alone, by a GPU's own clock, on inputs that are not in its L2."""

import itertools
import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch

from mmvram_bench.timing import graphs, turns

_CACHES_TO_PASS = 4
"""The L2 does not always evict its oldest line, so passing its size once is not enough."""
_MOST_COPIES = 8
_CALLS_A_GRAPH = 8
"""They share the cost of launching the graph, and each pays for writing back what the last left in the L2."""


class KernelTimes(NamedTuple):
    seconds: dict[str, list[float]]
    """For one call, in each round."""
    not_replayed: dict[str, str]
    """The reason for each of the other contenders."""

    def medians(self) -> dict[str, float]:
        return {name: statistics.median(samples) for name, samples in self.seconds.items()}


class _Replay(NamedTuple):
    run: Callable[[], None]
    calls: int


class EventTimer:
    """Rotates through copies of the inputs. Where that would take too many, it empties the cache instead."""

    def __init__(self, device: torch.device, bytes_moved: int, most_copies: int = _MOST_COPIES) -> None:
        span = _CACHES_TO_PASS * torch.cuda.get_device_properties(device).L2_cache_size
        wanted = max(math.ceil(span / max(bytes_moved, 1)), 1)
        self.copies = wanted if wanted <= most_copies else 1
        self._device = device
        self._filler = torch.ones(span // 4, device=device) if wanted > most_copies else None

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

    def kernel_times(
        self,
        copies: Mapping[str, Sequence[Callable[[], object]]],
        rounds: int,
        budgets: Mapping[str, float] | None = None,
    ) -> KernelTimes:
        """Records each contender's calls in a graph, and replays the graphs in turns."""
        replays, not_replayed = {}, {}
        torch.cuda.empty_cache()  # each graph has memory of its own, and none can be freed while recording
        for name, runs in copies.items():
            is_slow = self.seconds(runs[:1]) > turns.SETTLING_SECONDS
            laps = 1 if is_slow or self._filler is not None else math.ceil(_CALLS_A_GRAPH / len(runs))
            try:
                replays[name] = _Replay(graphs.record([*runs] * laps), laps * len(runs))
            except graphs.NotRecordedError as error:
                not_replayed[name] = str(error)
        seconds = turns.take_turns(replays, lambda replay, *_: self._replayed(replay), rounds, budgets)
        return KernelTimes(seconds, not_replayed)

    def _replayed(self, replay: _Replay) -> float:
        """The device is still at work when the timed replay is queued, so it never waits for the host."""
        if self._filler is None:
            replay.run()
        else:
            self._filler.sum()
        return self._elapsed([replay.run]) / replay.calls

    def _elapsed(self, runs: Sequence[Callable[[], object]]) -> float:
        stream = torch.cuda.current_stream(self._device)
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        start.record(stream)
        for run in runs:
            run()
        end.record(stream)
        end.synchronize()
        return start.elapsed_time(end) / 1e3


def kernel_times(
    runs: Mapping[str, Callable[[], object]], device: torch.device, bytes_moved: int, rounds: int
) -> KernelTimes:
    """For contenders that have one copy of their inputs. On a CPU there are no such times."""
    if device.type != "cuda":
        return KernelTimes({}, {})
    with graphs.recordable(device):
        timer = EventTimer(device, bytes_moved, most_copies=1)
        return timer.kernel_times({name: [run] for name, run in runs.items()}, rounds)
