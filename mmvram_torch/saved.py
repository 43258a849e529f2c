"""The ops and overloads that programs saved by earlier releases name, as short composites of today's.

Scripts and exports are stored data, so these stay for good. Nothing else may call them.
"""

from collections.abc import Callable
from functools import partial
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
    *("_softmax_backward", "_extreme_backward"),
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


_WINNING = "Tensor x, Tensor offsets, *, str reduce, int dim, Tensor? index=None, Tensor? order=None"


@define_composite(f"_winning_values({_WINNING}) -> Tensor")
def _winning_values(*args: Any, **kwargs: Any) -> Tensor:
    return OPS._winners_values(*args, **kwargs)


@define_composite(f"_winning_positions({_WINNING}) -> Tensor")
def _winning_positions(*args: Any, **kwargs: Any) -> Tensor:
    return OPS._winners(*args, **kwargs)[1]


_define_extended("_winning_values", _WINNING, False)
_define_extended("_winning_positions", _WINNING, False)


@define_composite(
    "_planned_spmv(Tensor crow, Tensor col, Tensor values, Tensor x, Tensor? tiles=None, "
    f"Tensor? panels=None, *, ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}) -> Tensor"
)
def _planned_spmv(crow: Tensor, col: Tensor, values: Tensor, x: Tensor, *_: Any, **options: Any) -> Tensor:
    return OPS.spmv(crow, col, values, x, **options)


@define_composite("_pick(Tensor x, Tensor positions, *, int dim) -> Tensor")
def _pick(x: Tensor, positions: Tensor, *, dim: int) -> Tensor:
    return OPS._take(x, positions.masked_fill(positions == x.shape[dim], -1), dim=dim)


@define_composite("_place(Tensor x, Tensor positions, *, SymInt size, int dim) -> Tensor")
def _place(x: Tensor, positions: Tensor, *, size: int, dim: int) -> Tensor:
    return OPS._put(x, positions.masked_fill(positions == size, -1), size=size, dim=dim)


@define_composite("_gather(Tensor x, Tensor index, *, int dim) -> Tensor")
def _gather(x: Tensor, index: Tensor, *, dim: int) -> Tensor:
    return OPS.segmented_expand(x, index=index, dim=dim)


@define_composite("_gather_grouped(Tensor x, Tensor index, Tensor order, Tensor? offsets=None) -> Tensor")
def _gather_grouped(x: Tensor, index: Tensor, *_: Tensor | None) -> Tensor:
    return OPS.segmented_expand(x, index=index)


@define_composite("_scatter_sum(Tensor x, Tensor index, *, SymInt size, int dim) -> Tensor")
def _scatter_sum(x: Tensor, index: Tensor, *, size: int, dim: int) -> Tensor:
    return OPS.segmented_sum(x, index=index, num_segments=size, dim=dim)


@define_composite("_reorder(Tensor x, Tensor index, *, int dim, bool inverse) -> Tensor")
def _reorder(x: Tensor, index: Tensor, *, dim: int, inverse: bool) -> Tensor:
    return OPS.segmented_expand(x, index=OPS.sort(index)[1] if inverse else index, dim=dim)


_CSR = "Tensor x, Tensor crow, Tensor col, Tensor? weights, Tensor p"


def _by_formula(formula: str, x: Tensor, crow: Tensor, col: Tensor, weights: Any, *others: Tensor) -> Tensor:
    rows = {"offsets": crow, "gather": col, "weights": weights, "num_segments": crow.shape[0] - 1}
    return OPS._formula_sum(x, *others, formula=formula, **rows)


define_composite(f"_count_ties({_CSR}) -> Tensor")(partial(_by_formula, "1 if w * x ties"))
define_composite(f"_share_out({_CSR}, Tensor y) -> Tensor")(partial(_by_formula, "w * y if w * p ties x"))
