"""`diff`."""

from torch import Tensor

from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS, Call, Launch, Op, Shape, Spec, Tags, nothing_to_explain
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.checks import DATA_TYPES, check_tensor, kernel_choice, same_shape, wrap_dim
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


_SCHEMA = f"diff(Tensor x, int dim=0, *, {KERNEL_ARGUMENTS}) -> Tensor"
DIFF = define(Op(_SCHEMA, Tags.NONE, _check, same_shape, _plan, nothing_to_explain, Diff, ALONG_DIM))
