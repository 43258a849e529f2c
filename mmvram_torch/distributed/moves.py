"""Private ops that move elements between ranks."""

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from mmvram_torch.dispatch.backends import Backend, backend_for
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import Op, Shape, Spec, Tags
from mmvram_torch.distributed.derivatives import Exchange
from mmvram_torch.distributed.ranks import Ranks
from mmvram_torch.ops.common.by_torch import check_along_dim, with_spec
from mmvram_torch.ops.common.checks import resized
from mmvram_torch.ops.scatter.roll import Roll

_HASHES = 2**32


def _sharded_roll(spec: Spec, _: Backend, __: Shape, x: Tensor) -> Tensor:
    """`torch.roll` of the whole sequence, by 1 or -1."""
    group, shift, dim = spec.group, spec.shift, spec.dim
    ranks = Ranks(group)
    ranks.agree_on("a shift", x, dim, shift=shift)
    n = x.shape[dim]
    result = x.roll(shift, dim).contiguous()
    wrapped = result.narrow(dim, 0 if shift > 0 else n - 1, 1) if n else x.new_zeros(resized(x, dim, 1))
    edges, filled = ranks.gather(wrapped, x.new_full((), n > 0, dtype=torch.uint8))
    if n:
        nearest_first = (ranks.rank - shift * torch.arange(1, ranks.size + 1, device=x.device)) % ranks.size
        source = nearest_first[filled[nearest_first].argmax(0, keepdim=True)]
        wrapped.copy_(edges.index_select(0, source)[0])
    return result


def _sharded_exchange(
    spec: Spec, _: Backend, shape: Shape, x: Tensor, sent: Sequence[int], received: Sequence[int]
) -> Tensor:
    """Sends each rank its run of x's rows, and returns the runs that they send, in rank order."""
    result = x.new_empty(shape)
    ranks = Ranks(spec.group)
    width = x.shape[1:].numel() * x.element_size()
    _check_exchange(ranks, x, sent, received)
    source = x.new_empty(x.shape).copy_(x) if x.is_conj() or x.is_neg() or not x.is_contiguous() else x
    into = _as_bytes(result)
    sizes = [[count * width for count in counts] for counts in (received, sent)]
    dist.all_to_all_single(into, _as_bytes(source), sizes[0], sizes[1], group=ranks.groups[0])
    return result


def _check_exchange(ranks: Ranks, x: Tensor, sent: Sequence[int], received: Sequence[int]) -> None:
    """Each run adds its hash at the sender and takes it away at the receiver, so equal plans total zero."""
    ranks.agree_on("a sparse product", x, 0)
    balance = sum(
        hash((ranks.rank, other, sent[other])) % _HASHES
        - hash((other, ranks.rank, received[other])) % _HASHES
        for other in range(ranks.size)
    )
    (balances,) = ranks.gather(x.new_full((), balance, dtype=torch.int64))
    rule = "ranks must agree on the matrix, and on whether it is transposed"

    def explain() -> None:
        if sum(balances.tolist()):
            raise ValueError(rule)

    backend_for(x.device).require(lambda: balances.sum() == 0, rule, explain)


def _as_bytes(contiguous: Tensor) -> Tensor:
    """Gloo and NCCL each lack some types."""
    return contiguous.as_strided((contiguous.numel(),), (1,)).view(torch.uint8)


_SCHEMA = "_sharded_roll(Tensor x, *, str group, int shift, int dim) -> Tensor"
define(
    Op(
        schema=_SCHEMA,
        tags=Tags.COLLECTIVE,
        check=check_along_dim(),
        planner=with_spec(_sharded_roll),
        derivative=Roll,
    )
)
define(
    Op(
        schema="_sharded_exchange(Tensor x, *, str group, int[] sent, int[] received) -> Tensor",
        tags=Tags.COLLECTIVE,
        check=lambda call: Spec(call.x.dtype, ("x", "sent", "received")),
        shape=lambda spec, x, sent, received: resized(x, 0, sum(received)),
        planner=with_spec(_sharded_exchange),
        derivative=Exchange,
    )
)
