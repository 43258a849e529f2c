"""`Totals` and `Softmax` as chains of a back end's other steps, where it has no kernel that does all."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import (
    SUM,
    VECTOR,
    Epilogue,
    KernelChoice,
    Operator,
    Positions,
    Prologue,
    Softmax,
    Step,
    Totals,
    View,
    operator_for,
    position_dtype,
    through,
    view_of,
)
from mmvram_kernels.memory import new_totals


def offsets_without_skipped(count: Step, offsets: Tensor, x: Any) -> Tensor:
    """Offsets whose differences are the true lengths, for an x whose order pads. `count` adds up bools."""
    lengths = offsets.new_zeros(offsets.numel(), dtype=torch.int64)
    count(view_of(lengths[1:]), offsets, view_of(x.tensor.order >= 0))
    return lengths.cumsum_(0)


def plan_passes(
    plan_reduce: Callable[..., Step], plan_finish: Callable[..., Step], totals: Totals, choice: KernelChoice
) -> Step:
    """It takes the back end's two planners, and gives the step of its `plan_totals`."""
    prologue, wide, index = totals.prologue, totals.accumulator, totals.offsets

    @functools.cache
    def reduction(
        terms: Prologue, out: torch.dtype, operator: Operator, choice: KernelChoice = VECTOR
    ) -> Step:
        return plan_reduce(terms, out, index, operator, choice)

    @functools.cache
    def finishing(source: torch.dtype, out: torch.dtype, epilogue: Epilogue) -> Step:
        return plan_finish(source, out, torch.int64 if totals.pads else index, epilogue)

    def without_skipped(offsets: Tensor, x: Any) -> Tensor:
        if not totals.pads:
            return offsets
        return offsets_without_skipped(reduction(Prologue("x", torch.bool), torch.int64, SUM), offsets, x)

    def plain(out: View, offsets: Tensor, x: View, w: View | None, empty: Any, _: None = None) -> None:
        reduction(prologue, totals.out, totals.operator, choice)(out, offsets, x, None, None, w)
        if empty is not None:
            finishing(totals.out, totals.out, "total")(out, out, without_skipped(offsets, x), None, empty)

    def mean(out: View, offsets: Tensor, x: View, w: View | None, empty: Any, _: None = None) -> None:
        sums = out if wide == totals.out else new_totals(x, offsets, wide)
        reduction(prologue, wide, SUM, choice)(sums, offsets, x, None, None, w)
        finishing(wide, totals.out, "total / length")(sums, out, without_skipped(offsets, x), None, empty)

    def logsumexp(out: View, offsets: Tensor, x: View, w: None, empty: Any, _: None = None) -> None:
        peaks, sums = new_totals(x, offsets, wide), new_totals(x, offsets, wide)
        reduction(prologue, wide, operator_for("max", wide))(peaks, offsets, x)
        reduction(Prologue("exp(x - p)", totals.x, p=wide), wide, SUM)(sums, offsets, x, None, peaks)
        bounds, empty = (offsets, -math.inf) if empty is None else (without_skipped(offsets, x), empty)
        bounds = bounds.long() if totals.pads else bounds
        finishing(wide, totals.out, "p + log(total)")(sums, out, bounds, peaks, empty)

    def located(
        out: View | None, offsets: Tensor, x: View, w: View | None, empty: Any, at: Positions
    ) -> None:
        extremes, bounds = new_totals(x, offsets, wide), without_skipped(offsets, x)
        reduction(prologue, wide, totals.operator)(extremes, offsets, x, None, None, w)
        ties = Prologue("position if tie", totals.x, p=wide, w=totals.w, wide=wide)
        first_tie = reduction(ties, torch.int64, operator_for("min", position_dtype(x.n)))
        first_tie(at.view, offsets, x, None, extremes, w)
        fill = finishing(torch.int64, torch.int64, "total")
        fill(at.view, at.view, bounds, None, at.empty if at.names is None else -1)
        if at.names is not None:
            places = at.view.strided()
            places.copy_(at.names.long()[places].masked_fill_(places < 0, at.empty))
        if out is not None:
            finishing(wide, totals.out, "total")(extremes, out, bounds, None, empty)

    if totals.locates:
        return located
    return mean if totals.reduce == "mean" else logsumexp if totals.reduce == "logsumexp" else plain


def plan_softmax_passes(
    plan_reduce: Callable[..., Step],
    plan_finish: Callable[..., Step],
    plan_expand: Callable[..., Step],
    softmax: Softmax,
) -> Step:
    """It gives the step of a back end's `plan_softmax`."""
    index, wide = softmax.offsets, softmax.terms.dtype
    add_up = plan_reduce(softmax.terms, wide, index, SUM, VECTOR)
    expand = plan_expand(softmax.result, softmax.y or softmax.x, index)

    def backward(out: View, offsets: Tensor, x: View, y: View) -> None:
        add_up(sums := new_totals(x, offsets, wide), offsets, x, None if softmax.log else y)
        expand(out, offsets, x, y, sums, None)

    if softmax.y is not None:
        return backward
    find_peaks = plan_reduce(Prologue("x", softmax.x), wide, index, operator_for("max", softmax.x), VECTOR)
    take_log = plan_finish(wide, wide, index, "log(total)") if softmax.log else None

    def forward(out: View, offsets: Tensor, x: View, _: None) -> None:
        find_peaks(peaks := new_totals(x, offsets, wide), offsets, x)
        add_up(sums := new_totals(x, offsets, wide), offsets, x, None, peaks)
        if take_log:
            take_log(sums, sums, offsets, None, 0)
        expand(out, offsets, x, None, peaks, sums)

    return forward


def plan_by_grouping(
    plan_group: Callable[..., Step], plan_totals: Callable[..., Step], totals: Totals, choice: KernelChoice
) -> Step:
    """It gives the step of a back end's `plan_scatter_totals`, for an index that is a vector."""
    steps = functools.cache(
        lambda: (
            plan_group(totals.offsets, choice),
            plan_totals(totals._replace(offsets=torch.int64), choice),
        )
    )

    def total(out: View | None, index: Tensor, x: View, _: None, empty: Any, at: Any = None) -> None:
        group, total_groups = steps()
        order, offsets = group(index, (out or at.view).n)
        total_groups(out, offsets, through(x, order), None, empty, at and Positions(at.view, at.empty, order))

    return total
