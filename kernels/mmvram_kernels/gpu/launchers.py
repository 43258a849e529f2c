"""This back end as an `interface.Launchers`."""

# ruff: noqa: F401
from mmvram_kernels.gpu.attention.attention import attend, attend_backward
from mmvram_kernels.gpu.paper.block_steps import diff_fix, tile_product, update_first_segment
from mmvram_kernels.gpu.paper.gather_steps import compress_gather, csr_gather, gather_spmv
from mmvram_kernels.gpu.paper.revert import revert
from mmvram_kernels.gpu.paper.revspec import revspec
from mmvram_kernels.gpu.reduce.expand import expand
from mmvram_kernels.gpu.reduce.finish import finish
from mmvram_kernels.gpu.reduce.reduce import offsets_of, reduce, scatter_sum, segmented_sum, spmv
from mmvram_kernels.gpu.scan.diff import diff
from mmvram_kernels.gpu.scan.recurrence import recurrence
from mmvram_kernels.gpu.scan.scan import scan
from mmvram_kernels.gpu.segments.offsets import check_offsets, last_of
from mmvram_kernels.gpu.sort.compress import compress
from mmvram_kernels.gpu.sparse.panels import analyse
from mmvram_kernels.gpu.sparse.sddmm import sddmm
from mmvram_kernels.gpu.sparse.spmm import spmm
