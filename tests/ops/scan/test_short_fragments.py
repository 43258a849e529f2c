"""A segmented scan of a line, whose tiles add up a short fragment themselves rather than wait for it."""

import pytest
import torch

from support import values

TILE, SHORT = 2048, 128
N = 6 * TILE - 9
# In either direction there are fragments that are just short, just long and empty, and a tile with no head.
STARTS = [
    0,
    TILE - SHORT,
    TILE + SHORT,
    2 * TILE - SHORT - 1,
    2 * TILE + SHORT + 1,
    3 * TILE - 40,
    4 * TILE + 70,
    5 * TILE,
]


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("kind", ["offsets", "flags", "ids"])
def test_sums_are_right_and_never_fall(triton_backend, kind, reverse):
    heads = torch.isin(torch.arange(N), torch.tensor(STARTS))
    forms = {"offsets": torch.tensor([*STARTS, N]), "flags": heads, "ids": heads.cumsum(0) - 1}
    x = values(N).mul(4).exp() * (torch.rand(N) < 0.5)
    y = triton_backend.check("segmented_scan", x, **{kind: forms[kind]}, reverse=reverse).cpu()
    steps, terms = (-y.diff(), x[:-1]) if reverse else (y.diff(), x[1:])
    assert (steps[~heads[1:]] >= 0).all()
    assert (steps[~heads[1:] & (terms == 0)] == 0).all()
