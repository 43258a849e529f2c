"""The ops behind `sparse_attention`. They choose the fused kernels or the unfused ops, by the pattern."""

import functools
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import Attention, Blocks
from mmvram_kernels.memory import empty
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import Call, Launch, Op, Shape, Spec, Tags, nothing_to_explain
from mmvram_torch.ops.attention import runs as run_lists
from mmvram_torch.ops.attention.derivatives import Attend, AttentionGradient
from mmvram_torch.ops.attention.unfused import Unfused
from mmvram_torch.ops.common.batching import Batch, vmap_by
from mmvram_torch.ops.common.checks import FLOATS, check_shape, check_tensor, is_one, working_dtype
from mmvram_torch.ops.sparse.structure import Structure, analysed, derived

_INPUTS = "Tensor q, Tensor k, Tensor v, Tensor runs, Tensor? mask, Tensor? dropout_keys"
_OPTIONS = "bool is_causal, float? scale, float dropout_p"
_OPERANDS = "q", "k", "v", "runs", "mask", "dropout_keys", "scale", "dropout_p"
# A wider row of a block does not fit a GPU's registers.
_WIDEST_FUSED = 256


class _Forms:
    """A pattern as each path takes it. Each form is made when it is first needed."""

    def __init__(self, runs: Tensor, shape: tuple[int, int], is_causal: bool, device: torch.device) -> None:
        self._runs, self._shape, self._device = runs.cpu().numpy().copy(), shape, device
        run_lists.check(self._runs, shape)
        if is_causal:
            self._runs = run_lists.combined([self._runs, run_lists.causal(shape)], 2)
        self.is_empty, self.side = len(self._runs) == 0, run_lists.block_side(self._runs, shape[1])

    @functools.cached_property
    def blocks(self) -> tuple[Blocks, Blocks]:
        assert self.side is not None
        by_query, by_key = (
            Blocks(*(array.to(self._device) for array in blocks))
            for blocks in run_lists.as_blocks(self._runs, self._shape, self.side)
        )
        return by_query, by_key

    @functools.cached_property
    def structure(self) -> Structure:
        crow, col = run_lists.as_csr(self._runs, self._shape)
        return analysed(crow.to(self._device), col.to(self._device), self._shape[1])

    def fuses(self, inputs: Attention) -> bool:
        return self.side is not None and 0 < inputs.q.shape[3] <= _WIDEST_FUSED >= inputs.v.shape[3]


def _check(call: Call) -> Spec:
    """`sparse_attention` explains faults in its own terms. These keep the kernels in bounds."""
    q = call.q
    for name in "qkv":
        check_tensor(name, tensor := getattr(call, name), FLOATS, q)
        if tensor.dim() != 4 or tensor.dtype != q.dtype:
            raise ValueError(
                f"{name} must be 4-D {q.dtype}, got {tensor.dtype} of shape {tuple(tensor.shape)}"
            )
    return Spec((q.dtype, working_dtype(q.dtype)), _OPERANDS)


def _shapes(
    _: Spec, q: Tensor, k: Tensor, v: Tensor, __: Tensor, mask: Any, dropout_keys: Any, *___: Any
) -> Shape:
    """Of the result, and of the fused kernel's statistics."""
    check_shape("k", k, (q.shape[0], *k.shape[1:3], q.shape[3]))
    check_shape("v", v, (*k.shape[:3], v.shape[3]))
    if q.shape[1] != 0 and (k.shape[1] == 0 or q.shape[1] % k.shape[1] != 0):
        raise ValueError(f"q's {q.shape[1]} heads must be a multiple of k's, got {k.shape[1]}")
    if mask is not None:
        wanted = (*q.shape[:3], k.shape[2])
        check_shape(
            "mask", mask, [1 if is_one(size) else full for size, full in zip(mask.shape, wanted, strict=True)]
        )
    if dropout_keys is not None:
        check_shape("dropout_keys", dropout_keys, (*q.shape[:3], 2))
    return (*q.shape[:3], v.shape[3]), (*q.shape[:3], 2)


def _by_rows(tensor: Tensor) -> Tensor:
    return tensor if tensor.stride(3) == 1 else tensor.contiguous()


def _prepare(spec: Spec, backend: Backend, *operands: Any) -> tuple[Attention, _Forms]:
    q, k, v, runs, mask, dropout_keys, scale, dropout_p = operands
    shape = q.shape[2], k.shape[2]
    key = runs.storage_offset(), runs.shape, shape, spec.is_causal, backend
    forms = derived(runs, key, lambda: _Forms(runs, shape, spec.is_causal, q.device))
    mask = None if mask is None else mask.expand(*q.shape[:2], *shape)
    keys = None if dropout_keys is None else dropout_keys.int().contiguous()
    scale = max(q.shape[3], 1) ** -0.5 if scale is None else scale
    return Attention(_by_rows(q), _by_rows(k), _by_rows(v), mask, keys, scale, dropout_p), forms


