"""`spmm` and `sddmm`, on a CSR matrix given as its arrays. Their private forms take its layout too."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import KernelChoice, Product, accumulator, packed_view, view_of
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS, Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.common.batching import Batch, vmap_by
from mmvram_torch.ops.common.by_torch import with_spec
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    INDEX_TYPES,
    check_count,
    check_out,
    check_tensor,
    check_vector,
    differ,
    kernel_choice,
    sum_dtype,
)
from mmvram_torch.ops.common.index_values import PAST_EMPTY
from mmvram_torch.ops.sparse.csr import check_col_values, check_crow, check_crow_values, plan_parts, rows_of
from mmvram_torch.ops.sparse.derivatives import MatrixProduct, SampledProduct
from mmvram_torch.ops.sparse.structure import (
    LAYOUT_ARGUMENTS,
    Structure,
    check_layout,
    check_panels,
    checked,
    transposed,
)

_OPTIONS = f"ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}"
_STRUCTURE = "crow", "col", "tiles", "panels"


def _check(call: Call, matrices: tuple[str, ...], others: tuple[str, ...]) -> Spec:
    """The operands are the matrices, the structure and the others."""
    first = getattr(call, matrices[0])
    for name in matrices:
        check_tensor(name, tensor := getattr(call, name), DATA_TYPES, first)
        if tensor.dim() < 2:
            raise ValueError(f"{name} must have at least two dimensions, got shape {tuple(tensor.shape)}")
    check_tensor("col", call.col, INDEX_TYPES, first)
    check_vector("col", call.col)
    check_crow(call.crow, first)
    if hasattr(call, "tiles"):
        check_layout(call)
    second = getattr(call, (*matrices, *others)[1])
    check_tensor("values", second, DATA_TYPES, first)
    choice = kernel_choice(call.unit, call.s)
    dtype = sum_dtype(torch.promote_types(first.dtype, second.dtype), call.out_dtype, call.out)
    check_out(call.out, first)
    return Spec(dtype, (*matrices, *_STRUCTURE, *others), choice=choice)


def _spmm_shape(
    _: Spec,
    X: Tensor,
    crow: Tensor,
    col: Tensor,
    __: Any,
    panels: Any,
    values: Tensor,
    transposed_rows: Any,
    ___: Any,
) -> Shape:
    """With `transposed_rows`, the matrix's number of columns, it is the transpose that multiplies X."""
    if values.dim() == 0 or differ(values.shape[-1], col.numel()):
        raise ValueError(
            f"values must end in {col.shape[0]} entries, like col, got shape {tuple(values.shape)}"
        )
    rows = rows_of(crow)
    check_panels(panels, crow)
    check_count("transposed_rows", transposed_rows)
    if transposed_rows is not None and differ(X.shape[-2], rows):
        raise ValueError(f"X must have the matrix's {rows} rows, got shape {tuple(X.shape)}")
    batch = _batch_of(values=values.shape[:-1], X=X.shape[:-2]) if values.dim() + X.dim() > 3 else ()
    return *batch, rows if transposed_rows is None else transposed_rows, X.shape[-1]


def _explain_spmm(_: Spec, X: Tensor, crow: Tensor, col: Tensor, *others: Any) -> None:
    transposed_rows = others[-2]
    _check_values(crow, col, X.shape[-2] if transposed_rows is None else transposed_rows, "X")


def _plan_spmm(spec: Spec, backend: Backend) -> Launch:
    is_plain = spec.values.rank + spec.X.rank == 3 and not spec.dtype.is_complex
    types = Product(spec.col.dtype, spec.values.dtype, spec.X.dtype, spec.dtype)
    spmm = backend.plan("sparse.spmm.plan_spmm", types, spec.choice) if is_plain else None

    def launch(shape: Shape, X: Tensor, *operands: Any) -> Tensor:
        crow, col, tiles, panels, values, transposed_rows, out = operands
        structure = checked(
            crow, col, tiles, panels, X.shape[-2] if transposed_rows is None else transposed_rows
        )
        if transposed_rows is not None:
            structure, order = transposed(structure, transposed_rows)
            values = values.index_select(-1, order)
        result = out if out is not None and out.is_contiguous() else spec.allocate(X, shape)
        crow, col, layout = structure
        has_work = _has_work(backend, structure, X.shape[-2], "X", result)
        if has_work and spmm and col.dtype is types.col:
            stored = packed_view(values.contiguous(), 1, col.numel(), 1)
            rows = packed_view(X.contiguous(), 1, *X.shape)
            spmm(crow, col, stored, rows, packed_view(result, 1, *shape), layout)
        elif has_work:
            batch = shape[:-2]
            operands = _in_batch(values, batch, 1), _in_batch(X, batch, 2), _in_batch(result, batch, 2)
            _multiply(backend, structure, *operands, spec.choice)
        return result if out is None or out is result else out.copy_(result)

    return launch


