"""Registers `torch.ops.mmvram`: each module holds its ops' schemas, checks and calls to a back end."""

from mmvram_torch.ops import compress, diff, paper_pipelines, paper_steps, revert, scan, segmented_sum, spmv

__all__ = ["compress", "diff", "paper_pipelines", "paper_steps", "revert", "scan", "segmented_sum", "spmv"]
