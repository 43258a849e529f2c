"""Recurrences across ranks: gather what each shard does to a state, then run the first segment from it."""

import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import Op, Shape, Spec, Tags
from mmvram_torch.distributed.across import Across
from mmvram_torch.distributed.derivatives import Recurrence
from mmvram_torch.distributed.ranks import Ranks
from mmvram_torch.distributed.shard import Shard, as_rank_flags
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.by_torch import with_spec
from mmvram_torch.ops.common.checks import INTEGERS, resized, working_dtype
from mmvram_torch.ops.common.segments import aligned_flags
from mmvram_torch.ops.scan.initial import initial_shape
from mmvram_torch.ops.scan.recurrence import check_recurrence, recurrence_shape


def _sharded_recurrence(
    spec: Spec,
    backend: Backend,
    shape: Shape,
    b: Tensor,
    flags: Tensor | None,
    order: None,
    a: Tensor,
    initial: Tensor | None,
) -> Tensor:
    group, dim, reverse, dtype = spec.group, spec.dim, spec.reverse, spec.dtype
    ranks = Ranks(group, reverse)
    outline = b.new_empty(shape, dtype=dtype)
    b = b.expand(shape)
    flags = aligned_flags(flags, b.shape) if flags is not None and flags.dim() > 1 else flags
    working = dtype if dtype in INTEGERS else working_dtype(dtype)
    if initial is not None:
        initial = initial.reshape(initial_shape(initial.shape, b.shape, dim, flags is not None)).to(working)
    ranks.agree_on(
        "linear_recurrence",
        outline,
        dim,
        reverse=reverse,
        per_sequence_flags=flags is not None and flags.dim() > 1,
        initial_length=None if initial is None else initial.shape[dim],
    )
    if initial is not None and flags is not None:
        b, initial = _enter_segments(a, b, flags, initial, dim, reverse, group)
    receives = ranks.position > 0 or initial is not None
    shard = Shard(b, flags, dim, reverse, receives, ranks.position < ranks.size - 1)

    def run(a: Tensor, b: Tensor, flags: Tensor | None) -> Tensor:
        return mm.linear_recurrence(a, b, flags=flags, dim=dim, reverse=reverse)

    result = outline if shard.head == shard.n else run(a, b, flags)
    state = b.new_zeros(shard.sequences, dtype=working)
    if shard.tail:
        tail = result
        if result is outline or result.dtype != working:
            factors = shard.finish(a, shard.tail)
            terms = shard.finish(b, shard.tail).to(working)
            tail = run(factors, terms, shard.flags_at_finish(shard.tail))
        state = shard.finish(tail, 1).to(working)

    def run_head(carry: Tensor, present: Tensor) -> Tensor:
        terms = shard.start(b, shard.head).to(working, copy=True)
        first = shard.start(terms, 1)
        enters = present if reverse else present & ~shard.opens()
        first.copy_(torch.where(enters, first + shard.start(a, 1).to(carry.dtype) * carry, first))
        return run(shard.start(a, shard.head), terms, shard.flags_at_start(shard.head))

    carry, present, gains = _carry(ranks, shard, a, state, initial)
    # No product stands for factors that overflow. Each such shard, in turn, sends the state that it reaches.
    is_final = False
    for position in _overflowing(gains, reverse) if backend.reads_values else ():
        if position == ranks.position:
            state, is_final = shard.finish(run_head(carry, present), 1).to(working), True
        carry, present, _ = _carry(ranks, shard, a, state, initial, is_final)
    if shard.head:
        head = run_head(carry, present)
        if result is outline:
            return head.to(dtype)
        result = result.to(dtype)
        shard.start(result, shard.head).copy_(head)
    return result.to(dtype)


define(
    Op(
        schema="_sharded_recurrence(Tensor a, Tensor b, Index? flags=None, "
        "Tensor? initial=None, *, str group, "
        "int dim=0, bool reverse=False) -> Tensor",
        tags=Tags.COLLECTIVE,
        check=check_recurrence,
        shape=recurrence_shape,
        planner=with_spec(_sharded_recurrence),
        derivative=Recurrence,
    )
)


