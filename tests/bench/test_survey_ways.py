"""The survey's oracles and peers, on small draws."""

import pytest
import torch

from mmvram_bench.survey import cells, racing, verifying
from mmvram_bench.survey.families import FAMILIES
from mmvram_torch import reference
from mmvram_torch.samples import build

SMALL = (2000, 6000)


def _has_reference(family):
    """That of `to_offsets` gives a bare array, for the other oracles."""
    return family != "conversion" and hasattr(reference, cells.draw(0, family, 0).sample.op)


@pytest.mark.filterwarnings("ignore:index_reduce")
@pytest.mark.parametrize("family", FAMILIES)
def test_every_peer_computes_what_the_oracle_does(family):
    for number in range(20):
        sample = cells.draw(0, family, number, SMALL).sample
        # In 64 bits there are no ties, and no peer lacks a kernel.
        call = build(sample._replace(dtype=torch.float64) if sample.dtype.is_floating_point else sample)
        results = {name: racing.as_tuple(way()) for name, way in FAMILIES[family].ways(call).items()}
        expected = next(iter(results.values()))
        compared = (
            1 if sample.op == "topk" else len(expected)
        )  # its peers' positions differ in padding and ties
        for name, got in results.items():
            faults = [verifying.fault(got[i], expected[i], rounds_once=True) for i in range(compared)]
            assert (len(got), faults) == (len(expected), [None] * compared), f"{name} on {sample}"


@pytest.mark.parametrize("family", list(filter(_has_reference, FAMILIES)))
def test_the_surveys_oracle_agrees_with_the_reference(family):
    for number in range(10):
        call = build(cells.draw(1, family, number, SMALL).sample)
        keywords = {name: value for name, value in call.keywords.items() if name != "exact"}
        expected = getattr(reference, call.sample.op)(*call.operands, **keywords)
        oracle = next(iter(FAMILIES[family].ways(call.mapped(verifying.widened)).values()))
        assert reference.mismatch(oracle(), expected) is None, call.sample


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.int64])
@pytest.mark.parametrize("rounds_once", [True, False])
def test_one_wrong_number_is_found(dtype, rounds_once):
    got = torch.arange(1, 201).to(dtype)
    expected = verifying.widened(got).clone()
    assert verifying.fault(got, expected, rounds_once) is None
    got[2] += 1
    assert verifying.fault(got, expected, rounds_once).startswith("has 1 of 200 wrong: at [2]")
    assert "has shape [199]" in verifying.fault(got[1:], expected, rounds_once)


@pytest.mark.parametrize(("got", "is_right"), [(torch.inf, True), (-torch.inf, False), (torch.nan, False)])
def test_only_a_true_overflow_may_be_infinite(got, is_right):
    result = torch.tensor([got], dtype=torch.float16)
    assert (verifying.fault(result, torch.tensor([1e5]).double(), True) is None) == is_right
    assert verifying.fault(result, torch.ones(1).double(), True) is not None
