"""What the ops that work from offsets share: reductions, softmax and expansion."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.interface import VECTOR, Launchers, Terms, operator_for
from mmvram_kernels.memory import empty
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.ops.common.index_values import assert_on_device, run_checked
from mmvram_torch.ops.common.segments import Descriptor


class Segmented(NamedTuple):
    """A back end's launchers, for lanes that share one set of offsets."""

    launchers: Launchers
    offsets: Tensor

    def total(self, terms: Terms, operator_name: str = "sum") -> Tensor:
        """A temporary [outer, m, inner], in the type that the terms are computed in."""
        assert terms.x is not None
        outer, _, inner = terms.x.shape
        operator = operator_for(operator_name, terms.x.dtype)
        totals = self.temporary(terms.x, outer, inner, terms.dtype)
        self.launchers.reduce(terms, totals, self.offsets, operator, VECTOR)
        return totals

    def temporary(self, like: Tensor, outer: int, inner: int, dtype: torch.dtype) -> Tensor:
        return empty(like, (outer, self.offsets.shape[0] - 1, inner), dtype)

    def expand(self, terms: Terms, out: Tensor) -> None:
        self.launchers.expand(terms, out, self.offsets)


def fill_elements(
    out: Tensor, dim: int, descriptor: Descriptor, count: int | None, work: Callable[[Segmented], None]
) -> Tensor:
    """Has `work` fill a result of one value an element. Without `count`, empty segments may come and go."""
    backend, n = backend_for(out), out.shape[dim]

    def check() -> None:
        descriptor.check_values(n, count)

    def launch() -> None:
        offsets = (
            descriptor.boundaries(backend) if count is None else descriptor.offsets(backend.launchers, count)
        )
        work(Segmented(backend.launchers, offsets))

    if out.numel() == 0:
        descriptor.check_without_data(backend, n, count)
    elif count == 0 or (count is None and descriptor.static_count() == 0):
        assert_on_device(backend, descriptor.describes_nothing(n), check)
        out.zero_()
    else:
        run_checked(backend, check, launch)
    return out
