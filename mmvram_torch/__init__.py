"""Scans, segment ops, compress, diff and SpMV as PyTorch ops. Importing registers `torch.ops.mmvram`."""

from mmvram_torch import _checkout  # noqa: F401  (first: it may extend the import path)

# isort: split
from mmvram_torch import compat, model, paper
from mmvram_torch.api import (
    compress,
    diff,
    linear_recurrence,
    revert,
    scan,
    segmented_expand,
    segmented_reduce,
    segmented_scan,
    segmented_softmax,
    segmented_sum,
    spmv,
)
from mmvram_torch.descriptors import segment_positions, to_flags, to_ids, to_lengths, to_offsets
from mmvram_torch.matrix_market import read_matrix

__version__ = "0.1.0"

__all__ = [
    "compat",
    "compress",
    "diff",
    "linear_recurrence",
    "model",
    "paper",
    "read_matrix",
    "revert",
    "scan",
    "segment_positions",
    "segmented_expand",
    "segmented_reduce",
    "segmented_scan",
    "segmented_softmax",
    "segmented_sum",
    "spmv",
    "to_flags",
    "to_ids",
    "to_lengths",
    "to_offsets",
]
