"""`torch_scatter.utils`."""

from torch import Tensor


def broadcast(src: Tensor, other: Tensor, dim: int) -> Tensor:
    """A view of `src` in `other`'s shape. A vector lies along `dim`; the rest gain trailing dimensions."""
    leading = 0 if src.dim() != 1 else dim + other.dim() if dim < 0 else dim
    trailing = other.dim() - src.dim() - leading
    return src.view([1] * leading + list(src.shape) + [1] * trailing).expand_as(other)
