"""Scans, differences, recurrences, and conversions between descriptors."""

from functools import partial
from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor
from torch.nn.functional import pad

from mmvram_bench.survey.ways.common import (
    DEFINITION,
    Ways,
    as_rows,
    grouping,
    has_equal_rows,
    in_order,
    in_place,
    segments_of,
    upright,
)
from mmvram_torch import reference
from mmvram_torch.samples import Call

_TORCH_SCANS = {
    "sum": "cumsum",
    "prod": "cumprod",
    "max": "cummax",
    "min": "cummin",
    "logsumexp": "logcumsumexp",
}


def _dense_scan(x: Tensor, dim: int, options: dict[str, Any]) -> Tensor:
    """Only sums may be exclusive."""
    is_reversed = options.get("reverse", False)
    result = getattr(torch, _TORCH_SCANS[options.get("op", "sum")])(x.flip(dim) if is_reversed else x, dim)
    result = result if isinstance(result, Tensor) else result.values
    result = result.flip(dim) if is_reversed else result
    return result.sub_(x) if options.get("exclusive") else result


def scan(call: Call) -> Ways:
    name = _TORCH_SCANS[call.keywords.get("op", "sum")]
    return {f"torch.{name}": partial(_dense_scan, call.operands[0], call.sample.dim, call.keywords)}


def running_sums(call: Call) -> Ways:
    by, dim = segments_of(call), call.sample.dim
    is_reversed, is_exclusive = (call.keywords.get(name, False) for name in ("reverse", "exclusive"))

    def by_subtraction() -> Tensor:
        """16-bit sums go through fp32, or nothing of a segment would survive."""
        order, offsets = grouping(by)
        x = in_order(call.operands[0], order, dim)
        ids = by.index[order] if by.kind == "index" else by.ids
        sums = x.cumsum(dim, dtype=torch.float32 if x.element_size() == 2 else None)
        if is_reversed:
            result = sums.index_select(dim, offsets[1:] - 1).index_select(dim, ids).sub_(sums)
            result = result if is_exclusive else result.add_(x)
        else:
            before = sums.index_select(dim, offsets[:-1]) - x.index_select(dim, offsets[:-1])
            result = sums.sub_(before.index_select(dim, ids))
            result = result.sub_(x) if is_exclusive else result
        return in_place(result.to(x.dtype), order, dim)

    def by_rows() -> Tensor:
        return _dense_scan(as_rows(call.operands[0], call), dim + 1, call.keywords).flatten(dim, dim + 1)

    return {"cumsum and subtract": by_subtraction} | ({"dense rows": by_rows} if has_equal_rows(call) else {})


def by_reference(call: Call) -> Ways:
    """Our NumPy oracle, which has no gradient."""

    def expected() -> Tensor:
        value = getattr(reference, call.sample.op)(*call.operands, **call.keywords).value
        return torch.from_numpy(value.astype(np.float64 if value.dtype.kind == "f" else value.dtype))

    return {DEFINITION: expected}


def diff(call: Call) -> Ways:
    x, dim, n = call.operands[0], call.sample.dim, call.sample.length
    zeros = x.new_zeros(call.sample.shape_with(1))

    def subtract() -> Tensor:
        result = torch.empty_like(x)
        result.narrow(dim, 0, 1).copy_(x.narrow(dim, 0, 1))
        torch.sub(x.narrow(dim, 1, n - 1), x.narrow(dim, 0, n - 1), out=result.narrow(dim, 1, n - 1))
        return result

    ways: Ways = {"torch.diff": partial(torch.diff, x, dim=dim, prepend=zeros)}
    return ways if x.requires_grad else ways | {"torch.sub": subtract}


def revert(call: Call) -> Ways:
    x_hat, f_hat, w = call.operands
    zeros = w.new_zeros(call.sample.shape_with(1))
    return {"index_select and sub": lambda: x_hat - torch.cat([zeros, w]).index_select(0, f_hat - f_hat[0])}


