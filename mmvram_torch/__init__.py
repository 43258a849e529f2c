"""Scans, segmented sums, compress, diff and SpMV as PyTorch ops. Importing registers `torch.ops.mmvram`."""

from mmvram_torch import _checkout  # noqa: F401  (first: it may extend the import path)

# isort: split
from mmvram_torch import model, paper
from mmvram_torch.api import compress, diff, revert, scan, segmented_scan, segmented_sum, spmv
from mmvram_torch.matrix_market import read_matrix

__version__ = "0.1.0"

__all__ = [
    "compress",
    "diff",
    "model",
    "paper",
    "read_matrix",
    "revert",
    "scan",
    "segmented_scan",
    "segmented_sum",
    "spmv",
]
