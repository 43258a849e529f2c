"""This back end as an `interface.Launchers`."""

from mmvram_kernels.gpu.block_steps import diff_fix, tile_product, update_first_segment
from mmvram_kernels.gpu.compress import compress
from mmvram_kernels.gpu.diff import diff
from mmvram_kernels.gpu.gather_steps import compress_gather, csr_gather, gather_spmv
from mmvram_kernels.gpu.revert import revert
from mmvram_kernels.gpu.revspec import revspec
from mmvram_kernels.gpu.scan import scan
from mmvram_kernels.gpu.segmented_sum import segmented_sum, spmv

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