@njit(nogil=True)
def _recur(a: np.ndarray, b: np.ndarray) -> None:
    """In place, along the first of two axes."""
    for i in range(1, len(b)):
        for j in range(b.shape[1]):
            b[i, j] += a[i, j] * b[i - 1, j]


def _recurred(a: Tensor, b: Tensor) -> Tensor:
    factors, states = (np.array(t.detach().cpu().reshape(len(b), -1).numpy(), order="C") for t in (a, b))
    _recur(factors, states)
    return torch.from_numpy(states).view(b.shape).to(b.device)


class _Recurrence(torch.autograd.Function):
    """A plain loop along dimension 0. The first factors must be zero."""

    @staticmethod
    def forward(context: Any, a: Tensor, b: Tensor) -> Tensor:
        y = _recurred(a, b)
        context.save_for_backward(a, y)
        return y

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> tuple[Tensor, Tensor]:
        a, y = context.saved_tensors
        of_b = _recurred(a.roll(-1, 0).flip(0), upstream[0].flip(0)).flip(0)
        return of_b * y.roll(1, 0), of_b


def recurrence(call: Call) -> Ways:
    """Torch has no such op, and a loop in Python is no rival."""
    dim, by = call.sample.dim, call.segments

    def by_a_loop() -> Tensor:
        order = grouping(by)[0] if by else None
        a, b = (in_order(operand, order, dim).movedim(dim, 0) for operand in call.operands)
        heads = by.flags if by else torch.arange(len(b), device=b.device) == 0
        if is_reversed := call.keywords.get("reverse", False):
            a, b, heads = a.flip(0), b.flip(0), heads.roll(-1).flip(0)
        y = _Recurrence.apply(a.masked_fill(upright(heads, a.dim(), 0), 0), b)
        return in_place((y.flip(0) if is_reversed else y).movedim(0, dim), order, dim)

    return {DEFINITION: by_a_loop}


def conversion(call: Call) -> Ways:
    """From one sorted descriptor to another. The peer has only the form that we are given."""
    by, n = segments_of(call), call.sample.length
    kind, given = by.kind, call.keywords[by.kind]

    def counting(end: int) -> Tensor:
        return torch.arange(end, dtype=given.dtype if kind == "ids" else torch.int64, device=given.device)

    def offsets() -> Tensor:
        if kind == "flags":
            return pad(given.nonzero().squeeze(1), (0, 1), value=n)
        if kind == "ids":
            return torch.searchsorted(given, counting(by.count + 1))
        return given if kind == "offsets" else pad(given.cumsum(0), (1, 0))

    def lengths() -> Tensor:
        return given if kind == "lengths" else offsets().diff()

    def flags() -> Tensor:
        if kind == "ids":
            return pad(given[1:] != given[:-1], (1, 0), value=True)
        return given.new_zeros(n, dtype=torch.bool).index_fill_(0, offsets()[:-1].long(), True)

    def ids() -> Tensor:
        if kind == "flags":
            return given.cumsum(0).sub_(1)
        return given if kind == "ids" else torch.repeat_interleave(lengths(), output_size=n)

    def positions() -> Tensor:
        return counting(n).sub_(offsets().index_select(0, ids()))

    target = call.sample.op.rpartition("_")[2]
    steps = {"offsets": offsets, "lengths": lengths, "flags": flags, "ids": ids, "positions": positions}
    ways: Ways = {"torch's idiom": steps[target]}
    if kind == "ids" and target == "lengths":
        ways["bincount"] = partial(given.bincount, minlength=by.count)
    if kind == "ids" and target == "offsets":
        ways["bincount and cumsum"] = lambda: pad(given.bincount(minlength=by.count).cumsum(0), (1, 0))
    if kind != "flags" and target == "ids":
        ways["flags and cumsum"] = lambda: flags().cumsum(0).sub_(1)
    return ways
