"""`segmented_sum` across ranks, and its adjoint. A segment belongs to the rank on which it starts."""

from typing import Any

import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import KERNEL_ARGUMENTS
from mmvram_torch.distributed.library import collective
from mmvram_torch.distributed.ranks import Ranks
from mmvram_torch.distributed.scans import carry_dtype, combine, fold
from mmvram_torch.ops.common.outputs import check_no_overlap, resized, result_for
from mmvram_torch.ops.common.segments import Descriptor, as_flags
from mmvram_torch.ops.reduce import segmented_sum as local


@collective(
    "_sharded_sum",
    "Tensor x, Tensor flags, *, str group, SymInt? num_segments=None, int dim=0, ScalarType? out_dtype=None, "
    + KERNEL_ARGUMENTS,
    has_out=True,
    syncs=True,
)
def sharded_sum(
    launch: bool,
    x: Tensor,
    flags: Tensor,
    *,
    group: str,
    num_segments: int | None = None,
    dim: int = 0,
    out_dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    **kernel: Any,
) -> Tensor:
    options = {"dim": dim, "out_dtype": out_dtype, "out": out, **kernel}
    if not launch:
        return local.segmented_sum(False, x, flags, num_segments=num_segments, **options)
    any_length = 0 if num_segments is None and out is None else num_segments
    dtype = local.segmented_sum(False, x, flags, num_segments=any_length, **options).dtype
    check_no_overlap(out, {"x": x, "flags": flags})
    ranks, dim, backend, flags = Ranks(group, reverse=True), dim % x.dim(), backend_for(x), as_flags(flags)
    ranks.check_agreement("segmented_sum", x, dim, out_dtype=dtype)

    # The first row may be the end of another rank's segment, so it can take one more than the result has.
    room = None if num_segments is None or backend.on_host or backend.checks_first else num_segments + 1
    wide = carry_dtype("sum", x.dtype, dtype)
    rows = mm.segmented_sum(x, flags=flags, num_segments=room, dim=dim, out_dtype=wide, **kernel)
    filled, loose = _first_element(flags)
    count = flags.count_nonzero() + loose if room else flags.new_full((), rows.shape[dim], dtype=torch.int64)
    lead = rows.new_zeros(resized(x, dim, 1))
    if len(flags):
        lead = torch.where(loose, rows.narrow(dim, 0, 1), lead)
    leads, restarts, filled = ranks.gather(lead, count > loose, filled)
    if len(flags) and ranks.position:
        carry = fold("sum", ranks.earlier(leads), ranks.earlier(restarts))
        last = (count - 1).clamp(max=rows.shape[dim] - 1).view(1)
        rows.index_copy_(dim, last, combine("sum", rows.index_select(dim, last), carry))

    continues = (loose & filled[: ranks.rank].any()).long()
    if room:
        torch._assert_async(count - continues < room, "mmvram: more segments start here than num_segments")
        rows = rows.index_select(dim, torch.arange(room - 1, device=x.device) + continues)
    else:
        rows = rows.narrow(dim, int(continues), rows.shape[dim] - int(continues))
    owned = rows.shape[dim]
    size = owned if num_segments is None else num_segments
    Descriptor("flags", flags).check_room(size, owned)
    result = result_for(launch, x, resized(x, dim, size), dtype, out)
    result.narrow(dim, 0, owned).copy_(rows)
    result.narrow(dim, owned, size - owned).zero_()
    return result


@collective("_sharded_expand", "Tensor values, Tensor flags, *, str group, int dim")
def sharded_expand(launch: bool, values: Tensor, flags: Tensor, *, group: str, dim: int) -> Tensor:
    """Gives each element its segment's value, which the rank on which the segment starts holds."""
    dim %= values.dim()
    if not launch:
        return values.new_empty(resized(values, dim, flags.shape[0]))
    ranks, flags, size = Ranks(group), as_flags(flags), values.shape[dim]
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
