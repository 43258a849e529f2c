"""This back end as an `interface.Launchers`."""

# ruff: noqa: F401
from mmvram_kernels.gpu.attention import attend, attend_backward
from mmvram_kernels.gpu.block_steps import diff_fix, tile_product, update_first_segment
from mmvram_kernels.gpu.compress import compress
from mmvram_kernels.gpu.diff import diff
from mmvram_kernels.gpu.expand import expand
from mmvram_kernels.gpu.finish import finish
from mmvram_kernels.gpu.gather_steps import compress_gather, csr_gather, gather_spmv
from mmvram_kernels.gpu.offsets import check_offsets, last_of
from mmvram_kernels.gpu.panels import analyse
from mmvram_kernels.gpu.recurrence import recurrence
from mmvram_kernels.gpu.reduce import offsets_of, reduce, scatter_sum, segmented_sum, spmv
from mmvram_kernels.gpu.revert import revert
from mmvram_kernels.gpu.revspec import revspec
from mmvram_kernels.gpu.scan import scan
from mmvram_kernels.gpu.sddmm import sddmm
from mmvram_kernels.gpu.spmm import spmm
