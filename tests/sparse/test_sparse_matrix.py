"""`SparseMatrix` as a drop-in, as a module, and under autograd and the compiler."""

import copy
import io
import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import func, nn
from torch.testing import assert_close

import mmvram_torch as mm
from support import STRUCTURES, bits, csr, python, structured, values

DENSE = torch.tensor([[1.0, 2, 0, 0, 0, 0], [3, 4, 0, 0, 0, 5], [0, 0, 0, 0, 0, 0], [0, 0, 6, 0, 7, 0]])
SOURCES = {
    "csr": DENSE.to_sparse_csr(),
    "csc": DENSE.to_sparse_csc(),
    "coo": DENSE.to_sparse(),
    "bsr": DENSE.to_sparse_bsr((2, 3)),
    "bsc": DENSE.to_sparse_bsc((2, 3)),
    "unsorted csr": csr(
        torch.tensor([0, 2, 6, 6, 8]),
        torch.tensor([1, 0, 5, 0, 1, 5, 4, 2]),
        torch.tensor([2.0, 1, 2, 3, 4, 3, 7, 6]),
        6,
    ),
    "uncoalesced coo": torch.sparse_coo_tensor(
        DENSE.nonzero().T.flip(1).repeat(1, 2), DENSE[DENSE != 0].flip(0).repeat(2) / 2, DENSE.shape
    ),
    **{
        f"scipy {name}": scipy.sparse.csr_array(DENSE.numpy()).asformat(name)
        for name in ("csr", "coo", "dia", "lil")
    },
    "scipy matrix": scipy.sparse.csc_matrix(DENSE.numpy()),
}


@pytest.mark.parametrize("A", SOURCES.values(), ids=SOURCES)
def test_every_source(A):
    M = mm.SparseMatrix(A)
    stored = M.to_csr()
    torch.sparse_csr_tensor(
        stored.crow_indices(), stored.col_indices(), M.values, M.shape, check_invariants=True
    )
    assert torch.equal(stored.to_dense(), DENSE)
    assert torch.equal(M.to_dense(), DENSE)
    assert torch.equal(M.T.to_dense(), DENSE.T)
    assert (M.shape, M.dtype, M.device.type) == (DENSE.shape, torch.float32, "cpu")


def test_the_triton_analysis_sorts_too(mmu):
    assert torch.equal(mm.SparseMatrix(mmu.place(SOURCES["unsorted csr"])).to_dense().cpu(), DENSE)


@pytest.mark.parametrize(
    ("A", "error", "message"),
    [
        (DENSE, TypeError, "A must be a sparse tensor"),
        ([[1.0]], TypeError, "A must be a sparse tensor or a SciPy"),
        (torch.ones(2, 2, 2).to_sparse(), ValueError, "two sparse dimensions"),
        (csr(torch.tensor([0, 1]), torch.tensor([7]), torch.ones(1), 3), IndexError, r"col\[0\] = 7"),
        (
            csr(torch.tensor([0, 2, 1]), torch.tensor([0]), torch.ones(1), 3),
            ValueError,
            "crow must be sorted",
        ),
        (
            torch.sparse_coo_tensor([[5], [0]], [1.0], (2, 2), check_invariants=False),
            IndexError,
            r"rows\[0\] = 5",
        ),
        (csr(torch.tensor([0, 1]), torch.tensor([7]), torch.ones(1), 3).t(), IndexError, "= 7"),
    ],
    ids=range(7),
)
def test_bad_sources(A, error, message, either_backend):
    A = either_backend.place(A)
    with pytest.raises(error, match=message):
        mm.SparseMatrix(A)


