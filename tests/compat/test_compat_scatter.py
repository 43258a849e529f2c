"""The torch_scatter drop-ins' values and gradients, against plain loops."""

import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import tensor
from torch.testing import assert_close

from mmvram_torch.compat import torch_scatter as ts

NAN, INF = math.nan, math.inf
REDUCTIONS = ["sum", "mean", "min", "max"]
FORMS = ["scatter", "coo", "csr"]


def same(actual, expected, dtype=torch.float32):
    assert_close(actual.cpu(), torch.as_tensor(expected, dtype=dtype), equal_nan=True)


def named(form, reduce):
    return getattr(ts, f"scatter_{reduce}" if form == "scatter" else f"segment_{reduce}_{form}")


def looped(src, ids, dim, size, reduce, out=None, rounding="trunc"):
    """Values and positions. `ids` has src's shape, and -1 where an element is in no group."""
    x, ids = src.movedim(dim, -1), ids.movedim(dim, -1)
    shape, n = (*x.shape[:-1], size), x.shape[-1]
    values, positions = [], []
    for *sequence, group in itertools.product(*map(range, shape)):
        row, start = x[tuple(sequence)], None if out is None else out.movedim(dim, -1)[(*sequence, group)]
        members = [j for j, owner in enumerate(ids[tuple(sequence)].tolist()) if owner == group]
        value, position = start, n
        if reduce in ("min", "max"):
            for j in members:
                best = value if value is not None else INF if reduce == "min" else -INF
                if row[j] < best if reduce == "min" else row[j] > best:
                    value, position = row[j], j
        elif reduce == "mul":
            value = row[members].prod() * (int(n > 0) if start is None else start)
        else:
            value = row[members].sum() + (0 if start is None else start)
            if reduce == "mean":
                value = value.div(
                    len(members) or 1, rounding_mode=None if x.is_floating_point() else rounding
                )
        values.append(x.new_zeros(()) if value is None else value.to(x.dtype))
        positions.append(position)
    stacked = torch.stack(values) if values else x.new_zeros(0)
    return stacked.view(shape).movedim(-1, dim), tensor(positions).long().view(shape).movedim(-1, dim)


def in_shape_of(index, src):
    return index.reshape(*index.shape, *[1] * (src.dim() - index.dim())).expand_as(src)


def owners(indptr, n):
    ids = (indptr[..., None, :] <= torch.arange(n)[:, None]).sum(-1) - 1
    return ids.masked_fill(ids == indptr.shape[-1] - 1, -1)


@st.composite
def problems(draw, form):
    """src with many ties, the function's other arguments, and each element's group."""
    torch.manual_seed(draw(st.integers(0, 999)))
    shape = draw(st.lists(st.sampled_from([3, 2, 3, 2, 1, 0]), min_size=1, max_size=3))
    dim, size = draw(st.integers(0, len(shape) - 1)), draw(st.integers(1, 3))
    shape[dim] = n = draw(st.sampled_from([6, 4, 6, 1, 0]))
    src = torch.randint(-2, 3, shape[::-1]).double().permute(*reversed(range(len(shape))))
    spanned = [length if d == dim or draw(st.booleans()) else 1 for d, length in enumerate(shape)]
    index_type = draw(st.sampled_from([torch.int64, torch.int32]))
    if form == "csr":
        indptr = torch.randint(n + 1, (*spanned[:dim], size + 1), dtype=index_type).sort().values
        return src, {"indptr": indptr}, in_shape_of(owners(indptr, n), src), dim, size
    if form == "coo":
        index = torch.randint(size, spanned[: dim + 1], dtype=index_type).sort().values
        return src, {"index": index, "dim_size": size}, in_shape_of(index, src), dim, size
    index = torch.randint(size, spanned, dtype=index_type)
    ids = index.expand_as(src)
    index = draw(st.sampled_from([index, ids, index.flatten() if index.numel() == n > 0 else index]))
    index = index if index.dim() > 1 or index.numel() == n else ids
    arguments = {"index": index, "dim": dim - len(shape) * draw(st.booleans()), "dim_size": size}
    return src, arguments, ids, dim, size


def gradients(result, inputs):
    weights = torch.arange(result.numel(), dtype=result.dtype).view(result.shape) - 2.5
    loss = (result * weights).sum() + sum(0 * x.nan_to_num().sum() for x in inputs)
    return torch.autograd.grad(loss, inputs)


