"""Iterative solvers on a file's matrix, end to end: the analysis is timed with the iterations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.cases.workloads import LeftOutError, Run, Workload, as_scipy
from mmvram_torch import reference

ITERATIONS = 100
_DAMPING, _SHIFT = 0.85, 0.01
_TOLERANCE = 2.0**-20  # of the largest entry, since the iterations magnify rounding


def _links(matrix: Tensor, device: torch.device) -> scipy.sparse.csr_array:
    """The structure, with ones for its values."""
    if device.type != "cpu":
        raise LeftOutError("SciPy's solvers run on the CPU")
    if matrix.shape[0] != matrix.shape[1]:
        raise LeftOutError("it is not square")
    stored = as_scipy(matrix)
    return scipy.sparse.csr_array((np.ones(stored.nnz), stored.indices, stored.indptr), shape=stored.shape)


def _race(A: Any, solve: Callable[[Any], np.ndarray], convert: Callable[[Any], Any]) -> Workload:
    """Both sides run the same code, on a SciPy matrix or on ours."""
    A = scipy.sparse.csr_array(A)
    A.sum_duplicates()
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    value = solve(A)
    expected = reference.Expected(value, np.full(value.shape, np.abs(value).max()), _TOLERANCE)
    ours: dict[str, Run] = {"mmvram": lambda: torch.from_numpy(solve(convert(A)))}
    return Workload(
        torch.device("cpu"), expected, ITERATIONS * A.data.nbytes, ours, {"SciPy": partial(solve, A)}
    )


def conjugate_gradients(matrix: Tensor, device: torch.device) -> Workload:
    """SciPy's `cg` on the graph's Laplacian, shifted so that it is positive definite."""
    from scipy.sparse.linalg import cg

    links = _links(matrix, device)
    links = links.maximum(links.T)
    A = scipy.sparse.diags_array((1 + _SHIFT) * links.sum(1) + _SHIFT) - links
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    return _race(
        A,
        lambda A: cg(A, b, rtol=1e-10, maxiter=10 * ITERATIONS)[0],
        lambda A: mm.SparseMatrix(A).to_linear_operator(),
    )


def pagerank(matrix: Tensor, device: torch.device) -> Workload:
    links = _links(matrix, device)
    n = links.shape[0]

    def iterate(A: Any) -> np.ndarray:
        ranks = np.full(n, 1 / n)
        for _ in range(ITERATIONS):
            ranks = A @ ranks
            ranks += (1 - ranks.sum()) / n
        return ranks

    return _race(links.multiply(_DAMPING / np.maximum(links.sum(0), 1)), iterate, mm.SparseMatrix)
