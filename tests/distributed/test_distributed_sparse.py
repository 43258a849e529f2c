"""The row-sharded matrix on real processes, against dense products."""

import pytest
import torch
from torch.testing import assert_close

import mmvram_torch as mm
import mmvram_torch.distributed as md
from ranks import on_ranks
from scaling import traffic
from support import values

F64 = torch.float64


def skewed(shape, dtype):
    """Early rows are fuller, and some rows are empty."""
    density = torch.linspace(0.6, 0, shape[0]).masked_fill(torch.arange(shape[0]) % 5 == 2, 0)
    return values(shape, dtype) * (torch.rand(shape) < density[:, None])


def hard_cases(dtype):
    one_full_row = torch.zeros(6, 6, dtype=dtype).index_fill(0, torch.tensor([4]), 3)
    return [*(skewed(shape, dtype) for shape in [(30, 30), (23, 9), (3, 40)]), one_full_row, one_full_row * 0]


@on_ranks(2, 3, 4)
def test_integer_products_are_exact(world):
    for dense in hard_cases(torch.int64):
        M = md.SparseMatrix(dense.to_sparse(), group=world.group)
        X, Y = (values((2, size, 3), torch.int64) for size in reversed(dense.shape))
        assert (M.shape, M.nnz, M.dtype) == (dense.shape, dense.count_nonzero(), torch.int64)
        assert torch.equal(M.to_csr().to_dense(), dense[M.rows])
        assert torch.equal(M @ X[0, M.columns, 0], (dense @ X[0, :, 0])[M.rows])
        assert torch.equal(M @ X[:, M.columns], (dense @ X)[:, M.rows])
        assert torch.equal(md.spmv(M, X[:, M.columns, 0]), (dense @ X)[:, M.rows, 0])
        assert torch.equal(M.T @ Y[0, M.rows, 0], (dense.T @ Y[0, :, 0])[M.columns])
        assert torch.equal(M.T @ Y[:, M.rows], (dense.T @ Y)[:, M.columns])
        assert world.join(torch.arange(len(dense))[M.rows]).tolist() == list(range(len(dense)))
        assert abs(len(M.values) - M.nnz / world.size) <= max(dense.count_nonzero(1).max(), 1)


@on_ranks(2, 4)
def test_gradients(world):
    for dense in hard_cases(F64)[1:4]:
        M = md.SparseMatrix(dense.to_sparse_csr(), group=world.group)
        stored, X = (values(shape, F64).requires_grad_() for shape in (M.nnz, (dense.shape[1], 2)))
        A, N = dense.masked_scatter(dense != 0, stored), M.with_values(stored[M.entries])
        grad = values(X.shape, F64)
        found = torch.autograd.grad(N.T @ (N @ X[M.columns]).sin(), (stored, X), grad[M.columns])
        assert_close(world.totals(found), list(torch.autograd.grad(A.T @ (A @ X).sin(), (stored, X), grad)))
        assert torch.equal(M.values, dense[dense != 0][M.entries])


@on_ranks(3)
def test_only_the_entries_that_a_rank_needs_travel(world):
    band = torch.ones(60, 60, dtype=F64).triu(-2).tril(1)
    M, x = md.SparseMatrix(band.to_sparse_csr(), group=world.group), values(60, F64)
    x[M.row_offsets[1] - 1] = torch.nan
    with traffic() as messages:
        y = M @ x[M.columns]
    assert (M.entries_received, messages[1:]) == [(1, [8]), (3, [24]), (2, [16])][world.rank]
    assert_close(world.join(y), torch.where(band != 0, x, 0).sum(1), equal_nan=True)


@pytest.mark.exhaustive
@on_ranks(2)
def test_half_types_are_rounded_once(world):
    """Rank 0's part of the sum is 257, which is no bf16 number."""
    column = torch.tensor([[256.0], [1], [-128], [-128]], dtype=torch.bfloat16)
    M = md.SparseMatrix(column.to_sparse_csr(), group=world.group)
    x = column.new_ones(1)[M.columns].requires_grad_()
    y = M @ x
    assert y.dtype == torch.bfloat16
    for total in (*torch.autograd.grad(y.sum(), x), M.T @ torch.ones_like(y)):
        assert (world.join(total).tolist(), total.dtype) == ([1], torch.bfloat16)


