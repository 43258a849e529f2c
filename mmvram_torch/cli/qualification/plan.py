"""The steps of `mmvram qualify` in order of value, and how a worker performs one."""

import dataclasses
import functools
import gc
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from mmvram_bench.cases import measuring, suite
from mmvram_bench.cases.workloads import LeftOutError
from mmvram_bench.paper import figures, trials
from mmvram_bench.peers import cub
from mmvram_bench.peers.limits import COPY
from mmvram_bench.peers.optional_peers import UnavailableError
from mmvram_bench.report.results import Role, Row, Timing
from mmvram_bench.survey import cells, estimate_cases, racing
from mmvram_bench.survey.estimates import ESTIMATES
from mmvram_bench.timing import graphs, turns
from mmvram_torch.cli import selftest
from mmvram_torch.cli.qualification.journal import BENCH, CELL, CHECK, FIGURE
from mmvram_torch.dispatch.backends import interpreting

CORRECTNESS, ESTIMATED, SURVEY, RACES, PAPER, REST = STAGES = (
    "correctness of the main ops",
    "the estimates for an H100",
    "a short survey",
    "mmu against vector against torch",
    "the paper's figures",
    "the rest",
)

_MAIN_OPS = ("scan", "segmented_scan", "segmented_sum", "compress", "spmv", "single-pass")
"""Every check of `selftest` and every case of `suite` is a step. These, and the next, are put first."""
_MAIN_CASES = (
    *(f"segmented_{op}-{flags}" for flags in ("1%", "10%", "0.01%", "50%") for op in ("scan", "sum")),
    "scan",
    "compress-10%",
    *(f"{op}-fp16" for op in ("scan", "segmented_scan", "segmented_sum")),
    *(f"{op}-bigbird-b{side}-r2" for side in (16, 64) for op in ("spmv", "planned_spmv")),
    "spmv-power-law",
)
_QUICK_ELEMENTS = 1 << 16
_QUICK_TOKENS = 1024
_SURVEY_SEED = 1009
"""It is fixed, so that a resumed run draws the same cells."""
_INTERPRETED_TOKENS = 256
_INTERPRETED_SCALE = trials.Scale(1 << 12, 1024, trials.QUICK.rounds)
_EFFORT = measuring.FULL._replace(why_not_compile="mmvram qualify compiles no peer but FlexAttention")

WaitForTurn = Callable[[], None]


class Settings(NamedTuple):
    device: torch.device
    quick: bool
    matrices: tuple[Path, ...]
    threads: int
    """Torch's count while a step is timed."""
    jobs: int

    @property
    def interpreted(self) -> bool:
        return self.device.type == "cpu" and interpreting()

    @property
    def small_size(self) -> int | None:
        """The number of elements in a rehearsal's calls."""
        return selftest.INTERPRETED if self.interpreted else _QUICK_ELEMENTS if self.quick else None

    @property
    def paper_scale(self) -> trials.Scale:
        return _INTERPRETED_SCALE if self.interpreted else trials.QUICK if self.quick else trials.FULL


class Step(NamedTuple):
    name: str
    stage: str
    run: Callable[[WaitForTurn], Any]
    """It gives what the journal keeps, or raises."""


class Performed(NamedTuple):
    data: Any = None
    left_out: str | None = None


class MismatchError(Exception):
    """A check found a wrong result."""


class _VerifiedError(Exception):
    """Ends a step at the point where it would be timed."""


def _check(run: Callable[[], str | None], _: WaitForTurn) -> None:
    # This makes torch fill new tensors with NaN, so an output that no kernel writes cannot pass by luck.
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        if (fault := run()) is not None:
            raise MismatchError(fault)
    finally:
        torch.use_deterministic_algorithms(False)


def _stress(device: torch.device, _: WaitForTurn) -> None:
    from mmvram_torch.cli import tuner  # which imports Triton

    if (
        fault := tuner.stress(device, tuner.FULL if device.type == "cuda" else tuner.INTERPRETED)
    ) is not None:
        raise MismatchError(fault)


def _build_cub(device: torch.device, _: WaitForTurn) -> None:
    cub.library(device)


def _checks(settings: Settings) -> Iterator[Step]:
    device, interpreted = settings.device, settings.interpreted
    by_triton = device.type == "cuda" or interpreted
    if device.type == "cuda":  # first, so that it is ready when the races begin
        yield Step("build CUB's kernels", CORRECTNESS, partial(_build_cub, device))
    small = selftest.INTERPRETED if interpreted else selftest.SMALL
    large = None if settings.quick or interpreted else selftest.LARGE
    for name, run in selftest.checks(device, ("mmu", "vector") if by_triton else ("auto",), small, large):
        is_main = name.removeprefix("planned ").split()[0] in _MAIN_OPS and "2**32" not in name
        yield Step(f"{CHECK} {name}", CORRECTNESS if is_main else REST, partial(_check, run))
    if by_triton:
        yield Step(f"{CHECK} the single pass under stress", REST, partial(_stress, device))


def _race(case: suite.Case, device: torch.device, wait_for_turn: WaitForTurn) -> dict[str, Any]:
    effort = measuring.FULL if case.name.startswith("attention") else _EFFORT
    return dataclasses.asdict(measuring.race(case, device, effort, {}, wait_for_turn))


