"""The public functions. Every rank of the group makes the same call, on its own shard or on a DTensor."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.distributed.tensor import DTensor

import mmvram_torch as mm
from mmvram_torch.dispatch.arguments import all_checked, checked
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.distributed import derivatives, moves, recurrence, scans, sums  # noqa: F401  (registers the ops)
from mmvram_torch.distributed.dtensors import Layout
from mmvram_torch.distributed.ranks import name_of
from mmvram_torch.ops.common.checks import INTEGERS, wrap_dim
from mmvram_torch.ops.scan.initial import as_operands, broadcast, initial_shape, number_dtype


def scan(
    x: Tensor,
    dim: int = 0,
    *,
    group: ProcessGroup | None = None,
    op: str = "sum",
    exclusive: bool = False,
    reverse: bool = False,
    exact: bool = False,
    out_dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """This rank's part of `mm.scan` of all the ranks' x, joined along `dim` in rank order.

    Args:
        x: This rank's shard along `dim`, which may be empty, or a DTensor.
        group: The ranks, by default all. Leave it out for a DTensor.
        dim, op, exclusive, reverse, exact, out_dtype, out, unit, s: As in `mm.scan`, but `op` cannot be
            "logsumexp".

    Returns:
        A tensor of x's shape.

    Raises:
        ValueError: No process group has been started, or the input is bad as for one rank. Only this rank
            raises, and the others wait for it.

    >>> rank = torch.distributed.get_rank()  # of two
    >>> scan(torch.tensor([[1, 2], [3]][rank])).tolist() == [[1, 3], [6]][rank]
    True
    """
    arguments = OPS._sharded_scan.typed(
        x=x,
        dim=dim,
        op=op,
        exclusive=exclusive,
        reverse=reverse,
        exact=exact,
        out_dtype=out_dtype,
        unit=unit,
        s=s,
    )
    return _run(OPS._sharded_scan, mm.scan, group, out, arguments)


def segmented_scan(
    x: Tensor,
    *,
    flags: Tensor,
    group: ProcessGroup | None = None,
    dim: int = 0,
    op: str = "sum",
    exclusive: bool = False,
    reverse: bool = False,
    exact: bool = False,
    out_dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """This rank's part of `mm.segmented_scan` of all the ranks' x. A segment may span any number of ranks.

    Args:
        x: This rank's shard along `dim`, which may be empty, or a DTensor.
        flags: This rank's flags. If the first is 0, the shard continues the segment before it.
        group: The ranks, by default all. Leave it out for a DTensor.
        dim, op, exclusive, reverse, exact, out_dtype, out, unit, s: As in `scan`.

    Returns:
        A tensor of x's shape.

    Raises:
        ValueError: No process group has been started, or the input is bad as for one rank. Only this rank
            raises, and the others wait for it.

    >>> rank = torch.distributed.get_rank()  # of two
    >>> x, flags = torch.tensor([[1, 2], [3, 4]][rank]), torch.tensor([0, 1])
    >>> segmented_scan(x, flags=flags).tolist() == [[1, 2], [5, 4]][rank]
    True
    """
    arguments = OPS._sharded_scan.typed(
        x=x,
        flags=checked("flags", flags, "Tensor"),
        dim=dim,
        op=op,
        exclusive=exclusive,
        reverse=reverse,
        exact=exact,
        out_dtype=out_dtype,
        unit=unit,
        s=s,
    )
    return _run(OPS._sharded_scan, mm.segmented_scan, group, out, arguments)


def segmented_sum(
    x: Tensor,
    *,
    flags: Tensor,
    group: ProcessGroup | None = None,
    num_segments: int | None = None,
    dim: int = 0,
    exact: bool = False,
    out_dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """The whole sum of each segment that starts on this rank.

    Args:
        x: This rank's shard along `dim`, which may be empty, or a DTensor.
        flags: This rank's flags. If the first is 0, the shard continues the segment before it.
        group: The ranks, by default all. Leave it out for a DTensor.
        num_segments: The number that start on this rank. Giving it saves a wait for the GPU.
        dim, exact, out_dtype, out, unit, s: As in `mm.segmented_sum`.

    Returns:
        A tensor of x's shape, with this rank's segments along `dim`.

    Raises:
        ValueError: No process group has been started, or the input is bad as for one rank. Only this rank
            raises, and the others wait for it.

    >>> rank = torch.distributed.get_rank()  # of two
    >>> x, flags = torch.tensor([[1, 2], [3, 4]][rank]), torch.tensor([0, 1])
    >>> segmented_sum(x, flags=flags).tolist() == [[1, 5], [4]][rank]
    True
    """
    arguments = OPS._sharded_sum.typed(
        x=x,
        flags=flags,
        num_segments=num_segments,
        dim=dim,
        exact=exact,
        out_dtype=out_dtype,
        unit=unit,
        s=s,
    )
    if isinstance(x, DTensor) and Layout([x], x.shape, wrap_dim(x, dim), group).group:
        raise ValueError(
            f"x must not be a DTensor that is sharded along dim {dim}, since ranks get unequal numbers of "
            f"segments, got placements {x.placements}; pass x.to_local() and the mesh's group"
        )
    return _run(OPS._sharded_sum, mm.segmented_sum, group, out, arguments)


def linear_recurrence(
    a: Tensor | complex,
    b: Tensor,
    *,
    flags: Tensor | None = None,
    group: ProcessGroup | None = None,
    dim: int = 0,
    reverse: bool = False,
    initial: Tensor | complex | None = None,
) -> Tensor:
    """This rank's part of y[i] = a[i] * y[i-1] + b[i], across the ranks.

    Args:
        a, b: This rank's factors and terms, as in `mm.linear_recurrence`, or DTensors.
        flags: This rank's flags. If the first is 0, the shard continues the segment before it.
        group: The ranks, by default all. Leave it out for a DTensor.
        dim, reverse: As in `mm.linear_recurrence`.
        initial: The state that enters the segments. It is the same on every rank.

    Returns:
        A tensor of the broadcast shape of `a` and `b`.

    Raises:
        ValueError: No process group has been started, or the input is bad as for one rank. Only this rank
            raises, and the others wait for it.

    >>> rank = torch.distributed.get_rank()  # of two
    >>> linear_recurrence(2, torch.tensor([[1, 1], [1]][rank])).tolist() == [[1, 3], [7]][rank]
    True
    """
    a, initial = as_operands(a, b, initial)
    arguments = {"a": a} | OPS._sharded_recurrence.typed(
        b=b, flags=flags, dim=dim, reverse=reverse, initial=initial
    )
    if isinstance(a, DTensor) or isinstance(b, DTensor):
        shape = broadcast(a.shape, b.shape) if isinstance(a, Tensor) else b.shape
        dim = wrap_dim(torch.empty(shape, device="meta"), dim, allow_scalar=False, name="b")
        layout = Layout([b, a], shape, dim, group)
        if isinstance(initial, Tensor) and initial.dim():
            initial = initial.reshape(initial_shape(initial.shape, shape, dim, flags is not None))
            arguments["initial"] = layout.shard(
                "initial", initial, [None if d == dim else d for d in range(len(shape))]
            )
        elif isinstance(initial, Tensor):
            arguments["initial"] = layout.shard("initial", initial)
        arguments |= {
            "a": layout.shard("a", arguments["a"]),
            "b": layout.shard("b", b),
            "flags": layout.flags(flags),
        }
        return layout.whole(
            _recur(layout.group, arguments) if layout.group else mm.linear_recurrence(**arguments)
        )
    _refuse_dtensors("b", arguments)
    return _recur(name_of(group), arguments)


def _recur(group: str, arguments: dict[str, Any]) -> Tensor:
    a, b = arguments["a"], arguments["b"]
    if not isinstance(a, Tensor):
        arguments["a"] = torch.ones((), dtype=number_dtype(a), device=b.device) * a
        # Otherwise the result would take a's 64 bits.
        if b.dtype in INTEGERS and not isinstance(a, (int, torch.SymInt)):
            arguments["b"] = b.to(torch.get_default_dtype())
    return OPS._sharded_recurrence(**arguments, group=group)


def _run(
    op: Any, local: Callable[..., Tensor], group: Any, out: Tensor | None, arguments: dict[str, Any]
) -> Tensor:
    x = arguments["x"]
    all_checked("Tensor?", out=out)
    if not isinstance(x, DTensor):
        _refuse_dtensors("x", {**arguments, "out": out})
        return op(**arguments, out=out, group=name_of(group))
    layout = Layout([x], x.shape, wrap_dim(x, arguments.get("dim", 0), allow_scalar=False), group)
    arguments = {**arguments, "x": layout.shard("x", x)}
    target = layout.target(out)
    if "flags" in arguments:
        arguments["flags"] = layout.flags(arguments["flags"])
    if layout.group:
        result = op(**arguments, out=target, group=layout.group)
    else:
        result = local(**arguments, out=target)
    return layout.whole(result) if out is None else out


def _refuse_dtensors(data: str, arguments: dict[str, Any]) -> None:
    for name, value in arguments.items():
        if isinstance(value, DTensor):
            raise TypeError(f"{name} must be a plain tensor, as {data} is, got a DTensor")
