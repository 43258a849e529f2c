"""The `torch.ops.mmvram` operators. Importing registers them.

A folder holds a family's records (`dispatch.op.Op`) and derivatives. Planners compose the steps of a back
end, which they ask for by name, so no op knows which back end it runs on.

It may import `dispatch`, and of the kernels only what both back ends share, such as `interface`.
"""

# ruff: noqa: F401
import mmvram_torch.ops.attention.attention
import mmvram_torch.ops.attention.places
import mmvram_torch.ops.paper.pipeline_ops
import mmvram_torch.ops.paper.revert
import mmvram_torch.ops.paper.steps
import mmvram_torch.ops.reduce.conversions
import mmvram_torch.ops.reduce.dot
import mmvram_torch.ops.reduce.expand
import mmvram_torch.ops.reduce.extremes
import mmvram_torch.ops.reduce.formulas
import mmvram_torch.ops.reduce.normalize
import mmvram_torch.ops.reduce.reduce
import mmvram_torch.ops.reduce.segmented_sum
import mmvram_torch.ops.reduce.softmax
import mmvram_torch.ops.scan.adjoint
import mmvram_torch.ops.scan.conv
import mmvram_torch.ops.scan.diff
import mmvram_torch.ops.scan.recurrence
import mmvram_torch.ops.scan.scan
import mmvram_torch.ops.scatter.roll
import mmvram_torch.ops.scatter.taking
import mmvram_torch.ops.sort.compress
import mmvram_torch.ops.sort.group
import mmvram_torch.ops.sort.ranking
import mmvram_torch.ops.sort.sample
import mmvram_torch.ops.sort.top_p
import mmvram_torch.ops.sparse.additive
import mmvram_torch.ops.sparse.aggregation
import mmvram_torch.ops.sparse.products
import mmvram_torch.ops.sparse.reductions
import mmvram_torch.ops.sparse.spmv
