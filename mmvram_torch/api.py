"""The public functions. Each checks Python types and makes one call to `torch.ops.mmvram`."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch import ops  # noqa: F401  (registers the ops)
from mmvram_torch.arguments import csr_operands, typed
from mmvram_torch.ops.checks import sum_dtype
from mmvram_torch.ops.library import never_traced

_OPS = torch.ops.mmvram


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
    """Running sums along `dim`: y[i] = x[0] + ... + x[i].

    `exclusive` leaves x[i] out, and `reverse` sums from the far end. Bool and integers give int64 and
    floats keep their type, unless `out_dtype` or `out` sets another. `unit` ("auto", "mmu" or "vector")
    and `s` (16, 32, 64 or 128) choose the GPU kernel.

    >>> scan(torch.tensor([1, 2, 3]))
    tensor([1, 3, 6])
    >>> scan(torch.tensor([1, 2, 3]), exclusive=True, reverse=True)
    tensor([5, 3, 0])
    """
    options = typed(dim=dim, op=op, exclusive=exclusive, reverse=reverse, out_dtype=out_dtype, unit=unit, s=s)
    return _call(_OPS.scan, out, typed(x=x) | options)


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
    tensors = typed(x=x, flags=flags, offsets=offsets, lengths=lengths, ids=ids)
    options = typed(dim=dim, op=op, exclusive=exclusive, reverse=reverse, out_dtype=out_dtype, unit=unit, s=s)
    return _call(_OPS.segmented_scan, out, tensors | options)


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
    tensors = typed(x=x, flags=flags, offsets=offsets, lengths=lengths, ids=ids)
    options = typed(num_segments=num_segments, dim=dim, out_dtype=out_dtype, unit=unit, s=s)
    return _call(_OPS.segmented_sum, out, tensors | options)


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
    return _OPS.compress.default(**typed(x=x, mask=mask, dim=dim, size=size, unit=unit, s=s))


def diff(x: Tensor, dim: int = 0, *, unit: str = "auto", s: int | None = None) -> Tensor:
    """y[0] = x[0] and y[i] = x[i] - x[i-1], in x's type: the inverse of `scan`. For bool, minus is xor.

    >>> diff(torch.tensor([1, 3, 6]))
    tensor([1, 2, 3])
    """
    return _OPS.diff.default(**typed(x=x, dim=dim, unit=unit, s=s))


def revert(x_hat: Tensor, f_hat: Tensor, w: Tensor) -> Tensor:
    """The paper's REVERT: turns a plain scan into a segmented one, along dimension 0.

    `x_hat` and `f_hat` are the scans of the data and the flags, and `w` holds x_hat at each segment's end.
    With k = f_hat[i] - f_hat[0], y[i] = x_hat[i] - w[k-1], or x_hat[i] where k = 0. That is exact on
    integers. On floats it cancels and carries NaN across segments: use `segmented_scan`.

    >>> revert(torch.tensor([1, 3, 6, 10]), torch.tensor([1, 1, 2, 2]), torch.tensor([3, 10]))
    tensor([1, 3, 3, 7])
    """
    return _OPS.revert.default(**typed(x_hat=x_hat, f_hat=f_hat, w=w))


@never_traced  # Dynamo cannot handle a sparse tensor, nor views of its arrays
def spmv(
    A: Tensor,
    x: Tensor,
    *,
    out_dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """A @ x for a 2-D sparse tensor A and a dense vector x.

    CSR is read in place; any other layout is converted on every call, as torch converts it. The two dtypes
    are promoted, and the result is typed as in `scan`.

    >>> spmv(torch.tensor([[2.0, 0.0], [1.0, 3.0]]).to_sparse_csr(), torch.tensor([1.0, 10.0]))
    tensor([ 2., 31.])
    """
    return _call(_OPS.spmv, out, csr_operands(A, x) | typed(out_dtype=out_dtype, unit=unit, s=s))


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
    result = packet.default(**{**arguments, "out_dtype": sum_dtype(torch.bool, arguments["out_dtype"], out)})
    for size, wanted in zip(out.shape, result.shape, strict=True):
        torch._check(size == wanted, lambda: "out must have the result's shape")
    return out.copy_(result)
