"""The CPU back end: Numba kernels with explicit SIMD, run on torch's thread pool.

Kernels are compiled for an accumulator type only. Every other dtype, stride and direction passes through a
small buffer by way of a *mover* (streams.py), which keeps the kernels few and quick to compile.
"""

from mmvram_kernels.cpu.compress import compress
from mmvram_kernels.cpu.diff import diff
from mmvram_kernels.cpu.revert import revert
from mmvram_kernels.cpu.scan import scan
from mmvram_kernels.cpu.segmented_sum import segmented_sum
from mmvram_kernels.cpu.spmv import spmv

__all__ = ["compress", "diff", "revert", "scan", "segmented_sum", "spmv"]
