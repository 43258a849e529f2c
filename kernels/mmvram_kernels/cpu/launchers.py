"""This back end as an `interface.Launchers`."""

from mmvram_kernels.cpu.compress import compress
from mmvram_kernels.cpu.diff import diff
from mmvram_kernels.cpu.revert import revert
from mmvram_kernels.cpu.scan import scan
from mmvram_kernels.cpu.segmented_sum import segmented_sum
from mmvram_kernels.cpu.spmv import spmv

__all__ = ["compress", "diff", "revert", "scan", "segmented_sum", "spmv"]
