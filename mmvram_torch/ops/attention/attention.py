"""The ops behind `sparse_attention`. By the pattern, they choose a fused kernel or the unfused ops.

`_attention` takes a pattern with a row for each query. `_attention_at` takes each query's place in a pattern.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.interface import PLACE_FIELDS, WIDEST_HEAD, Attended, Attention
from mmvram_kernels.memory import by_rows, converted, empty
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.broadcasting import summed_to
from mmvram_torch.dispatch.library import Route, define
from mmvram_torch.dispatch.op import Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.attention.derivatives import Attend, AttendAtPlaces, AttentionGradient
from mmvram_torch.ops.attention.forms import Pairs, forms_of, runs_for_rows
from mmvram_torch.ops.attention.statistics import statistics_of
from mmvram_torch.ops.attention.unfused import Unfused
from mmvram_torch.ops.common.batching import Batch, vmap_by
from mmvram_torch.ops.common.checks import (
    FLOATS,
    INDEX_TYPES,
    MASK_TYPES,
    check_count,
    check_shape,
    check_tensor,
    is_one,
    working_dtype,
)
from mmvram_torch.ops.common.derived import kept_for_replays

FEW_QUERIES = 4
"""Up to this many go one by one. The smallest block would leave three quarters of its rows idle."""


class _Operands(NamedTuple):
    q: Tensor
    k: Tensor
    v: Tensor
    runs: Tensor
    mask: Tensor | None
    dropout_keys: Tensor | None
    places: Tensor | None
    rows: int
    columns: int
    """With `places`, these two are the pattern's shape."""
    scale: float | None
    dropout_p: float
    softcap: float | None
    sinks: Tensor | None


def _check(call: Call) -> Spec:
    """`sparse_attention` explains faults in its own terms. These keep the kernels in bounds."""
    q = call.q
    for name in "qkv":
        check_tensor(name, tensor := getattr(call, name), FLOATS, q)
        if tensor.dim() != 4 or tensor.dtype != q.dtype:
            raise ValueError(
                f"{name} must be 4-D {q.dtype}, got {tensor.dtype} of shape {tuple(tensor.shape)}"
            )
    check_tensor("runs", call.runs, INDEX_TYPES)
    if call.mask is not None:
        check_tensor("mask", call.mask, MASK_TYPES, q)
    if call.dropout_keys is not None:
        check_tensor("dropout_keys", call.dropout_keys, INDEX_TYPES, q)
    if call.sinks is not None:
        check_tensor("sinks", call.sinks, FLOATS, q)
    if hasattr(call, "places"):
        check_tensor("places", call.places, INDEX_TYPES)
        if call.places.dtype != torch.int64:
            raise TypeError(f"places must be int64, got {call.places.dtype}")
    is_causal = getattr(call, "is_causal", False)
    return Spec((q.dtype, working_dtype(q.dtype)), _Operands._fields, is_causal=is_causal)


def _check_broadcasts(name: str, tensor: Tensor, shape: tuple[int, ...], dims: int) -> None:
    """Its first `dims` sizes may be 1."""
    ones = [i for i, size in enumerate(tensor.shape[:dims]) if is_one(size)]
    check_shape(name, tensor, [1 if i in ones else size for i, size in enumerate(shape)])


