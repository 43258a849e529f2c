"""A layer's aggregation of its nodes' neighbours, from totals of gathered rows. No message is stored."""

import math
from typing import Any

import torch
from torch import Tensor
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric import aggregation
from mmvram_torch.compat.torch_geometric.graphs import Graph, Targets
from mmvram_torch.dispatch.backends import is_known
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.rules import widened

REDUCTIONS = {
    getattr(module, f"{name.title()}Aggregation"): name
    for module in (nn, aggregation)
    for name in aggregation.REDUCTIONS
} | {nn.VarAggregation: "var", nn.StdAggregation: "std"}
_SCALERS = {
    "amplification": lambda scaler, degrees: (degrees + 1).log() / scaler.avg_deg_log,
    "attenuation": lambda scaler, degrees: scaler.avg_deg_log / (degrees.clamp(min=1) + 1).log(),
    "linear": lambda scaler, degrees: degrees / scaler.avg_deg_lin,
    "inverse_linear": lambda scaler, degrees: scaler.avg_deg_lin / degrees.clamp(min=1),
}
# PyG gives a standard deviation of 0 for any variance up to this.
_LEAST_VARIANCE = 1e-5


def parts_of(module: Any) -> list[Any]:
    """An aggregation, and those that it calls."""
    kind = type(module)
    if kind is nn.MultiAggregation:
        inner = [*module.aggrs, *([] if module.fused_aggr is None else [module.fused_aggr])]
    elif kind is nn.DegreeScalerAggregation:
        inner = [module.aggr]
    elif kind is nn.StdAggregation:
        inner = [module.var_aggr]
    else:
        return [module]
    return [module, *(part for each in inner for part in parts_of(each))]


def is_known_part(module: Any) -> bool:
    """Whether `Neighbours` does what PyG's code for this one of `parts_of` does."""
    kind = type(module)
    if kind is nn.DegreeScalerAggregation:
        return all(name == "identity" or name in _SCALERS for name in module.scaler)
    if kind is nn.aggr.fused.FusedAggregation:  # it finishes only the last of each kind
        return len(module.aggr_index) == len(module.aggr_names) and not module.semi_grad
    if kind is nn.VarAggregation:
        return not module.semi_grad
    return kind in REDUCTIONS or kind is nn.MultiAggregation


class Neighbours:
    """The messages `weights[edge] * x[source]`, or `x[source] + shifts[target]`.

    x and the shifts are [nodes, heads, d]. The weights are [edges, heads], in the order of the targets.
    """

    def __init__(
        self,
        targets: Targets,
        graph: Graph,
        x: Tensor,
        weights: Tensor | None = None,
        shifts: Tensor | None = None,
    ) -> None:
        self.targets, self.graph, self.weights, self.shifts = targets, graph, weights, shifts
        self.dtype = x.dtype if weights is None else torch.promote_types(x.dtype, weights.dtype)
        self._is_flat = x.dim() == 2
        self.x = x[:, None] if self._is_flat else x
        self._sums: Tensor | None = None

    def aggregated(self, module: Any) -> Tensor:
        """What the module would make of the messages."""
        if type(module) is nn.MultiAggregation:
            return module.combine([self.aggregated(each) for each in module.aggrs])
        if type(module) is nn.DegreeScalerAggregation:
            return self._scaled(module, self.aggregated(module.aggr))
        reduce = REDUCTIONS[type(module)]
        result = self._reduced(reduce).to(self.dtype)
        result = result.squeeze(1) if self._is_flat else result
        if reduce != "std":
            return result
        result = result.clamp(min=_LEAST_VARIANCE).sqrt()
        return result.masked_fill(result <= math.sqrt(_LEAST_VARIANCE), 0)

    def _scaled(self, scaler: Any, totals: Tensor) -> Tensor:
        degrees = self._degrees(totals)
        parts = [
            totals if name == "identity" else totals * _SCALERS[name](scaler, degrees)
            for name in scaler.scaler
        ]
        return torch.cat(parts, -1) if len(parts) > 1 else parts[0]

    def _degrees(self, like: Tensor) -> Tensor:
        return self.graph.crow.diff().to(like.dtype).view(-1, *[1] * (like.dim() - 1))

    def _total(self, x: Tensor, weights: Tensor | None, reduce: str) -> Tensor:
        graph = self.graph
        # PyG reduces into zeros, which take a share of the gradient if they tie.
        options = {"reduce": reduce, "counts_zero": self.shifts is None}
        return OPS._aggregate(x, graph.crow, graph.col, weights, *graph.transpose_for(x), **options)

    def _reduced(self, reduce: str) -> Tensor:
        """For "std" it gives the variance, which no shift changes."""
        if reduce in ("max", "min"):
            extremes = self._total(self.x, self.weights, reduce)
            return extremes if self.shifts is None else self._shifted_extremes(extremes, self.shifts)
        if self._sums is None:
            self._sums = self._total(self.x, self.weights, "sum")
        sums = self._sums
        if reduce == "sum":
            return sums if self.shifts is None else sums + self.shifts * self._degrees(sums)
        means = sums / self.targets.degrees(sums)
        if reduce == "mean":
            return means if self.shifts is None else self._shifted(means, self.shifts)
        weights = None if self.weights is None else widened(self.weights).square()
        squares = self._total(widened(self.x).square(), weights, "sum")
        return squares / self.targets.degrees(sums) - means * means

    def _shifted(self, totals: Tensor, shifts: Tensor) -> Tensor:
        """A node with no neighbours keeps its 0."""
        return torch.addcmul(totals, shifts, self._degrees(totals).clamp(max=1))

    def _shifted_extremes(self, extremes: Tensor, shifts: Tensor) -> Tensor:
        """Whether PyG's zero ties is decided after the shift."""
        result = self._shifted(extremes, shifts)
        if not result.requires_grad:
            return result
        values, degrees = result.detach(), self._degrees(result)
        if is_known(values, lambda: values.count_nonzero() == degrees.count_nonzero() * values[:1].numel()):
            return result
        rows = {"offsets": self.graph.crow, "gather": self.graph.col, "num_segments": result.shape[0]}
        counts = OPS._formula_sum(self.x.detach(), extremes.detach(), formula="1 if w * x ties", **rows)
        return result * torch.where(values == 0, counts / (counts + 1), 1)
