"""`segmented_sum`."""

from collections.abc import Callable

from torch import Tensor

from mmvram_kernels.interface import Segments, Step, View, through
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import (
    KERNEL_ARGUMENTS,
    SEGMENT_ARGUMENTS,
    Call,
    Launch,
    Op,
    Shape,
    Spec,
    Tags,
)
from mmvram_torch.ops.common import jagged
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    check_out,
    check_shape,
    check_tensor,
    kernel_choice,
    needs_exact_kernel,
    resized,
    sum_dtype,
    wrap_dim,
)
from mmvram_torch.ops.common.groups import GROUPS, plan_by_index, stated_count, with_groups
from mmvram_torch.ops.common.segments import (
    GROUP_ARGUMENTS,
    choose,
    explain_per_segment,
    plan_offsets,
    plan_segments,
    shape_per_segment,
)
from mmvram_torch.ops.common.views import counted, plan_views, result_type
from mmvram_torch.ops.reduce.derivatives import Sum


def check_sum(call: Call) -> Spec:
    x = call.x
    check_tensor("x", x, DATA_TYPES)
    dim = wrap_dim(x, call.dim, allow_scalar=False)
    descriptor = choose(call, x)
    choice = kernel_choice(call.unit, call.s)
    dtype = sum_dtype(x.dtype, call.out_dtype, call.out)
    check_out(call.out, x)
    operands = "x", descriptor.name, "order", "num_segments", "out"
    return Spec(
        dtype, operands, dim=dim, descriptor=descriptor, choice=choice, exact=needs_exact_kernel(call, dtype)
    )


def _plan_step(spec: Spec, backend: Backend) -> tuple[Segments, Callable[[Tensor], Tensor], Step]:
    """How the step takes its segments, the function that gives them that form, and the step."""
    descriptor = spec.descriptor
    types = (spec.x.dtype.to_real(), spec.dtype.to_real())
    if descriptor.name == "index":  # which need not be grouped at all
        scatter = backend.plan(
            "scatter.scatter_sum.plan_scatter_sum", *types, descriptor.dtype, spec.choice, True
        )

        def by_index(out: View, index: Tensor, x: View) -> None:
            if out.n:
                scatter(x, out, index)
            else:
                descriptor.check_without_segments(backend, index, x.n)

        return Segments("ids", descriptor.dtype), Tensor.contiguous, by_index
    kind, prepare = plan_segments(backend, descriptor)
    if not spec.exact:
        return kind, prepare, backend.plan("reduce.reduce.plan_sum", *types, kind, spec.choice)
    index, offsets_of = plan_offsets(backend, descriptor._replace(name=kind.kind, dtype=kind.dtype))
    add_up = backend.plan("reduce.exact.plan_exact_sum", *types, index, spec.choice)
    return kind, prepare, lambda out, segments, x: add_up(out, offsets_of(segments, out.n), x)


def _plan(spec: Spec, backend: Backend) -> Launch:
    dim, descriptor, dtype = spec.dim, spec.descriptor, spec.dtype
    if descriptor.name == "index" and spec.exact:
        return plan_by_index(spec, backend, _plan, stated_count)
    kind, prepare, add_up = _plan_step(spec, backend)
    views = plan_views(dim, spec.x, result_type(spec, spec.x.rank))
    by_offsets = kind.kind == "offsets"

    def launch(
        shape: Shape,
        x: Tensor,
        segments: Tensor,
        order: Tensor | None,
        num_segments: int | None,
        out: Tensor | None,
    ) -> Tensor:
        if shape[dim] is None:
            if (
                out is None and descriptor.name == "flags" and x.numel() and not spec.exact
            ):  # the step counts them
                return counted(views, x, dim, spec.allocate, add_up, prepare(segments))
            shape = resized(x, dim, descriptor.segment_count(backend, segments))
            if out is not None:
                check_shape("out", out, shape)
        result = spec.allocate(x, shape) if out is None else out
        if x.numel() == 0:
            descriptor.check_without_data(backend, segments, x.shape[dim], shape[dim])
            return result.zero_()
        source, target = views(x, result)
        if (
            num_segments is not None
            and by_offsets
            and (count := descriptor.static_count(segments)) < num_segments
        ):
            result.narrow(dim, count, num_segments - count).zero_()
            target = target._replace(n=count)
        add_up(target, prepare(segments), through(source, order))
        return result

    is_line = spec.x.is_packed_line and result_type(spec, 1).is_packed_line and not dtype.is_complex
    if spec.exact or not (is_line and by_offsets):
        return launch
    add_up_line = backend.plan("reduce.reduce.plan_sum_of_line", spec.x.dtype, dtype, kind.dtype, spec.choice)
    allocate = spec.allocate

    def launch_line(
        shape: Shape,
        x: Tensor,
        segments: Tensor,
        order: Tensor | None,
        num_segments: int | None,
        out: Tensor | None,
    ) -> Tensor:
        """The commonest call of all needs no views."""
        n, count = x.numel(), shape[0]
        if (
            n == 0
            or order is not None
            or (num_segments is not None and descriptor.static_count(segments) < count)
        ):
            return launch(shape, x, segments, order, num_segments, out)
        result = allocate(x, shape) if out is None else out
        add_up_line(result, count, prepare(segments), x, n)
        return result

    return launch_line


SEGMENTED_SUM = define(
    Op(
        schema=f"segmented_sum(Tensor x, {SEGMENT_ARGUMENTS}, *, SymInt? num_segments=None, int dim=0, "
        f"ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}, {GROUP_ARGUMENTS}, bool exact=False) -> Tensor",
        tags=Tags.OUT | Tags.SYNCS,
        check=check_sum,
        shape=shape_per_segment,
        planner=with_groups(_plan, None),
        explain=explain_per_segment,
        derivative=Sum,
        vmap=ALONG_DIM,
        bundle=GROUPS,
        jagged=("x", jagged.per_segment),
    )
)