def _enter_segments(
    a: Tensor, b: Tensor, flags: Tensor, initial: Tensor, dim: int, reverse: bool, group: str
) -> tuple[Tensor, Tensor | None]:
    """b with its segments' first steps taken, and the state for a segment that starts at a shard's edge."""
    a, b = a.to(initial.dtype), b.to(initial.dtype)
    if initial.shape[dim] != 1:
        across = Across({"flags": flags}, b.shape, dim, b.device, reverse, group)
        continues = across.continues
        try:
            states = across.expand(initial)
        except ValueError as error:
            raise ValueError(str(error).replace("length of values", "length of initial")) from None
        return torch.where(continues, b, torch.addcmul(b, a, states)), None
    along = Along({"flags": flags}, b.shape, dim, b.device, reverse)
    starts = flags.bool() if flags.dim() > 1 else along.broadcast(flags.bool())
    if reverse:  # only the next rank knows whether the last element is one
        starts = starts.roll(-1, dim)
        starts.narrow(dim, max(b.shape[dim] - 1, 0), min(b.shape[dim], 1)).fill_(False)
    return torch.where(starts, torch.addcmul(b, a, initial), b), initial


def _overflowing(gains: Tensor, reverse: bool) -> list[int]:
    """The positions of the ranks whose product of factors is infinite or NaN."""
    if gains.dtype in INTEGERS:
        return []
    is_held = (gains.abs() < torch.finfo(gains.dtype).max).flatten(1).all(1).tolist()
    return [position for position, held in enumerate(is_held[:: -1 if reverse else 1]) if not held]


def _carry(
    ranks: Ranks, shard: Shard, a: Tensor, state: Tensor, initial: Tensor | None, is_final: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """The state that enters this shard, in 64 bits, whether one does, and every rank's gains.

    `state` is the shard's own last. If it `is_final`, the state that enters has already reached it.
    """
    wide = state.dtype if state.dtype in INTEGERS else working_dtype(state.dtype, torch.float64)
    fresh = torch.zeros_like(state) if initial is None else initial.expand(shard.sequences)
    gives = shard.mark(shard.n > 0)
    if shard.reverse:
        state = torch.where(shard.opens(), fresh, state)
        gives = gives & ~shard.opens() if initial is None else gives
    gains = state.new_ones(2, *shard.sequences, dtype=wide)
    if shard.may_pass_on and not is_final:
        gains = _gains(a, shard, state.dtype, wide).expand(gains.shape)
    filled = state.new_full((), shard.n > 0, dtype=torch.bool)
    gathered = ranks.gather(gains, state, shard.restarts() | is_final, gives, filled)
    if not shard.head:
        return state, gives, gathered[0]

    # A rank that stands before all others gives `initial`.
    origin = gains, fresh, shard.mark(True), shard.mark(initial is not None), torch.ones_like(filled)
    gains, states, restarts, gives, filled = (
        torch.cat([first[None], ranks.earlier(rows)]) for first, rows in zip(origin, gathered, strict=True)
    )
    present = mm.segmented_scan(gives, flags=filled, op="max")
    restarts = restarts | ~present.roll(1, 0)
    terms, flags = (
        torch.stack([torch.zeros_like(t), t], 1).flatten(0, 1) for t in (states.to(wide), restarts)
    )
    states = mm.linear_recurrence(gains.flatten(0, 1), terms, flags=as_rank_flags(flags, terms))
    return states[-1], present[-1], gathered[0]


def _gains(a: Tensor, shard: Shard, working: torch.dtype, wide: torch.dtype) -> Tensor:
    """Two factors that, one after the other, do to a state what all the shard's do.

    A long product soon leaves fp64's range. As 0 or Inf it would turn an infinite or a zero state into NaN,
    which no loop does, so it is sent as the smallest or the largest number, twice.
    """
    a = a.reshape(*[1] * (len(shard.sequences) - a.dim()), *a.shape)

    def product(factors: Tensor) -> Tensor:
        offsets = torch.arange(2, device=a.device) * shard.n
        factors = factors.expand(resized(factors, shard.dim, shard.n))
        return mm.segmented_reduce(factors, "prod", offsets=offsets, dim=shard.dim)

    gain = product(a.to(wide))
    if wide in INTEGERS:
        return torch.stack([torch.ones_like(gain), gain])
    sign = product(a.to(wide).sgn().to(working)).to(wide)
    limits = torch.finfo(wide)
    first = shard.start(a, 1).to(wide)
    lost = (gain == 0) | ~gain.isfinite()
    extreme = torch.full_like(gain.real, limits.max).masked_fill_(gain == 0, limits.smallest_normal)
    scale = torch.where(lost & (sign != 0), extreme, 1)
    # Any other factor that is not finite has already reached the shard's own state.
    scale = torch.where(first.isfinite(), scale, first.abs())
    return torch.stack([scale.to(wide), torch.where(lost, sign * extreme, gain)])
