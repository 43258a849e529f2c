"""The causal convolution of the public API."""

from torch import Tensor

from mmvram_torch.groups import Groups
from mmvram_torch.ops.scan.conv import SEGMENTED_CONV


def segmented_conv(
    x: Tensor,
    weight: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    bias: Tensor | None = None,
    dim: int = 0,
) -> Tensor:
    """A causal, depthwise convolution: y[i] = bias + Σ weight[:, -1 - j] * x[i - j], within i's segment.

    In each segment it is `F.conv1d` with `groups=channels` and width - 1 zeros on the left. Nothing is read
    across a segment's start, so a NaN stays in its segment.

    Args:
        x: Floats, with n elements along `dim` and the channels last. It may be a jagged nested tensor, whose
            components are then the segments.
        weight: [channels, width]. Its last column multiplies the element itself. For a depthwise `nn.Conv1d`
            it is `conv.weight.squeeze(1)`.
        flags, offsets, lengths, ids, index: Exactly one of these describes the segments, as in
            `segmented_scan`. It is 1-D.
        bias: [channels], to add to each element of a segment.
        dim: The dimension to run along, which is any but the last.

    Returns:
        A tensor of x's shape, in the promoted type of x, `weight` and `bias`. An element that is in no
        segment gives 0.

    Raises:
        ValueError: The shapes do not agree, or the segments are not sorted or do not fit x. On a GPU, a bad
            value is a device-side assertion.
        IndexError: `dim` or a value of `index` is out of range.
        TypeError: x, `weight` or `bias` is not a float tensor.

    >>> x, weight = torch.tensor([[1.0], [2], [3], [4]]), torch.tensor([[10.0, 1]])
    >>> segmented_conv(x, weight, lengths=torch.tensor([2, 2])).flatten()
    tensor([ 1., 12.,  3., 34.])
    """
    return SEGMENTED_CONV(x, weight, flags, offsets, lengths, ids, bias, dim, index)
