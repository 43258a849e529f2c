import pytest
import scipy.io
import torch

import mmvram_torch as mm
from mmvram_bench.cases import matrices
from mmvram_torch import reference
from support import DTYPES, bits, csr, matrix, values

T = torch.tensor


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_every_dtype(backend, dtype):
    A = matrix(torch.randint(0, 20, (backend.size(260, 8000),)), 77, dtype)
    x = values(77, dtype)
    assert backend.check("spmv", A, x).dtype == x.cumsum(0).dtype


@pytest.mark.parametrize(
    ("stored", "vector", "out_dtype", "result"),
    [
        (torch.float16, torch.float32, None, torch.float32),
        (torch.float16, torch.float16, torch.float32, torch.float32),
        (torch.int8, torch.int8, torch.int32, torch.int32),
        (torch.bool, torch.float32, None, torch.float32),
        (torch.float32, torch.complex64, None, torch.complex64),
        (torch.complex64, torch.float32, None, torch.complex64),
        (torch.complex64, torch.int32, torch.complex128, torch.complex128),
        (torch.float32, torch.float32, torch.complex64, torch.complex64),
    ],
    ids=str,
)
def test_mixed_types(backend, stored, vector, out_dtype, result):
    A = matrix([3, 0, 50], 9, stored, torch.int64)
    assert backend.check("spmv", A, values(9, vector), out_dtype=out_dtype).dtype == result


@pytest.mark.parametrize("columns", [1, 7, 100_003])
def test_one_huge_row_among_empty_ones(backend, columns):
    empty = [0] * backend.size(2500, 100_000)
    backend.check(
        "spmv", matrix([*empty, 2, backend.size(5000, 150_000), *empty, 1, 0], columns), values(columns)
    )


@pytest.mark.parametrize(("rows", "columns"), [(0, 0), (0, 4), (4, 0), (4, 4)])
def test_no_stored_values(backend, rows, columns):
    assert backend("spmv", matrix([0] * rows, columns), values(columns)).tolist() == [0] * rows


@pytest.mark.parametrize(
    "build",
    [
        *(lambda n, block=block: matrices.bigbird(n, block, 2) for block in (1, 2, 4, 16)),
        *(lambda n, half=half: matrices.banded(n, half) for half in (1, 8, 40)),
        lambda n: matrices.power_law(n, 12),
    ],
)
@pytest.mark.parametrize("index", [torch.int32, torch.int64], ids=str)
def test_structured_matrices(backend, build, index):
    n = backend.size(48, 4096)
    A = build(n)
    backend.check(
        "spmv", csr(A.crow_indices().to(index), A.col_indices().to(index), A.values(), n), values(n)
    )


@pytest.mark.parametrize("half_width", [2, 8, 130])
def test_bands_with_a_stray_column(cpu, half_width):
    """The CPU sums a band without gathering, and must notice any one column that breaks it."""
    band, x = matrices.banded(3000, half_width), values(3000)
    for at in torch.randint(band.values().numel(), (20,)):
        col = band.col_indices().clone()
        col[at] = (col[at] + 1500) % 3000
        cpu.check("spmv", csr(band.crow_indices(), col, band.values(), 3000), x)
        col[at] = 3000
        with pytest.raises(IndexError, match="col must be"):
            cpu("spmv", csr(band.crow_indices(), col, band.values(), 3000), x)


@pytest.mark.parametrize("dtype", [torch.int8, torch.float16, torch.float64], ids=str)
def test_bands_and_blocks_of_other_dtypes(cpu, dtype):
    for A in (matrices.banded(4096, 5), matrices.bigbird(4096, 8, 2)):
        stored = values(A.values().numel(), dtype)
        cpu.check("spmv", csr(A.crow_indices(), A.col_indices(), stored, 4096), values(4096, dtype))


def test_nan_in_x_reaches_only_the_rows_that_use_it(backend):
    A, x = matrices.banded(400, 8), values(400)
    x[0], x[200] = torch.inf, torch.nan
    assert int(backend.check("spmv", A, x).isfinite().sum()) == 400 - 9 - 17


