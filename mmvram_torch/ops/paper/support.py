"""What the paper's ops share. They all run along dimension 0."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.interface import REVSPEC_VARIANTS
from mmvram_kernels.pipelines import Pipelines
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    check_choice,
    check_tensor,
    check_vector,
    kernel_choice,
    sum_dtype,
)
from mmvram_torch.ops.common.index_values import run_checked
from mmvram_torch.ops.common.lanes import Lanes, as_real, real_target

PAPERS_S = 128
"""The steps' results depend on s, so its default is the same on every device, and can never change."""

_WIDENED = {torch.float16: torch.float32, torch.int8: torch.int32}


class Setting(NamedTuple):
    s: int
    unit: str

    def run(
        self,
        x: Tensor,
        out: Tensor,
        work: Callable[[Pipelines, Tensor, Tensor], None],
        check: Callable[[], None] = lambda: None,
    ) -> None:
        """Calls `work` with x and `out` as lanes, unless x is empty. `check` names a bad index value."""
        if x.numel():
            backend, source, target = backend_for(x), as_real(x), real_target(out, x.is_complex())
            lanes, pipelines = Lanes(0, source, target), Pipelines(backend.launchers, *self)
            run_checked(backend, check, lambda: work(pipelines, lanes.read(source), lanes.write(target)))
            lanes.finish()


def setting(s: int | None = None, unit: str = "vector") -> Setting:
    return Setting(kernel_choice(unit, s).s or PAPERS_S, unit)


def check_data(name: str, x: Tensor) -> None:
    check_tensor(name, x, DATA_TYPES)
    if x.dim() == 0:
        raise ValueError(f"{name} must have at least one dimension, got a 0-d tensor")


def check_along(
    name: str, tensor: Tensor, dtypes: frozenset[torch.dtype], data_name: str, data: Tensor
) -> None:
    """Checks the data, and a tensor with one entry for each of its rows."""
    check_data(data_name, data)
    check_tensor(name, tensor, dtypes, data)
    check_vector(name, tensor, data.shape[0], data_name)


def check_variant(variant: str) -> None:
    check_choice("variant", variant, REVSPEC_VARIANTS)


def product_dtype(source: torch.dtype, out_dtype: torch.dtype | None, *, sums: bool = True) -> torch.dtype:
    """fp16 and int8 widen, as in the paper. Other types are typed as sums, or else are kept."""
    kept = None if sums or source == torch.bool else source
    return sum_dtype(source, out_dtype or _WIDENED.get(source, kept), None)
