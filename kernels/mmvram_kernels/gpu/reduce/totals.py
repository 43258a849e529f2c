"""Each segment's total with its last step, which here is a launch of its own."""

from functools import partial

from mmvram_kernels.gpu.reduce.finish import plan_finish
from mmvram_kernels.gpu.reduce.reduce import plan_reduce
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.interface import KernelChoice, Step, Totals
from mmvram_kernels.passes import plan_passes


def plan_totals(gpu: Gpu, totals: Totals, choice: KernelChoice) -> Step:
    return plan_passes(partial(plan_reduce, gpu), partial(plan_finish, gpu), totals, choice)
