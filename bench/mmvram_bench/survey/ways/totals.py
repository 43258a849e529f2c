"""Torch's kernels that reduce segments. Each takes the elements and "sum", "mean", "prod", "max" or "min"."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from mmvram_bench.survey.ways.common import (
    as_rows,
    expanded_index,
    extreme,
    grouping,
    has_equal_rows,
    in_order,
    segments_of,
    upright,
)
from mmvram_torch.samples import Call

Total = Callable[[Tensor, str], Tensor]

BAG_MODES = ("sum", "mean", "max")
_TORCH_NAMES = {"max": "amax", "min": "amin"}


def _identities(call: Call, x: Tensor, reduce: str) -> Tensor:
    fill = extreme(x.dtype, reduce == "max") if reduce in _TORCH_NAMES else int(reduce == "prod")
    return x.new_full(call.sample.shape_with(segments_of(call).count), fill)


def _divided(call: Call, sums: Tensor) -> Tensor:
    by, dim = segments_of(call), call.sample.dim
    if by.index.dim() > 1:
        counts = torch.zeros_like(sums).scatter_add_(dim, by.index, sums.new_ones(()).expand(by.index.shape))
    else:
        counts = by.index.bincount(minlength=by.count) if by.kind == "index" else by.lengths
    return sums / upright(counts, sums.dim(), dim).to(sums.dtype)


def _by_scatter(call: Call, index: Tensor, x: Tensor, reduce: str) -> Tensor:
    result, dim = _identities(call, x, reduce), call.sample.dim
    if reduce not in ("sum", "mean"):
        return result.scatter_reduce_(dim, index, x, _TORCH_NAMES.get(reduce, reduce))
    result.scatter_add_(dim, index, x)
    return result if reduce == "sum" else _divided(call, result)


def _by_index(call: Call, x: Tensor, reduce: str) -> Tensor:
    result, dim, index = _identities(call, x, reduce), call.sample.dim, segments_of(call).index
    if reduce not in ("sum", "mean"):
        return result.index_reduce_(dim, index, x, _TORCH_NAMES.get(reduce, reduce))
    result.index_add_(dim, index, x)
    return result if reduce == "sum" else _divided(call, result)


def _by_segment_reduce(call: Call, offsets: Tensor, x: Tensor, reduce: str) -> Tensor:
    dim = call.sample.dim
    x = in_order(x, grouping(segments_of(call))[0], dim)
    return torch.segment_reduce(x, reduce, offsets=offsets, axis=dim, unsafe=True)


def _by_rows(call: Call, x: Tensor, reduce: str) -> Tensor:
    return getattr(torch, _TORCH_NAMES.get(reduce, reduce))(as_rows(x, call), call.sample.dim + 1)


class Bags:
    """The segments as bags of a table's rows. Without `sources`, element i is row i."""

    def __init__(self, call: Call, sources: Tensor | None = None) -> None:
        self._by, self._sources = segments_of(call), sources
        self._every_row = torch.arange(call.sample.length, device=self._by.offsets.device)

    @staticmethod
    def fit(call: Call) -> bool:
        sample = call.sample
        return sample.dim == 0 and sample.dtype.is_floating_point and segments_of(call).index.dim() == 1

    def arrays(self, weights: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor | None]:
        """The offsets, and each element's row and weight, bag by bag."""
        order, offsets = grouping(self._by)
        if self._sources is not None:
            rows = in_order(self._sources, order, 0)
        else:
            rows = self._every_row if order is None else order
        return offsets.to(rows.dtype), rows, None if weights is None else in_order(weights, order, 0)

    def total(self, x: Tensor, reduce: str, weights: Tensor | None = None, sparse: bool = False) -> Tensor:
        offsets, rows, weights = self.arrays(weights)
        table = x if x.dim() == 2 else x.view(len(x), -1)
        result = embedding_bag(
            rows,
            table,
            offsets,
            mode=reduce,
            sparse=sparse,
            per_sample_weights=weights,
            include_last_offset=True,
        )
        return result if x.dim() == 2 else result.view(-1, *x.shape[1:])


def totals(call: Call, *needed: str) -> dict[str, Total]:
    """Those that can take the call's segments, and have the `needed` reductions."""
    by, sample = segments_of(call), call.sample
    is_sum = set(needed) <= {"sum", "mean"}
    found: dict[str, Total] = {
        "scatter_add_" if is_sum else "scatter_reduce_": partial(_by_scatter, call, expanded_index(call))
    }
    if by.index.dim() == 1:
        found["index_add_" if is_sum else "index_reduce_"] = partial(_by_index, call)
    if by.kind != "index" and sample.dtype.is_floating_point:
        offsets = by.offsets.expand(*sample.shape[: sample.dim], -1).contiguous()
        found["segment_reduce"] = partial(_by_segment_reduce, call, offsets)
    if Bags.fit(call) and set(needed) <= set(BAG_MODES):
        found["embedding_bag"] = Bags(call).total
    if has_equal_rows(call):
        found["dense rows"] = partial(_by_rows, call)
    return found
