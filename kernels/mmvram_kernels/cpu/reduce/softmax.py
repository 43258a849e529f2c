"""Softmax and its backward pass."""

from mmvram_kernels.cpu.reduce.expand import plan_expand
from mmvram_kernels.cpu.reduce.finish import plan_finish
from mmvram_kernels.cpu.reduce.reduce import plan_reduce
from mmvram_kernels.interface import Softmax, Step
from mmvram_kernels.passes import plan_softmax_passes


def plan_softmax(softmax: Softmax) -> Step:
    """`step(out, offsets, x, y)` gives x's softmax if y is None, and otherwise passes a gradient x back."""
    return plan_softmax_passes(plan_reduce, plan_finish, plan_expand, softmax)
