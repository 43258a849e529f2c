"""The `torch.ops.mmvram` operators. Importing registers them, with their derivatives."""

from mmvram_torch.ops import (  # noqa: F401
    attention,
    compress,
    conversions,
    derivatives,
    diff,
    expand,
    indexing,
    paper_pipelines,
    paper_steps,
    recurrence,
    reduce,
    revert,
    scan,
    segmented_sum,
    softmax,
    sparse_products,
    spmv,
)
