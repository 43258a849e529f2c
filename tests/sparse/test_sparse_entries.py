"""Every layout, pair of dtypes and reduction against a plain loop, with entries out of order and repeated."""

import itertools
import random
from functools import partial

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import mmvram_torch as mm
from support import DTYPES, INTEGERS, csr, values

T, F64 = torch.tensor, torch.float64
LAYOUTS = {name: getattr(torch, f"sparse_{name}") for name in ("csr", "coo", "csc", "bsr", "bsc")}
REDUCTIONS = "sum", "mean", "max", "min"
SHAPE, BLOCK = (6, 12), (2, 3)


def drawn(layout, draw, repeats=True, shape=SHAPE, count=14):
    """A tensor of `draw(shape)` values, those, and the row and the column of each."""
    height, width = BLOCK if layout.startswith("b") else (1, 1)
    rows, columns = shape[0] // height, shape[1] // width
    places = torch.randperm((rows - 1) * columns)[: count // 2 if repeats else count]  # the last row is empty
    places = places[torch.randint(len(places), (count,))] if repeats else places
    row, col = places // columns, places % columns
    stored = draw((len(places), *BLOCK) if layout.startswith("b") else (len(places),))
    if layout == "coo":
        return torch.sparse_coo_tensor(torch.stack([row, col]), stored, shape), stored, row, col
    by_rows = layout.endswith("r")
    order = (row if by_rows else col).argsort(stable=True)
    row, col = row[order], col[order]
    starts = torch.searchsorted(row if by_rows else col, torch.arange((rows if by_rows else columns) + 1))
    A = torch.sparse_compressed_tensor(
        starts, col if by_rows else row, stored, shape, layout=LAYOUTS[layout], check_invariants=False
    )
    within = torch.cartesian_prod(torch.arange(height), torch.arange(width))
    row, col = row[:, None] * height + within[:, 0], col[:, None] * width + within[:, 1]
    return A, stored, row.flatten(), col.flatten()


def large_whole_numbers(shape, dtype):
    """Their sums and products leave a narrow type, and are exact in fp32."""
    if dtype == torch.bool:
        return torch.rand(shape) < 0.8
    real = torch.randint(0 if dtype == torch.uint8 else -60, 128, shape)
    return (real + 1j * torch.randint(-9, 9, shape) if dtype.is_complex else real).to(dtype)


def by_a_loop(stored, row, col, X, reduce, merges):
    entries = {}
    for k, (i, j, value) in enumerate(
        zip(row.tolist(), col.tolist(), stored.flatten().tolist(), strict=True)
    ):
        key = (i, j, 0 if merges else k)
        entries[key] = entries.get(key, 0) + value
    combine = {"sum": sum, "mean": lambda terms: sum(terms) / len(terms), "max": max, "min": min}[reduce]
    return [
        [combine([v * x[j] for (i, j, _), v in entries.items() if i == at] or [0]) for x in X.T.tolist()]
        for at in range(SHAPE[0])
    ]


def check_products(left, right, layout):
    A, stored, row, col = drawn(layout, lambda shape: large_whole_numbers(shape, left))
    X, promoted = large_whole_numbers((SHAPE[1], 3), right), torch.promote_types(left, right)
    dtype = torch.int64 if promoted in INTEGERS else promoted
    M = mm.SparseMatrix(A)
    assert M.dtype == left
    for matrix, reduce in itertools.product((A, M, mm.SparseMatrix(M.T).T), REDUCTIONS):
        if promoted in INTEGERS if reduce == "mean" else reduce != "sum" and promoted.is_complex:
            with pytest.raises(TypeError, match="must be"):
                mm.spmm(matrix, X, reduce=reduce)
            continue
        exact = by_a_loop(stored, row, col, X, reduce, merges=matrix is not A or layout != "csr")
        expected = T(exact, dtype=torch.complex128 if dtype.is_complex else F64).to(dtype)
        exactly = {} if reduce == "mean" else {"rtol": 0, "atol": 0}
        assert_close(mm.spmm(matrix, X, reduce=reduce), expected, **exactly)
        if reduce == "sum":
            assert_close(mm.spmv(matrix, X[:, 0].contiguous()), expected[:, 0], **exactly)
    P, wide = large_whole_numbers((SHAPE[0], 3), left), torch.complex128 if dtype.is_complex else F64
    assert torch.equal(mm.sddmm(A, P, X), (P.to(wide)[row] * X.to(wide)[col]).sum(1).to(dtype))


PAIRS = list(itertools.product(DTYPES, DTYPES))
QUICK_PAIRS = {
    (torch.int8, torch.int32),
    (torch.bfloat16, torch.bfloat16),
    (torch.float32, torch.uint8),
    random.Random(0).choice(PAIRS),
}


@pytest.mark.parametrize(
    ("left", "right"),
    [pytest.param(*pair, marks=[] if pair in QUICK_PAIRS else pytest.mark.exhaustive) for pair in PAIRS],
    ids=str,
)
def test_every_layout_and_reduction(left, right, cpu):
    for layout in LAYOUTS:
        check_products(left, right, layout)


def test_integer_extremes(either_backend):
    X = T([[5], [7]], dtype=torch.int32)
    for dtype, result in ((torch.int32, torch.int64), (torch.float32, torch.float32)):
        least = either_backend("spmm", torch.ones(1, 2, dtype=dtype).to_sparse_csr(), X, reduce="min")
        assert (least.tolist(), least.dtype) == ([[5]], result)
    M = mm.SparseMatrix(either_backend.place(T([[100, 3]], dtype=torch.int8).to_sparse()))
    assert torch.sparse.mm(M, either_backend.place(X.to(torch.int8)), "amax").tolist() == [[500]]


def test_an_extreme_is_rounded_only_to_the_result(cpu):
    third = T([[1 / 3]])
    assert mm.spmm(third.to_sparse_csr(), third, reduce="max", out_dtype=F64) == third.double() ** 2


@pytest.mark.parametrize(
    ("value", "dtype", "count"),
    [(1, torch.bfloat16, 4096), (1, torch.bfloat16, 257), (6e4, torch.float16, 2), (100, torch.int8, 2)],
)
def test_many_repeats(value, dtype, count, cpu):
    A = torch.sparse_coo_tensor(
        torch.zeros(2, count).long(), torch.full((count,), value, dtype=dtype), (1, 1)
    )
    M, x = mm.SparseMatrix(A), torch.ones(1)
    for matrix in (A, M, M.T, -M * -1, mm.SparseMatrix(M)):
        assert mm.spmv(matrix, x).tolist() == [value * count]
    other = mm.SparseMatrix(A * 0 if dtype == torch.int8 else A)
    other.load_state_dict(M.state_dict())
    assert (other @ x).tolist() == [value * count]
    if dtype.is_floating_point:
        assert (M.dtype, M.float().dtype, M.to(dtype).values.dtype) == (dtype, torch.float32, dtype)


@pytest.mark.parametrize("form", ["coo", "csr", "csc"])
@pytest.mark.parametrize(
    ("value", "dtype"), [(100, "int8"), (1, "bool"), (2**32 - 1, "uint32"), (9, "uint64")]
)
def test_scipy_repeats(form, value, dtype):
    def repeated(*data):
        arrays = (([0, 0], [0, 0]),) if form == "coo" else ([0, 0], [0, 2])
        return getattr(scipy.sparse, f"{form}_array")((np.array(data, dtype), *arrays), shape=(1, 1))

    assert mm.SparseMatrix(repeated(value, value)).to_dense().tolist() == [[2 * value]]
    if dtype == "uint64":
        assert mm.SparseMatrix(repeated(2**63 - 2, 1)).values.tolist() == [2**63 - 1]
        for data in ((2**63, 0), (2**62, 2**62), (2**63, 2**63)):
            with pytest.raises(ValueError, match="must fit int64"):
                mm.SparseMatrix(repeated(*data))


def test_a_mask_with_repeats_keeps_its_false_entries_out():
    mask = torch.sparse_coo_tensor([[0, 0, 0], [0, 0, 1]], [True, True, False], (1, 2))
    assert mm.patterns.from_mask(mask).to_dense().tolist() == [[True, False]]


def learnt(dtype):
    return lambda shape: values(shape, dtype).requires_grad_()


@pytest.mark.parametrize("dtype", [F64, torch.complex128], ids=str)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_gradients(layout, dtype, cpu):
    for planned, width in itertools.product((False, True), ((), (2,))):
        is_constant = dtype.is_complex and layout != "coo"  # torch's constructor has no complex derivative
        A, stored, row, col = drawn(layout, partial(values, dtype=dtype) if is_constant else learnt(dtype))
        x = learnt(dtype)((SHAPE[1], *width))
        dense = torch.zeros(SHAPE, dtype=dtype).index_put((row, col), stored.flatten(), accumulate=True)
        results = (mm.spmm if width else mm.spmv)(mm.SparseMatrix(A) if planned else A, x), dense @ x
        assert_close(
            *(torch.autograd.grad(y.abs().square().sum(), (stored, x)[is_constant:]) for y in results)
        )
    P, Q = (learnt(dtype)((size, 2)) for size in SHAPE)
    results = mm.sddmm(A, P, Q), (P @ Q.T)[row, col]
    assert_close(*(torch.autograd.grad(y.abs().cumsum(0).sum(), (P, Q)) for y in results))


def test_a_leaf_with_repeats_gets_each_gradient_once():
    A = torch.sparse_coo_tensor([[0, 0, 0], [1, 0, 1]], [1.0, 2, 3], (1, 2), requires_grad=True)
    mm.spmv(A, T([5.0, 7])).sum().backward()
    assert A.grad.to_dense().tolist() == [[5, 7]]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_gradient_never_makes_the_matrix_dense(layout, cpu):
    """A dense one would take 4 TB."""
    n, stored = 10**6, torch.ones((1, 1, 1) if layout.startswith("b") else 1, requires_grad=True)
    if layout == "coo":
        A = torch.sparse_coo_tensor([[0], [0]], stored, (n, n))
    else:
        starts = torch.arange(n + 1).clamp(max=1)
        A = torch.sparse_compressed_tensor(starts, T([0]), stored, (n, n), layout=LAYOUTS[layout])
    A.register_hook(lambda grad: grad)
    y = mm.spmv(A, x := torch.full((n,), 3.0)) + mm.SparseMatrix(A) @ x
    assert torch.autograd.grad(y.sum(), stored)[0].item() == 6


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_hook_runs_once_on_the_whole_gradient(layout, is_late, cpu):
    A, stored, _, col = drawn(layout, learnt(F64), repeats=False)
    x, seen = values(SHAPE[1], F64), []

    def hook(grad):
        seen.append(grad.layout)
        return grad * 10

    if not is_late:
        A.register_hook(hook)
    y = mm.spmv(A, x) + mm.SparseMatrix(A) @ x
    if is_late:
        A.register_hook(hook)
    y.sum().backward()
    assert seen == [A.layout]
    assert_close(stored.grad.flatten(), 20 * x[col])


def test_a_batch_does_not_copy_a_shared_operand(cpu):
    """Copies would take 400 GB."""
    members, n = 10**5, 10**6
    stored, X = values((members, 1)).requires_grad_(), values((n, 1)).requires_grad_()
    col = torch.randperm(n)[:members, None]
    A = torch.sparse_csr_tensor(T([0, 1]).repeat(members, 1), col, stored, (members, 1, n))
    assert_close(Y := mm.spmm(A, X), stored[..., None] * X[col])
    assert_close(torch.autograd.grad(Y.sum(), stored)[0], X[col, 0])
    assert_close(mm.sddmm(A, torch.ones(1, 1), X), X[col, 0])


@pytest.mark.filterwarnings("ignore:.*nested tensors")
@pytest.mark.parametrize("kind", ["coo", "csr", "nested", "jagged"])
def test_an_operand_that_is_not_dense_is_refused(kind):
    def odd(*shape):
        if kind in LAYOUTS:
            return torch.ones(shape).to_sparse(layout=LAYOUTS[kind if len(shape) > 1 else "coo"])
        layout = torch.jagged if kind == "jagged" else torch.strided
        return torch.nested.nested_tensor([torch.ones(shape[1:] or 2)] * 2, layout=layout)

    A, x, X = csr(T([0, 1, 2]), T([0, 1]), torch.ones(2), 2), torch.ones(2), torch.ones(2, 2)
    M = mm.SparseMatrix(A)
    assert torch.equal(M @ x, mm.spmv(A, x))  # so that the plans are warm
    calls = [
        lambda A: mm.spmv(A, odd(2)),
        lambda A: mm.spmm(A, odd(2, 2)),
        lambda A: mm.spmm(A, odd(2, 2), reduce="max"),
        lambda A: mm.sddmm(A, odd(2, 2), X),
        lambda A: mm.sddmm(A, X, odd(2, 2)),
    ]
    for call, matrix in itertools.product(
        calls, (A, A.to_sparse(), M, M.T, torch.ones(2, 2, 2).to_sparse_csr())
    ):
        with pytest.raises(TypeError, match="must be a dense tensor"):
            call(matrix)
    for call in (
        lambda: M @ odd(2),
        lambda: M @ odd(2, 2),
        lambda: M.__rmatmul__(odd(2, 2)),
        lambda: M * odd(2),
        lambda: mm.spmv(M, x, out=odd(2)),
        lambda: mm.paper.spmv(A, odd(2)),
    ):
        with pytest.raises(TypeError, match="must be a dense tensor"):
            call()
