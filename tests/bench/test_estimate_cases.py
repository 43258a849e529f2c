"""The cases that test the estimates, at a tiny scale. No test looks at how long anything took."""

import pytest
import torch

from mmvram_bench.cases import measuring, suite, workloads
from mmvram_bench.report.results import Row, Timing
from mmvram_bench.survey import estimate_cases, racing
from mmvram_bench.survey.estimates import ESTIMATES

CPU, N = torch.device("cpu"), 4096
BY_TITLE = {estimate.title: estimate for estimate in ESTIMATES}


@pytest.mark.parametrize("case", list(estimate_cases.cases(N)), ids=lambda case: case.name)
def test_a_case_and_its_peers_are_right_and_a_wrong_result_is_found(case):
    workload = measuring.verified(case, CPU, None)
    assert (workload.skipped, bool(workload.peers)) == ({}, "recurrence" not in case.name)
    *others, last = racing.as_tuple(workload.ours["mmvram"]())
    workload.ours["mmvram"] = lambda: (*others, last + 1)
    with pytest.raises(workloads.WrongResultError, match="mmvram is wrong"):
        workload.verify()


def test_a_wrong_peer_is_skipped():
    workload = next(estimate_cases.cases(N)).build(CPU)
    sums = workload.ours["mmvram"]()
    workload.optional = {"doubled": lambda: lambda: 2 * sums, "short": lambda: lambda: sums[1:]}
    workload.enlist()
    assert (workload.peers, list(workload.skipped)) == ({}, ["doubled", "short"])


@pytest.mark.parametrize(
    "timed", [each.timed for each in ESTIMATES if each.timed.case], ids=lambda timed: timed.case
)
def test_a_case_of_the_suite_makes_the_estimated_call(timed):
    ours = next(case for case in suite.dense_cases(N) if case.name == timed.case).build(CPU).ours
    theirs, call = ours.get("mmvram, offsets") or ours["mmvram"], timed.shrunk(N).call(CPU).through_mm()
    assert (timed.sample.shape, theirs.func, theirs.args[0].dtype) == (
        (suite.N,),
        call.func,
        call.args[0].dtype,
    )
    for name, value in call.keywords.items():
        if name == "offsets":
            assert len(theirs.keywords[name]) == pytest.approx(len(value), rel=0.2)
        else:
            assert theirs.keywords[name] == value


def test_the_unaligned_data_is_unaligned():
    (x,) = BY_TITLE["segmented sum, unaligned"].timed.shrunk(N).call(CPU).operands
    assert x.data_ptr() % 16 == 4


def test_the_table_sets_the_kernels_time_beside_the_estimate():
    ms = BY_TITLE["segmented sum"].microseconds / 1e3
    timings = {
        "mmvram, flags": Timing("ours", 8, 9, kernel_ms=(9,)),
        "mmvram, offsets": Timing("ours", 8, 5, kernel_ms=(2 * ms,)),
        "replayed": Timing("peer", 8, 1, kernel_ms=(8 * ms,)),
        "waiting": Timing("peer", 8, 6 * ms),
    }
    alone = {"mmvram": Timing("ours", 8, 5, kernel_ms=(4,)), "copy": Timing("limit", 8, 3, kernel_ms=(2,))}
    rows = [
        Row("segmented_sum-10%", timings=timings),
        Row("estimate-recurrence, bf16", timings=alone),
        Row("estimate-sort", failure="wrong"),
    ]
    lines = {title: cells for title, *cells in estimate_cases.table(rows).rows}
    assert list(lines) == [estimate.title for estimate in ESTIMATES]
    rival, estimated, kernels, ratio, whole, _, lead = lines["segmented sum"]
    assert (rival, ratio, whole, lead) == ("waiting (whole call)", "2.00x", "5,000.0", "3.00x")
    assert float(kernels) == pytest.approx(2 * float(estimated), abs=0.1)
    assert (lines["recurrence, bf16"][0], lines["recurrence, bf16"][-1]) == ("copy", "0.50x")
    assert (lines["sort"][0], lines["scan"][0]) == ("FAILED", "not reached")
    assert estimate_cases.table([Row("diff")]).rows == []
