"""SpMV, SpMM and SDDMM, with a plan and without."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mmvram_torch as mm
from mmvram_torch import reference
from mmvram_torch.dispatch.backends import as_on_gpu
from support import DTYPES, STRUCTURES, bits, csr, matrix, structured, values

OPS = torch.ops.mmvram


def check(backend, op, A, *dense, planned=True, **options):
    placed = backend.place(A)
    result = backend(op, mm.SparseMatrix(placed) if planned else placed, *dense, **options)
    assert reference.mismatch(result, getattr(reference, op)(A, *dense)) is None
    return result


def check_all(backend, A, width, dtype=torch.float32, **options):
    rows, columns = A.shape
    check(backend, "spmv", A, values(columns, dtype), **options)
    check(backend, "spmm", A, values((columns, width), dtype), **options)
    check(backend, "sddmm", A, values((rows, width), A.dtype), values((columns, width), dtype), **options)


def is_planned(A):
    return mm.SparseMatrix(A)._analysis.structure.layout.height > 0


@pytest.mark.parametrize("name", STRUCTURES)
def test_each_structure(name, either_backend):
    A = structured(name)
    assert is_planned(either_backend.place(A)) == (name != "loose")
    check_all(either_backend, A, either_backend.size(20, 100))


def test_panels_on_the_vector_unit(either_backend):
    check_all(either_backend, structured("mixed"), 20, unit="vector")


@pytest.mark.parametrize("width", [1, 3, 8, 40, 64, 72, 300])
@pytest.mark.parametrize("name", STRUCTURES)
def test_widths(name, width, cpu):
    check_all(cpu, structured(name), width)
    check_all(cpu, structured(name), width, planned=False)


@pytest.mark.parametrize("width", [3, 24])
def test_unsorted_entries_without_a_plan(width, backend):
    check_all(backend, matrix([0, 3, 0, 0, backend.size(300, 9000), 1, 7, 0], 50), width, planned=False)


_QUICK_TYPES = (torch.bfloat16, torch.float64, torch.int8, torch.complex64)


@pytest.mark.parametrize(
    "dtype",
    [pytest.param(d, marks=[] if d in _QUICK_TYPES else pytest.mark.exhaustive) for d in DTYPES],
    ids=str,
)
def test_dtypes(dtype, either_backend):
    A = csr(torch.arange(0, 720, 40).int(), torch.arange(40).int().repeat(17), values(680, dtype), 40)
    check_all(either_backend, A, 5, dtype)
    assert (mm.SparseMatrix(A) @ values(40, dtype)).dtype == values(1, dtype).cumsum(0).dtype


@pytest.mark.parametrize(
    ("stored", "dense", "out"),
    [
        (torch.float32, torch.complex64, None),
        (torch.complex64, torch.float32, None),
        (torch.float32, torch.float32, torch.complex64),
        (torch.bfloat16, torch.bfloat16, torch.float32),
        (torch.float32, torch.float16, torch.float16),
    ],
)
def test_mixed_dtypes(stored, dense, out, cpu):
    check_all(cpu, structured("mixed", stored), 5, dense, out_dtype=out)


def test_long_rows_of_constants_keep_the_bound(either_backend):
    rows, columns = either_backend.size((16, 1600), (70, 150_001))
    A = mm.patterns.full(rows, columns).to_csr()
    A.values().fill_(0.1)
    check(either_backend, "spmv", A, torch.full((columns,), 0.7))
    check(either_backend, "spmm", A, torch.full((columns, 2), 0.7))
    deep = torch.full((3, either_backend.size(3000, 300_000)), 0.1)
    check(either_backend, "sddmm", torch.eye(3).to_sparse_csr(), deep, deep)


@pytest.mark.parametrize("name", ["stencil", "mixed"])
def test_inf_and_nan_reach_only_their_outputs(name, either_backend):
    A = structured(name)
    P, X = values((A.shape[0], 4)), values((A.shape[1], 4))
    A.values()[[50, 900]] = torch.tensor([torch.inf, torch.nan])
    X[0, 0], X[30, 1], P[100, 2] = torch.inf, torch.nan, -torch.inf
    check(either_backend, "spmv", A, X[:, 0])
    check(either_backend, "spmm", A, X)
    check(either_backend, "sddmm", A, P, X)


def test_tiny_values_are_not_flushed(mmu):
    A = mm.patterns.full(16, 32).to_csr()
    A.values().normal_().mul_(1e-36)
    check(mmu, "spmm", A, 1e30 * values((32, 4)))
    check(mmu, "sddmm", A, 1e-36 * values((16, 4)), 1e30 * values((32, 4)))


@pytest.mark.parametrize("name", ["long", "loose"])
def test_batches_broadcast(name, either_backend):
    A = structured(name) if name == "loose" else mm.patterns.full(9, either_backend.size(520, 4100)).to_csr()
    M, place = mm.SparseMatrix(either_backend.place(A)), either_backend.place
    batched = M.with_values(place(values((2, 1, M.nnz))))
    X, P = place(values((2, 3, M.shape[1])).mT), place(values((2, 1, M.shape[0], 3)))
    dense, loose = batched.to_dense().double(), {"atol": 1e-3, "rtol": 1e-4, "check_dtype": False}
    torch.testing.assert_close(batched @ X, dense @ X.double(), **loose)
    torch.testing.assert_close(mm.spmv(batched, X[..., 0]), (dense @ X.double())[..., 0], **loose)
    torch.testing.assert_close(mm.sddmm(M, P, X[0]), (P @ X[0].T)[..., M.to_dense() != 0], **loose)


@pytest.mark.parametrize(("rows", "columns", "width"), [(0, 4, 2), (4, 0, 2), (4, 4, 0), (4, 4, 2)])
def test_empty(rows, columns, width, either_backend):
    A = torch.eye(rows, columns).mul(width == 0).to_sparse_csr()
    check_all(either_backend, A, width)
    check_all(either_backend, A, width, planned=False)


def test_the_bits_do_not_depend_on_threads(cpu):
    M = mm.SparseMatrix(mm.patterns.bigbird(8200, 8, random_blocks=2).to_csr())
    M, X, threads, results = M.with_values(values(M.nnz)), values((8200, 8)), torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            results.append([bits(result) for result in (M @ X[:, 0], M @ X, mm.sddmm(M, X, X))])
    finally:
        torch.set_num_threads(threads)
    assert results[0] == results[1]


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.integers(1, 20), st.integers(0, 45), st.integers(0, 2)), max_size=8),
    st.integers(1, 20),
)
def test_any_mixture_of_panels(panels, width):
    rows = []
    for height, length, shift in panels:
        first = torch.randperm(60)[:length].sort().values if length % 2 else torch.arange(length)
        rows += [first + shift * i for i in range(height)]
    crow, col = torch.tensor([0, *map(len, rows)]).cumsum(0), torch.cat([torch.arange(0), *rows])
    A, X = csr(crow.int(), col.int(), values(len(col)), 100), values((100, width))
    M, P = mm.SparseMatrix(A), values((len(rows), width))
    assert reference.mismatch(M @ X, reference.spmm(A, X)) is None
    assert reference.mismatch(M @ X[:, 0], reference.spmv(A, X[:, 0])) is None
    assert reference.mismatch(mm.sddmm(M, P, X), reference.sddmm(A, P, X)) is None


def test_real_matrices(matrix_file, cpu):
    A = mm.read_matrix(matrix_file)
    check_all(cpu, A.to(torch.complex64 if A.is_complex() else torch.float32), 3)


@pytest.mark.parametrize(
    ("crow", "col", "error", "message"),
    [
        ([0, 1, 2], [0, 3], IndexError, r"col must be in \[0, 3\), the rows of [XQ], got col\[1\] = 3"),
        ([0, 1, 2], [-1, 0], IndexError, r"col\[0\] = -1"),
        ([0, 3, 2], [0, 1], ValueError, "crow must be sorted"),
        ([0, 1, 1], [0, 1], ValueError, "crow must run from 0 to the 2 stored values"),
    ],
)
def test_bad_indices(crow, col, error, message, either_backend, monkeypatch):
    if either_backend.device == "cuda":  # a device-side assertion would end this process's use of the GPU
        monkeypatch.setenv("MMVRAM_CHECK", "1")
    place = either_backend.place
    crow, col, X = map(place, (torch.tensor(crow).int(), torch.tensor(col).int(), values((3, 2))))
    for op, first in ((OPS.spmm, place(values(2))), (OPS.sddmm, place(values((2, 2))))):
        with pytest.raises(error, match=message):
            op(crow, col, first, X)
        if either_backend.name == "interpreter":
            with as_on_gpu(), pytest.raises(RuntimeError, match="mmvram: "):
                op(crow, col, first, X)


@pytest.mark.parametrize("array", ["crow", "col"])
@pytest.mark.parametrize("name", ["stencil", "mixed"])
def test_indices_changed_after_planning_stay_in_bounds(name, array, either_backend, monkeypatch):
    if either_backend.device == "cuda":
        monkeypatch.setenv("MMVRAM_CHECK", "1")
    M = mm.SparseMatrix(either_backend.place(structured(name)))
    getattr(M, array)[1:] += 1 << 30
    X, P = (either_backend.place(values((length, 2))) for length in M.shape[::-1])
    for product in (lambda: M @ X, lambda: M @ X[:, 0], lambda: mm.sddmm(M, P, X)):
        with pytest.raises((IndexError, ValueError), match=array):
            product()
    if either_backend.name == "interpreter":
        with as_on_gpu(), pytest.raises(RuntimeError, match="mmvram: "):
            M @ X


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda A: mm.spmm(A, torch.ones(2, 2)), ValueError, r"X must have shape \(..., 3, d\)"),
        (lambda A: mm.spmm(A, torch.ones(3)), ValueError, r"X must have shape \(..., 3, d\)"),
        (lambda A: mm.spmm(A, [1.0]), TypeError, "X must be a tensor"),
        (lambda A: mm.spmm(A, torch.ones(3, 2), unit="fast"), ValueError, "unit must be one of"),
        (lambda A: mm.spmm(A, torch.ones(3, 2), out_dtype=torch.int32), TypeError, "out_dtype must"),
        (lambda A: mm.spmm(A, torch.ones(3, 2).to_sparse()), TypeError, "X must be a dense tensor"),
        (lambda A: mm.spmv(A, torch.ones(2)), ValueError, "x must have shape"),
        (lambda A: mm.spmv(A, torch.ones(3), out=torch.ones(3)), ValueError, r"out must have shape \(2,\)"),
        (lambda A: mm.sddmm(A, torch.ones(3, 2), torch.ones(3, 2)), ValueError, "P must have shape"),
        (lambda A: mm.sddmm(A, torch.ones(2, 2), torch.ones(3, 4)), ValueError, "Q must have P's 2 columns"),
        (lambda A: mm.sddmm(A, torch.ones(2, 2, 1), torch.ones(3, 3, 1)), ValueError, "must broadcast"),
    ],
)
def test_bad_operands(call, error, message):
    A = torch.ones(2, 3).to_sparse_csr()
    for operand in (A, mm.SparseMatrix(A)):
        with pytest.raises(error, match=message):
            call(operand)
