"""`segmented_sum` across ranks, and its adjoint. A segment belongs to the rank on which it starts."""

import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_kernels.interface import assert_on_device
from mmvram_kernels.memory import empty
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import (
    KERNEL_ARGUMENTS,
    Call,
    Op,
    Shape,
    Spec,
    Tags,
)
from mmvram_torch.distributed.derivatives import Expand, Sum
from mmvram_torch.distributed.exact import exact_scan
from mmvram_torch.distributed.ranks import Ranks
from mmvram_torch.distributed.scans import carry_dtype, combine, fold
from mmvram_torch.ops.common.by_torch import with_spec
from mmvram_torch.ops.common.checks import check_shape, resized, wrap_dim
from mmvram_torch.ops.common.segments import as_flags, shape_per_segment
from mmvram_torch.ops.reduce.segmented_sum import check_sum


def _sharded_sum(
    spec: Spec,
    backend: Backend,
    _: Shape,
    x: Tensor,
    flags: Tensor,
    order: None,
    num_segments: int | None,
    out: Tensor | None,
) -> Tensor:
    ranks = Ranks(spec.group, reverse=True)
    dim = spec.dim
    dtype = spec.dtype
    flags = as_flags(flags)
    ranks.agree_on("segmented_sum", x, dim, out_dtype=dtype, exact=spec.exact)

    # The first row may be the end of another rank's segment, so it can take one more than the result has.
    room = None if num_segments is None or backend.reads_values or backend.checks_first else num_segments + 1
    kernel = {"unit": spec.unit, "s": spec.s}
    if spec.exact:  # a reverse scan has each segment's whole sum at its first element
        starts = (flags != 0).index_fill_(0, torch.arange(min(len(flags), 1), device=x.device), True)
        rows = mm.compress(
            exact_scan(x, flags, dtype, ranks, dim, False, spec.choice), starts, dim=dim, size=room, **kernel
        )
    else:
        wide = carry_dtype("sum", x.dtype, dtype)
        rows = mm.segmented_sum(x, flags=flags, num_segments=room, dim=dim, out_dtype=wide, **kernel)
    filled, loose = _first_element(flags)
    count = flags.count_nonzero() + loose if room else flags.new_full((), rows.shape[dim], dtype=torch.int64)
    lead = rows.new_zeros(resized(x, dim, 1))
    if len(flags):
        lead = torch.where(loose, rows.narrow(dim, 0, 1), lead)
    leads, restarts, filled = ranks.gather(lead, count > loose, filled)
    if len(flags) and ranks.position and not spec.exact:
        carry = fold("sum", ranks.earlier(leads), ranks.earlier(restarts))
        last = (count - 1).clamp(max=rows.shape[dim] - 1).view(1)
        rows.index_copy_(dim, last, combine("sum", rows.index_select(dim, last), carry))

    continues = (loose & filled[: ranks.rank].any()).long()
    if room:
        assert_on_device(count - continues < room, "more segments start here than num_segments")
        rows = rows.index_select(dim, torch.arange(room - 1, device=x.device) + continues)
    else:
        rows = rows.narrow(dim, int(continues), rows.shape[dim] - int(continues))
    owned = rows.shape[dim]
    size = owned if num_segments is None else num_segments
    spec.descriptor.check_room(size, owned)
    result = empty(x, resized(x, dim, size), dtype) if out is None else out
    check_shape("out", result, resized(x, dim, size))
    result.narrow(dim, 0, owned).copy_(rows)
    result.narrow(dim, owned, size - owned).zero_()
    return result


def _check_expand(call: Call) -> Spec:
    return Spec(
        call.values.dtype, ("values", "flags"), dim=wrap_dim(call.values, call.dim, allow_scalar=False)
    )


def _sharded_expand(spec: Spec, _: Backend, __: Shape, values: Tensor, flags: Tensor) -> Tensor:
    """Gives each element its segment's value, which the rank on which the segment starts holds."""
    dim = spec.dim
    ranks = Ranks(spec.group)
    ranks.agree_on("the backward pass of segmented_sum", values, dim)
    flags = as_flags(flags)
    size = values.shape[dim]
    (filled, loose), flagged = _first_element(flags), flags.count_nonzero()
    # The first element of all starts a segment without a flag. No rank knows yet that it has that element,
    # so each sends its last segment's value for both cases.
    lasts = values.new_zeros(resized(values, dim, 2))
    if size:
        lasts = values.index_select(dim, torch.stack([flagged - 1, flagged + loose - 1]).clamp(0, size - 1))
    lasts, owns, filled = map(ranks.earlier, ranks.gather(lasts.movedim(dim, 0), flagged > 0, filled))
    if ranks.position and len(flags):
        is_first = filled & (filled.cumsum(0) == 1)
        candidates = 2 * torch.arange(ranks.position, device=values.device) + is_first
        carry = lasts.flatten(0, 1).index_select(0, (candidates * (owns | is_first)).amax(0, keepdim=True))
        order = torch.arange(size + 1, device=values.device) + ~(loose & filled.any())
        values = torch.cat([carry.movedim(0, dim), values], dim).index_select(dim, order.clamp(max=size))
    return mm.segmented_expand(values, flags=flags, dim=dim)


def _first_element(flags: Tensor) -> tuple[Tensor, Tensor]:
    """Whether there is one, and whether there is one without a flag."""
    return flags.new_full((), len(flags) > 0, dtype=torch.bool), (flags[:1] == 0).any()


define(
    Op(
        schema="_sharded_sum(Tensor x, Index flags, *, str group, SymInt? num_segments=None, int dim=0, "
        f"ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}, bool exact=False) -> Tensor",
        tags=Tags.COLLECTIVE | Tags.OUT | Tags.SYNCS,
        check=check_sum,
        shape=shape_per_segment,
        planner=with_spec(_sharded_sum),
        derivative=Sum,
    )
)
define(
    Op(
        schema="_sharded_expand(Tensor values, Index flags, *, str group, int dim) -> Tensor",
        tags=Tags.COLLECTIVE,
        check=_check_expand,
        shape=lambda spec, values, flags: resized(values, spec.dim, flags.shape[0]),
        planner=with_spec(_sharded_expand),
        derivative=Expand,
    )
)
