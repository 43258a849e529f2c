"""`compress` and its backward pass, where the CPU cuts a chunk into parts or gives a task many lines."""

import pytest
import torch

import mmvram_torch as mm
from support import flags, values


@pytest.mark.parametrize("one_in", [1, 2, 40])
@pytest.mark.parametrize(
    "shape", [(1, 700, 300), (2, 90, 1500), (30_000, 3, 1), (900, 50, 1), (2500, 4, 5)], ids=str
)
def test_wide_rows_and_short_lines(cpu, shape, one_in):
    x, mask = values(shape, torch.bfloat16).requires_grad_(), flags(shape[1], one_in)
    for size in (None, int(mask.sum()) // 2 + 1):
        cpu.check("compress", x.detach(), mask, dim=1, size=size)
        result = mm.compress(x, mask, dim=1, size=size)
        grad, kept = torch.randn_like(result), mask.nonzero()[:size, 0]
        expected = torch.zeros_like(x).index_copy_(1, kept, grad[:, : len(kept)])
        assert torch.equal(torch.autograd.grad(result, x, grad)[0], expected)
