"""The `torch.ops.mmvram` operators. Importing registers them, with their derivatives."""

# ruff: noqa: F401
import mmvram_torch.ops.attention.attention
import mmvram_torch.ops.attention.runs
import mmvram_torch.ops.attention.unfused
import mmvram_torch.ops.paper.derivatives
import mmvram_torch.ops.paper.pipelines
import mmvram_torch.ops.paper.revert
import mmvram_torch.ops.paper.steps
import mmvram_torch.ops.paper.support
import mmvram_torch.ops.reduce.conversions
import mmvram_torch.ops.reduce.derivatives
import mmvram_torch.ops.reduce.expand
import mmvram_torch.ops.reduce.reduce
import mmvram_torch.ops.reduce.segmented_sum
import mmvram_torch.ops.reduce.softmax
import mmvram_torch.ops.scan.derivatives
import mmvram_torch.ops.scan.diff
import mmvram_torch.ops.scan.recurrence
import mmvram_torch.ops.scan.scan
import mmvram_torch.ops.scatter.derivatives
import mmvram_torch.ops.scatter.indexing
import mmvram_torch.ops.sort.compress
import mmvram_torch.ops.sparse.csr
import mmvram_torch.ops.sparse.derivatives
import mmvram_torch.ops.sparse.products
import mmvram_torch.ops.sparse.spmv
import mmvram_torch.ops.sparse.structure