@pytest.mark.parametrize(("form", "reduce"), [*itertools.product(FORMS, REDUCTIONS), ("scatter", "mul")])
@settings(max_examples=20)
@given(data=st.data())
def test_reductions_match_a_loop(form, reduce, data):
    src, arguments, ids, dim, size = data.draw(problems(form))
    if reduce in ("min", "max") and data.draw(st.booleans()):
        src = src.masked_fill(src == 0, data.draw(st.sampled_from([NAN, INF, -INF])))
    shape = [size if d == dim else length for d, length in enumerate(src.shape)]
    start = torch.randint(-2, 3, shape).double().requires_grad_() if data.draw(st.booleans()) else None
    inputs = [src.requires_grad_()] + ([] if start is None else [start])
    expected, positions = looped(src, ids, dim, size, reduce, None if form == "csr" else start)

    out = None if start is None else start.clone()
    result = named(form, reduce)(src, **arguments, out=out)
    if reduce in ("min", "max"):
        assert_close(result[1], positions)
        result = result[0]
    assert result is out or (out is None and result.is_contiguous())
    assert_close(result, expected)
    assert_close(gradients(result, inputs), gradients(expected, inputs))

    by_name = ts.scatter if form == "scatter" else getattr(ts, f"segment_{form}")
    out = None if start is None else start.detach().clone()
    assert_close(by_name(src.detach(), **arguments, out=out, reduce=reduce), expected)


@pytest.mark.parametrize("form", ["coo", "csr"])
@settings(max_examples=30)
@given(data=st.data())
def test_gathers_match_indexing(form, data):
    like, arguments, ids, dim, size = data.draw(problems(form))
    index = arguments.get("index", arguments.get("indptr"))
    src = torch.randn(
        *like.shape[:dim], size, *like.shape[dim + 1 :], dtype=torch.float64, requires_grad=True
    )
    gather, picked = getattr(ts, f"gather_{form}"), src.gather(dim, ids.clamp(min=0).long())

    out = torch.full(like.shape, 9.0, dtype=torch.float64)
    assert gather(src, index, out) is out
    assert_close(out, picked.masked_fill(ids < 0, 9))

    length = like.shape[dim] if form == "coo" else max(index[..., -1].flatten().tolist(), default=0)
    result, expected = gather(src, index), picked.masked_fill(ids < 0, 0).narrow(dim, 0, length)
    assert_close(result, expected)
    assert_close(gradients(result, [src]), gradients(expected, [src]))


@settings(max_examples=25)
@given(problems("scatter"), st.booleans())
def test_composites_match_torch_on_each_group(problem, unbiased):
    src, arguments, ids, dim, size = problem
    softmax, log_softmax = (f(src, **arguments) for f in (ts.scatter_softmax, ts.scatter_log_softmax))
    logsumexp = ts.scatter_logsumexp(src, **arguments)
    std = ts.scatter_std(src, **arguments, unbiased=unbiased)
    src, ids, softmax, log_softmax, logsumexp, std = (
        t.movedim(dim, -1) for t in (src, ids, softmax, log_softmax, logsumexp, std)
    )
    assert softmax.shape == log_softmax.shape == src.shape
    assert logsumexp.shape == std.shape == (*src.shape[:-1], size)
    for sequence, group in itertools.product(itertools.product(*map(range, src.shape[:-1])), range(size)):
        members = ids[sequence] == group
        x = src[sequence][members]
        assert_close(softmax[sequence][members], x.softmax(0))
        assert_close(log_softmax[sequence][members], x.log_softmax(0))
        assert logsumexp[sequence][group] == pytest.approx(x.logsumexp(0).item() if len(x) else 0, abs=1e-9)
        assert std[sequence][group] == pytest.approx(x.std(unbiased).item() if len(x) > 1 else 0, rel=1e-5)


def test_a_worked_example_on_each_back_end(either_backend):
    src = either_backend.place(tensor([[4.0, NAN, 4, 1, NAN], [2, 3, 3, 5, 5]]))
    index = either_backend.place(tensor([[2, 2, 2, 0, 1], [3, 0, 0, 3, 3]]))
    values, positions = ts.scatter_max(src.requires_grad_(), index)
    same(values, [[1, 0, 4, 0], [3, 0, 0, 5]])
    same(positions, [[3, 5, 0, 5], [1, 5, 5, 3]], torch.int64)
    same(torch.autograd.grad(values.sum(), src)[0], [[1, 0, 0, 1, 0], [0, 1, 0, 1, 0]])
    same(ts.scatter_add(src[1], index[1]), [6, 0, 0, 12])
    same(
        ts.segment_csr(src.detach(), either_backend.place(tensor([[0, 3], [1, 4]])), reduce="min"), [[4], [3]]
    )
    same(ts.segment_mean_coo(src[1], either_backend.place(tensor([0, 0, 2, 2, 2]))), [2.5, 0, 13 / 3])
    same(ts.gather_coo(src[1], either_backend.place(tensor([0, 3, 3]))), [2, 5, 5])


