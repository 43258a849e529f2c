"""This back end as an `interface.Launchers`."""

from mmvram_kernels.cpu.block_steps import diff_fix, tile_product, update_first_segment
from mmvram_kernels.cpu.compress import compress
from mmvram_kernels.cpu.diff import diff
from mmvram_kernels.cpu.gather_steps import compress_gather, csr_gather, gather_spmv
from mmvram_kernels.cpu.revert import revert
from mmvram_kernels.cpu.revspec import revspec
from mmvram_kernels.cpu.scan import scan
from mmvram_kernels.cpu.segmented_sum import segmented_sum
from mmvram_kernels.cpu.spmv import spmv

__all__ = [
    "compress",
    "compress_gather",
    "csr_gather",
    "diff",
    "diff_fix",
    "gather_spmv",
    "revert",
    "revspec",
    "scan",
    "segmented_sum",
    "spmv",
    "tile_product",
    "update_first_segment",
]
