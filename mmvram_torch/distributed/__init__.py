"""Scans, segment sums and sparse products on data that is sharded over `torch.distributed`.

It may import any folder but `cli`.
"""

from mmvram_torch.distributed.api import linear_recurrence, scan, segmented_scan, segmented_sum
from mmvram_torch.distributed.sparse import SparseMatrix, spmm, spmv

__all__ = ["SparseMatrix", "linear_recurrence", "scan", "segmented_scan", "segmented_sum", "spmm", "spmv"]
