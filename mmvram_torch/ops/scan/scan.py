"""`scan` and `segmented_scan`."""

import functools
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import SCAN_OPERATORS, ScanMode, operator_for, through
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, Route, define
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
from mmvram_torch.dispatch.outputs import wanted_dtype
from mmvram_torch.ops.common import jagged
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.batching import ALONG_DIM, BY_SEQUENCE
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    FLOATS,
    REAL_TYPES,
    check_choice,
    check_out,
    check_tensor,
    kernel_choice,
    needs_exact_kernel,
    sum_dtype,
    wrap_dim,
)
from mmvram_torch.ops.common.groups import GROUPS, any_count, with_groups
from mmvram_torch.ops.common.segments import (
    GROUP_ARGUMENTS,
    aligned_flags,
    as_flags,
    choose,
    explain_per_element,
    plan_segments,
    shape_per_element,
)
from mmvram_torch.ops.common.views import fold, plan_views, real_target, result_type
from mmvram_torch.ops.scan.derivatives import Scan
from mmvram_torch.ops.scan.logsumexp import log_sums

_OPTIONS = (
    f'str op="sum", bool exclusive=False, bool reverse=False, ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}'
)


def check_scan(call: Call, segmented: bool) -> Spec:
    x = call.x
    check_tensor("x", x, DATA_TYPES)
    dim = wrap_dim(x, call.dim)
    descriptor = choose(call, x, per_sequence=True) if segmented else None
    check_choice("op", call.op, (*SCAN_OPERATORS, "logsumexp"))
    choice = kernel_choice(call.unit, call.s)
    selects = call.op in ("max", "min")
    if selects or call.op == "logsumexp":
        check_tensor(f"x, for op={call.op!r},", x, REAL_TYPES if selects else FLOATS)
    keeps_type = selects and wanted_dtype(call.out_dtype, call.out) in (None, x.dtype)
    dtype = x.dtype if keeps_type else sum_dtype(x.dtype, call.out_dtype, call.out)
    check_out(call.out, x)
    operands = "x", descriptor and descriptor.name, "order", "out"
    return Spec(
        dtype, operands, dim=dim, descriptor=descriptor, choice=choice, exact=needs_exact_kernel(call, dtype)
    )


def _plan(spec: Spec, backend: Backend) -> Launch:
    dim, descriptor, dtype = spec.dim, spec.descriptor, spec.dtype
    if spec.op == "logsumexp" or (spec.op == "prod" and spec.x.dtype.is_complex):
        return functools.partial(_launch_by_recurrence, spec)
    kind, prepare = plan_segments(backend, descriptor) if descriptor else (None, None)
    mode = ScanMode(operator_for(spec.op, spec.x.dtype), spec.exclusive, spec.reverse)
    planner = "scan.exact.plan_exact_scan" if spec.exact else "scan.scan.plan_scan"
    scan = backend.plan(planner, spec.x.dtype.to_real(), dtype.to_real(), kind, mode, spec.choice)
    views = plan_views(dim, spec.x, result_type(spec, spec.x.rank))

    def launch(shape: Shape, x: Tensor, segments: Tensor, order: Tensor | None, out: Tensor | None) -> Tensor:
        result = spec.allocate(x, shape) if out is None else out
        if x.numel() == 0:
            if descriptor:
                descriptor.check_without_data(backend, segments, shape[dim])
        elif prepare is None:
            scan(*views(x, result), None)
        elif descriptor.per_sequence:
            source, target, flags = fold(
                dim,
                x,
                real_target(result, x.is_complex()),
                flags_of_parts(aligned_flags(segments, x.shape), x),
            )
            scan(source, target, flags.strided())
        else:
            source, target = views(x, result)
            scan(through(source, order), through(target, order), prepare(segments))
        return result

    return launch


def flags_of_parts(flags: Tensor, x: Tensor) -> Tensor:
    """A complex number's two parts share its flag."""
    flags = torch.atleast_1d(as_flags(flags))
    return flags.unsqueeze(-1).expand(*flags.shape, 2) if x.is_complex() else flags


def _launch_by_recurrence(
    spec: Spec, shape: Shape, x: Tensor, segments: Tensor, order: Tensor | None, out: Tensor | None
) -> Tensor:
    given = spec.descriptor.keywords(torch.atleast_1d(segments), order) if spec.descriptor else {}
    result = spec.allocate(x, shape) if out is None else out
    if spec.op == "logsumexp":
        along = Along(given, (terms := torch.atleast_1d(x)).shape, spec.dim, x.device, spec.reverse)
        return result.copy_(log_sums(terms, along, spec.exclusive).view(shape))
    return result.copy_(complex_products(x, spec.dim, given, spec.exclusive, spec.reverse))


def complex_products(x: Tensor, dim: int, given: dict[str, Tensor], exclusive: bool, reverse: bool) -> Tensor:
    """The operators take one real number at a time, but a recurrence multiplies complex ones."""
    factors = torch.atleast_1d(x).to(torch.complex128)
    along = Along(given, factors.shape, dim, x.device, reverse)
    firsts = torch.where(along.continues, 0, torch.ones_like(factors) if exclusive else factors)
    return along.recur(along.previous(factors, 0) if exclusive else factors, firsts).view(x.shape)


def _scan_jagged(route: Route, arguments: dict[str, Any]) -> Tensor:
    x = jagged.unwrap("x", arguments["x"])
    if (dim := x.dense_dim(arguments.get("dim", 0))) is None:
        return jagged.per_element(OPS.segmented_scan, arguments)
    result = route(**x.with_values(arguments) | {"dim": dim})
    return arguments["out"] if "out" in arguments else x.rewrap(result)


SCAN = define(
    Op(
        schema=f"scan(Tensor x, int dim=0, *, {_OPTIONS}, bool exact=False) -> Tensor",
        tags=Tags.OUT,
        check=functools.partial(check_scan, segmented=False),
        planner=_plan,
        derivative=Scan,
        vmap=ALONG_DIM,
        jagged=("x", _scan_jagged),
    )
)
SEGMENTED_SCAN = define(
    Op(
        schema=f"segmented_scan(Tensor x, {SEGMENT_ARGUMENTS}, *, int dim=0, {_OPTIONS}, {GROUP_ARGUMENTS}, "
        "bool exact=False) -> Tensor",
        tags=Tags.OUT,
        check=functools.partial(check_scan, segmented=True),
        shape=shape_per_element,
        planner=with_groups(_plan, any_count),
        explain=explain_per_element,
        derivative=Scan,
        vmap=BY_SEQUENCE,
        bundle=GROUPS,
        jagged=("x", jagged.per_element),
    )
)
