"""Variances and normalization."""

from functools import partial

import torch
from torch import Tensor

from mmvram_bench.survey.ways.common import Ways, as_rows, has_equal_rows, segments_of, spread, upright
from mmvram_bench.survey.ways.totals import Total, totals
from mmvram_torch.samples import Call

_EPS = 1e-5


def _by_two_passes(call: Call, total: Total) -> tuple[Tensor, Tensor]:
    """The deviations, and the variances with no correction."""
    x, by = call.operands[0], segments_of(call)
    counts = upright(by.index.bincount(minlength=by.count), x.dim(), call.sample.dim).clamp(min=1)
    deviations = x - spread(total(x, "sum") / counts, call)
    return deviations, total(deviations * deviations, "sum") / counts


def variance(call: Call) -> Ways:
    """For a correction of 0, and an `empty` of 0."""
    x, reduce, dim = call.operands[0], call.keywords["reduce"], call.sample.dim

    def by_two_passes(total: Total) -> Tensor:
        variances = _by_two_passes(call, total)[1]
        if reduce == "var":
            return variances
        # The root has no derivative at 0.
        return (variances.where(variances > 0, 0) if x.requires_grad else variances).sqrt()

    def by_rows() -> Tensor:
        return getattr(torch, reduce)(as_rows(x, call), dim + 1, correction=0)

    ways: Ways = {
        f"{name} idiom": partial(by_two_passes, total) for name, total in totals(call, "sum").items()
    }
    return ways | ({f"torch.{reduce}": by_rows} if has_equal_rows(call) else {})


def normalization(call: Call) -> Ways:
    x, dim = call.operands[0], call.sample.dim

    def by_two_passes(total: Total) -> Tensor:
        deviations, variances = _by_two_passes(call, total)
        return deviations * spread((variances + _EPS).rsqrt(), call)

    def by_rows() -> Tensor:
        rows = as_rows(x, call).movedim(dim + 1, -1)
        return torch.layer_norm(rows, rows.shape[-1:], eps=_EPS).movedim(-1, dim + 1).flatten(dim, dim + 1)

    ways: Ways = {
        f"{name} idiom": partial(by_two_passes, total) for name, total in totals(call, "sum").items()
    }
    return ways | ({"layer_norm": by_rows} if has_equal_rows(call) else {})
