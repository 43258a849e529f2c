"""Sparse matrices whose arrays break their format. Torch's and SciPy's conversions would crash on them."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import mmvram_torch as mm

T, ONES = torch.tensor, torch.ones
LAYOUTS = torch.sparse_csr, torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc


def coo(row, col, stored=None, **options):
    return torch.sparse_coo_tensor(
        T([row, col]), ONES(stored or len(row)), (2, 2), check_invariants=False, **options
    )


def compressed(layout, starts, indices, stored=None):
    shape = (stored or len(indices), *(1, 1) * (layout in LAYOUTS[2:]))
    arrays = T(starts), T(indices), torch.arange(1.0, shape[0] + 1).view(shape)
    return torch.sparse_compressed_tensor(*arrays, (2, 2), layout=layout, check_invariants=False)


BAD_ARRAYS = {
    "an index far out": ([0, 1, 2], [0, 10**9]),
    "an index just out": ([0, 1, 2], [0, 2]),
    "a negative index": ([0, 1, 2], [-1, 0]),
    "short starts": ([0, 2], [0, 1]),
    "long starts": ([0, 1, 2, 2], [0, 1]),
    "unsorted starts": ([0, 10**9, 2], [0, 1]),
    "starts past the end": ([0, 1, 10**6], [0, 1]),
    "too few values": ([0, 1, 2], [0, 1], 1),
}
BAD = {
    f"{layout}, {name}": compressed(layout, *arrays)
    for layout in LAYOUTS
    for name, arrays in BAD_ARRAYS.items()
}
BAD |= {
    "coo row": coo([0, 10**9], [0, 1]),
    "coo column": coo([0, 1], [0, 2]),
    "coo negative": coo([0, -1], [0, 1]),
}
BAD |= {"coo out of order": coo([1, 0], [0, 1], is_coalesced=True)}
USES = {
    "spmv": lambda A: mm.spmv(A, ONES(2)),
    "spmm": lambda A: mm.spmm(A, ONES(2, 3)),
    "paper": lambda A: mm.paper.spmv(A, ONES(2)),
    "planned": mm.SparseMatrix,
    "pattern": mm.patterns.from_mask,
}


@pytest.mark.parametrize("name", BAD)
def test_torch(name):
    # SDDMM has no use for the values.
    for use in [*USES.values()] + [lambda A: mm.sddmm(A, ONES(2, 3), ONES(2, 3))] * ("values" not in name):
        with pytest.raises((ValueError, IndexError), match=r"must|marked as coalesced"):
            use(BAD[name])


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_unsorted_and_repeated_indices_are_not_faults(layout):
    A, expected = compressed(layout, [0, 3, 4], [1, 0, 1, 0]), T([[2.0, 4], [4, 0]])
    for matrix in (A, mm.SparseMatrix(A)):
        assert_close(mm.spmm(matrix, torch.eye(2)), expected)


def spoilt(form, **arrays):
    A = scipy.sparse.coo_array(np.eye(2)).asformat(form)
    for name, array in arrays.items():
        setattr(A, name, array if isinstance(array, np.ndarray) else np.array(array))
    return A


def lists(*rows):
    return np.array([*rows, None], object)[:-1]


BAD_SCIPY = {
    f"{form}, {name}": spoilt(form, indptr=arrays[0], indices=arrays[1])
    for form in ("csr", "csc", "bsr")
    for name, arrays in BAD_ARRAYS.items()
    if len(arrays) == 2
}
BAD_SCIPY |= {
    "csc data": spoilt("csc", data=[1.0]),
    "csc float indices": spoilt("csc", indices=[0.5, 1]),
    "coo row": spoilt("coo", row=[0, 10**9]),
    "coo data": spoilt("coo", data=[1.0]),
    "dia offsets": spoilt("dia", offsets=[0, 1]),
    "lil lengths": spoilt("lil", rows=lists([0, 1] * 999, [1])),
    "lil column": spoilt("lil", rows=lists([7], [1])),
}


@pytest.mark.parametrize("name", BAD_SCIPY)
def test_scipy(name):
    with pytest.raises((ValueError, IndexError, TypeError), match="must"):
        mm.SparseMatrix(BAD_SCIPY[name])
