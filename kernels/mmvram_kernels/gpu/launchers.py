"""This back end as an `interface.Launchers`."""

from mmvram_kernels.gpu.compress import compress
from mmvram_kernels.gpu.diff import diff
from mmvram_kernels.gpu.revert import revert
from mmvram_kernels.gpu.scan import scan
from mmvram_kernels.gpu.segmented_sum import segmented_sum, spmv

__all__ = ["compress", "diff", "revert", "scan", "segmented_sum", "spmv"]
