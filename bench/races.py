"""Races a case once for all its rows in `pytest bench`, and hands each row's times to pytest-benchmark."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch

from mmvram_bench.cases import measuring
from mmvram_bench.cases.suite import Case
from mmvram_bench.cases.workloads import LeftOutError, Run
from mmvram_bench.report.results import Row
from roster import Contender

_NO_COMPILING = "mmvram bench times it"


class Entry(NamedTuple):
    """A row of the table."""

    case: Case
    contender: Contender
    is_first: bool
    """The first row of a case has the case's own test id."""


class Playback:
    """A timer for pytest-benchmark that gives times already taken, since its own loop cannot take turns."""

    __name__ = "playback"

    def __init__(self) -> None:
        self._samples: list[float] = []
        self._elapsed = 0.0

    def load(self, seconds: Sequence[float]) -> None:
        self._samples, self._elapsed = list(reversed(seconds)), 0.0

    def advance(self, afterwards: Run | None = None) -> None:
        """The function to benchmark. The next reading of the timer is the next sample, while any are left."""
        if self._samples:
            self._elapsed = self._samples.pop()
        elif afterwards:
            afterwards()

    def __call__(self) -> float:
        elapsed, self._elapsed = self._elapsed, 0.0
        return elapsed


class Races:
    def __init__(self, chosen: Iterable[Entry], device: torch.device, rounds: int) -> None:
        self._device, self._rounds = device, rounds
        self._chosen: dict[str, list[Entry]] = defaultdict(list)
        for entry in chosen:
            self._chosen[entry.case.name].append(entry)
        self._outcomes: dict[str, Row | Exception] = {}

    @property
    def rows(self) -> list[Row]:
        return [row for row in self._outcomes.values() if isinstance(row, Row) and row.timings]

    def call_of(self, case: Case, name: str) -> Run:
        """A contender's call, built anew, for a profiler."""
        workload = measuring.verified(case, self._device, _NO_COMPILING if case.elements else None)
        run = measuring.entrants(case, workload)[name].run

        def in_context() -> object:
            with workload.context():
                return run()

        return in_context

    def row_of(self, case: Case, timed: bool) -> Row:
        """Every contender is verified, whichever are chosen. Each row of the case raises its fault."""
        if case.name not in self._outcomes:
            try:
                self._outcomes[case.name] = self._race(case, timed)
            except Exception as error:
                # A traceback would keep the case's tensors alive.
                kind = LeftOutError if isinstance(error, LeftOutError) else RuntimeError
                self._outcomes[case.name] = kind(str(error))
                raise
        if isinstance(outcome := self._outcomes[case.name], Exception):
            raise outcome
        return outcome

    def _race(self, case: Case, timed: bool) -> Row:
        why_not_compile = _NO_COMPILING if case.elements else None
        entries = self._chosen[case.name]
        if not timed:
            return Row(case.name, skipped=measuring.verified(case, self._device, why_not_compile).skipped)
        names = {entry.contender.name for entry in entries}
        names |= {each.name.partition(",")[0] for _, each, _ in entries if each.role == "limit"}
        # A case's own test id asks for the whole race, though only for one row.
        is_whole = len(entries) == 1 and entries[0].is_first
        effort = measuring.Effort(self._rounds, why_not_compile=why_not_compile)
        return measuring.race(
            case, self._device, effort, {}, is_chosen=lambda name: is_whole or name in names
        )
