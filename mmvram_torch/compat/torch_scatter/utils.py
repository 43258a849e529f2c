"""`torch_scatter.utils`."""

from torch import Tensor

from mmvram_torch.compat.torch_scatter.calling import public


@public
def broadcast(src: Tensor, other: Tensor, dim: int) -> Tensor:
    """A view of `src` in `other`'s shape. A vector lies along `dim`; the rest gain trailing dimensions."""
    leading = 0 if src.dim() != 1 else dim + other.dim() if dim < 0 else dim
    trailing = other.dim() - src.dim() - leading
    if src.dim() + leading > other.dim():
        raise ValueError(
            f"src must fit other's {other.dim()} dimensions, got {src.dim()} from dimension {leading}"
        )
    return src.view([1] * leading + list(src.shape) + [1] * trailing).expand_as(other)
