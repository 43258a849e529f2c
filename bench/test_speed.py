"""A group for each case, and a row for each contender. A missed target is only reported."""

import dataclasses
import time

import pytest
import torch

import mmvram_torch as mm
from mmvram_bench.cases.workloads import LeftOutError
from races import Playback
from roster import KERNELS

_DESCRIBED = pytest.StashKey[set]()
_PLAYBACK = Playback()
pytestmark = pytest.mark.benchmark(timer=_PLAYBACK)


@pytest.fixture
def race(benchmark, races, request):
    def report(entry):
        case, contender, _ = entry
        try:
            row = races.row_of(case, timed=not benchmark.disabled)
        except LeftOutError as error:
            pytest.skip(str(error))
        if contender.name in row.skipped:
            pytest.skip(row.skipped[contender.name])
        if benchmark.disabled:
            return benchmark(_PLAYBACK.advance)
        if (timing := row.timings.get(contender.name_in(row))) is None:
            pytest.skip(f"{contender.name} cannot take this case")
        if contender.clock == KERNELS and timing.not_replayed:
            pytest.skip(f"it cannot be replayed from a graph: {timing.not_replayed}")

        benchmark.group = f"{case.name}, {KERNELS}" if contender.clock == KERNELS else case.name
        benchmark.name = f"{request.node.originalname}[{case.name}-{contender.label}]"
        benchmark.params = {
            "case": case.name,
            "op": row.op,
            "contender": contender.name,
            "role": contender.role,
            "clock": contender.clock,
        }
        benchmark.extra_info["bytes_moved"] = timing.bytes
        if case.name not in (described := request.config.stash.setdefault(_DESCRIBED, set())):
            described.add(case.name)
            benchmark.extra_info.update(_whole_case(case, row))
        milliseconds = timing.kernel_ms if contender.clock == KERNELS else timing.ms
        _PLAYBACK.load([ms / 1e3 for ms in milliseconds])
        profiled = races.call_of(case, contender.name_in(row)) if benchmark.cprofile else None
        benchmark.pedantic(_PLAYBACK.advance, (profiled,), rounds=len(milliseconds))

    return report


def _whole_case(case, row):
    """One entry of each case holds this, for `mmvram bench --report` and `--compare`."""
    best_peer = row.best("peer")
    judged = {verdict.target for verdict in row.verdicts}
    leads = (t.bound for t in case.targets if t.title in judged and t.kind == "lead" and not t.against)
    return {
        "median_ms": {name: times.median_ms for name, times in row.timings.items()},
        "best_peer": best_peer,
        "leads": {name: row.speed(name, best_peer) for name in row.named("ours")} if best_peer else {},
        "target": max(leads, default=None),
        "row": dataclasses.asdict(row),
    }


def test_op(race, entry):
    race(entry)


def test_real_matrix(race, entry):
    race(entry)


def test_real_matrix_in_fp32(race, entry):
    race(entry)


@pytest.mark.benchmark(timer=time.perf_counter, group="small_calls")
def test_small_calls(benchmark, device, rounds):
    """The host's time for a scan whose shape never changes. The `new_shapes` cases race the other ops."""
    x = torch.ones(1000, device=device)
    sums = benchmark.pedantic(mm.scan, (x,), rounds=rounds, iterations=100, warmup_rounds=1)
    assert torch.equal(sums, x.cumsum(0))
