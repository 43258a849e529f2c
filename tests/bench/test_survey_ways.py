"""The survey's oracles and peers, on small draws."""

import pytest
import torch

from mmvram_bench.survey import cells, racing, verifying
from mmvram_bench.survey.families import FAMILIES
from mmvram_torch.samples import build

SMALL = (2000, 6000)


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
