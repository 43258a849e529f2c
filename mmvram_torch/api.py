"""The public functions. Each checks Python types and makes one call to `torch.ops.mmvram`.

x may be a jagged nested tensor, whose components are then the segments.
"""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch import nested, ops  # noqa: F401  (registers the ops)
from mmvram_torch.arguments import numbers_as_tensors, typed
from mmvram_torch.dispatch.shortcut import shortcut
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.checks import wanted_dtype
from mmvram_torch.sparse.products import spmv as spmv  # pickles name it here

_OPS = torch.ops.mmvram


@shortcut
def scan(
    x: Tensor,
    dim: int = 0,
    *,
    op: str = "sum",
    exclusive: bool = False,
    reverse: bool = False,
    out_dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """Running totals along `dim`: y[i] = x[0] + ... + x[i], or by `op` "prod", "max" or "min".

    `exclusive` leaves x[i] out, and `reverse` runs from the far end. Sums and products of bool and integers
    give int64, and all else keeps its type, unless `out_dtype` or `out` sets another. `unit` ("auto", "mmu"
    or "vector") and `s` (16, 32, 64 or 128) choose the GPU kernel.

    >>> scan(torch.tensor([1, 2, 3]))
    tensor([1, 3, 6])
    >>> scan(torch.tensor([1, 2, 3]), exclusive=True, reverse=True)
    tensor([5, 3, 0])
    >>> scan(torch.tensor([2, 1, 3]), op="max")
    tensor([2, 2, 3])
    """
    arguments = typed(
        x=x, dim=dim, op=op, exclusive=exclusive, reverse=reverse, out_dtype=out_dtype, unit=unit, s=s
    )
    if not x.is_nested:
        return _call(_OPS.scan, out, arguments)
    jagged = nested.unwrap("x", x)
    if (dense_dim := jagged.dense_dim(dim)) is None:
        return _on_segments(_OPS.segmented_scan, out, arguments, keeps_shape=True)
    result = _call(
        _OPS.scan, jagged.values_of("out", out), arguments | {"x": jagged.values, "dim": dense_dim}
    )
    return jagged.rewrap(result) if out is None else out


@shortcut
def segmented_scan(
    x: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    dim: int = 0,
    op: str = "sum",
    exclusive: bool = False,
    reverse: bool = False,
    out_dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """`scan` that starts afresh in each segment.

    Give exactly one of `flags` (non-zero at a segment's first element; 1-D or of x's shape), `offsets`
    (CSR row pointers), `lengths` and sorted `ids`. Elements outside every segment give 0.

    >>> segmented_scan(torch.tensor([1, 2, 3, 4]), flags=torch.tensor([1, 0, 1, 0]))
    tensor([1, 3, 3, 7])
    """
    arguments = typed(
        x=x,
        flags=flags,
        offsets=offsets,
        lengths=lengths,
        ids=ids,
        dim=dim,
        op=op,
        exclusive=exclusive,
        reverse=reverse,
        out_dtype=out_dtype,
        unit=unit,
        s=s,
    )
    return _on_segments(_OPS.segmented_scan, out, arguments, keeps_shape=True)


@shortcut
def segmented_sum(
    x: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    num_segments: int | None = None,
    dim: int = 0,
    out_dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """One sum per segment along `dim`; an empty segment gives 0.

    Segments are described as in `segmented_scan`, always in 1-D. A larger `num_segments` adds empty ones.
    With `flags` or `ids`, giving it also saves a wait for the GPU.

    >>> segmented_sum(torch.tensor([1, 2, 3, 4]), offsets=torch.tensor([0, 3, 3, 4]))
    tensor([6, 0, 4])
    """
    arguments = typed(
        x=x,
        flags=flags,
        offsets=offsets,
        lengths=lengths,
        ids=ids,
        num_segments=num_segments,
        dim=dim,
        out_dtype=out_dtype,
        unit=unit,
        s=s,
    )
    return _on_segments(_OPS.segmented_sum, out, arguments)


@shortcut
def segmented_reduce(
    x: Tensor,
    reduce: str,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    num_segments: int | None = None,
    dim: int = 0,
    empty: complex | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """`segmented_sum` by "sum", "mean", "prod", "min", "max", "argmin", "argmax" or "logsumexp".

    An empty segment gives `empty`, or else the identity: NaN for the mean, and x.size(dim) for argmin and
    argmax, which otherwise give the first tie's index along `dim`. A NaN is both the min and the max.

    >>> x, lengths = torch.tensor([1.0, 5, 5, 2]), torch.tensor([3, 0, 1])
    >>> segmented_reduce(x, "max", lengths=lengths), segmented_reduce(x, "argmax", lengths=lengths)
    (tensor([5., -inf, 2.]), tensor([1, 4, 3]))
    """
    arguments = typed(
        x=x,
        reduce=reduce,
        flags=flags,
        offsets=offsets,
        lengths=lengths,
        ids=ids,
        num_segments=num_segments,
        dim=dim,
        empty=empty,
        unit=unit,
        s=s,
    )
    return _on_segments(_OPS.segmented_reduce, None, arguments)


@shortcut
def segmented_softmax(
    x: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    dim: int = 0,
    log: bool = False,
) -> Tensor:
    """exp(x[i]) / Σ exp(x[j]) over i's segment, or with `log` its logarithm. Each is shifted by its own max.

    >>> segmented_softmax(torch.tensor([0.0, -200, -200]), lengths=torch.tensor([1, 2]))
    tensor([1.0000, 0.5000, 0.5000])
    """
    arguments = typed(x=x, flags=flags, offsets=offsets, lengths=lengths, ids=ids, dim=dim, log=log)
    return _on_segments(_OPS.segmented_softmax, None, arguments, keeps_shape=True)


@shortcut
def segmented_expand(
    values: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    dim: int = 0,
    size: int | None = None,
) -> Tensor:
    """Gives each element its segment's value. Spare values belong to empty segments at the end.

    `size` is the result's length, by default the last segment's end. With `offsets` or `lengths`, giving it
    saves a wait for the GPU. Elements outside every segment are 0.

    >>> segmented_expand(torch.tensor([7, 8, 9]), lengths=torch.tensor([2, 0, 1]), size=4)
    tensor([7, 7, 9, 0])
    """
    arguments = typed(
        values=values, flags=flags, offsets=offsets, lengths=lengths, ids=ids, dim=dim, size=size
    )
    return _OPS.segmented_expand.default(**arguments)


@shortcut
def linear_recurrence(
    a: Tensor | complex,
    b: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    dim: int = 0,
    reverse: bool = False,
    initial: Tensor | complex | None = None,
) -> Tensor:
    """y[i] = a[i] * y[i-1] + b[i], or with `reverse` a[i] * y[i+1] + b[i]. a and b broadcast together.

    Segments are optional, and as in `segmented_scan`. Each starts from b alone, or from the state `initial`,
    which broadcasts to one value per segment. With no segments, `initial` may also leave out `dim`.

    >>> linear_recurrence(0.5, torch.tensor([0.0, 0, 4, 8]), lengths=torch.tensor([3, 1]), reverse=True)
    tensor([1., 2., 4., 8.])
    """
    arguments = typed(
        a=a,
        b=b,
        flags=flags,
        offsets=offsets,
        lengths=lengths,
        ids=ids,
        dim=dim,
        reverse=reverse,
        initial=initial,
    )
    arguments |= numbers_as_tensors(arguments["a"], b, arguments.get("initial"))
    op = (
        _OPS.linear_recurrence.default
        if isinstance(arguments["a"], Tensor)
        else _OPS.linear_recurrence.scalar
    )
    if not b.is_nested:
        return op(**arguments)
    jagged = nested.unwrap("b", b)
    arguments = jagged.as_segments(arguments) | {
        "a": jagged.per_element("a", arguments["a"]),
        "b": jagged.values,
    }
    if isinstance(initial, Tensor) and initial.dim() == b.dim():
        arguments["initial"] = jagged.per_component("initial", initial)
    return jagged.rewrap(op(**arguments))


@shortcut
def compress(
    x: Tensor,
    mask: Tensor,
    *,
    dim: int = 0,
    size: int | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """The slices of x along `dim` at which the 1-D `mask` is non-zero, in order.

    `size` truncates or zero-pads the result to that length, which saves a wait for the GPU.

    >>> compress(torch.tensor([5, 6, 7]), torch.tensor([1, 0, 1]), size=3)
    tensor([5, 7, 0])
    """
    arguments = typed(x=x, mask=mask, dim=dim, size=size, unit=unit, s=s)
    if x.is_nested:
        jagged = nested.unwrap("x", x)
        dim = jagged.as_segments(arguments)["dim"]
        arguments |= {"x": jagged.values, "mask": jagged.values_of("mask", mask), "dim": dim}
    return _OPS.compress.default(**arguments)


@shortcut
def diff(x: Tensor, dim: int = 0, *, unit: str = "auto", s: int | None = None) -> Tensor:
    """y[0] = x[0] and y[i] = x[i] - x[i-1], in x's type: the inverse of `scan`. For bool, minus is xor.

    >>> diff(torch.tensor([1, 3, 6]))
    tensor([1, 2, 3])
    """
    arguments = typed(x=x, dim=dim, unit=unit, s=s)
    if not x.is_nested:
        return _OPS.diff.default(**arguments)
    jagged = nested.unwrap("x", x)
    values, dense_dim = jagged.values, jagged.dense_dim(dim)
    result = _OPS.diff.default(
        **arguments | {"x": values, "dim": jagged.dim if dense_dim is None else dense_dim}
    )
    if dense_dim is None:
        along = Along({"offsets": jagged.offsets}, values.shape, jagged.dim, values.device)
        result = torch.where(along.scan_of_true(exclusive=True), result, values)
    return jagged.rewrap(result)


@shortcut
def revert(x_hat: Tensor, f_hat: Tensor, w: Tensor) -> Tensor:
    """The paper's REVERT: turns a plain scan into a segmented one, along dimension 0.

    `x_hat` and `f_hat` are the scans of the data and the flags, and `w` holds x_hat at each segment's end.
    With k = f_hat[i] - f_hat[0], y[i] = x_hat[i] - w[k-1], or x_hat[i] where k = 0. That is exact on
    integers. On floats it cancels and carries NaN across segments: use `segmented_scan`.

    >>> revert(torch.tensor([1, 3, 6, 10]), torch.tensor([1, 1, 2, 2]), torch.tensor([3, 10]))
    tensor([1, 3, 3, 7])
    """
    return _OPS.revert.default(**typed(x_hat=x_hat, f_hat=f_hat, w=w))


def _on_segments(
    packet: Any, out: Tensor | None, arguments: dict[str, Any], keeps_shape: bool = False
) -> Tensor:
    if not arguments["x"].is_nested:
        return packet.default(**arguments) if out is None else _call(packet, out, arguments)
    jagged = nested.unwrap("x", arguments["x"])
    result = _call(packet, jagged.values_of("out", out), jagged.as_segments(arguments) | {"x": jagged.values})
    if out is not None:
        return out
    return jagged.rewrap(result) if keeps_shape else result


def _call(packet: Any, out: Tensor | None, arguments: dict[str, Any]) -> Tensor:
    if out is None:
        return packet.default(**arguments)
    typed(out=out)
    if not torch.compiler.is_compiling():
        return packet.out(**arguments, out=out)
    # The compiler cannot trace an op that returns its own argument, nor compare addresses.
    for name, value in arguments.items():
        if value is out:
            raise ValueError(f"out must not overlap {name}: inputs are never changed")
    result = packet.default(**{**arguments, "out_dtype": wanted_dtype(arguments.get("out_dtype"), out)})
    for size, wanted in zip(out.shape, result.shape, strict=True):
        torch._check(size == wanted, lambda: "out must have the result's shape")
    return out.copy_(result)