def _plan(spec: Spec, backend: Backend) -> Launch:
    attend = backend.plan("attention.attention.plan_attend", spec.q.dtype)

    def launch(shapes: Shape, *operands: Any) -> tuple[Tensor, Tensor]:
        out, statistics = (empty(operands[0], *each) for each in zip(shapes, spec.dtype, strict=True))
        inputs, forms = _prepare(spec, backend, *operands)
        if forms.is_empty or out.numel() == 0:
            return out.zero_(), statistics.zero_()
        if not forms.fuses(inputs):
            return out.copy_(Unfused(inputs, forms.structure).forward()), statistics.zero_()
        attend(inputs, forms.blocks[0], out, statistics)
        return out, statistics

    return launch


def _check_backward(call: Call) -> Spec:
    """The results are the gradients of q, k and v, and with `of_mask` that of the mask."""
    dtype = _check(call).dtype[0]
    dtypes = dtype, dtype, dtype, call.mask.dtype if call.of_mask else dtype
    return Spec(dtypes, (*_OPERANDS, "grad", "result", "statistics"), of_mask=call.of_mask)


def _backward_shapes(spec: Spec, *operands: Any) -> Shape:
    (q, k, v, _, mask), (grad, _, statistics) = operands[:5], operands[-3:]
    result_shape, statistics_shape = _shapes(spec, *operands)
    check_shape("grad", grad, result_shape)
    check_shape("statistics", statistics, statistics_shape)
    return q.shape, k.shape, v.shape, mask.shape if spec.of_mask else (q.shape[0], 0, *q.shape[2:])


def _plan_backward(spec: Spec, backend: Backend) -> Launch:
    attend_backward = backend.plan("attention.attention.plan_attend_backward", spec.q.dtype)
    wide = working_dtype(spec.q.dtype)

    def launch(shapes: Shape, *operands: Any) -> tuple[Tensor, ...]:
        grad, result, statistics = operands[-3:]
        gradients = [empty(grad, *each) for each in zip(shapes, spec.dtype, strict=True)]
        inputs, forms = _prepare(spec, backend, *operands[:-3])
        if forms.is_empty or grad.numel() == 0:
            return tuple(gradient.zero_() for gradient in gradients)
        grad = _by_rows(grad.to(spec.q.dtype))
        if spec.of_mask or not forms.fuses(inputs):
            found = Unfused(inputs, forms.structure).backward(grad, shapes[3] if spec.of_mask else None)
            for gradient, value in zip(gradients, found, strict=False):
                gradient.copy_(value)
        else:
            means = (grad.to(wide) * result).sum(3, keepdim=True)
            saved = torch.cat([statistics.to(wide), means], 3).contiguous()
            attend_backward(inputs, forms.blocks, grad, saved, gradients[:3])
        return tuple(gradients)

    return launch


def _batched(batch: Batch) -> Any:
    """The batch joins the call's own."""
    if "runs" in batch.batched:
        raise ValueError("under vmap, every call of sparse_attention must have the same pattern")
    own, mask = batch.sample("q").shape[0], batch.sample("mask")
    names = [name for name, value in batch.arguments.items() if isinstance(value, Tensor) and name != "runs"]
    of_mask = batch.arguments.get("of_mask", False)
    if mask is not None and mask.shape[0] == 1 and "mask" not in batch.batched and not of_mask:
        names.remove("mask")
    joined = batch.call(
        **{name: batch.whole(name).expand(-1, own, -1, -1, -1).flatten(0, 1) for name in names}
    )
    results = [result.view(batch.size, own, *result.shape[1:]) for result in joined]
    return (*results[:3], results[3].sum_to_size(batch.size, *mask.shape)) if of_mask else tuple(results)


_SCHEMA = f"_attention({_INPUTS}, *, {_OPTIONS}) -> (Tensor, Tensor)"
define(Op(_SCHEMA, Tags.ANALYSES, _check, _shapes, _plan, nothing_to_explain, Attend, vmap_by(_batched)))
define(
    Op(
        f"_attention_backward(Tensor grad, Tensor result, Tensor statistics, {_INPUTS}, *, bool of_mask, "
        f"{_OPTIONS}) -> (Tensor, Tensor, Tensor, Tensor)",
        Tags.ANALYSES,
        _check_backward,
        _backward_shapes,
        _plan_backward,
        nothing_to_explain,
        AttentionGradient,
        vmap_by(_batched),
    )
)
