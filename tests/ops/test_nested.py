"""Jagged nested tensors, against a loop over their components."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import mmvram_torch as mm
from support import values

T = torch.tensor
KEEP_THE_SHAPE = {
    "scan": (partial(mm.scan, reverse=True), lambda t: t.flip(0).cumsum(0).flip(0)),
    "scan along features": (partial(mm.scan, dim=-1), lambda t: t.cumsum(-1)),
    "segmented_scan": (partial(mm.segmented_scan, op="max", dim=1), lambda t: t.cummax(0)[0]),
    "softmax": (mm.segmented_softmax, lambda t: t.softmax(0)),
    "diff": (mm.diff, lambda t: torch.cat([t[:1], t.diff(dim=0)])),
    "recurrence": (lambda x: mm.linear_recurrence(x * 0 + 1, x), lambda t: t.cumsum(0)),
    "recurrence by a number": (partial(mm.linear_recurrence, 1, initial=2), lambda t: 2 + t.cumsum(0)),
}


def jagged(data):
    return torch.nested.nested_tensor_from_jagged(data, T([0, 3, 3, 7], device=data.device))


@pytest.mark.parametrize(("ours", "plain"), KEEP_THE_SHAPE.values(), ids=KEEP_THE_SHAPE)
def test_nested_in_and_out(either_backend, ours, plain):
    data = either_backend.place(values((7, 2))).requires_grad_()
    x = jagged(data)
    result, expected = ours(x), torch.cat([plain(part) for part in data.split([3, 0, 4])])
    assert (result + x).shape == x.shape
    assert_close(result.values(), expected)
    assert_close(*(torch.autograd.grad(y.square().sum(), data) for y in (result.values(), expected)))


def test_reductions_and_compress_give_dense_tensors():
    x = jagged(T([1.0, 5, 2, 7, 0, 0, 1]))
    assert mm.segmented_sum(x).tolist() == [8, 0, 8]
    assert mm.segmented_reduce(x, "max", empty=-1).tolist() == [5, -1, 7]
    assert mm.compress(x, x > 1).tolist() == [5, 2, 7]


def test_a_transposed_one_and_one_with_gaps():
    x = jagged(values((7, 2, 4)))
    assert_close(mm.scan(x.transpose(1, 2), 2).transpose(1, 2).values(), mm.scan(x).values())
    assert_close(mm.segmented_sum(x.transpose(1, 2)).transpose(0, 1), mm.segmented_sum(x))


def test_one_with_gaps():
    data = T([[torch.nan, 1, 2, torch.nan], [4, 5, 6, torch.nan]]).view(8, 1).requires_grad_()
    x = torch.nested.nested_tensor_from_jagged(data, T([1, 4, 8]), T([2, 3]))
    assert mm.segmented_sum(x).tolist() == [[3], [15]]
    assert [part.flatten().tolist() for part in (mm.scan(x) + x).unbind()] == [[2, 5], [8, 14, 21]]
    assert torch.autograd.grad(mm.segmented_sum(mm.scan(x)).sum(), data)[0].flatten().tolist() == [
        0,
        2,
        1,
        0,
        3,
        2,
        1,
        0,
    ]
    with pytest.raises(ValueError, match="out must have no gaps"):
        mm.scan(x.detach(), out=torch.zeros_like(x))


@pytest.mark.parametrize("shape", [(3, 1, 2), (3, 1, 1), (1, 1, 2), (2,), ()])
def test_a_dense_factor_broadcasts_to_the_nested_shape(shape):
    a, b, initial = values(shape), jagged(values((7, 2))), values((3, 1, 2))
    expected = [
        mm.linear_recurrence(factor, part, initial=state)
        for factor, part, state in zip(a.expand(3, 1, 2), b.unbind(), initial, strict=True)
    ]
    assert_close(mm.linear_recurrence(a, b, initial=initial).values(), torch.cat(expected))


def test_compiled():
    def model(x):
        return mm.segmented_sum(mm.segmented_softmax(x) * x)

    x = jagged(values((7, 2)))
    assert_close(torch.compile(model, backend="aot_eager", fullgraph=True)(x), model(x))


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested")
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: mm.segmented_sum(x, lengths=T([7])), ValueError, "leave out lengths"),
        (lambda x: mm.segmented_softmax(x, dim=2), ValueError, "ragged dimension, 1, got 2"),
        (lambda x: mm.scan(x, 3), IndexError, "dim must be in"),
        (lambda x: mm.segmented_expand(x, lengths=T([1])), TypeError, "takes dense tensors"),
        (lambda x: mm.linear_recurrence(x, x.values()), TypeError, "takes dense tensors"),
        (lambda x: mm.linear_recurrence(x.values(), x), ValueError, "a must broadcast to"),
        (torch.ops.mmvram.scan, TypeError, "takes dense tensors"),
        (lambda x: mm.linear_recurrence(jagged(x.values()), x), ValueError, "a must share"),
        (lambda x: mm.scan(torch.nested.nested_tensor(list(x.unbind()))), TypeError, "torch.jagged"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(jagged(values((7, 2))))
