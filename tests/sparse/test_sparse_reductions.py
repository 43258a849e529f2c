"""`spmm` with `reduce`, batched CSR tensors, and a `SparseMatrix`'s algebra."""

import pytest
import torch

import mmvram_torch as mm
from support import csr, matrix, structured, values

T = torch.tensor


@pytest.mark.parametrize("reduce", ["mean", "max", "min"])
@pytest.mark.parametrize(("dtype", "width"), [(torch.float32, 20), (torch.bfloat16, 1)], ids=str)
def test_reductions(either_backend, reduce, dtype, width):
    X = values((30, width), dtype)
    X[3] = torch.nan
    either_backend.check("spmm", matrix([0, 700, 1, 0, *[3] * 40, 0], 30, dtype), X, reduce=reduce)


def test_integers_have_extremes_and_no_mean(cpu):
    A, X = csr(T([0, 2, 2]), T([1, 0]), T([100, -3], dtype=torch.int8), 2), T([[5], [1]], dtype=torch.int8)
    assert mm.spmm(A, X, reduce="min").tolist() == [[-15], [0]]
    with pytest.raises(TypeError, match="must be a float or complex"):
        mm.spmm(A, X, reduce="mean")
    with pytest.raises(ValueError, match="reduce must be one of"):
        mm.spmm(A, X, reduce="amax")
    with pytest.raises(IndexError, match=r"col\[0\] = 1"):
        torch.ops.mmvram.spmm(A.crow_indices(), A.col_indices(), A.values(), X[:1], reduce="max")


def test_ties_share_the_gradient(either_backend):
    X = torch.ones(3, 9, device=either_backend.device, requires_grad=True)
    either_backend("spmm", csr(T([0, 3]), T([0, 1, 2]), T([2.0, 1, 2]), 3), X, reduce="max").sum().backward()
    assert X.grad[:, 0].tolist() == [1, 0, 1]


@pytest.mark.parametrize("reduce", ["sum", "mean", "amax", "amin"])
def test_torch_sparse_mm_takes_a_planned_matrix(cpu, reduce):
    A, X = structured("mixed"), values((90, 5)).relu().requires_grad_()
    results = [torch.sparse.mm(each, X, reduce) for each in (A, mm.SparseMatrix(A))]
    torch.testing.assert_close(*([y, *torch.autograd.grad(y.cos().sum() + y.sum(), X)] for y in results))


def batch():
    """Each member has five entries, in places of its own."""
    masks = torch.stack([torch.randperm(12) < 5 for _ in range(6)]).view(2, 3, 3, 4)
    return (dense := values(masks.shape) * masks).to_sparse_csr(), dense


@pytest.mark.parametrize("shared", [(), (3,), (2, 3), (4, 2, 1)], ids=str)
def test_batched_csr(either_backend, shared):
    (A, dense), X = batch(), values((*shared, 4, 2))
    torch.testing.assert_close(either_backend("spmm", A, X).cpu(), dense @ X)
    torch.testing.assert_close(either_backend("spmv", A, X[..., 0]).cpu(), (dense @ X)[..., 0])


def test_batched_csr_samples_and_reduces(cpu):
    (A, dense), P, Q = batch(), values((2, 3, 3, 2)), values((4, 2))
    torch.testing.assert_close(mm.sddmm(A, P, Q), (P @ Q.T)[dense != 0].view(2, 3, 5))
    torch.testing.assert_close(
        mm.spmm(A, Q, reduce="max")[1, 2], mm.spmm(dense[1, 2].to_sparse_csr(), Q, reduce="max")
    )
    with pytest.raises(ValueError, match="share their indices"):
        mm.SparseMatrix(A)
    A.col_indices()[0, 0, 0] = 4  # which would be the next member's first column
    with pytest.raises(IndexError, match=r"col\[0\] = 4"):
        mm.spmm(A, Q)


def test_a_batch_that_shares_its_indices_is_planned(cpu):
    M = mm.SparseMatrix(structured("band"))
    M = M.with_values(values((2, M.nnz)))
    assert torch.equal(mm.SparseMatrix(M.to_csr()).to_dense(), M.to_dense())


def test_algebra(cpu):
    M = mm.SparseMatrix(structured("loose", torch.complex64))
    dense, rows, columns = M.to_dense(), values((70, 1)), values(50)
    for offset in (0, 3, -30, 60):
        assert torch.equal(M.diagonal(offset), dense.diagonal(offset))
    pairs = (
        (2 * M, 2 * dense),
        (-M / 4, -dense / 4),
        (rows * M * columns, rows * dense * columns),
        (M.H, dense.H),
    )
    for got, expected in pairs:
        torch.testing.assert_close(got.to_dense(), expected)
    assert (M.H.to_scipy().toarray() == dense.numpy().conj().T).all()
    with pytest.raises(ValueError, match=r"shape \(70, 1\) or \(50,\), got \(70,\)"):
        M * rows[:, 0]