def _sddmm_shape(_: Spec, P: Tensor, Q: Tensor, crow: Tensor, col: Tensor, __: Any, panels: Any) -> Shape:
    if differ(P.shape[-2], rows := rows_of(crow)):
        raise ValueError(f"P must have the matrix's {rows} rows, got shape {tuple(P.shape)}")
    if differ(Q.shape[-1], P.shape[-1]):
        raise ValueError(f"Q must have P's {P.shape[-1]} columns, got shape {tuple(Q.shape)}")
    check_panels(panels, crow)
    return *_batch_of(P=P.shape[:-2], Q=Q.shape[:-2]), col.shape[0]


def _explain_sddmm(_: Spec, P: Tensor, Q: Tensor, crow: Tensor, col: Tensor, *__: Any) -> None:
    _check_values(crow, col, Q.shape[-2], "Q")


def _sddmm(spec: Spec, backend: Backend, shape: Shape, P: Tensor, Q: Tensor, *arrays: Any) -> Tensor:
    crow, col, tiles, panels = arrays
    structure = checked(crow, col, tiles, panels, Q.shape[-2])
    result = spec.allocate(P, shape)
    batch = shape[:-1]
    if _has_work(backend, structure, Q.shape[-2], "Q", result, P.shape[-1]):
        _sample(backend, structure, _in_batch(P, batch, 2), _in_batch(Q, batch, 2), result, spec.choice)
    return result


def _batch_of(**shapes: Sequence[int]) -> tuple[int, ...]:
    if not any(shapes.values()):
        return ()
    try:
        return tuple(torch.broadcast_shapes(*shapes.values()))
    except RuntimeError:
        found = " and ".join(f"{tuple(shape)} in {name}" for name, shape in shapes.items())
        raise ValueError(f"the batch dimensions must broadcast, got {found}") from None


def _in_batch(tensor: Tensor, batch: tuple[int, ...], rank: int) -> Tensor:
    """With one batch dimension, of contiguous members. One that the whole batch shares is not copied."""
    if not batch:
        return tensor.contiguous().unsqueeze(0)
    member = tensor.shape[-rank:]
    members = tensor.expand(*batch, *member).reshape(math.prod(batch), *member)
    if members[0].is_contiguous():
        return members
    return members.contiguous() if members.stride(0) else members[:1].contiguous().expand_as(members)


def _check_values(crow: Tensor, col: Tensor, columns: int, name: str) -> None:
    check_crow_values(crow, len(col))
    check_col_values(col, columns, f"the rows of {name}")


def _has_work(
    backend: Backend, structure: Structure, columns: int, name: str, out: Tensor, depth: int = 1
) -> bool:
    """If not, it checks the indices and fills `out`."""
    crow, col, _ = structure
    if col.numel() and crow.numel() > 1 and columns and out.numel() and depth:
        return True

    def valid() -> Tensor:
        in_order = (crow[0] == 0) & (crow[-1] == len(col)) & (crow.diff() >= 0).all()
        return in_order & ((col >= 0) & (col < columns)).all()

    backend.require(valid, PAST_EMPTY, functools.partial(_check_values, crow, col, columns, name))
    out.zero_()
    return False


def _pairs(rows: Tensor) -> Tensor:
    return torch.view_as_real(rows).flatten(-2)


def _real_type(out: Tensor, *inputs: Tensor) -> torch.dtype:
    return accumulator(out.dtype.to_real(), *(tensor.dtype.to_real() for tensor in inputs))


