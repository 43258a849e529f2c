"""Verifies each op, then times it beside its peers and a copy. A missed target is only reported."""

import statistics
import time
from functools import partial

import pytest
import torch

import mmvram_torch as mm
from mmvram_bench import model_workloads, suite, timing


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


def test_small_calls(benchmark, device, small_results, request):
    """`first` is a call with a shape that has not come up before, which no recipe serves."""
    calls = model_workloads.small_calls(suite.SMALL_N, device)
    cumsum = partial(torch.cumsum, torch.ones(suite.SMALL_N, device=device), 0)
    for call in [*calls.values()] * 100:
        call()
    benchmark.pedantic(calls["scan"], rounds=request.config.getoption("--rounds"), iterations=100)
    if benchmark.disabled:
        return
    seconds = timing.interleave(
        calls | {"torch.cumsum": cumsum}, device, request.config.getoption("--rounds")
    )
    firsts = {name: [] for name in calls}
    for n in range(suite.SMALL_N + 1, suite.SMALL_N + 200):
        for name, call in model_workloads.small_calls(n, device).items():
            start = time.perf_counter()
            call()
            timing.finish(device)
            firsts[name].append(time.perf_counter() - start)
    benchmark.extra_info.update(
        median_us={name: 1e6 * median for name, median in seconds.items()},
        first_us={name: 1e6 * statistics.median(times) for name, times in firsts.items()},
        target_us=1e6 * max(suite.SMALL_CALL_SECONDS, suite.SMALL_CALL_CUMSUMS * seconds["torch.cumsum"]),
    )
    small_results.update(benchmark.extra_info)
