"""`_recurrence_gradients`: the backward pass of a real recurrence in one step, which has no derivative."""

import torch
from torch import Tensor

from mmvram_kernels.memory import empty
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common.checks import FLOATS, REAL_TYPES, check_shape, check_tensor, wrap_dim
from mmvram_torch.ops.common.segments import choose, given_descriptors
from mmvram_torch.ops.scan.sequences import plan_sequences


def _check(call: Call) -> Spec:
    check_tensor("grad", call.grad, FLOATS)
    check_tensor("a", call.a, REAL_TYPES, call.grad)
    if call.y is not None:
        check_tensor("y", call.y, FLOATS, call.grad)
    if call.out_dtype not in FLOATS:
        raise TypeError(f"out_dtype must be a float, got {call.out_dtype}")
    dim = wrap_dim(call.grad, call.dim, allow_scalar=False, name="grad")
    descriptor = choose(call, call.grad, per_sequence=True) if given_descriptors(call) else None
    operands = "grad", descriptor and descriptor.name, "a", "y"
    return Spec((call.out_dtype, call.out_dtype), operands, dim=dim, descriptor=descriptor)


def _shapes(spec: Spec, grad: Tensor, segments: Tensor, a: Tensor, y: Tensor | None) -> Shape:
    """Without y, the gradient of a is empty."""
    check_shape("a", a, grad.shape)
    if y is not None:
        check_shape("y", y, grad.shape)
    if spec.descriptor is not None:
        spec.descriptor.check_fits(segments, None, grad.shape, spec.dim)
    return (0,) if y is None else grad.shape, grad.shape


def _explain(spec: Spec, grad: Tensor, segments: Tensor, *_: Tensor | None) -> None:
    if spec.descriptor is not None:
        spec.descriptor.check_values(segments, grad.shape[spec.dim], None, None)


def _plan(spec: Spec, backend: Backend) -> Launch:
    kind, sequences_of = plan_sequences(spec, backend, spec.grad.rank)
    y_dtype: torch.dtype | None = spec.y and spec.y.dtype
    types = spec.a.dtype, spec.grad.dtype, y_dtype, spec.dtype[0]
    adjoint = backend.plan("scan.recurrence.plan_adjoint", *types, kind, spec.reverse)

    def launch(
        shapes: Shape, grad: Tensor, segments: Tensor, a: Tensor, y: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        grad_a, grad_b = empty(grad, shapes[0], spec.out_dtype), empty(grad, shapes[1], spec.out_dtype)
        if grad.numel() and y is None:
            (factors, terms, sums), described = sequences_of((a, grad, grad_b), segments, None)
            adjoint(factors, terms, None, None, sums, described)
        elif grad.numel():
            sequences, described = sequences_of((a, grad, y, grad_a, grad_b), segments, None)
            adjoint(*sequences, described)
        return grad_a, grad_b

    return launch


define(
    Op(
        schema=f"_recurrence_gradients(Tensor a, Tensor grad, Tensor? y, {SEGMENT_ARGUMENTS}, *, int dim, "
        "bool reverse, ScalarType out_dtype) -> (Tensor, Tensor)",
        check=_check,
        shape=_shapes,
        planner=_plan,
        explain=_explain,
    )
)
