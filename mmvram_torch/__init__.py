"""Scans, segment ops, compress, diff and SpMV as PyTorch ops. Importing registers `torch.ops.mmvram`."""

from mmvram_torch import _checkout, ops  # noqa: F401  (first: one may extend the import path)

# isort: split
from mmvram_torch import compat, model, paper, patterns, saved  # noqa: F401  (`saved` registers ops)
from mmvram_torch.api import (
    compress,
    diff,
    linear_recurrence,
    revert,
    scan,
    segmented_dot,
    segmented_expand,
    segmented_normalize,
    segmented_reduce,
    segmented_scan,
    segmented_softmax,
    segmented_sum,
)
from mmvram_torch.attention import sparse_attention
from mmvram_torch.convolution import segmented_conv
from mmvram_torch.descriptors import group, segment_positions, to_flags, to_ids, to_lengths, to_offsets
from mmvram_torch.groups import Groups
from mmvram_torch.matrix_market import read_matrix
from mmvram_torch.sorting import sample, sort, split, top_p, topk
from mmvram_torch.sparse.matrix import SparseMatrix
from mmvram_torch.sparse.products import sddmm, spmm, spmv

__version__ = "0.1.0"

__all__ = [
    "Groups",
    "SparseMatrix",
    "compat",
    "compress",
    "diff",
    "group",
    "linear_recurrence",
    "model",
    "paper",
    "patterns",
    "read_matrix",
    "revert",
    "sample",
    "scan",
    "sddmm",
    "segment_positions",
    "segmented_conv",
    "segmented_dot",
    "segmented_expand",
    "segmented_normalize",
    "segmented_reduce",
    "segmented_scan",
    "segmented_softmax",
    "segmented_sum",
    "sort",
    "sparse_attention",
    "split",
    "spmm",
    "spmv",
    "to_flags",
    "to_ids",
    "to_lengths",
    "to_offsets",
    "top_p",
    "topk",
]
