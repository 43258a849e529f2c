"""An executable MMV-RAM, and the paper's algorithms as its programs. It uses no kernel.

It imports nothing else of this project.
"""

from mmvram_torch.model.block_scan import (
    block_seg_scan,
    revert_spec_simple,
    revert_spec_vector,
    revspec_circuit,
    seg_scan,
    update_first_segment,
)
from mmvram_torch.model.core import TraceRow, WordOverflowError, procedure
from mmvram_torch.model.cost import Cost, UnitCost
from mmvram_torch.model.machine import Machine
from mmvram_torch.model.products import (
    csr_gather,
    elementwise_product,
    gather_spmv,
    integer_product,
    matrix_product,
    spmv,
    spmv_appendix,
)
from mmvram_torch.model.running import Run, run
from mmvram_torch.model.scans import compress, diff, revert, scan, scd, sscr
from mmvram_torch.model.vector import Vector
from mmvram_torch.model.vector_only import vector_scan, vector_seg_scan

__all__ = [
    "Cost",
    "Machine",
    "Run",
    "TraceRow",
    "UnitCost",
    "Vector",
    "WordOverflowError",
    "block_seg_scan",
    "compress",
    "csr_gather",
    "diff",
    "elementwise_product",
    "gather_spmv",
    "integer_product",
    "matrix_product",
    "procedure",
    "revert",
    "revert_spec_simple",
    "revert_spec_vector",
    "revspec_circuit",
    "run",
    "scan",
    "scd",
    "seg_scan",
    "spmv",
    "spmv_appendix",
    "sscr",
    "update_first_segment",
    "vector_scan",
    "vector_seg_scan",
]