def _shapes(spec: Spec, *operands: Any) -> Shape:
    """Of the result, and of the fused kernels' statistics."""
    q, k, v, _, mask, dropout_keys, places, rows, columns, _, dropout_p, softcap, sinks = operands
    (batch, heads, queries, width), (_, shared_heads, keys, _) = q.shape, k.shape
    (k_batch, _, _, k_width), (v_batch, v_heads, v_keys, v_width) = k.shape, v.shape
    if type(q) is not Tensor or (k_batch, k_width, v_batch, v_heads, v_keys) != (
        batch,
        width,
        batch,
        shared_heads,
        keys,
    ):
        check_shape("k", k, (batch, shared_heads, keys, width))
        check_shape("v", v, (batch, shared_heads, keys, v_width))
    if heads != 0 and (shared_heads == 0 or heads % shared_heads != 0):
        raise ValueError(f"q's {heads} heads must be a multiple of k's, got {shared_heads}")
    if not 0 <= dropout_p <= 1:
        raise ValueError(f"dropout_p must be in [0, 1], got {dropout_p}")
    if softcap is not None and not 0 < softcap < math.inf:
        raise ValueError(f"softcap must be positive and finite, got {softcap}")
    if sinks is not None:
        _check_broadcasts("sinks", sinks, (batch, heads), 1)
    if mask is not None:
        _check_broadcasts("mask", mask, (batch, heads, queries, keys), 4)
    if dropout_keys is not None:
        check_shape("dropout_keys", dropout_keys, (batch, heads, queries, 2))
    if places is not None:
        _check_broadcasts("places", places, (batch, queries, PLACE_FIELDS), 1)
        check_count("rows", rows)
        check_count("columns", columns)
    return (batch, heads, queries, v_width), (batch, heads, queries, 2)


def _explain(spec: Spec, *operands: Any) -> None:
    given = _Operands(*operands[: len(_Operands._fields)])
    if given.places is None:
        return
    row, _, first, stop = given.places.unbind(2)
    used = row[first.clamp(min=0) < stop.clamp(max=given.k.shape[2])]
    if len(used) and used.min() < 0:
        raise ValueError(f"a query's row of the pattern must not be negative, got {int(used.min())}")
    if len(used) and used.max() >= given.rows:
        raise ValueError(
            f"a sequence has {int(used.max()) + 1} tokens, but the pattern has rows for {given.rows}"
        )


def _prepare(given: _Operands) -> tuple[Attention, tuple[int, int]]:
    """And the pattern's shape."""
    q, k, v, _, mask, dropout_keys, places, rows, columns, scale, dropout_p, softcap, sinks = given
    (batch, heads, queries, width), keys = q.shape, k.shape[2]
    mask = None if mask is None else mask.expand(batch, heads, queries, keys)
    dropout_keys = None if dropout_keys is None else dropout_keys.int().contiguous()
    scale = max(width, 1) ** -0.5 if scale is None else scale
    sinks = None if sinks is None else sinks.expand(batch, heads)
    inputs = Attention(
        by_rows(q), by_rows(k), by_rows(v), mask, dropout_keys, scale, dropout_p, softcap, sinks
    )
    return inputs, (queries, keys) if places is None else (rows, columns)


def _pairs(spec: Spec, backend: Backend, given: _Operands, shape: tuple[int, int]) -> Pairs:
    forms = forms_of(given.runs, shape, backend, given.q.device)
    return kept_for_replays(backend, forms.pairs(given.places, spec.is_causal, given.k.shape[2]))


def _fits_a_kernel(inputs: Attention) -> bool:
    return 0 < inputs.q.shape[3] <= WIDEST_HEAD >= inputs.v.shape[3] > 0


def _goes_by_rows(inputs: Attention) -> bool:
    return inputs.q.shape[2] <= FEW_QUERIES and inputs.dropout_keys is None and _fits_a_kernel(inputs)


def _goes_by_blocks(inputs: Attention, pairs: Pairs) -> bool:
    return pairs.side is not None and _fits_a_kernel(inputs) and not _goes_by_rows(inputs)


def _unfused(inputs: Attention, pairs: Pairs, with_lse: bool = False) -> Iterator[tuple[slice, Unfused]]:
    for rows, structure in pairs.structures():
        part: list[Any] = [value[rows] if isinstance(value, Tensor) else value for value in inputs]
        yield rows, Unfused(Attention(*part), structure, with_lse)


def _with_no_pairs(inputs: Attention, out: Tensor, statistics: Tensor) -> tuple[Tensor, Tensor]:
    if inputs.sinks is None:
        return out.zero_(), statistics.zero_()
    return out.zero_(), statistics.copy_(statistics_of(inputs.sinks[..., None]))


