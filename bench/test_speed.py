"""Verifies each op, then times it beside its peers and a copy. A missed target is only reported."""

import dataclasses
from functools import partial

import pytest

from mmvram_bench.cases import measuring, suite
from mmvram_bench.cases.workloads import LeftOutError
from mmvram_bench.timing import load, turns

_NO_COMPILING = "mmvram bench times it"


@pytest.fixture
def race(benchmark, device, results, request):
    def run_case(case):
        """The contenders take turns. pytest-benchmark then times our first variant, for its own table."""
        try:
            workload = measuring.verified(case, device, _NO_COMPILING if case.elements else None)
        except LeftOutError as error:
            pytest.skip(str(error))
        field = measuring.entrants(case, workload)
        runs, watch = {name: entrant.run for name, entrant in field.items()}, load.Watch()
        rounds, clock = request.config.getoption("--rounds"), partial(turns.seconds, workload.device)
        benchmark.group, ours = case.name.split("-")[0], next(iter(runs.values()))
        with workload.context():
            samples = {} if benchmark.disabled else turns.take_turns(runs, clock, rounds)
            benchmark.pedantic(clock, (ours, 1, False), rounds=rounds, warmup_rounds=1)
        if benchmark.disabled:
            return
        if device.type == "cuda":  # its targets call for the events and the cold cache of `mmvram bench`
            case = case._replace(targets=())
        row = measuring.timed_row(case, workload, field, samples, watch, {})
        best_peer, judged = row.best("peer"), {verdict.target for verdict in row.verdicts}
        leads = (t.bound for t in case.targets if t.title in judged and t.kind == "lead" and not t.against)
        benchmark.extra_info.update(
            median_ms={name: times.median_ms for name, times in row.timings.items()},
            bytes_moved=workload.bytes_moved,
            best_peer=best_peer,
            leads={name: row.speed(name, best_peer) for name in workload.ours} if best_peer else {},
            target=max(leads, default=None),
            row=dataclasses.asdict(row),
        )
        results.append(row)

    return run_case


def test_op(race, case):
    race(case)


def test_real_matrix(race, matrix_file):
    race(suite.file_cases(matrix_file, matrix_file.stem)[0])


@pytest.mark.parametrize("plan", ["unplanned", "planned"])
def test_real_matrix_in_fp32(race, matrix_file, plan):
    _, unplanned, planned = suite.file_cases(matrix_file, matrix_file.stem)
    race(planned if plan == "planned" else unplanned)
