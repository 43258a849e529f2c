"""A `SparseMatrix` owns its entries, and its transpose follows them."""

import copy
import pickle

import pytest
import scipy.sparse
import torch
from torch import nn
from torch.testing import assert_close

import mmvram_torch as mm
from support import structured, values

DENSE = torch.tensor([[1.0, 2, 0], [0, 0, 3]])
OTHER = torch.tensor([[0.0, 0, 7], [8, 9, 0]])


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "bsc", "batch"])
def test_no_write_to_a_tensor_reaches_the_matrix(layout):
    def sparse(dense):
        if layout == "batch":
            return dense[None].to_sparse_csr()
        return dense.to_sparse(
            layout=getattr(torch, f"sparse_{layout}"), blocksize=(1, 1) if layout[0] == "b" else None
        )

    M = mm.SparseMatrix(A := sparse(DENSE))
    for tensor in (A, M.to_csr()):
        tensor.values().zero_()
    M.to_csr().col_indices().zero_()
    mm.SparseMatrix(M).values.zero_()
    A.copy_(sparse(OTHER))
    assert torch.equal((M @ torch.eye(3)).view(2, 3), DENSE)
    assert torch.equal(M.to_dense().view(2, 3), DENSE)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_no_write_to_scipy_reaches_the_matrix(form):
    M = mm.SparseMatrix(A := scipy.sparse.coo_array(DENSE.numpy()).asformat(form))
    for name in ("data", "indices", "indptr", "row", "col"):
        if hasattr(A, name):
            getattr(A, name)[:] = 0
    assert torch.equal(M.to_dense(), DENSE)


def both(dense, learns=True, first="M"):
    M = mm.SparseMatrix(dense.to_sparse())
    M = M.with_values(nn.Parameter(M.values)) if learns else M
    return nn.ModuleDict({"M": M, "T": M.T} if first == "M" else {"T": M.T, "M": M})


def assert_follows(model, dense=None):
    M, T = model["M"], model["T"]
    dense = M.to_dense() if dense is None else dense
    y = torch.tensor([1, 10]).to(dense)
    assert_close((M.to_dense(), T.to_dense(), T.T.to_dense()), (dense, dense.T, dense))
    assert_close((T @ y, T @ y.diag(), dense @ T), (dense.T @ y, dense.T @ y.diag(), dense @ dense.T))


@pytest.mark.parametrize("first", ["M", "T"])
@pytest.mark.parametrize("learns", [False, True])
def test_a_kept_transpose_follows(learns, first):
    model = both(DENSE, learns, first)
    assert len([*model.parameters()]) == learns
    for _ in range(2 * learns):
        (model["T"] @ torch.ones(2)).square().sum().backward()
        torch.optim.SGD(model.parameters(), 0.1).step()
        assert_follows(model)
    model["M"].values.data.fill_(2)
    assert_follows(model, 2.0 * (DENSE != 0))
    model.load_state_dict(both(OTHER + DENSE).state_dict())
    assert_follows(model, OTHER + DENSE)
    model["M"].load_state_dict(both(OTHER)["M"].state_dict(), assign=True)
    assert_follows(model, OTHER)
    model["M"].double()
    assert_follows(model, OTHER.double())
    on_meta = copy.deepcopy(model).to("meta").to_empty(device="cpu")
    on_meta.load_state_dict(model.state_dict())
    for same in (model.float(), on_meta.float(), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        same["M"].values.data.neg_()
        assert_follows(same, -OTHER)


@pytest.mark.parametrize("first", ["M", "T"])
def test_a_saved_transpose_that_was_stale_does_not_undo_training(first):
    model = both(DENSE, first=first)
    model.load_state_dict(both(DENSE).state_dict() | {"M.values": torch.tensor([4.0, 5, 6])})
    assert_follows(model, torch.tensor([[4.0, 5, 0], [0, 0, 6]]))


def test_a_transpose_alone_loads_and_converts():
    M = mm.SparseMatrix(DENSE.to_sparse())
    assert (M.T.half().dtype, M.T.to("meta").T.device.type, M.dtype) == (torch.float16, "meta", torch.float32)
    for T in (M.T.double(), M.T):
        T.load_state_dict(mm.SparseMatrix(OTHER.T.to_sparse()).state_dict())
        assert torch.equal(T.to_dense().float(), OTHER.T)


def test_conjugates_follow():
    M = mm.SparseMatrix(structured("loose", torch.complex64))
    views = M.H, M.conj(), M.H.T, M.H.conj(), M.T.H.H
    M.values.mul_(1j)
    dense = M.to_dense()
    for view, expected in zip(views, (dense.H, dense.conj(), dense.conj(), dense.T, dense.T), strict=True):
        x, y = (values(size, torch.complex64) for size in reversed(expected.shape))
        assert_close((view @ x, y @ view), (expected @ x, y @ expected))


def test_a_kept_transpose_follows_in_compiled_code():
    model, y = both(DENSE), torch.ones(2, 1)

    def products(T, y):
        return T @ y, mm.spmm(T, y, reduce="max"), mm.sddmm(T, torch.ones(3, 1), y)

    compiled = torch.compile(products, fullgraph=True, backend="aot_eager")
    for _ in range(2):
        assert_close(compiled(model["T"], y), products(mm.SparseMatrix(model["T"]), y))
        model["M"].values.data.mul_(3)


def test_the_indices_follow_values_that_were_moved_behind_the_modules_back():
    for shape in ((3,), (3, 2)):
        M = mm.SparseMatrix(DENSE.to_sparse())
        M._buffers["values"] = M.values.to("meta")
        assert (M @ torch.ones(shape, device="meta")).shape == (2, *shape[1:])
