"""Variances and normalization."""

import functools

from torch import Tensor

from mmvram_kernels.cpu.reduce.expand import plan_expand
from mmvram_kernels.cpu.reduce.finish import plan_finish
from mmvram_kernels.cpu.reduce.reduce import plan_reduce
from mmvram_kernels.cpu.rows import moments as rows
from mmvram_kernels.interface import Moments, Step, View
from mmvram_kernels.moments import plan_moments_passes


def plan_moments(moments: Moments) -> Step:
    """`step(out, offsets, x, y, correction, number)`.

    For "var" and "std" the number is what a segment of too few elements gives, and otherwise it is eps.
    A result for each element is 0 outside every segment. Such an `out` comes through x's order.
    """
    in_passes = plan_moments_passes(plan_reduce, plan_finish, plan_expand, moments)
    in_the_cache = functools.cache(lambda: rows.plan_moments(moments))

    def step(out: View, offsets: Tensor, x: View, y: View | None, correction: float, number: float) -> None:
        suits = rows.suits(moments, offsets, x, y, out)
        (in_the_cache() if suits else in_passes)(out, offsets, x, y, correction, number)

    return step
