"""Each segment's total with its last step: a mean's division, an empty segment's value, or a position."""

import functools
from typing import Any

from torch import Tensor

from mmvram_kernels.cpu.reduce.finish import plan_finish
from mmvram_kernels.cpu.reduce.reduce import plan_reduce
from mmvram_kernels.cpu.rows import totals as rows
from mmvram_kernels.cpu.segments.indices import indices_of
from mmvram_kernels.interface import KernelChoice, Positions, Step, Totals, View
from mmvram_kernels.passes import plan_passes


def plan_totals(totals: Totals, choice: KernelChoice) -> Step:
    """`step(out, offsets, x, w, empty, positions=None)`. With an `empty` of None, the identity stays.

    A mean needs an `empty`. So does a step that locates, unless its `out` is None.
    """
    in_passes = plan_passes(plan_reduce, plan_finish, totals, choice)
    if totals.reduce == "logsumexp":
        return in_passes
    in_one_pass = functools.cache(
        lambda: rows.plan_totals(
            totals.prologue, totals.out, totals.operator, totals.reduce == "mean", totals.locates
        )
    )

    def total(
        out: View | None, offsets: Tensor, x: View, w: View | None, empty: Any, at: Positions | None = None
    ) -> None:
        if rows.suits(x):
            in_one_pass()(out, (*indices_of(offsets), 0), x, None, None, w, empty, at)
        else:
            in_passes(out, offsets, x, w, empty, at)

    return total