def _plan(spec: Spec, backend: Backend) -> Launch:
    attend = backend.plan("attention.attention.plan_attend", spec.q.dtype)
    attend_rows = backend.plan("attention.attention_rows.plan_attend_rows", spec.q.dtype)

    def launch(shapes: Shape, *operands: Any) -> tuple[Tensor, Tensor]:
        given = _Operands(*operands)
        out = empty(given.q, shapes[0], spec.dtype[0])
        statistics = empty(given.q, shapes[1], spec.dtype[1])
        inputs, shape = _prepare(given)
        if 0 in shapes[1] or given.k.shape[2] == 0:
            return _with_no_pairs(inputs, out, statistics)
        if _goes_by_rows(inputs):
            pattern = runs_for_rows(given.runs, shape, given.places, spec.is_causal, backend, out.device)
            attend_rows(inputs, pattern, out, statistics)
        elif (pairs := _pairs(spec, backend, given, shape)).is_empty:
            return _with_no_pairs(inputs, out, statistics)
        elif _goes_by_blocks(inputs, pairs):
            attend(inputs, pairs.blocks[0], out, statistics)
        else:
            for rows, unfused in _unfused(inputs, pairs, spec.with_lse):
                out[rows] = unfused.forward()
                statistics[rows] = 0 if unfused.lse is None else statistics_of(unfused.lse)
        return out, statistics

    return launch


def _check_backward(call: Call) -> Spec:
    """The results are the gradients of q, k and v, and with `of_mask` that of the mask."""
    spec, dtype = _check(call), call.q.dtype
    for name in ("grad", "result", "statistics"):
        check_tensor(name, getattr(call, name), FLOATS, call.q)
    if call.lse_grad is not None:
        check_tensor("lse_grad", call.lse_grad, FLOATS, call.q)
    if call.of_mask:
        check_tensor("mask", call.mask, FLOATS)
    dtypes = dtype, dtype, dtype, call.mask.dtype if call.of_mask else dtype
    operands = *_Operands._fields, "grad", "result", "statistics", "lse_grad"
    return Spec(dtypes, operands, of_mask=call.of_mask, is_causal=spec.is_causal)


def _backward_shapes(spec: Spec, *operands: Any) -> Shape:
    (q, k, v, _, mask), (grad, result, statistics, lse_grad) = operands[:5], operands[-4:]
    result_shape, statistics_shape = _shapes(spec, *operands[:-4])
    expected = result_shape, result_shape, statistics_shape
    if type(q) is not Tensor or (grad.shape, result.shape, statistics.shape) != expected:
        check_shape("grad", grad, result_shape)
        check_shape("result", result, result_shape)
        check_shape("statistics", statistics, statistics_shape)
    if lse_grad is not None:
        check_shape("lse_grad", lse_grad, statistics_shape[:3])
    return q.shape, k.shape, v.shape, mask.shape if spec.of_mask else (q.shape[0], 0, *q.shape[2:])


def _plan_backward(spec: Spec, backend: Backend) -> Launch:
    attend_backward = backend.plan("attention.attention.plan_attend_backward", spec.q.dtype)
    wide = working_dtype(spec.q.dtype)

    def launch(shapes: Shape, *operands: Any) -> tuple[Tensor, ...]:
        given, (grad, result, statistics, lse_grad) = _Operands(*operands[:-4]), operands[-4:]
        gradients = [empty(grad, *each) for each in zip(shapes, spec.dtype, strict=True)]
        (inputs, shape), (batch, heads, _, _), keys = _prepare(given), grad.shape, given.k.shape[2]
        if statistics.numel() == 0 or (pairs := _pairs(spec, backend, given, shape)).is_empty:
            return tuple(gradient.zero_() for gradient in gradients)
        grad = by_rows(grad, spec.q.dtype)
        lse_grad = None if lse_grad is None else lse_grad.to(wide).contiguous()
        mask_shape = shapes[3] if spec.of_mask else None
        if _goes_by_blocks(inputs, pairs) and (mask_shape is None or 1 in mask_shape[2:]):
            attended = Attended(
                grad, by_rows(result, spec.q.dtype), converted(statistics, wide).contiguous(), lse_grad
            )
            # A bias that is the same for all of a query's keys leaves the softmax as it is.
            by_key = empty(grad, (batch, heads, 1, keys), wide) if mask_shape and mask_shape[3] > 1 else None
            attend_backward(inputs, pairs.blocks, attended, gradients[:3], by_key)
            if spec.of_mask:
                gradients[3][...] = 0 if by_key is None else summed_to(by_key, shapes[3])
        else:
            _unfused_backward(inputs, pairs, grad, lse_grad, gradients, spec.of_mask)
        return tuple(gradients)

    return launch


