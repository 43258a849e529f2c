"""GATv2's scores and their gradients, against the formula in float64."""

import pytest
import torch
from torch.nn import functional

import mmvram_torch  # noqa: F401  (registers the ops)

SLOPE = 0.2


def by_formula(x, q, a, crow, col):
    return (functional.leaky_relu(x[col] + q.repeat_interleave(crow.diff(), 0), SLOPE) * a).sum(-1)


def by_op(*operands):
    return torch.ops.mmvram._additive_scores(*operands, slope=SLOPE)


def drawn(lengths, heads, width):
    """Small integers, so that some sums are exactly 0 and every type holds them."""
    crow = torch.tensor([0, *lengths]).cumsum(0)
    shapes = (9, heads, width), (len(lengths), heads, width), (heads, width)
    return [torch.randint(-3, 4, shape).double() for shape in shapes], crow, torch.randint(9, (sum(lengths),))


def with_gradients(function, data, crow, col, grad):
    data = [each.requires_grad_() for each in data]
    scores = function(*data, crow, col)
    return [scores, *torch.autograd.grad(scores, data, grad.to(scores))]


def assert_right(device, lengths, heads, width):
    data, crow, col = drawn(lengths, heads, width)
    grad = torch.randint(-2, 3, (len(col), heads))
    found = with_gradients(
        by_op, [each.float().to(device) for each in data], crow.to(device), col.to(device), grad
    )
    for ours, exact in zip(found, with_gradients(by_formula, data, crow, col, grad), strict=True):
        torch.testing.assert_close(ours.cpu().double(), exact, rtol=1e-5, atol=1e-5 * (1 + len(col)))


@pytest.mark.parametrize(
    ("lengths", "heads", "width"), [([3, 0, 70, 1, 0], 3, 11), ([2, 9], 1, 1), ([0, 0], 2, 4)]
)
def test_scores_and_gradients(either_backend, lengths, heads, width):
    assert_right(either_backend.device, lengths, heads, width)


def test_several_chunks(cpu):
    assert_right("cpu", [700, 0, 1500, 3], 4, 70)


@pytest.mark.parametrize("column", [-1, 9])
def test_a_bad_column_is_refused(column):
    data, crow, col = drawn([3, 4], 2, 2)
    col[2] = column
    with pytest.raises(IndexError, match="col must be in"):
        by_op(*data, crow, col)
