"""The causal convolution."""

from torch import Tensor
from torch.nn.functional import conv1d, pad

from mmvram_bench.cases.packed_workloads import shifted_sums
from mmvram_bench.peers.names import SHIFTED_SUMS
from mmvram_bench.survey.ways.common import (
    Ways,
    as_rows,
    grouping,
    has_equal_rows,
    in_order,
    in_place,
    segments_of,
)
from mmvram_torch.samples import Call


def convolution(call: Call) -> Ways:
    """A peer on sorted segments is given each element's position."""
    (x, weight), bias = call.operands, call.keywords.get("bias")
    by, dim = segments_of(call), call.sample.dim
    positions = by.ids.new_ones(call.sample.length).cumsum(0) - 1 - by.offsets[by.ids]

    def by_shifting() -> Tensor:
        order, _ = grouping(by)
        rows = in_order(x, order, dim).movedim(dim, -2)
        return in_place(shifted_sums(rows, weight, bias, positions).movedim(-2, dim), order, dim)

    def as_a_batch() -> Tensor:
        lines = as_rows(x, call).movedim(dim + 1, -1)
        padded = pad(lines.flatten(0, -3), (weight.shape[1] - 1, 0))
        result = conv1d(padded, weight[:, None], bias, groups=len(weight))
        return result.view(lines.shape).movedim(-1, dim + 1).flatten(dim, dim + 1)

    return {SHIFTED_SUMS: by_shifting} | ({"conv1d": as_a_batch} if has_equal_rows(call) else {})
