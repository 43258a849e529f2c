"""Sparse matrices to time: a file's, and seeded ones in CSR with float32 values and int32 indices."""

from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.cases.workloads import LeftOutError


def read_structure(path: Path) -> Tensor:
    try:
        matrix = mm.read_matrix(path)
    except (ValueError, OSError) as error:
        raise LeftOutError(str(error).replace(str(path), path.name)) from None
    if matrix.values().numel() == 0:
        raise LeftOutError("it has no entries")
    return matrix


def _with_values(structure: scipy.sparse.csr_array, seed: int) -> Tensor:
    structure.sum_duplicates()
    values = torch.randn(structure.nnz, generator=torch.Generator().manual_seed(seed))
    crow, col = (torch.from_numpy(array.astype(np.int32)) for array in (structure.indptr, structure.indices))
    return torch.sparse_csr_tensor(crow, col, values, structure.shape, check_invariants=True)


def _structure(rows: np.ndarray, columns: np.ndarray, n: int) -> scipy.sparse.csr_array:
    return scipy.sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), shape=(n, n)).tocsr()


def bigbird(n: int, block: int, random_blocks: int, seed: int = 0) -> Tensor:
    A = mm.patterns.bigbird(n, block, random_blocks=random_blocks, seed=seed).to_csr(torch.float32)
    A.values().normal_(generator=torch.Generator().manual_seed(seed))
    return A


def power_law(n: int, mean_row: int, seed: int = 0) -> Tensor:
    """Pareto row lengths, some of them zero, and uniformly random columns."""
    generator = np.random.default_rng(seed)
    weights = generator.pareto(1.5, n)
    rows = np.repeat(
        np.arange(n), np.minimum(np.rint(weights * mean_row / weights.mean()), n).astype(np.int64)
    )
    return _with_values(_structure(rows, generator.integers(n, size=len(rows)), n), seed)


def banded(n: int, half_width: int, seed: int = 0) -> Tensor:
    rows = np.repeat(np.arange(n), 2 * half_width + 1)
    columns = rows + np.tile(np.arange(-half_width, half_width + 1), n)
    inside = (columns >= 0) & (columns < n)
    return _with_values(_structure(rows[inside], columns[inside], n), seed)
