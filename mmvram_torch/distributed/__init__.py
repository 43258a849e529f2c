"""Scans, segment sums and sparse products on data that is sharded over `torch.distributed`."""

from mmvram_torch.distributed.api import linear_recurrence, scan, segmented_scan, segmented_sum

__all__ = ["linear_recurrence", "scan", "segmented_scan", "segmented_sum"]