@on_ranks(2)
def test_rows_given_by_each_rank_as_a_compiled_module(world):
    dense, x, cuts = skewed((10, 7), F64), values(7, F64).requires_grad_(), [0, 3, 10]
    rows = world.part(dense, cuts).to_sparse_csr()
    M = md.SparseMatrix.from_rows(rows, column_offsets=[0, 7, 7], group=world.group)
    assert (M.row_offsets, M.column_offsets) == ((0, 3, 10), (0, 7, 7))
    model = M.with_values(torch.nn.Parameter(2 * M.values))
    assert [name for name, _ in model.named_parameters()] == ["local.values"]
    y = torch.compile(model, fullgraph=True, backend="aot_eager")(x[M.columns].clone())
    assert_close(world.join(y), 2 * dense @ x)
    assert_close(world.totals(torch.autograd.grad(y.sum(), x))[0], 2 * dense.sum(0))

    M.load_state_dict(model.state_dict())
    assert_close(M @ x[M.columns], y)
    state = M.state_dict() | {"column_ids": M.column_ids + 1, "local.values": M.values * 0}
    with pytest.raises(ValueError, match="must use the same columns"):
        M.load_state_dict(state)
    assert_close(M @ x[M.columns], y)


@on_ranks(2)
def test_bad_input(world):
    A, group = torch.ones(4, 4, dtype=F64).to_sparse_csr(), world.group
    M = md.SparseMatrix(A, group=group)
    x = torch.ones(2, dtype=F64)
    unlike = torch.eye(4 + world.rank).to_sparse()
    for error, message, call in [
        (ValueError, r"x must have shape \(\.\.\., 2\)", lambda: M @ x.repeat(2)),
        (TypeError, "A must be a mmvram_torch.distributed", lambda: md.spmv(mm.SparseMatrix(A), x)),
        (ValueError, "agree on shape", lambda: md.SparseMatrix(unlike, group=group)),
        (ValueError, "agree on columns", lambda: md.SparseMatrix.from_rows(unlike, group=group)),
        (ValueError, "3 sorted numbers", lambda: md.SparseMatrix(A, column_offsets=[0, 4], group=group)),
        (TypeError, "of integers", lambda: md.SparseMatrix(A, column_offsets=[0, 0.5, 4], group=group)),
        (
            ValueError,
            "agree on column_offsets",
            lambda: md.SparseMatrix(A, column_offsets=[0, world.rank, 4], group=group),
        ),
    ]:
        with pytest.raises(error, match=message):
            call()
    with pytest.raises(ValueError, match="agree on dtype"):
        M @ (x.long() if world.rank else x)
    with pytest.raises(ValueError, match="agree on feature shape"):
        M @ x[:, None].repeat(1, 1 + world.rank)
    diagonal = md.SparseMatrix(torch.eye(4, dtype=F64).to_sparse(), group=group)
    with pytest.raises(ValueError, match="agree on the matrix"):
        (M if world.rank else diagonal) @ x
    with pytest.raises(TypeError, match="x must be a dense tensor"):
        M @ x.to_sparse()
    with pytest.raises(ValueError, match="must have this rank's rows"):
        M.load_state_dict(M.state_dict() | {"rows": torch.tensor([[2, 4], [0, 2]][world.rank])})
    M.load_state_dict({name: value for name, value in M.state_dict().items() if name != "rows"})


@on_ranks(2)
def test_ranks_that_pass_different_matrices_are_told(world):
    ones, is_first = torch.ones(8, 8), torch.distributed.get_rank(world.group) == 0
    with pytest.raises(ValueError, match="ranks must agree on the checksum of A's row lengths"):
        md.SparseMatrix((ones.tril() if is_first else ones.triu()).to_sparse_csr(), group=world.group)
    for name, other in {"columns": torch.eye(8).flip(0), "values": 2 * torch.eye(8)}.items():
        with pytest.raises(ValueError, match=f"checksum of A's {name}"):
            md.SparseMatrix((torch.eye(8) if is_first else other).to_sparse_csr(), group=world.group)