def _races(settings: Settings) -> Iterator[Step]:
    if settings.interpreted:
        cases = suite.all_cases([selftest.INTERPRETED]) + suite.small_sparse_cases(_INTERPRETED_TOKENS)
    elif settings.quick:
        cases = suite.all_cases([_QUICK_ELEMENTS], settings.matrices) + suite.small_sparse_cases(
            _QUICK_TOKENS
        )
    else:
        cases = suite.all_cases([suite.N], settings.matrices)

    estimated = []
    if settings.device.type == "cuda" or settings.small_size:  # a CPU only rehearses them
        cases += estimate_cases.cases(settings.small_size)
        estimated = [estimate_cases.case_name(estimate) for estimate in ESTIMATES]

    def place(case: suite.Case) -> tuple[int, int]:
        """Its stage's number, and its rank. Of the rest, every op gets one case before any gets another."""
        name = case.name.partition("@")[0]
        for stage, names in ((ESTIMATED, estimated), (RACES, _MAIN_CASES)):
            if name in names:
                return STAGES.index(stage), names.index(name)
        op = name.partition("-")[0]
        siblings = [other for other in cases if other.name.partition("@")[0].partition("-")[0] == op]
        # All of attention's go together, so that the other workers wait only once for torch.compile.
        return STAGES.index(REST), 1 if op == "attention" else siblings.index(case)

    for case in sorted(cases, key=place):
        yield Step(f"{BENCH} {case.name}", STAGES[place(case)[0]], partial(_race, case, settings.device))


def survey_cells(settings: Settings) -> dict[str, cells.Cell]:
    """By the names of their steps."""
    size = settings.small_size
    drawn = cells.short(_SURVEY_SEED) if size is None else cells.short(_SURVEY_SEED, (size // 2, size))
    return {f"{CELL} {cell.name}": cell for cell in drawn}


def _race_cell(cell: cells.Cell, device: torch.device, wait_for_turn: WaitForTurn) -> dict[str, Any]:
    outcome = racing.race(cell, device, before_timing=wait_for_turn)
    roles: dict[str, Role] = {racing.OURS: "ours", COPY: "limit"}
    timings = {name: Timing(roles.get(name, "peer"), 0, 1e3 * time) for name, time in outcome.seconds.items()}
    return dataclasses.asdict(Row(cell.description(), timings=timings, skipped=outcome.skipped))


def _survey(settings: Settings) -> Iterator[Step]:
    for name, cell in survey_cells(settings).items():
        yield Step(name, SURVEY, partial(_race_cell, cell, settings.device))


def experiment(
    settings: Settings, number: int, wait_for_turn: WaitForTurn = lambda: None
) -> trials.Experiment:
    setup = trials.Setup(settings.device, settings.paper_scale, settings.matrices, wait_for_turn)
    return figures.FIGURES[number].experiment(setup)


def _figure_case(settings: Settings, number: int, name: str, wait_for_turn: WaitForTurn) -> list[trials.Row]:
    with graphs.recordable(settings.device):
        return experiment(settings, number, wait_for_turn).cases[name]()


def figure_step(number: int, case: str) -> str:
    return f"{FIGURE} {number}: {case}"


def _figures(settings: Settings) -> Iterator[Step]:
    for number in figures.FIGURES:
        for name in experiment(settings, number).cases:
            yield Step(figure_step(number, name), PAPER, partial(_figure_case, settings, number, name))


@functools.lru_cache(1)
def steps(settings: Settings) -> dict[str, Step]:
    found = [*_checks(settings), *_races(settings), *_survey(settings), *_figures(settings)]
    return {step.name: step for step in sorted(found, key=lambda step: STAGES.index(step.stage))}


def perform(settings: Settings, name: str, wait_for_turn: WaitForTurn) -> Performed:
    """In a worker, which has its share of the cores until its turn comes."""
    os.environ.update(MMVRAM_QUIET="1", TORCHINDUCTOR_COMPILE_THREADS="1")
    warnings.filterwarnings("ignore", "Sparse (.* tensor support is in beta|invariant checks)")
    warnings.filterwarnings("ignore", r"index_reduce\(\) is in beta")
    torch.set_num_threads(max(settings.threads // settings.jobs, 1))
    if settings.device.type == "cuda":
        torch.cuda.set_device(settings.device)
    if not name.startswith(CHECK):
        turns.reuse_memory()

    def take_turn() -> None:
        if settings.interpreted:
            raise _VerifiedError
        turns.finish(settings.device)
        if settings.device.type == "cuda":  # the others need what an oracle in 64 bits has left
            torch.cuda.empty_cache()
        wait_for_turn()
        torch.set_num_threads(settings.threads)

    if (step := steps(settings).get(name)) is None:  # the largest check is listed only while memory is free
        return Performed(left_out="too little memory is free")
    try:
        performed = Performed(step.run(take_turn))
    except _VerifiedError:
        performed = Performed()
    except (LeftOutError, UnavailableError) as error:
        performed = Performed(left_out=str(error))
    turns.finish(settings.device)  # a kernel's fault must be raised in its own step
    gc.collect(1)  # the other workers need the memory, and a cycle may hold gigabytes
    turns.release_memory()
    if settings.device.type == "cuda":
        torch.cuda.empty_cache()
    return performed
