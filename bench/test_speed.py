"""Verifies each op, then times it beside its peers and a copy. A missed target is only reported."""

import statistics
from functools import partial

import pytest

import mmvram_torch as mm
from mmvram_bench import suite, timing


@pytest.fixture
def race(benchmark, device, results, request):
    def run_case(case):
        """pytest-benchmark times our first variant; the other contenders run before each round."""
        workload = case.build(device)
        workload.verify()
        (ours, run), *others = workload.contenders().items()
        samples = {name: [] for name, _ in others}

        def take_turns():
            for name, other in others:
                samples[name].append(timing.seconds(other, device))
            run_to_completion()  # the untimed call that `timing.seconds` gives the others

        def run_to_completion():
            run()
            timing.finish(device)

        benchmark.group = case.name.split("-")[0]
        benchmark.pedantic(
            run_to_completion, setup=take_turns, rounds=request.config.getoption("--rounds"), warmup_rounds=1
        )
        if benchmark.disabled:
            return
        seconds = {ours: benchmark.stats.stats.median} | {
            name: statistics.median(times[1:]) for name, times in samples.items()
        }
        best_peer = min(workload.peers, key=seconds.get, default=None)
        benchmark.extra_info.update(
            median_ms={name: 1e3 * time for name, time in seconds.items()},
            bytes_moved=workload.bytes_moved,
            best_peer=best_peer,
            leads={name: seconds[best_peer] / seconds[name] for name in workload.ours} if best_peer else {},
            target=case.target
            if device.type == "cpu" and request.config.getoption("--elements") == suite.N
            else None,
        )
        results.append((case.name, benchmark.extra_info))

    return run_case


def test_op(race, case):
    race(case)


def test_real_matrix(race, matrix_file):
    race(suite.spmv_case(matrix_file.stem, partial(mm.read_matrix, matrix_file)))