PRODUCTS = {
    "M @ x": lambda M, X, Y: M @ X[:, 0],
    "M @ X": lambda M, X, Y: M @ X,
    "mv": lambda M, X, Y: torch.mv(M, X[:, 0]),
    "matmul": lambda M, X, Y: torch.matmul(M, torch.stack([X, -X])),
    "mm": lambda M, X, Y: torch.mm(M, X),
    "sparse.mm": lambda M, X, Y: torch.sparse.mm(M, X),
    "M.T @ y": lambda M, X, Y: M.T @ Y[:, 0],
    "mm of M.t()": lambda M, X, Y: torch.mm(M.t(), Y),
    "y @ M": lambda M, X, Y: Y[:, 0] @ M,
    "Y @ M": lambda M, X, Y: torch.matmul(Y.T, M),
    "X @ M.T": lambda M, X, Y: X.T @ M.T,
}


@pytest.mark.parametrize("product", PRODUCTS.values(), ids=PRODUCTS)
def test_where_the_tensor_worked(product):
    M = mm.SparseMatrix(structured("mixed", torch.float64))
    M.values.requires_grad_()
    X, Y = (values((size, 3), torch.float64).requires_grad_() for size in reversed(M.shape))
    results = [product(A, X, Y) for A in (M, M.to_dense())]
    assert_close(*results)
    options = {"inputs": (M.values, X, Y), "grad_outputs": torch.randn_like(results[0]), "allow_unused": True}
    assert_close(*(torch.autograd.grad(result, **options) for result in results))


def test_products_compile_to_one_graph():
    M = mm.SparseMatrix(structured("mixed"))
    X, Y = (values((size, 3)).requires_grad_() for size in reversed(M.shape))
    stored = values(M.nnz).requires_grad_()

    def everything(M, stored, X, Y):
        results = [product(M, X, Y) for name, product in PRODUCTS.items() if name != "sparse.mm"]
        return [*results, M.with_values(stored) @ X, mm.spmv(M, X[:, 0]), mm.spmm(M, X), mm.sddmm(M, Y, X)]

    compiled = torch.compile(everything, fullgraph=True, backend="aot_eager")
    for A in (M, M.with_values(-M.values), mm.SparseMatrix(structured("mixed"))):
        inputs = values(A.nnz).requires_grad_() if A.nnz != M.nnz else stored, X, Y
        results = [function(A, *inputs) for function in (compiled, everything)]
        assert_close(*results, atol=1e-4, rtol=1e-4)
        gradients = (torch.autograd.grad(sum(r.sum() for r in result), inputs) for result in results)
        assert_close(*gradients, atol=1e-3, rtol=1e-4)


def test_compiled_operands_keep_their_order_when_dynamo_is_imported_late():
    code = """
import torch, mmvram_torch as mm
dense, X = torch.ones(3, 3).tril(), torch.arange(9.0).view(3, 3)
M = mm.SparseMatrix(dense.to_sparse())
left, right = torch.compile(lambda M, X: (M @ X, X @ M), fullgraph=True, backend="eager")(M, X)
assert torch.equal(left, dense @ X) and torch.equal(right, X @ dense)
"""
    python("-c", code)


def test_a_transpose_taken_in_compiled_code_does_all_that_an_eager_one_does():
    M, y, P, Q = mm.SparseMatrix(SOURCES["csr"]), values(4), values((6, 2)), values((4, 2))

    def products(M):
        return M.T(y), mm.spmv(M.T, y, out=torch.empty(6))

    def others(M):
        return mm.sddmm(M.T, P, Q), M.T.to_dense(), M.T.with_values(torch.ones(M.T.nnz)) @ y

    assert_close(torch.compile(products, backend="eager", fullgraph=True)(M), products(M))
    assert_close(torch.compile(others, backend="eager")(M), others(M))


def test_a_repeated_product_follows_indices_that_move():
    M, x = mm.SparseMatrix(structured("mixed")), values(90)
    expected = [M @ x for _ in range(12)][-1]
    for indices in (M.col, M.crow):
        old = indices.detach()
        indices.set_(indices.clone())  # as `share_memory_` does, but the old memory can be spoilt
        old.zero_()
        assert all(torch.equal(M @ x, expected) for _ in range(12))


