"""`revert`."""

from torch import Tensor

from mmvram_kernels.interface import view_of
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common.batching import ALONG_FIRST
from mmvram_torch.ops.common.checks import DATA_TYPES, INTEGERS, check_shape, check_tensor, check_vector
from mmvram_torch.ops.common.index_values import entry, first_where
from mmvram_torch.ops.common.views import plan_views, result_type
from mmvram_torch.ops.paper.derivatives import Revert


def _check(call: Call) -> Spec:
    x_hat, w = call.x_hat, call.w
    check_tensor("x_hat", x_hat, DATA_TYPES)
    check_tensor("f_hat", call.f_hat, INTEGERS, x_hat)
    check_tensor("w", w, DATA_TYPES, x_hat)
    if x_hat.dim() == 0 or w.dim() == 0:
        raise ValueError(f"x_hat and w must have at least one dimension, got {x_hat.dim()} and {w.dim()}")
    if w.dtype != x_hat.dtype:
        raise TypeError(f"w must have x_hat's dtype, {x_hat.dtype}, got {w.dtype}")
    return Spec(x_hat.dtype, ("x_hat", "f_hat", "w"))


def _shape(_: Spec, x_hat: Tensor, f_hat: Tensor, w: Tensor) -> Shape:
    check_vector("f_hat", f_hat, x_hat.shape[0], "x_hat")
    check_shape("w", w, (w.shape[0], *x_hat.shape[1:]))
    return x_hat.shape


def _plan(spec: Spec, backend: Backend) -> Launch:
    revert = backend.plan("paper.revert.plan_revert", spec.dtype.to_real(), spec.f_hat.dtype)
    views = plan_views(0, spec.x_hat, spec.w, result_type(spec, spec.x_hat.rank))

    def launch(shape: Shape, x_hat: Tensor, f_hat: Tensor, w: Tensor) -> Tensor:
        result = spec.allocate(x_hat, shape)
        if x_hat.numel():
            source, totals, target = views(x_hat, w, result)
            revert(source, target, view_of(f_hat), totals)
        return result

    return launch


def _explain(_: Spec, x_hat: Tensor, f_hat: Tensor, w: Tensor) -> None:
    if x_hat.numel() == 0:
        return
    f_hat, totals = f_hat.long(), len(w)
    first = int(f_hat[0])
    if first not in (0, 1):
        raise ValueError(f"f_hat must be a scan of flags, starting at 0 or 1, got {entry('f_hat', f_hat, 0)}")
    if (i := first_where((f_hat < first) | (f_hat > first + totals))) is not None:
        raise IndexError(
            f"f_hat must be in [{first}, {first + totals}], as w has {totals} entries, "
            f"got {entry('f_hat', f_hat, i)}"
        )


_SCHEMA = "revert(Tensor x_hat, Index f_hat, Tensor w) -> Tensor"
define(
    Op(
        schema=_SCHEMA,
        check=_check,
        shape=_shape,
        planner=_plan,
        explain=_explain,
        derivative=Revert,
        vmap=ALONG_FIRST,
    )
)
