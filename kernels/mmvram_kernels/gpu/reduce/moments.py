"""Variances and normalization, in passes."""

from functools import partial

from mmvram_kernels.gpu.reduce.expand import plan_expand
from mmvram_kernels.gpu.reduce.finish import plan_finish
from mmvram_kernels.gpu.reduce.reduce import plan_reduce
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.interface import Moments, Step
from mmvram_kernels.moments import plan_moments_passes


def plan_moments(gpu: Gpu, moments: Moments) -> Step:
    return plan_moments_passes(
        partial(plan_reduce, gpu), partial(plan_finish, gpu), partial(plan_expand, gpu), moments
    )
