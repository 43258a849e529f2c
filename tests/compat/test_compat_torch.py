"""`compat.segment_reduce` and `compat.cumsum`, against the torch ops that they replace."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import tensor
from torch.testing import assert_close

from mmvram_torch import compat
from support import DTYPES

REDUCTIONS = ["sum", "prod", "mean", "max", "min"]


@pytest.mark.parametrize("reduce", REDUCTIONS)
@settings(max_examples=20)
@given(
    seed=st.integers(0, 999),
    batch=st.lists(st.integers(1, 3), max_size=2),
    features=st.lists(st.integers(1, 3), max_size=1),
    kind=st.sampled_from(["lengths", "offsets"]),
    initial=st.sampled_from([None, 0.5, -2]),
)
def test_segment_reduce_matches_torch(reduce, seed, batch, features, kind, initial):
    torch.manual_seed(seed)
    data = torch.randn(*batch, 6, *features, dtype=torch.float64, requires_grad=True)
    offsets = torch.randint(7, (*batch, 5)).sort().values
    if kind == "lengths":
        offsets[..., 0], offsets[..., -1] = 0, 6
    options = {kind: offsets.diff() if kind == "lengths" else offsets, "axis": len(batch), "initial": initial}
    ours, theirs = (f(data, reduce, **options) for f in (compat.segment_reduce, torch.segment_reduce))
    assert_close(ours, theirs, equal_nan=True)
    assert ours.is_contiguous()
    grad = torch.randn_like(ours)
    assert_close(torch.autograd.grad(ours, data, grad), torch.autograd.grad(theirs, data, grad))


def test_segment_reduce_on_each_back_end(either_backend):
    data, lengths = tensor([[1.0, math.nan, 3], [4, 5, 6]]), tensor([[2, 0, 1], [0, 1, 2]])
    result = compat.segment_reduce(
        either_backend.place(data), "amax", lengths=either_backend.place(lengths), axis=-1
    )
    assert_close(result.cpu(), tensor([[math.nan, -math.inf, 3], [-math.inf, 4, 6]]), equal_nan=True)


@pytest.mark.parametrize("initial", [None, 32])
def test_bfloat16_sums_do_not_stall(initial):
    ones = torch.ones(4096, dtype=torch.bfloat16)
    result = compat.segment_reduce(ones, "sum", lengths=tensor([4096]), initial=initial)
    assert_close(result, tensor([4096 + (initial or 0)], dtype=torch.bfloat16), rtol=0, atol=0)


@pytest.mark.parametrize("initial", [None, 2])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_tied_maxima_share_a_gradient_of_either_sign(sign, initial):
    data = tensor([2.0, 1, 2], requires_grad=True)
    compat.segment_reduce(data, "max", lengths=tensor([3]), initial=initial).backward(tensor([sign]))
    assert data.grad.tolist() == [sign / 2, 0, sign / 2]


def test_elements_between_rows_get_no_gradient():
    data = tensor([[2.0, 3, math.inf], [math.nan, 4, 5]], dtype=torch.float64, requires_grad=True)
    compat.segment_reduce(data, "prod", offsets=tensor([[0, 2], [1, 3]]), axis=1).sum().backward()
    assert data.grad.tolist() == [[3, 2, 0], [0, 5, 4]]


def test_indices_unsafe_lengths_and_no_data():
    data = tensor([1.0, 2, 4])
    assert_close(
        compat.segment_reduce(data, "sum", indices=tensor([0, 2, 2])), tensor([1, 0, 6], dtype=data.dtype)
    )
    assert_close(
        compat.segment_reduce(data, "sum", lengths=tensor([1, 1]), unsafe=True),
        tensor([1, 2], dtype=data.dtype),
    )
    assert_close(
        compat.segment_reduce(data[:0], "mean", lengths=tensor([0, 0]), initial=3),
        tensor([3, 3], dtype=data.dtype),
    )
    assert compat.segment_reduce(data[:0], "max", lengths=tensor([]).long()).shape == (0,)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "give one of lengths, offsets and indices"),
        ({"lengths": tensor([1, 1])}, ValueError, "lengths must sum to data's 3 elements along axis, got 2"),
        ({"lengths": tensor([4]), "unsafe": True}, ValueError, "at most data's 3 elements"),
        ({"lengths": tensor([4, -1])}, ValueError, r"not be negative, got lengths\[1\] = -1"),
        ({"lengths": tensor([3.0])}, TypeError, "lengths must be int32 or int64"),
        ({"lengths": [3]}, TypeError, "lengths must be a tensor"),
        ({"offsets": tensor([0, 3]), "axis": 1}, ValueError, "axis must be the last dimension of offsets"),
        ({"indices": tensor([0, 1])}, ValueError, r"indices must have shape \(3,\)"),
        ({"lengths": tensor([3]), "reduce": "add"}, ValueError, "reduce must be one of"),
    ],
)
def test_segment_reduce_refuses(options, error, message):
    with pytest.raises(error, match=message):
        compat.segment_reduce(torch.ones(3, 2), **{"reduce": "sum"} | options)


def assert_cumsums_match(source, dtype):
    x = (torch.rand(3, 7) * 4).to(source)
    for dim in (0, -1):
        expected = torch.cumsum(x, dim, dtype=dtype)
        assert_close(compat.cumsum(x, dim, dtype=dtype), expected)
        assert_close(compat.cumsum(x, dim, out=torch.empty_like(expected)), expected)


@pytest.mark.parametrize(
    ("source", "dtype"),
    [
        (torch.float32, None),
        (torch.bool, None),
        (torch.float32, torch.int64),
        (torch.float64, torch.float32),
        (torch.float16, torch.float32),
        (torch.int64, torch.float64),
    ],
)
def test_cumsum_casts_first(source, dtype):
    assert_cumsums_match(source, dtype)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:Casting complex values")
@pytest.mark.parametrize("source", DTYPES)
def test_cumsum_casts_between_all_types(source):
    for dtype in [None, *DTYPES[1:]]:
        assert_cumsums_match(source, dtype)


def test_cumsum_in_place(either_backend):
    x = either_backend.place(tensor([1.0, 2, 3, 4]))
    assert compat.cumsum(x, 0, out=x) is x
    assert x.tolist() == [1, 3, 6, 10]
    compat.cumsum(x[:2], 0, out=x[1:3])
    assert x.tolist() == [1, 1, 4, 10]


@pytest.mark.filterwarnings("error")
def test_cumsum_resizes_out_and_warns_if_it_held_anything():
    x, out = tensor([[1.5, 1.5]]), torch.empty(0, dtype=torch.int64)
    assert compat.cumsum(x, 1, out=out) is out
    assert_close(out, tensor([[1, 2]]))
    with pytest.warns(UserWarning, match="resized"):
        compat.cumsum(x.T, 0, out=out)
    assert_close(out, tensor([[1], [2]]))


def test_cumsum_of_a_scalar_by_keywords_and_with_gradients():
    assert_close(compat.cumsum(tensor(3, dtype=torch.int32), -1), tensor(3))
    x = torch.ones(3, requires_grad=True)
    compat.cumsum(input=x, axis=0, dtype=torch.float64).sum().backward()
    assert x.grad.tolist() == [3, 2, 1]


def test_cumsum_refuses():
    x = torch.ones(3)
    with pytest.raises(TypeError, match="exactly one of dim and axis"):
        compat.cumsum(x)
    with pytest.raises(TypeError, match="out must have the given dtype"):
        compat.cumsum(x, 0, dtype=torch.float64, out=x)
    with pytest.raises(ValueError, match="requires grad"):
        compat.cumsum(x.requires_grad_(), 0, out=torch.empty(0))
