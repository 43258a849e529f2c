"""`diff`."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import Route, define
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS, Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common import jagged
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.checks import DATA_TYPES, check_tensor, kernel_choice, wrap_dim
from mmvram_torch.ops.common.views import plan_views, result_type
from mmvram_torch.ops.scan.derivatives import Diff


def _check(call: Call) -> Spec:
    check_tensor("x", call.x, DATA_TYPES)
    return Spec(call.x.dtype, ("x",), dim=wrap_dim(call.x, call.dim), choice=kernel_choice(call.unit, call.s))


def _plan(spec: Spec, backend: Backend) -> Launch:
    diff = backend.plan("scan.diff.plan_diff", spec.dtype.to_real(), spec.choice)
    views = plan_views(spec.dim, spec.x, result_type(spec, spec.x.rank))

    def launch(shape: Shape, x: Tensor) -> Tensor:
        result = spec.allocate(x, shape)
        if x.numel():
            diff(*views(x, result))
        return result

    return launch


def _diff_jagged(route: Route, arguments: dict[str, Any]) -> Tensor:
    x = jagged.unwrap("x", arguments["x"])
    dim = x.dense_dim(arguments.get("dim", 0))
    result = route(**arguments | {"x": x.values, "dim": x.dim if dim is None else dim})
    if dim is None:
        along = Along({"offsets": x.offsets}, x.values.shape, x.dim, x.values.device)
        result = torch.where(along.scan_of_true(exclusive=True), result, x.values)
    return x.rewrap(result)


DIFF = define(
    Op(
        schema=f"diff(Tensor x, int dim=0, *, {KERNEL_ARGUMENTS}) -> Tensor",
        check=_check,
        planner=_plan,
        derivative=Diff,
        vmap=ALONG_DIM,
        jagged=("x", _diff_jagged),
    )
)
