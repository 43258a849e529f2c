"""Scans across ranks: scan the shard, gather each rank's last total, and fix up the first segment."""

from typing import Any

import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_kernels.interface import SCAN_OPERATORS, operator_for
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
from mmvram_torch.distributed.derivatives import Scan
from mmvram_torch.distributed.exact import exact_scan
from mmvram_torch.distributed.ranks import Ranks
from mmvram_torch.distributed.shard import Shard, as_rank_flags
from mmvram_torch.ops.common.by_torch import with_spec
from mmvram_torch.ops.common.checks import INTEGERS, check_choice, working_dtype, wrap_dim
from mmvram_torch.ops.common.segments import aligned_flags, shape_per_element
from mmvram_torch.ops.common.views import as_real
from mmvram_torch.ops.scan.scan import check_scan

_COMBINE: dict[str, Any] = {"sum": torch.add, "prod": torch.mul, "max": torch.maximum, "min": torch.minimum}
_CHAIN = 16
"""The most totals that are added one after another. Each costs a rounding, and the error bound allows 64."""


def _check(call: Call) -> Spec:
    spec = check_scan(call, segmented=call.flags is not None)
    wrap_dim(call.x, call.dim, allow_scalar=False)
    check_choice("op", call.op, SCAN_OPERATORS)
    return spec


def _sharded_scan(
    spec: Spec, _: Backend, shape: Shape, x: Tensor, flags: Tensor | None, order: None, out: Tensor | None
) -> Tensor:
    op, group, dim, exclusive, reverse = spec.op, spec.group, spec.dim, spec.exclusive, spec.reverse
    options = {"op": op, "exclusive": exclusive, "reverse": reverse, "unit": spec.unit, "s": spec.s}
    result = spec.allocate(x, shape) if out is None else out
    flags = aligned_flags(flags, x.shape) if flags is not None and flags.dim() > 1 else flags
    ranks = Ranks(group, reverse)
    wide = carry_dtype(op, x.dtype, result.dtype)
    shard = Shard(x, flags, dim, reverse, ranks.position > 0, ranks.position < ranks.size - 1)
    ranks.agree_on(
        "scan",
        x,
        dim,
        op=op,
        exclusive=exclusive,
        reverse=reverse,
        out_dtype=result.dtype,
        per_sequence_flags=shard.per_sequence,
        exact=spec.exact,
    )
    if spec.exact:
        return result.copy_(exact_scan(x, flags, result.dtype, ranks, dim, exclusive, spec.choice))

    def scan(piece: Tensor, flags: Tensor | None, **target: Any) -> Tensor:
        if flags is None:
            return mm.scan(piece, dim, **options, **target)
        return mm.segmented_scan(piece, flags=flags, dim=dim, **options, **target)

    # What meets a carry is held in the carry's type, so that it is rounded to the result's only once.
    never_falls = op == "sum" and wide not in INTEGERS
    if wide == result.dtype:
        head = tail = scan(x, flags, out=result)
    elif shard.n in (shard.head, shard.tail) or (never_falls and shard.per_sequence):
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
        if never_falls and shard.tail:  # so that the shard ends with the very total that it sends
            shard.finish(result, shard.tail).copy_(tail)

    total = x.new_full(shard.sequences, operator_for(op, x.dtype).identity, dtype=wide)
    if shard.tail:
        last = shard.finish(tail, 1)
        last = combine(op, last.clone(), shard.finish(x, 1).to(wide)) if exclusive else last
        total = torch.where(shard.opens(), total, last) if reverse else last
    totals, restarts = ranks.gather(total, shard.restarts())
    if shard.head:
        totals, restarts = ranks.earlier(totals), ranks.earlier(restarts)
        carries = _nested_carries(totals, restarts) if never_falls else [fold(op, totals, restarts)]
        reached = shard.start(head, shard.head)
        hidden = shard.beyond_carry()
        for carry in carries:
            if hidden is None:
                combine(op, reached, carry)
            else:
                torch.where(hidden, reached, combine(op, reached.clone(), carry), out=reached)
    if head is not result:
        shard.start(result, head.shape[dim]).copy_(head)
    return result


# The compiler's wrapper for ordered ops has a parameter named `op`, so ours must be positional.
define(
    Op(
        schema='_sharded_scan(Tensor x, Index? flags=None, str op="sum", *, str group, int dim=0, '
        f"bool exclusive=False, bool reverse=False, ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}, "
        "bool exact=False) -> Tensor",
        tags=Tags.COLLECTIVE | Tags.OUT,
        check=_check,
        shape=shape_per_element,
        planner=with_spec(_sharded_scan),
        derivative=Scan,
    )
)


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


def _nested_carries(totals: Tensor, restarts: Tensor) -> list[Tensor]:
    """What to add to a shard, in turn, so that it starts from the very number with which the last one ended.

    Rounding is monotone, so the sums then never fall. Ranks form chains, chains form longer ones, and so on.
    A carry is the sum of the earlier links of one chain, which are added in order.
    """
    carries, is_cut = [], None
    while len(totals):
        whole = len(totals) - len(totals) % _CHAIN
        if whole < len(totals):
            carry, restart = _chained(totals[whole:], restarts[whole:])
            carries.append(carry if is_cut is None else carry.masked_fill(is_cut, 0))
            is_cut = restart if is_cut is None else is_cut | restart
        if not whole:
            break
        totals, restarts = _chained(
            *(t[:whole].unflatten(0, (-1, _CHAIN)).movedim(1, 0) for t in (totals, restarts))
        )
    return carries


def _chained(totals: Tensor, restarts: Tensor) -> tuple[Tensor, Tensor]:
    total = totals[0]
    for link in range(1, len(totals)):
        total = torch.where(restarts[link], totals[link], combine("sum", total.clone(), totals[link]))
    return total, restarts.any(0)


def fold(op: str, totals: Tensor, restarts: Tensor) -> Tensor:
    """The carry that comes out of one or more ranks."""
    if len(totals) == 1:
        return totals[0]
    return mm.segmented_scan(totals, flags=as_rank_flags(restarts, totals), op=op, out_dtype=totals.dtype)[-1]
