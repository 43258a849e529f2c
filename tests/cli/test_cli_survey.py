"""`mmvram bench --survey`, on small draws. No test looks at how long anything took."""

import re
from functools import partial

import pytest
import torch

import mmvram_torch as mm
from mmvram_bench.peers.limits import COPY
from mmvram_bench.survey import cells, racing, summary
from mmvram_bench.survey.families import FAMILIES
from mmvram_torch.samples import DESCRIPTORS

CPU, SMALL = torch.device("cpu"), (2000, 6000)


@pytest.fixture
def survey(run, monkeypatch):
    monkeypatch.setattr(cells, "draw", partial(cells.draw, elements=SMALL))
    return partial(run, "bench", "--survey", "--rounds", 1, "--device", "cpu")


def test_a_survey_verifies_and_summarises(survey, monkeypatch):
    monkeypatch.setattr(summary, "SHORTEST_PEER_SECONDS", 0)
    code, out, _ = survey("--seed", 3, "--cells", 2, "-k", "diff", "-k", "recurrence-1", "-v")
    assert (code, "3 verified, 0 failed" in out, "Over the 2 calls" in out) == (0, True, True), out
    assert all(text in out for text in ("diff-2: ", "torch.diff", "against a copy", "--seed 3 -v -k NAME"))


def test_a_seed_is_drawn_and_repeats_its_cells_whichever_are_chosen(survey):
    _, listed, _ = survey("--list")
    seed = re.match(r"With --seed (\d+)", listed)[1]
    _, one, _ = survey("--list", "--seed", seed, "-k", "softmax-4")
    assert one.splitlines()[1:] == [line for line in listed.splitlines() if line.startswith("softmax-4: ")]
    assert survey("--list", "--seed", int(seed) + 1)[1].splitlines()[1:] != listed.splitlines()[1:]


def test_a_wrong_result_fails_the_survey_and_the_rest_go_on(survey, monkeypatch):
    monkeypatch.setattr(cells, "_TORCH_OPS_SHARE", 0)
    monkeypatch.setattr(mm, "diff", lambda x, **_: x)
    code, out, _ = survey("--seed", 0, "--cells", 1, "-k", "diff", "-k", "compress")
    assert (code, "diff-1: FAILED" in out, "1 verified, 1 failed" in out) == (1, True, True), out


def test_a_wrong_gradient_is_a_failure(monkeypatch):
    cell = cells.draw(0, "diff", 1, SMALL)
    cell = cell._replace(sample=cell.sample._replace(dtype=torch.float32), backward=True, route="mm")
    diff = mm.diff
    monkeypatch.setattr(mm, "diff", lambda x, **options: diff(x, **options) + (x - x.detach()))
    assert racing.measure(cell, CPU, 1).failure.startswith("gradient 0 has")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--survey", "-k", "fft"], "matches no family or cell"),
        (["--survey", "--quick"], "takes no option but"),
        (["--seed", "0"], "need --survey"),
    ],
)
def test_bad_input_gets_one_line(run, arguments, message):
    code, _, err = run("bench", *arguments)
    assert (code, message in err, err.count("\n")) == (1, True, 1)


def test_the_headline_leaves_out_copies_short_peers_and_failures():
    cell = cells.draw(0, "sum", 1)
    times = [{"a": 4e-3, "b": 9e-3}, {"a": 0.25e-3}, {"a": 1e-6}, {COPY: 1e-4}]
    outcomes = [racing.Outcome(cell, {racing.OURS: 1e-3, **rivals}) for rivals in times]
    figures = summary.figures(summary.in_headline([*outcomes, racing.Outcome(cell, failure="wrong")]))
    assert figures == (2, pytest.approx(1), 0.5, outcomes[1])


def test_the_draws_cover_every_op_type_descriptor_and_route():
    drawn = cells.chosen(0, count=100)
    samples = [cell.sample for cell in drawn]
    functions = {name for name in mm.__all__ if name.islower() and callable(getattr(mm, name))}
    assert functions - {sample.op for sample in samples} == {"read_matrix"}
    assert {sample.dtype for sample in samples} == {torch.float32, torch.bfloat16, torch.float16, torch.int64}
    assert {sample.descriptor for sample in samples} == {None, *DESCRIPTORS}
    assert {(cell.route, cell.backward) for cell in drawn} == {
        (route, backward) for route in ("mm", "torch.ops", "compiled") for backward in (False, True)
    }


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:index_reduce")
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_is_right(family):
    outcomes = [racing.measure(cells.draw(0, family, number, SMALL), CPU, 1) for number in range(12)]
    assert [(each.cell.description(), each.failure) for each in outcomes if each.failure] == []
