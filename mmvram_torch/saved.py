"""The ops and overloads that programs saved by earlier releases name, as short composites of today's.

Scripts and exports are stored data, so these stay for good. Nothing else may call them.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_torch import ops  # noqa: F401  (registers today's)
from mmvram_torch.compat import ops as drop_in_ops  # noqa: F401
from mmvram_torch.dispatch.library import OPS, ROUTES, define_composite, schema_of
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS

_EXTENDED = (
    *("scan", "segmented_scan", "segmented_sum", "segmented_reduce", "segmented_softmax", "segmented_expand"),
    *("linear_recurrence", "linear_recurrence.scalar"),
    *("to_offsets", "to_lengths", "to_flags", "to_ids", "segment_positions"),
    *("_softmax_backward", "_extreme_backward", "_winning_values", "_winning_positions"),
)
# Today's ops of these names are registered only when `distributed` is imported.
_SHARDED = {
    "_sharded_scan": 'Tensor x, Index? flags=None, str op="sum", *, str group, int dim=0, '
    "bool exclusive=False, bool reverse=False",
    "_sharded_sum": "Tensor x, Index flags, *, str group, SymInt? num_segments=None, int dim=0",
}


def _arguments_of(overload: Any) -> str:
    return schema_of(overload).partition("(")[2].rpartition(") ->")[0]


def _define_extended(name: str, arguments: str, has_out: bool) -> None:
    """The `.extended` overloads took the keywords that an op's first schema lacked."""
    base, _, overload = name.partition(".")
    alias = f"{name}_extended" if overload else f"{name}.extended"

    def calling(target: str) -> Callable[..., Tensor]:

        return lambda *args, saved=True, **kwargs: getattr(getattr(torch.ops.mmvram, base), target)(
            *args, **kwargs
        )

    # Torch aborts at exit if two overloads have the same arguments.
    define_composite(f"{alias}({arguments}, bool saved=True) -> Tensor")(calling(overload or "default"))
    if has_out:
        define_composite(f"{alias}_out({arguments}, bool saved=True, Tensor(a!) out) -> Tensor(a!)")(
            calling("out")
        )


for _name in _EXTENDED:
    _define_extended(_name, _arguments_of(ROUTES[_name].overload), ROUTES[_name].out_overload is not None)
for _name, _own in _SHARDED.items():
    _define_extended(_name, f"{_own}, ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}, bool exact=False", True)


@define_composite(f"_argsort({_arguments_of(OPS.sort.overload)}) -> Tensor")
def _argsort(*args: Any, **kwargs: Any) -> Tensor:
    return OPS.sort(*args, **kwargs)[1]


@define_composite(f"_argtopk({_arguments_of(OPS.topk.overload)}) -> Tensor")
def _argtopk(*args: Any, **kwargs: Any) -> Tensor:
    return OPS.topk(*args, **kwargs)[1]
