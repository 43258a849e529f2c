"""Seeded sparse matrices to time: CSR, float32 values, int32 indices."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

_GLOBAL_BLOCKS = 2


def _with_values(structure: scipy.sparse.csr_array, seed: int) -> Tensor:
    structure.sum_duplicates()
    values = torch.randn(structure.nnz, generator=torch.Generator().manual_seed(seed))
    crow, col = (torch.from_numpy(array.astype(np.int32)) for array in (structure.indptr, structure.indices))
    return torch.sparse_csr_tensor(crow, col, values, structure.shape, check_invariants=True)


def _structure(rows: np.ndarray, columns: np.ndarray, n: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(n, n))


def bigbird(n: int, block: int, random_blocks: int, seed: int = 0) -> Tensor:
    """BigBird attention: two global block rows and columns, a window of three, and random further blocks."""
    blocks, generator = n // block, np.random.default_rng(seed)
    rows = [np.arange(blocks)] * _GLOBAL_BLOCKS
    for row in range(_GLOBAL_BLOCKS, blocks):
        chosen = {*range(_GLOBAL_BLOCKS), *range(row - 1, min(row + 2, blocks))}
        wanted = min(len(chosen) + random_blocks, blocks)
        while len(chosen) < wanted:
            chosen.add(int(generator.integers(blocks)))
        rows.append(np.array(sorted(chosen)))
    starts, columns = np.cumsum([0, *map(len, rows)]), np.concatenate(rows)
    tiles = np.ones((len(columns), block, block), bool)
    return _with_values(scipy.sparse.bsr_array((tiles, columns, starts), shape=(n, n)).tocsr(), seed)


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