def test_numpy_arrays_on_either_side():
    M, dense = mm.SparseMatrix(SOURCES["csr"]), DENSE.numpy()
    np.testing.assert_allclose(M @ np.arange(6.0), dense @ np.arange(6.0))
    for left in (np.arange(4.0), np.arange(8.0).reshape(2, 4)):
        np.testing.assert_allclose(left @ M, left @ dense)


def test_other_torch_functions_are_refused():
    with pytest.raises(TypeError, match="sin"):
        torch.sin(mm.SparseMatrix(SOURCES["csr"]))


def test_out():
    M, x, out = mm.SparseMatrix(SOURCES["csr"]), values(6), torch.full((8,), torch.nan)[::2]
    assert torch.mv(M, x, out=out) is out
    assert_close(out, DENSE @ x)
    with pytest.raises(ValueError, match="out must not overlap x"):
        mm.spmv(M, x, out=x[:4])


def test_derivatives_through_a_plan(either_backend):
    M = mm.SparseMatrix(either_backend.place(mm.patterns.full(9, 8).to_csr(torch.float64)))
    inputs = [
        either_backend.place(values(shape, torch.float64)).requires_grad_() for shape in ((2, 72), (8, 2))
    ]

    def product(stored, X):
        return M.with_values(stored) @ X

    assert torch.autograd.gradcheck(product, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(product, inputs, fast_mode=True)


def test_a_transpose_first_made_under_a_transform_or_inference_mode_serves_later():
    x = values(4).requires_grad_()
    for first in (
        lambda M: func.vmap(func.grad(lambda x: (M.T @ x).sum()))(x[None]),
        torch.inference_mode()(lambda M: M.T),
    ):
        first(M := mm.SparseMatrix(SOURCES["coo"]))
        assert_close(torch.autograd.grad((M.T @ x).sum(), x)[0], DENSE.sum(1))


@pytest.mark.parametrize("layout", ["csr", "coo"])
def test_gradients_reach_the_source(layout):
    A, x = SOURCES[layout].clone().requires_grad_(), values(6)
    (mm.SparseMatrix(A) @ x).sum().backward()
    assert_close(A.grad.to_dense(), (DENSE != 0) * x)


def test_new_values_and_repeated_calls():
    first, second = mm.SparseMatrix(structured("band")), mm.SparseMatrix(structured("band"))
    for M in [first, second, first.with_values(values(first.nnz))] * 12:
        M.values.mul_(-1)
        x = values(150)
        assert_close(M @ x, M.to_dense() @ x, atol=1e-4, rtol=1e-4)
        assert_close(x @ M, x @ M.to_dense(), atol=1e-4, rtol=1e-4)
    with pytest.raises(ValueError, match=rf"values must have shape \(..., {first.nnz}\)"):
        first.with_values(values(3))


@pytest.mark.parametrize("index", [torch.int32, torch.int64])
@pytest.mark.parametrize("name", STRUCTURES)
def test_a_plan_takes_at_most_half_of_the_indices(name, index, either_backend):
    A = structured(name)
    tall = torch.cat([A.to_dense()] * 20).to_sparse_csr()
    crow, col = (either_backend.place(array.to(index)) for array in (tall.crow_indices(), tall.col_indices()))
    A = csr(crow, col, either_backend.place(tall.values()), A.shape[1])
    M = mm.SparseMatrix(A)
    assert M.plan_bytes <= (crow.nbytes + col.nbytes) / 2 + 64 * 32  # a CPU's least number of tiles
    assert M.crow.nbytes + M.col.nbytes <= crow.nbytes + col.nbytes


def test_scipy_solvers():
    A = scipy.sparse.diags_array([-1.0, 4, -2], offsets=[-1, 0, 3], shape=(50, 50)).tocsr()
    operator, b = scipy.sparse.linalg.aslinearoperator(mm.SparseMatrix(A)), np.arange(50.0)
    assert operator.dtype == np.float64
    for solve in (scipy.sparse.linalg.gmres, scipy.sparse.linalg.bicg):
        np.testing.assert_allclose(A @ solve(operator, b, rtol=1e-10)[0], b, atol=1e-6)
    C, B = A * (1 + 2j), b.reshape(-1, 1) * [1, 1j]
    operator = scipy.sparse.linalg.aslinearoperator(mm.SparseMatrix(C))
    np.testing.assert_allclose(operator @ B, C @ B)
    np.testing.assert_allclose(operator.H @ B[::-1], C.conj().T @ B[::-1])


class Layer(nn.Module):
    def __init__(self, A, learns=False):
        super().__init__()
        M = mm.SparseMatrix(A)
        self.matrix = M.with_values(nn.Parameter(M.values.clone())) if learns else M

    def forward(self, X):
        return (self.matrix @ X).relu()


def reloaded(thing, **options):
    torch.save(thing, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize("learns", [False, True])
def test_as_a_member_of_a_module(learns):
    A, other, X = structured("mixed"), structured("mixed"), values((90, 2))
    layer, untouched = Layer(A, learns), bits(other)
    expected, target = layer(X), Layer(other, learns)
    parameters = list(target.parameters())
    target.load_state_dict(reloaded(layer.state_dict(), weights_only=True))
    assert bits(other) == untouched
    assert [id(p) for p in target.parameters()] == [id(p) for p in parameters] and len(parameters) == learns  # noqa: PT018
    on_meta = copy.deepcopy(layer).to("meta")
    assert on_meta(X.to("meta")).shape == expected.shape
    on_meta.to_empty(device="cpu").load_state_dict(layer.state_dict())
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    exported = torch.export.export(layer, (X,)).module()
    for same in (
        target,
        on_meta,
        copy.deepcopy(layer),
        reloaded(layer, weights_only=False),
        compiled,
        exported,
    ):
        assert torch.equal(same(X), expected)
    assert_close(layer.double()(X.double()).float(), expected)
    assert (layer.matrix.dtype, layer.matrix.col.dtype) == (torch.float64, torch.int32)


FORMAT_1 = {"format": 1, "shape": [2, 3], "crow": [0, 1, 3], "col": [2, 0, 1], "values": [1.0, 2.0, 3.0]}


def test_a_state_dict_of_format_1():
    M = mm.SparseMatrix(torch.ones(2, 3).to_sparse())
    M.load_state_dict({name: torch.tensor(value) for name, value in FORMAT_1.items()})
    assert M.to_dense().tolist() == [[0, 0, 1], [2, 3, 0]]
    assert {name: value.tolist() for name, value in M.state_dict().items()} == FORMAT_1


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"format": 2}, "format 1, got 2"),
        ({"shape": [3, 3]}, "shape must be"),
        ({"col": [2, 0, 9]}, "= 9"),
        ({"values": [1.0]}, "values must"),
    ],
)
def test_a_bad_state_dict_changes_nothing(fault, message):
    M = mm.SparseMatrix(torch.ones(2, 3).to_sparse())
    with pytest.raises(RuntimeError, match=message):
        M.load_state_dict({name: torch.tensor(value) for name, value in (FORMAT_1 | fault).items()})
    assert M.to_dense().tolist() == [[1] * 3] * 2