def _multiply(
    backend: Backend, structure: Structure, values: Tensor, x: Tensor, out: Tensor, choice: KernelChoice
) -> None:
    """Kernels multiply real numbers, but for SpMV's."""
    crow, col, layout = structure
    if out.is_complex() and x.shape[2] == 1:
        types, views = plan_parts(col.dtype, values.dtype, x.dtype, out.dtype)
        backend.plan("sparse.spmv.plan_spmv", types, choice)(
            crow, col, *views(values, x[..., 0], out[..., 0])
        )
    elif values.is_complex():
        dtype = _real_type(out, values, x)
        real, imaginary = (
            out.new_empty(out.shape, dtype=dtype.to_complex() if x.is_complex() else dtype) for _ in range(2)
        )
        _multiply(backend, structure, values.real.contiguous(), x, real, choice)
        _multiply(backend, structure, values.imag.contiguous(), x, imaginary, choice)
        parts = (
            (real.real - imaginary.imag, real.imag + imaginary.real) if x.is_complex() else (real, imaginary)
        )
        out.copy_(torch.complex(*parts))
    elif x.is_complex():
        _multiply(backend, structure, values, _pairs(x), _pairs(out), choice)
    elif out.is_complex():
        _multiply(
            backend,
            structure,
            values,
            x,
            real := out.new_empty(out.shape, dtype=_real_type(out, values, x)),
            choice,
        )
        out.copy_(real)
    else:
        spmm = backend.plan(
            "sparse.spmm.plan_spmm", Product(col.dtype, values.dtype, x.dtype, out.dtype), choice
        )
        spmm(crow, col, view_of(values.unsqueeze(2)), view_of(x), view_of(out), layout)


def _sample(
    backend: Backend, structure: Structure, p: Tensor, q: Tensor, out: Tensor, choice: KernelChoice
) -> None:
    crow, col, layout = structure
    if not out.is_complex():
        sddmm = backend.plan(
            "sparse.sddmm.plan_sddmm", Product(col.dtype, p.dtype, q.dtype, out.dtype), choice
        )
        sddmm(crow, col, view_of(p), view_of(q), out, layout)
        return
    factors = [(p, q)]
    if p.is_complex() and q.is_complex():
        factors = [
            (_pairs(p), torch.stack(parts, -1).flatten(-2)) for parts in ((q.real, -q.imag), (q.imag, q.real))
        ]
    elif p.is_complex() or q.is_complex():
        factors = [(p.real, q), (p.imag, q)] if p.is_complex() else [(p, q.real), (p, q.imag)]
    parts = out.new_zeros((2, *out.shape), dtype=_real_type(out, p, q))
    for (left, right), part in zip(factors, parts, strict=False):
        _sample(backend, structure, left.contiguous(), right.contiguous(), part, choice)
    out.copy_(torch.complex(*parts))


def _batched(batch: Batch) -> Tensor:
    """These ops broadcast their own leading dimensions, so the batch goes before those."""
    batch.call_sample()
    inner = {name: batch.sample(name).dim() - (1 if name == "values" else 2) for name in batch.data}
    spaced = {name: (slice(None), *[None] * (max(inner.values()) - inner[name])) for name in batch.batched}
    return batch.call(**{name: batch.arguments[name][index] for name, index in spaced.items()})


def _define_spmm(name: str, arguments: str, tags: Tags) -> None:
    schema = f"{name}(Index crow, Index col, Tensor values, Tensor X, {arguments}, {_OPTIONS}) -> Tensor"
    check = functools.partial(_check, matrices=("X",), others=("values", "transposed_rows", "out"))
    define(
        Op(
            schema=schema,
            tags=tags,
            check=check,
            shape=_spmm_shape,
            planner=_plan_spmm,
            explain=_explain_spmm,
            derivative=MatrixProduct,
            vmap=vmap_by(_batched),
        )
    )


def _define_sddmm(name: str, arguments: str) -> None:
    schema = f"{name}(Index crow, Index col, Tensor P, Tensor Q, {arguments}, {_OPTIONS}) -> Tensor"
    check = functools.partial(_check, matrices=("P", "Q"), others=())
    planner = with_spec(_sddmm)
    define(
        Op(
            schema=schema,
            check=check,
            shape=_sddmm_shape,
            planner=planner,
            explain=_explain_sddmm,
            derivative=SampledProduct,
            vmap=vmap_by(_batched),
        )
    )


_define_spmm("spmm", "*", Tags.NONE)
_define_spmm("_spmm", f"{LAYOUT_ARGUMENTS}, SymInt? transposed_rows=None", Tags.OUT | Tags.ANALYSES)
_define_sddmm("sddmm", "*")
_define_sddmm("_sddmm", LAYOUT_ARGUMENTS)
