"""A float scan across ranks never falls over terms that are not negative, and never moves across a zero."""

import itertools

import pytest
import torch

import mmvram_torch.distributed as md
from mmvram_torch.distributed.scans import _nested_carries
from ranks import on_ranks


@on_ranks(4)
def test_each_rank_starts_where_the_last_one_ended(world):
    """Each shard is [0, term, 0], so only the carries can be at fault."""
    for dtype, reverse in itertools.product((torch.float32, torch.float64), (False, True)):
        x = torch.zeros(4, 3, 300, dtype=dtype)
        x[:, 1] = (3 * torch.randn(4, 300, dtype=dtype)).exp()
        y = world.join(md.scan(x[world.rank], reverse=reverse, group=world.group))
        x, y = (t.flip(0) if reverse else t for t in (x.flatten(0, 1), y))
        assert (y.diff(dim=0) >= 0).all()
        assert (y.diff(dim=0)[x[1:] == 0] == 0).all()


@pytest.mark.parametrize("chance_of_a_restart", [0, 0.02])
def test_the_carries_of_many_ranks(chance_of_a_restart):
    totals, restarts = (3 * torch.randn(300, 20)).exp(), torch.rand(300, 20) < chance_of_a_restart
    ended, exact = totals[0], totals[0].double()
    for rank in range(1, len(totals)):
        start, end = torch.zeros(20), totals[rank]
        for carry in _nested_carries(totals[:rank], restarts[:rank]):
            start, end = start + carry, end + carry
        assert torch.equal(start, ended)
        assert ((start - exact).abs() <= 2**-18 * exact).all()
        ended = torch.where(restarts[rank], totals[rank], end)
        exact = totals[rank] + exact * ~restarts[rank]
