"""The benchmarks' clocks for a GPU, against stand-ins. No test looks at how long anything took."""

from functools import partial

import numpy as np
import pytest
import torch

from fake_gpu import GPU, FakeGpu
from mmvram_bench.cases import measuring, suite, workloads
from mmvram_bench.paper import trials
from mmvram_bench.peers import limits
from mmvram_bench.report import page, results, tables, targets
from mmvram_bench.timing import gpu_timing, turns
from mmvram_torch import reference
from mmvram_torch.cli import terminal
from support import needs_triton

ZERO = reference.scan(torch.zeros(1))
ONCE = measuring.Effort(1, why_not_compile="this is a test")


@pytest.fixture
def gpu(monkeypatch):
    return FakeGpu(monkeypatch)


@pytest.mark.parametrize(
    ("size", "expected"),
    [
        (5000, [0, "event", 0, 0, "event"]),
        (1500, [0, 1, 2, "event", 0, 1, 2, "event"]),
        (100, ["read 4000", "wait", "event", 0, "event"] * 2),
    ],
)
def test_a_gpus_inputs_are_never_in_its_cache(gpu, size, expected):
    timer = gpu_timing.EventTimer(GPU, size)
    runs = [partial(gpu.kernel, 2, copy) for copy in range(timer.copies)]
    assert (timer.seconds(runs, calls=2), gpu.log) == (0.002, expected)


@pytest.mark.parametrize(
    ("size", "last_turn"),
    [(5000, [*[None] * 8, "event", *[None] * 8, "event"]), (100, ["read 4000", "event", None, "event"])],
)
def test_a_replay_leaves_out_the_host_and_starts_on_a_cold_cache(gpu, size, last_turn):
    runs = {"waits": partial(gpu.call, 1, 1, waits=True), "plain": partial(gpu.call, 1, 0.5)}
    times = gpu_timing.kernel_times(runs, GPU, size, rounds=2)
    assert times == ({"plain": [0.0005] * 2}, {"waits": "it waits for the GPU"})
    assert gpu.log[-1 - len(last_turn) : -1] == last_turn
    assert (gpu.sync_mode, gpu.stream) == (0, "default")


def test_a_call_that_fails_while_it_is_recorded_costs_no_other(gpu):
    def shy():
        if gpu.recording is not None:
            raise RuntimeError("operation not permitted\nand a long trace")
        gpu.kernel(1)

    times = gpu_timing.kernel_times({"shy": shy, "plain": partial(gpu.call, 1, 3)}, GPU, 5000, rounds=1)
    assert times == ({"plain": [0.003]}, {"shy": "operation not permitted"})


def workload_on(gpu, device):
    """The vector unit has the quicker call, and the MMU the quicker kernels."""
    costs = {"mmu": (6, 2), "vector": (1, 3), "auto": (7, 3)}
    ours = workloads.our_units(device, lambda unit: gpu.call(*costs[unit]))
    peers = {
        "x[mask]": partial(gpu.call, 1, 1, waits=True),
        "CuPy cumsum": partial(gpu.call, 1, 1),
        "torch.cumsum": partial(gpu.call, 1, 6),
    }
    return workloads.Workload(device, ZERO, 2000, ours, peers)


def test_a_case_gets_both_units_both_times_and_the_gpus_targets(gpu, monkeypatch, tmp_path):
    seen = []

    def build(device):
        seen.append(gpu.stream)
        return workload_on(gpu, device)

    monkeypatch.setattr(
        workloads, "limits", lambda *_: {"copy": limits.Limit(partial(gpu.call, 6.5, 1.5), 2000)}
    )
    case = suite.Case("scan", build, (*targets.SCAN, targets.GPU_SCAN))
    row = measuring.measure(case, GPU, ONCE, {}, before_timing=lambda: seen.append(gpu.log.count("event")))
    assert (row.failure, seen) == (None, ["side", "side", 0])
    assert row.verdicts == (results.Verdict(targets.GPU_SCAN.title, "mmvram", 0.8, False, "copy"),)
    result = results.Result(results.Machine("", 2, "NVIDIA A100", {}), "", targets=targets.ALL, rows=(row,))
    assert tables.units(result).rows == [("scan", "kernels", "MMU", "2.00", "3.00", "1.50x")]
    lines = {line[1]: line[2:] for line in tables.kernels([row]).rows}
    assert lines["mmvram"] == ("torch.cumsum", "10.0", "3.00", "2.00x", "50.0%")
    assert lines["x[mask]"][:3] == ("not replayed: it waits for the GPU", "2.00", "")
    assert "CuPy's memory" in lines["CuPy cumsum"][0]
    assert any("(kernels 3.00)" in line for line in tables.progress(row))
    for text in ("set for an H100; this run was on NVIDIA A100", "Kernels alone", "scan on 1-D data"):
        assert text in page.page(result)
    results.save(result, tmp_path / "saved.json")
    assert results.load(tmp_path / "saved.json") == result


def test_the_demos_race_shows_the_kernels_too(gpu, monkeypatch, capsys):
    monkeypatch.setattr(workloads, "limits", lambda *_: {"copy": limits.Limit(partial(gpu.call, 1, 1), 2000)})
    monkeypatch.setattr(turns, "seconds", lambda *_: 1)
    terminal.race(workload_on(gpu, GPU), rounds=1)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"mmvram mmu 1000.000 0.0 1.00x 2.000", "x[mask] 1000.000 0.0 1.00x not replayed"} <= set(lines)


def test_the_papers_series_on_the_gpu_are_replayed(gpu, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_cuda", property(lambda tensor: tensor.dtype == torch.float32))
    monkeypatch.setattr(turns, "seconds", lambda *_: 1)
    runs = {"gpu": partial(gpu.call, 5, 2), "cpu": partial(np.zeros, 1)}
    contenders = {name: trials.Contender(run, np.zeros(1), 5000) for name, run in runs.items()}
    rows = trials.race(contenders, trials.Setup(GPU, trials.QUICK))
    assert [(row["median_ms"], row.get("kernel_ms")) for row in rows] == [(1000, [2] * 7), (1000, None)]


@needs_triton
def test_tuning_goes_by_the_kernels_and_rules_out_what_cannot_be_replayed(gpu, monkeypatch):
    from mmvram_kernels.gpu.runtime import tuning_file
    from mmvram_torch.cli import tuner

    def call(unit="auto"):
        s = getattr(tuning_file.setting_for(GPU, "", False), "s", None)
        return gpu.call(*{32: (9, 1), 16: (0, 0.5)}.get(s, (1, 2)), waits=s == 16)

    monkeypatch.setattr(tuner, "_workload", lambda *_: [call])
    outcome = tuner.tune(
        tuner.Case("diff", torch.float32), GPU, tuner.Effort(5000, 1, 1, 1), single_pass=False
    )
    assert (outcome.setting.s, outcome.default_seconds, outcome.seconds) == (32, 0.002, 0.001)
    assert ["s=16" in fault and "it waits" in fault for fault in outcome.faults] == [True]