@pytest.mark.parametrize(
    "layout", [torch.sparse_coo, torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc], ids=str
)
def test_other_sparse_layouts(backend, layout):
    dense = T([[1.0, 0, 2, 0], [0, 0, 0, 3]])
    A = dense.to_sparse(
        layout=layout, blocksize=(2, 2) if layout in (torch.sparse_bsr, torch.sparse_bsc) else None
    )
    assert backend("spmv", A, T([1.0, 10, 100, 1000])).tolist() == [201, 3000]


def test_duplicate_coo_entries_add_up(backend):
    A = torch.sparse_coo_tensor([[1, 0, 1], [0, 1, 0]], [1.0, 2, 4], (2, 2))
    assert backend("spmv", A, T([1.0, 10])).tolist() == [20, 5]


def test_a_real_vector_is_not_narrowed_for_complex_values(backend):
    A = csr(T([0, 1]), T([0]), T([1j]), 1)
    assert backend("spmv", A, T([2**24 + 1]), out_dtype=torch.complex128).tolist() == [(2**24 + 1) * 1j]


def test_strided_arrays(backend):
    arrays = (
        T([0, 9, 2, 9, 3]),
        T([0, 9, 1, 9, 1]),
        T([1.0, 9, 2, 9, 3]),
        T([10.0, 9, 100]),
        torch.full((3,), -1.0),
    )
    *inputs, out = map(backend.place, arrays)
    torch.ops.mmvram.spmv.out(*(array[::2] for array in inputs), unit=backend.unit, out=out[::2])
    assert out.tolist() == [210, -1, 300]


def test_real_matrices(backend, matrix_file):
    A = mm.read_matrix(matrix_file)
    backend.check("spmv", A, values(A.shape[1], A.dtype))


@pytest.mark.filterwarnings("ignore:.*too small for")
def test_real_matrices_in_single_precision(backend, matrix_file):
    complex_field = scipy.io.mminfo(matrix_file)[4] == "complex"
    A = mm.read_matrix(matrix_file, dtype=torch.complex64 if complex_field else torch.float32)
    if backend.name == "interpreter" and A.values().numel() > 100_000:
        pytest.skip("interpreted once, in the file's own dtype")
    backend.check("spmv", A, values(A.shape[1], A.dtype))


@pytest.mark.parametrize("columns", [1, 60_000, 70_000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.int64], ids=str)
def test_rows_that_are_regrouped_by_length(cpu, dtype, columns):
    """Every short length, the longest, many empty rows, and columns that need all of 16 bits or more."""
    lengths = torch.cat([torch.randint(20, (5000,)), torch.tensor([4096, 300]), torch.zeros(20_000).long()])
    A = matrix(lengths[torch.randperm(len(lengths))], columns, dtype)
    M, x = mm.SparseMatrix(A), values(columns, dtype)
    if dtype.is_floating_point:
        x[columns // 2], M.values[7] = torch.inf, torch.nan
    assert reference.mismatch(M @ x, reference.spmv(M.to_csr(), x)) is None
    assert bits(torch.from_numpy(M.matvec(x.numpy()))) == bits(M @ x)
    M.col[-1] = columns
    with pytest.raises(IndexError, match="col must be in"):
        M @ x


@pytest.mark.parametrize("learns_values", [False, True])
@pytest.mark.parametrize(("product", "shape"), [(mm.spmv, (5,)), (mm.spmm, (5, 3))])
def test_gradients_through_a_complex_csr_tensor(cpu, product, shape, learns_values):
    dense = torch.randn(4, 5, dtype=torch.complex128).requires_grad_(learns_values)
    x = torch.randn(shape, dtype=torch.complex128, requires_grad=True)
    A = dense.detach().to_sparse_csr().requires_grad_(learns_values)
    (wanted,) = torch.autograd.grad((dense @ x).abs().sum(), x)
    product(A, x).abs().sum().backward()
    torch.testing.assert_close(x.grad, wanted)
    if learns_values:
        torch.testing.assert_close(A.grad.to_dense(), torch.autograd.grad((dense @ x).abs().sum(), dense)[0])
