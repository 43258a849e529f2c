"""Each element's dot product with its segment's row."""

import torch

from mmvram_kernels.cpu.rows.maps import plan_dots
from mmvram_kernels.interface import Step


def plan_dot(x: torch.dtype, q: torch.dtype, out: torch.dtype) -> Step:
    """`step(out, offsets, x, q)`, for contiguous rows of x and q. `out` is [outer, n, 1].

    x may be reordered. Without offsets q is reordered, so that it too has a row for each element. An element
    that is skipped in either, or is in no segment, gives 0.
    """
    return plan_dots(x, q, out)
