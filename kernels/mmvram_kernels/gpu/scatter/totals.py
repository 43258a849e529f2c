"""Totals by unsorted indices, which are grouped first: atomic additions would come in any order."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.gpu.reduce.totals import plan_totals
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.gpu.sort.group import plan_group
from mmvram_kernels.interface import KernelChoice, Positions, Step, Totals, View, assert_on_device, view_of
from mmvram_kernels.passes import plan_by_grouping


def plan_scatter_totals(gpu: Gpu, totals: Totals, choice: KernelChoice) -> Step:
    """With an index for each element, all the sequences make one line."""
    grouping = partial(plan_by_grouping, partial(plan_group, gpu), partial(plan_totals, gpu))
    by_vector, by_element = grouping(totals, choice), grouping(totals._replace(offsets=torch.int64), choice)

    def total(out: View | None, index: Tensor | View, x: View, _: None, empty: Any, at: Any = None) -> None:
        if isinstance(index, Tensor):
            by_vector(out, index, x, None, empty, at)
            return
        shape, numbers = (out or at.view)[4:], index.strided().long()
        assert_on_device(((numbers >= 0) & (numbers < shape[1])).all(), "index must be in range")
        outer, inner = (torch.arange(size, device=numbers.device) for size in (x.outer, x.inner))
        joined = (outer[:, None, None] * shape[1] + numbers) * x.inner + inner
        values, places = numbers.new_empty(shape, dtype=totals.out), at and numbers.new_empty(shape)
        located = at and Positions(view_of(places.view(-1)), -1)
        by_element(
            view_of(values.view(-1)), joined.flatten(), view_of(x.strided().flatten()), None, empty, located
        )
        if out is not None:
            out.strided().copy_(values)
        if at is not None:
            at.view.strided().copy_(torch.where(places < 0, at.empty, places // x.inner % x.n))

    return total
