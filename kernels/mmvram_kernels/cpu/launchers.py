"""This back end as an `interface.Launchers`."""

# ruff: noqa: F401
from mmvram_kernels.cpu.attention import attend, attend_backward
from mmvram_kernels.cpu.block_steps import diff_fix, tile_product, update_first_segment
from mmvram_kernels.cpu.compress import compress, uncompress
from mmvram_kernels.cpu.diff import diff
from mmvram_kernels.cpu.expand import expand
from mmvram_kernels.cpu.finish import finish
from mmvram_kernels.cpu.gather_steps import compress_gather, csr_gather, gather_spmv
from mmvram_kernels.cpu.indices import check_offsets, last_of
from mmvram_kernels.cpu.offsets import offsets_of
from mmvram_kernels.cpu.panels import analyse
from mmvram_kernels.cpu.recurrence import recurrence
from mmvram_kernels.cpu.reduce import reduce, segmented_sum
from mmvram_kernels.cpu.revert import revert
from mmvram_kernels.cpu.revspec import revspec
from mmvram_kernels.cpu.scan import scan
from mmvram_kernels.cpu.scatter_sum import scatter_sum
from mmvram_kernels.cpu.sddmm import sddmm
from mmvram_kernels.cpu.spmm import spmm
from mmvram_kernels.cpu.spmv import spmv