def test_integer_means_round_down_in_scatter_and_toward_zero_in_segments():
    src, index = tensor([-3, -4, 3, 4], dtype=torch.int32), tensor([0, 0, 2, 2])
    assert_close(ts.scatter_mean(src, index), tensor([-4, 0, 3], dtype=torch.int32))
    assert_close(ts.segment_mean_coo(src, index), tensor([-3, 0, 3], dtype=torch.int32))
    assert_close(ts.segment_mean_csr(src, tensor([0, 2, 2, 4])), tensor([-3, 0, 3], dtype=torch.int32))
    same(ts.scatter_mean(src, index, out=tensor([1, 7, 3], dtype=torch.int32)), [-3, 7, 5], torch.int32)


@pytest.mark.exhaustive
@pytest.mark.parametrize("reduce", REDUCTIONS)
@pytest.mark.parametrize(
    "dtype", [torch.uint8, torch.int8, torch.int32, torch.int64, torch.float16, torch.bfloat16, torch.float32]
)
def test_results_keep_the_dtype(dtype, reduce):
    src, indptr = torch.randint(-9 * dtype.is_signed, 9, (12, 2)).to(dtype), tensor([0, 5, 5, 6, 12])
    index = owners(indptr, 12)
    ids = in_shape_of(index, src)
    floored, truncated = (looped(src, ids, 0, 4, reduce, rounding=mode)[0] for mode in ("floor", "trunc"))
    assert_close(ts.scatter(src, index, 0, reduce=reduce), floored)
    assert_close(ts.segment_coo(src, index, reduce=reduce), truncated)
    assert_close(ts.segment_csr(src, indptr, reduce=reduce), truncated)
    if reduce in ("min", "max"):
        assert_close(named("scatter", reduce)(src, index, 0), looped(src, ids, 0, 4, reduce))


def test_many_elements_match_torch():
    src, index = torch.randn(50_000, 3, dtype=torch.float64), torch.randint(700, (50_000,))
    for ours, theirs in {"sum": "sum", "mean": "mean", "max": "amax"}.items():
        expected = src.new_zeros(701, 3).scatter_reduce(
            0, in_shape_of(index, src), src, theirs, include_self=False
        )
        assert_close(ts.scatter(src, index, 0, dim_size=701, reduce=ours), expected)


def test_the_size_comes_from_out_then_dim_size_then_the_largest_index_of_any_row():
    src, index = torch.ones(2, 2), tensor([[0, 3], [1, 1]])
    for function in (ts.scatter_add, ts.segment_add_coo):
        same(function(src, index), [[1, 0, 0, 1], [0, 2, 0, 0]])
        assert function(src, index, dim_size=5).shape == (2, 5)
        assert function(src, index, out=torch.zeros(2, 6), dim_size=5).shape == (2, 6)


def test_an_index_broadcasts_along_its_own_dimension():
    same(ts.scatter_sum(torch.ones(2, 3), tensor([[1], [0]])), [[0, 3], [3, 0]])
    same(ts.segment_sum_coo(torch.ones(2, 3), tensor([[1], [0]])), [[0, 3], [3, 0]])
    same(ts.scatter_sum(torch.ones(2, 3), tensor(1)), [[0, 3], [0, 3]])


@pytest.mark.parametrize("reduce", REDUCTIONS)
def test_nothing_at_all(reduce):
    src, index = torch.zeros(0, 0, 5, requires_grad=True), torch.zeros(0, dtype=torch.int64)
    for result in (
        ts.scatter(src, index, 0, reduce=reduce),
        ts.segment_coo(src, index, reduce=reduce),
        ts.segment_csr(src, index, reduce=reduce),
        ts.gather_coo(src, index),
        ts.gather_csr(src, index),
    ):
        assert result.shape == torch.autograd.grad(result.sum(), src)[0].shape == src.shape


def test_composites_on_masked_and_constant_groups():
    src, index = tensor([-INF, -INF, 2, -INF, 7, 7], requires_grad=True), tensor([0, 0, 1, 1, 3, 3])
    same(ts.scatter_log_softmax(src, index), [-INF, -INF, 0, -INF, -math.log(2), -math.log(2)])
    result = ts.scatter_logsumexp(src, index)
    same(result, [0, 2, 0, 7 + math.log(2)])
    same(torch.autograd.grad(result.sum(), src)[0], [0, 0, 1, 0, 0.5, 0.5])
    same(torch.autograd.grad(ts.scatter_std(src[4:], index[4:]).sum(), src)[0], [0] * 6)


