"""The reductions that the scatter, COO and CSR forms share. A given `out` takes part, and is updated."""

import torch
from torch import Tensor

from mmvram_torch.compat.batches import fold, folded_dim
from mmvram_torch.compat.groups import (
    Groups,
    averages,
    lengths_like,
    per_group,
    totals,
    winners,
    winning_values,
)


def sums(src: Tensor, groups: Groups, out: Tensor | None) -> Tensor:
    result = per_group(totals(fold(src, groups.batch), groups).to(src.dtype), groups)
    return result if out is None else out.add_(result)


def means(src: Tensor, groups: Groups, out: Tensor | None, rounding_mode: str) -> Tensor:
    """(out + sum) / length, which for integers is rounded by `rounding_mode`."""
    x = fold(src, groups.batch)
    if src.is_floating_point() or src.is_complex():
        result = averages(x, groups)
        if out is not None:
            result = result + fold(out, groups.batch) / lengths_like(x, groups).clamp(min=1)
    else:
        result = totals(x.long(), groups)
        if out is not None:
            result = result + fold(out, groups.batch)
        result = result.div(lengths_like(x, groups).clamp(min=1), rounding_mode=rounding_mode)
    return written(per_group(result.to(src.dtype), groups), out)


def extremes(src: Tensor, groups: Groups, out: Tensor | None, reduce: str) -> tuple[Tensor, Tensor]:
    """The values and their positions. Where `out` is as good, it stays, and the position is src's size."""
    dim = folded_dim(groups.batch)
    length = src.size(groups.batch.dim)
    x = fold(src, groups.batch)
    values, positions = winners(x, groups, reduce)
    values = per_group(values, groups)
    if len(groups.batch.dims) > 0:
        positions = (positions % max(length, 1)).masked_fill(positions == x.size(dim), length)
    positions = per_group(positions, groups)
    if out is None:
        return values, positions
    wins = (positions != length) & (values > out if reduce == "max" else values < out)
    return out.copy_(torch.where(wins, values, out)), positions.masked_fill(~wins, length)


def extreme_values(src: Tensor, groups: Groups, out: Tensor | None, reduce: str) -> Tensor:
    """`extremes` in one pass, unless something needs the positions: `out` does, and so will a backward."""
    if out is not None or (src.requires_grad and torch.is_grad_enabled()):
        return extremes(src, groups, out, reduce)[0]
    return per_group(winning_values(fold(src, groups.batch), groups, reduce), groups)


def written(result: Tensor, out: Tensor | None) -> Tensor:
    return result if out is None else out.copy_(result)
