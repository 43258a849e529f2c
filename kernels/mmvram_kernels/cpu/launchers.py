"""This back end as an `interface.Launchers`."""

# ruff: noqa: F401
from mmvram_kernels.cpu.attention.attention import attend, attend_backward
from mmvram_kernels.cpu.paper.block_steps import diff_fix, tile_product, update_first_segment
from mmvram_kernels.cpu.paper.gather_steps import compress_gather, csr_gather, gather_spmv
from mmvram_kernels.cpu.paper.revert import revert
from mmvram_kernels.cpu.paper.revspec import revspec
from mmvram_kernels.cpu.reduce.expand import expand
from mmvram_kernels.cpu.reduce.finish import finish
from mmvram_kernels.cpu.reduce.offsets import offsets_of
from mmvram_kernels.cpu.reduce.reduce import reduce, segmented_sum
from mmvram_kernels.cpu.scan.diff import diff
from mmvram_kernels.cpu.scan.recurrence import recurrence
from mmvram_kernels.cpu.scan.scan import scan
from mmvram_kernels.cpu.scatter.scatter_sum import scatter_sum
from mmvram_kernels.cpu.segments.indices import check_offsets, last_of
from mmvram_kernels.cpu.sort.compress import compress, uncompress
from mmvram_kernels.cpu.sparse.panels import analyse
from mmvram_kernels.cpu.sparse.sddmm import sddmm
from mmvram_kernels.cpu.sparse.spmm import spmm
from mmvram_kernels.cpu.sparse.spmv import spmv