def test_composites_with_eps_and_out():
    src, index = tensor([1.0, 1, 5]), tensor([0, 0, 2])
    same(ts.scatter_log_softmax(src, index, eps=1.0), [-math.log(3), -math.log(3), -math.log(2)])
    same(ts.scatter_logsumexp(src, index, eps=1.0), [1 + math.log(3), 0, 5 + math.log(2)])
    out = tensor([1.0, -4, -INF])
    assert ts.scatter_logsumexp(src, index, out=out) is out
    same(out, [1 + math.log(3), -4, 5])
    out = tensor([1.0, 9])
    same(ts.scatter_std(tensor([0.0, 4]), tensor([0, 0]), out=out), [3, 3])
    same(out, [9, 9])


def test_broadcast():
    other = torch.empty(2, 3, 4)
    assert ts.broadcast(torch.arange(3), other, -2).stride() == (0, 1, 0)
    assert ts.utils.broadcast(torch.zeros(2, 3), other, 2).stride() == (3, 1, 0)


X, INDEX, ROWS = torch.ones(3), tensor([0, 1, 1]), torch.ones(2, 2)
FAULTS = [
    (lambda: ts.scatter(X, INDEX, reduce="prod"), ValueError, "reduce must be .* got 'prod'"),
    (lambda: ts.segment_coo(X, INDEX, reduce="mul"), ValueError, "reduce must be .* got 'mul'"),
    (lambda: ts.segment_csr(X, INDEX, reduce="any"), ValueError, "reduce must be .* got 'any'"),
    (lambda: ts.scatter_sum(X, tensor([0, -1, 1])), IndexError, r"in \[0, 2\), got index\[1\] = -1"),
    (lambda: ts.scatter_max(X, INDEX, dim_size=1), IndexError, r"in \[0, 1\), got index\[1\] = 1"),
    (lambda: ts.scatter(ROWS, tensor([[0, 2], [0, 1]]), dim_size=2), IndexError, r"index\[0, 1\] = 2"),
    (lambda: ts.segment_coo(ROWS, tensor([[0, 2], [0, 1]]), dim_size=2), IndexError, r"index\[0, 1\] = 2"),
    (lambda: ts.segment_coo(X, INDEX, dim_size=1), IndexError, r"in \[0, 1\), got index\[1\] = 1"),
    (lambda: ts.segment_coo(X, INDEX, dim_size=0), IndexError, r"in \[0, 0\), got index\[0\] = 0"),
    (lambda: ts.segment_coo(X, tensor([0, 2, 1])), ValueError, r"sorted, got index\[1\] = 2 and index\[2\]"),
    (lambda: ts.segment_coo(ROWS, tensor([[0, 1], [1, 0]])), ValueError, r"sorted, got index\[1, 0\] = 1"),
    (lambda: ts.gather_coo(X, tensor([0, 3])), IndexError, r"in \[0, 3\), got index\[1\] = 3"),
    (lambda: ts.segment_csr(X, tensor([0, 2, 1])), ValueError, "must be sorted"),
    (lambda: ts.segment_csr(X, tensor([0, 4])), ValueError, "must not pass"),
    (lambda: ts.segment_csr(ROWS, tensor([[0, 3], [1, 2]])), ValueError, r"got indptr\[0, 1\] = 3"),
    (lambda: ts.segment_csr(ROWS, tensor([[0, 2], [2, 1]])), ValueError, "indptr must be sorted"),
    (lambda: ts.segment_csr(X, tensor([[0, 3]])), ValueError, "indptr must have 1 to the data's 1 dim"),
    (lambda: ts.gather_csr(X, INDEX), ValueError, "indptr must have 4 entries"),
    (lambda: ts.scatter(X, INDEX[:2]), ValueError, "index must have size 1 or 3 in dimension 0"),
    (lambda: ts.scatter(ROWS, torch.zeros(3, 2).long()), ValueError, "index must have size 1 or 2 in dim"),
    (lambda: ts.scatter(X, INDEX.float()), TypeError, "index must be int32 or int64"),
    (lambda: ts.scatter(X, INDEX, 1), IndexError, r"dim must be in \[-1, 0\]"),
    (lambda: ts.scatter(X, INDEX, dim_size=-1), ValueError, "dim_size must not be negative"),
    (lambda: ts.scatter(X, INDEX, out=X.double()), TypeError, "out must have src's dtype"),
    (lambda: ts.segment_csr(X, INDEX, out=torch.ones(3)), ValueError, r"out must have shape \[2\]"),
    (lambda: ts.scatter_softmax(INDEX, INDEX), ValueError, "src must be a float tensor"),
]


@pytest.mark.parametrize(("call", "error", "message"), FAULTS)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
