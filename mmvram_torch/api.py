"""The public functions. Each takes its op's shortcut, or else checks Python types and calls the op.

x may be a jagged nested tensor, whose components are then the segments.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_torch import nested, ops  # noqa: F401  (registers the ops)
from mmvram_torch.arguments import described, numbers_as_tensors, typed, typed_call
from mmvram_torch.dispatch.internals import check_when_known
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.groups import Groups
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.checks import wanted_dtype
from mmvram_torch.ops.reduce.expand import SEGMENTED_EXPAND
from mmvram_torch.ops.reduce.reduce import SEGMENTED_REDUCE
from mmvram_torch.ops.reduce.segmented_sum import SEGMENTED_SUM
from mmvram_torch.ops.reduce.softmax import SEGMENTED_SOFTMAX
from mmvram_torch.ops.scan.diff import DIFF
from mmvram_torch.ops.scan.recurrence import RECURRENCE, RECURRENCE_BY_NUMBER
from mmvram_torch.ops.scan.scan import SCAN, SEGMENTED_SCAN
from mmvram_torch.ops.sort.compress import COMPRESS
from mmvram_torch.sparse.products import spmv as spmv  # pickles name it here


def scan(
    x: Tensor,
    dim: int = 0,
    *,
    op: str = "sum",
    exclusive: bool = False,
    reverse: bool = False,
    exact: bool = False,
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
    call = x, dim, op, exclusive, reverse, out_dtype, unit, s, out
    if exact is False and (result := SCAN.shortcut(call)) is not None:
        return result
    arguments = typed_call(SCAN, call) | typed(exact=exact)
    if not x.is_nested:
        return _call(OPS.scan, arguments)
    jagged = nested.unwrap("x", x)
    if (dense_dim := jagged.dense_dim(dim)) is None:
        return _on_segments(OPS.segmented_scan, arguments, keeps_shape=True)
    result = _call(OPS.scan, _with_values(jagged, arguments) | {"dim": dense_dim})
    return jagged.rewrap(result) if out is None else out


def segmented_scan(
    x: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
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
    """`scan` that starts afresh in each segment.

    Give exactly one of `flags` (non-zero at a segment's first element; 1-D or of x's shape), `offsets`
    (CSR row pointers), `lengths` and sorted `ids`. Elements outside every segment give 0.

    >>> segmented_scan(torch.tensor([1, 2, 3, 4]), flags=torch.tensor([1, 0, 1, 0]))
    tensor([1, 3, 3, 7])
    """
    call = x, flags, offsets, lengths, ids, dim, op, exclusive, reverse, out_dtype, unit, s, out
    if index is None and exact is False and (result := SEGMENTED_SCAN.shortcut(call)) is not None:
        return result
    arguments = typed_call(SEGMENTED_SCAN, call) | typed(exact=exact)
    arguments |= described(index, arguments)
    return _on_segments(OPS.segmented_scan, arguments, keeps_shape=True)


def segmented_sum(
    x: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    num_segments: int | None = None,
    dim: int = 0,
    exact: bool = False,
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
    call = x, flags, offsets, lengths, ids, num_segments, dim, out_dtype, unit, s, out
    if index is None and exact is False and (result := SEGMENTED_SUM.shortcut(call)) is not None:
        return result
    arguments = typed_call(SEGMENTED_SUM, call) | typed(exact=exact)
    arguments |= described(index, arguments)
    return _on_segments(OPS.segmented_sum, arguments)


def segmented_reduce(
    x: Tensor,
    reduce: str,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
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
    call = x, reduce, flags, offsets, lengths, ids, num_segments, dim, empty, unit, s, None
    if index is None and (result := SEGMENTED_REDUCE.shortcut(call)) is not None:
        return result
    arguments = typed_call(SEGMENTED_REDUCE, call)
    arguments |= described(index, arguments)
    return _on_segments(OPS.segmented_reduce, arguments)


def segmented_softmax(
    x: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    dim: int = 0,
    log: bool = False,
) -> Tensor:
    """exp(x[i]) / Σ exp(x[j]) over i's segment, or with `log` its logarithm. Each is shifted by its own max.

    >>> segmented_softmax(torch.tensor([0.0, -200, -200]), lengths=torch.tensor([1, 2]))
    tensor([1.0000, 0.5000, 0.5000])
    """
    call = x, flags, offsets, lengths, ids, dim, log, None
    if index is None and (result := SEGMENTED_SOFTMAX.shortcut(call)) is not None:
        return result
    arguments = typed_call(SEGMENTED_SOFTMAX, call)
    arguments |= described(index, arguments)
    return _on_segments(OPS.segmented_softmax, arguments, keeps_shape=True)


def segmented_expand(
    values: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    dim: int = 0,
    size: int | None = None,
) -> Tensor:
    """Gives each element its segment's value. Spare values belong to empty segments at the end.

    `size` is the result's length, by default the last segment's end. With `offsets` or `lengths`, giving it
    saves a wait for the GPU. Elements outside every segment are 0.

    >>> segmented_expand(torch.tensor([7, 8, 9]), lengths=torch.tensor([2, 0, 1]), size=4)
    tensor([7, 7, 9, 0])
    """
    call = values, flags, offsets, lengths, ids, dim, size, None
    if index is None and (result := SEGMENTED_EXPAND.shortcut(call)) is not None:
        return result
    arguments = typed_call(SEGMENTED_EXPAND, call)
    arguments |= described(index, arguments)
    return OPS.segmented_expand(**arguments)


def linear_recurrence(
    a: Tensor | complex,
    b: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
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
    call = a, b, flags, offsets, lengths, ids, initial, dim, reverse, None
    route = RECURRENCE if isinstance(a, Tensor) else RECURRENCE_BY_NUMBER
    if type(a) is int:  # which may not fit 64 bits
        typed(a=a)
    if index is None and (result := route.shortcut(call)) is not None:
        return result
    arguments = typed_call(route, call)
    arguments |= described(index, arguments)
    arguments |= numbers_as_tensors(arguments["a"], b, arguments.get("initial"))
    op = OPS.linear_recurrence if isinstance(arguments["a"], Tensor) else OPS.linear_recurrence_scalar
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
    call = x, mask, dim, size, unit, s, None
    if (result := COMPRESS.shortcut(call)) is not None:
        return result
    arguments = typed_call(COMPRESS, call)
    if x.is_nested:
        jagged = nested.unwrap("x", x)
        dim = jagged.as_segments(arguments)["dim"]
        arguments |= {"x": jagged.values, "mask": jagged.values_of("mask", mask), "dim": dim}
    return OPS.compress(**arguments)


def diff(x: Tensor, dim: int = 0, *, unit: str = "auto", s: int | None = None) -> Tensor:
    """y[0] = x[0] and y[i] = x[i] - x[i-1], in x's type: the inverse of `scan`. For bool, minus is xor.

    >>> diff(torch.tensor([1, 3, 6]))
    tensor([1, 2, 3])
    """
    call = x, dim, unit, s, None
    if (result := DIFF.shortcut(call)) is not None:
        return result
    arguments = typed_call(DIFF, call)
    if not x.is_nested:
        return OPS.diff(**arguments)
    jagged = nested.unwrap("x", x)
    values, dense_dim = jagged.values, jagged.dense_dim(dim)
    result = OPS.diff(**arguments | {"x": values, "dim": jagged.dim if dense_dim is None else dense_dim})
    if dense_dim is None:
        along = Along({"offsets": jagged.offsets}, values.shape, jagged.dim, values.device)
        result = torch.where(along.scan_of_true(exclusive=True), result, values)
    return jagged.rewrap(result)


def revert(x_hat: Tensor, f_hat: Tensor, w: Tensor) -> Tensor:
    """The paper's REVERT: turns a plain scan into a segmented one, along dimension 0.

    `x_hat` and `f_hat` are the scans of the data and the flags, and `w` holds x_hat at each segment's end.
    With k = f_hat[i] - f_hat[0], y[i] = x_hat[i] - w[k-1], or x_hat[i] where k = 0. That is exact on
    integers. On floats it cancels and carries NaN across segments: use `segmented_scan`.

    >>> revert(torch.tensor([1, 3, 6, 10]), torch.tensor([1, 1, 2, 2]), torch.tensor([3, 10]))
    tensor([1, 3, 3, 7])
    """
    return OPS.revert(**typed(x_hat=x_hat, f_hat=f_hat, w=w))


def _with_values(jagged: nested.Jagged, arguments: dict[str, Any]) -> dict[str, Any]:
    out = {"out": jagged.values_of("out", arguments["out"])} if "out" in arguments else {}
    return arguments | {"x": jagged.values} | out


def _on_segments(op: Callable[..., Tensor], arguments: dict[str, Any], keeps_shape: bool = False) -> Tensor:
    if not arguments["x"].is_nested:
        return _call(op, arguments)
    jagged = nested.unwrap("x", arguments["x"])
    result = _call(op, jagged.as_segments(_with_values(jagged, arguments)))
    if "out" in arguments:
        return arguments["out"]
    return jagged.rewrap(result) if keeps_shape else result


def _call(op: Callable[..., Tensor], arguments: dict[str, Any]) -> Tensor:
    if "out" not in arguments or not torch.compiler.is_compiling():
        return op(**arguments)
    # The compiler cannot trace an op that returns its own argument, nor compare addresses.
    out = arguments.pop("out")
    for name, value in arguments.items():
        if value is out:
            raise ValueError(f"out must not overlap {name}: inputs are never changed")
    result = op(**{**arguments, "out_dtype": wanted_dtype(arguments.get("out_dtype"), out)})
    for size, wanted in zip(out.shape, result.shape, strict=True):
        check_when_known(size == wanted, lambda: "out must have the result's shape")
    return out.copy_(result)