def _unfused_backward(
    inputs: Attention,
    pairs: Pairs,
    grad: Tensor,
    lse_grad: Tensor | None,
    gradients: list[Tensor],
    of_mask: bool,
) -> None:
    mask_gradient = gradients[3].zero_()
    for rows, unfused in _unfused(inputs, pairs):
        total = mask_gradient if len(mask_gradient) == 1 else mask_gradient[rows]
        found = unfused.backward(
            grad[rows], None if lse_grad is None else lse_grad[rows], total.shape if of_mask else None
        )
        for gradient, value in zip(gradients[:3], found, strict=False):
            gradient[rows] = value
        if of_mask:
            total += found[3]


def _batched(batch: Batch) -> Any:
    """The batch joins the call's own."""
    if "runs" in batch.batched:
        raise ValueError("under vmap, every call of sparse_attention must have the same pattern")
    own = batch.sample("q").shape[0]
    mask = batch.sample("mask")
    names = [name for name, value in batch.arguments.items() if isinstance(value, Tensor) and name != "runs"]
    of_mask = batch.arguments.get("of_mask", False)
    if mask is not None and mask.shape[0] == 1 and "mask" not in batch.batched and not of_mask:
        names.remove("mask")
    wholes = {name: batch.whole(name) for name in names}
    joined = batch.call(
        **{name: whole.expand(-1, own, *whole.shape[2:]).flatten(0, 1) for name, whole in wholes.items()}
    )
    results = [result.view(batch.size, own, *result.shape[1:]) for result in joined]
    return (*results[:3], summed_to(results[3], (batch.size, *mask.shape))) if of_mask else tuple(results)


_INPUTS = "Tensor q, Tensor k, Tensor v, Tensor runs, Tensor? mask, Tensor? dropout_keys"
# Without sinks or `with_lse`, the unfused path spares itself the statistics, and gives zeros.
_LATER_OPTIONS = "float? softcap=None, Tensor? sinks=None, bool with_lse=False"


def _define(name: str, inputs: str, options: str, derivative: type) -> Route:
    options = f"{options}, float? scale, float dropout_p, {_LATER_OPTIONS}"
    vmap = vmap_by(_batched)
    forward = f"{name}({inputs}, *, {options}) -> (Tensor, Tensor)"
    backward = (
        f"{name}_backward(Tensor grad, Tensor result, Tensor statistics, {inputs}, *, bool of_mask, "
        f"{options}, Tensor? lse_grad=None) -> (Tensor, Tensor, Tensor, Tensor)"
    )
    route = define(
        Op(
            schema=forward,
            tags=Tags.ANALYSES,
            check=_check,
            shape=_shapes,
            planner=_plan,
            explain=_explain,
            derivative=derivative,
            vmap=vmap,
        )
    )
    define(
        Op(
            schema=backward,
            tags=Tags.ANALYSES,
            check=_check_backward,
            shape=_backward_shapes,
            planner=_plan_backward,
            explain=_explain,
            derivative=AttentionGradient,
            vmap=vmap,
        )
    )
    return route


ATTENTION = _define("_attention", _INPUTS, "bool is_causal", Attend)
_define("_attention_at", f"{_INPUTS}, Tensor places", "SymInt rows, SymInt columns", AttendAtPlaces)