def test_a_plan_serves_the_other_back_end(interpreted, monkeypatch):
    A, X = structured("stencil"), values((150, 2))
    for_triton = mm.SparseMatrix(A)
    monkeypatch.delenv("MMVRAM_BACKEND")
    for_cpu, result = pickle.loads(pickle.dumps(for_triton)), for_triton @ X
    monkeypatch.setenv("MMVRAM_BACKEND", "interpreter")
    assert_close((result, for_cpu @ X[:, 0]), (A @ X, A @ X[:, 0]))


@pytest.mark.parametrize("name", ["rows of a band", "transposed"])
def test_one_graph_serves_a_matrix_of_any_size(name):
    def product(M, x):
        return M.T @ x if name == "transposed" else M @ x

    torch.compiler.reset()
    compiled = torch.compile(product, dynamic=True, fullgraph=True, backend="aot_eager")
    for turn, n in enumerate((50, 9, 16, 77, 300, 5000)):
        # The smallest has one tile, and the largest a row that is cut into row splits.
        A = mm.patterns.longformer(n, 2, turn % 2).to_csr()
        M, x = mm.SparseMatrix(A).with_values(values(A.values().shape)), values(n).requires_grad_()
        with torch.compiler.set_stance("fail_on_recompile" if turn else "default"):
            results = [f(M, x) for f in (compiled, product)]
        assert_close(*([y, *torch.autograd.grad(y, x, y)] for y in results))


