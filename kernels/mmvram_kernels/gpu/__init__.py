"""The Triton back end, for CUDA, ROCm and Triton's interpreter.

Every kernel works on tiles of [rows, columns]: `rows` positions along n of `columns` lanes. A *line* tile has
one column, and the matrix unit sees it as rows of s. A program takes a *span* of consecutive tiles. No program
waits for another or writes where another does, so any order of programs gives the same bits.
"""

from mmvram_kernels.gpu.compress import compress
from mmvram_kernels.gpu.diff import diff
from mmvram_kernels.gpu.revert import revert
from mmvram_kernels.gpu.scan import scan
from mmvram_kernels.gpu.segmented_sum import segmented_sum, spmv

__all__ = ["compress", "diff", "revert", "scan", "segmented_sum", "spmv"]
