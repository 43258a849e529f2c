"""Scans across ranks: scan the shard, gather each rank's last total, and fix up the first segment."""

from typing import Any

import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_kernels.interface import operator_for
from mmvram_torch.dispatch.library import KERNEL_ARGUMENTS
from mmvram_torch.distributed.library import collective
from mmvram_torch.distributed.ranks import Ranks
from mmvram_torch.distributed.shard import Shard, as_rank_flags
from mmvram_torch.ops.common.checks import INTEGERS, working_dtype, wrap_dim
from mmvram_torch.ops.common.lanes import as_real
from mmvram_torch.ops.common.outputs import check_no_overlap, result_for
from mmvram_torch.ops.scan import scan as local

_COMBINE: dict[str, Any] = {"sum": torch.add, "prod": torch.mul, "max": torch.maximum, "min": torch.minimum}


# The compiler's wrapper for ordered ops has a parameter named `op`, so ours must be positional.
@collective(
    "_sharded_scan",
    'Tensor x, Tensor? flags=None, str op="sum", *, str group, int dim=0, bool exclusive=False, '
    f"bool reverse=False, ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}",
    has_out=True,
)
def sharded_scan(
    launch: bool,
    x: Tensor,
    flags: Tensor | None = None,
    op: str = "sum",
    *,
    group: str,
    dim: int = 0,
    exclusive: bool = False,
    reverse: bool = False,
    out_dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    **kernel: Any,
) -> Tensor:
    options = {"op": op, "exclusive": exclusive, "reverse": reverse, **kernel}
    descriptors = None if flags is None else (flags,)
    result = local.scan(False, x, dim, descriptors=descriptors, out_dtype=out_dtype, out=out, **options)
    dim = wrap_dim(x, dim, allow_scalar=False)
    if not launch:
        return result
    check_no_overlap(out, {"x": x, "flags": flags})
    result = result_for(launch, x, x.shape, result.dtype, out)
    ranks, wide = Ranks(group, reverse), carry_dtype(op, x.dtype, result.dtype)
    shard = Shard(x, flags, dim, reverse, ranks.position > 0, ranks.position < ranks.size - 1)
    ranks.check_agreement(
        "scan",
        x,
        dim,
        op=op,
        exclusive=exclusive,
        reverse=reverse,
        out_dtype=result.dtype,
        per_lane_flags=shard.per_lane,
    )

    def scan(piece: Tensor, flags: Tensor | None, **target: Any) -> Tensor:
        if flags is None:
            return mm.scan(piece, dim, **options, **target)
        return mm.segmented_scan(piece, flags=flags, dim=dim, **options, **target)

    # What meets a carry is held in the carry's type, so that it is rounded to the result's only once.
    if wide == result.dtype:
        head = tail = scan(x, flags, out=result)
    elif shard.n in (shard.head, shard.tail):
        head = tail = scan(x, flags, out_dtype=wide)
    else:
        scan(x, flags, out=result)
        head, tail = (
            scan(end(x, length), flags_at(length), out_dtype=wide) if length else result
            for end, flags_at, length in (
                (shard.start, shard.flags_at_start, shard.head),
                (shard.finish, shard.flags_at_finish, shard.tail),
            )
        )

    total = x.new_full(shard.lanes, operator_for(op, x.dtype).identity, dtype=wide)
    if shard.tail:
        last = shard.finish(tail, 1)
        last = combine(op, last.clone(), shard.finish(x, 1).to(wide)) if exclusive else last
        total = torch.where(shard.opens(), total, last) if reverse else last
    totals, restarts = ranks.gather(total, shard.restarts())
    if shard.head:
        carry = fold(op, ranks.earlier(totals), ranks.earlier(restarts))
        reached, hidden = shard.start(head, shard.head), shard.beyond_carry()
        if hidden is None:
            combine(op, reached, carry)
        else:
            torch.where(hidden, reached, combine(op, reached.clone(), carry), out=reached)
    if head is not result:
        shard.start(result, head.shape[dim]).copy_(head)
    return result


def carry_dtype(op: str, source: torch.dtype, result: torch.dtype) -> torch.dtype:
    """Integer sums and products wrap alike in any order, so they need no more bits than the result has."""
    if op in ("max", "min"):
        return source
    if result in INTEGERS:
        return result
    # A partial product can leave fp32's range where the running product never does.
    return working_dtype(source, torch.float64 if op == "prod" else result.to_real())


def combine(op: str, target: Tensor, other: Tensor) -> Tensor:
    """In place. Torch's complex addition multiplies by 1 + 0j, which turns an Inf's other part to NaN."""
    first, second = (as_real(target), as_real(other)) if op == "sum" else (target, other)
    _COMBINE[op](first, second, out=first)
    return target


def fold(op: str, totals: Tensor, restarts: Tensor) -> Tensor:
    """The carry that comes out of one or more ranks."""
    if len(totals) == 1:
        return totals[0]
    return mm.segmented_scan(totals, flags=as_rank_flags(restarts, totals), op=op, out_dtype=totals.dtype)[-1]