def test_another_structure_copied_into_the_state_dict(either_backend):
    first, second = (mm.patterns.sliding_window(32, 3).to_dense() * values((32, 32)) for _ in range(2))
    second = second[torch.randperm(32)]
    M, other = (mm.SparseMatrix(either_backend.place(A.to_sparse_csr())) for A in (first, second))
    for dense in (first, second):
        x = either_backend.place(values(32)).requires_grad_()
        (gradient,) = torch.autograd.grad(y := M @ x, x, x)
        expected = dense @ x.cpu(), dense.T @ x.cpu(), dense.T @ x.cpu()
        assert_close((y.cpu(), gradient.cpu(), (M.T @ x).cpu()), expected)
        for tensor, new in zip(M.state_dict().values(), other.state_dict().values(), strict=True):
            tensor.copy_(new)


def test_a_private_op_does_not_trust_a_layout():
    M, other = (mm.SparseMatrix(mm.patterns.sliding_window(n, w).to_csr()) for n, w in ((40, 3), (40, 9)))
    X, arguments = values((40, 3)), {"values": M.values, **M._analysis.arguments}
    tiles, spmm = arguments["tiles"], torch.ops.mmvram._spmm
    for changed, error, message in (
        ({"tiles": tiles.int()}, TypeError, "tiles must be 2-D torch.int64"),
        ({"tiles": tiles[:1].expand(50, -1)}, ValueError, "tiles must be contiguous"),
        ({"transposed_rows": 7}, (ValueError, IndexError), "transposed_rows must be 40|col must be in"),
        ({"transposed_rows": 70}, ValueError, "transposed_rows must be 40"),
    ):
        spmm(X=X, **arguments, transposed_rows=40)
        with pytest.raises(error, match=message):
            spmm(X=X, **arguments | changed)
    foreign = {name: other._analysis.arguments[name] for name in ("tiles", "panels")}
    for changed in (foreign, {"tiles": tiles[:0]}, {"height": 999, "slots": 5, "run": 0}):
        assert_close(spmm(X=X, **arguments | changed), M.to_dense() @ X)


def test_to_linear_operator():
    operator = mm.SparseMatrix(DENSE.to_sparse()).to_linear_operator()
    x = np.arange(6, dtype=np.float32)
    assert operator.dtype == np.float32
    assert (operator @ x).tolist() == (DENSE.numpy() @ x).tolist()
    assert (operator.T @ np.eye(4, dtype=np.float32)).tolist() == DENSE.T.tolist()


def test_a_vector_product_follows_changes_in_place():
    M, x = mm.SparseMatrix(torch.eye(3).to_sparse_csr()), torch.tensor([1.0, 2, 3])
    assert (M @ x).tolist() == [1, 2, 3]
    M.values.mul_(2)
    M.col.copy_(torch.tensor([2, 0, 1]))
    assert (M @ x).tolist() == [6, 2, 4]
    M.col[0] = 3
    with pytest.raises(IndexError, match=r"col\[0\] = 3"):
        M @ x
