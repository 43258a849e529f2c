"""The ops behind `sparse_attention`. They choose the fused kernels or the unfused ops, by the pattern."""

import functools
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import Attention, Blocks
from mmvram_kernels.memory import empty
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import define
from mmvram_torch.ops.attention import runs as run_lists
from mmvram_torch.ops.attention.unfused import Unfused
from mmvram_torch.ops.common.checks import FLOATS, check_shape, check_tensor, is_one, working_dtype
from mmvram_torch.ops.sparse.structure import Structure, analysed, derived

_INPUTS = "Tensor q, Tensor k, Tensor v, Tensor runs, Tensor? mask, Tensor? dropout_keys"
_OPTIONS = "bool is_causal, float? scale, float dropout_p"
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


def _check(q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, dropout_keys: Tensor | None) -> None:
    """`sparse_attention` explains faults in its own terms. These keep the kernels in bounds."""
    for name, tensor in {"q": q, "k": k, "v": v}.items():
        check_tensor(name, tensor, FLOATS, q)
        if tensor.dim() != 4 or tensor.dtype != q.dtype:
            raise ValueError(
                f"{name} must be 4-D {q.dtype}, got {tensor.dtype} of shape {tuple(tensor.shape)}"
            )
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


def _by_rows(tensor: Tensor) -> Tensor:
    return tensor if tensor.stride(3) == 1 else tensor.contiguous()


def _prepare(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    runs: Tensor,
    mask: Tensor | None,
    dropout_keys: Tensor | None,
    *,
    is_causal: bool,
    scale: float | None,
    dropout_p: float,
) -> tuple[Attention, _Forms]:
    shape = q.shape[2], k.shape[2]
    key: tuple = runs.storage_offset(), runs.shape, shape, is_causal, q.device, backend_for(q).launchers
    forms = derived(runs, key, lambda: _Forms(runs, shape, is_causal, q.device))
    mask = None if mask is None else mask.expand(*q.shape[:2], *shape)
    keys = None if dropout_keys is None else dropout_keys.int().contiguous()
    scale = max(q.shape[3], 1) ** -0.5 if scale is None else scale
    return Attention(_by_rows(q), _by_rows(k), _by_rows(v), mask, keys, scale, dropout_p), forms


def _new(launch: bool, like: Tensor, shape: Any, dtype: torch.dtype) -> Tensor:
    return empty(like, shape, dtype) if launch else like.new_empty(shape, dtype=dtype)


@define("_attention", f"{_INPUTS}, *, {_OPTIONS}", results=2, plans=True)
def attention(
    launch: bool, q: Tensor, k: Tensor, v: Tensor, runs: Tensor, *narrowing: Any, **options: Any
) -> Any:
    """The result, and the fused kernel's statistics."""
    _check(q, k, v, *narrowing)
    out = _new(launch, q, (*q.shape[:3], v.shape[3]), q.dtype)
    statistics = _new(launch, q, (*q.shape[:3], 2), working_dtype(q.dtype))
    if not launch:
        return out, statistics
    inputs, forms = _prepare(q, k, v, runs, *narrowing, **options)
    if forms.is_empty or out.numel() == 0:
        return out.zero_(), statistics.zero_()
    if not forms.fuses(inputs):
        return out.copy_(Unfused(inputs, forms.structure).forward()), statistics.zero_()
    backend_for(q).launchers.attend(inputs, forms.blocks[0], out, statistics)
    return out, statistics


@define(
    "_attention_backward",
    f"Tensor grad, Tensor result, Tensor statistics, {_INPUTS}, *, bool of_mask, {_OPTIONS}",
    results=4,
    plans=True,
)
def attention_backward(
    launch: bool,
    grad: Tensor,
    result: Tensor,
    statistics: Tensor,
    *operands: Any,
    of_mask: bool,
    **options: Any,
) -> Any:
    """The gradients of q, k and v, and with `of_mask` that of the mask."""
    q, k, v, _, mask, dropout_keys = operands
    _check(q, k, v, mask, dropout_keys)
    check_shape("grad", grad, (*q.shape[:3], v.shape[3]))
    check_shape("statistics", statistics, (*q.shape[:3], 2))
    gradients = tuple(_new(launch, t, t.shape, t.dtype) for t in (q, k, v, mask if of_mask else q[:, :0]))
    if not launch:
        return gradients
    inputs, forms = _prepare(*operands, **options)
    if forms.is_empty or grad.numel() == 0:
        return tuple(gradient.zero_() for gradient in gradients)
    grad, dtype = _by_rows(grad.to(q.dtype)), working_dtype(q.dtype)
    if of_mask or not forms.fuses(inputs):
        found = Unfused(inputs, forms.structure).backward(grad, mask.shape if of_mask else None)
        for gradient, value in zip(gradients, found, strict=False):
            gradient.copy_(value)
        return gradients
    means = (grad.to(dtype) * result).sum(3, keepdim=True)
    saved = torch.cat([statistics.to(dtype), means], 3).contiguous()
    backend_for(q).launchers.attend_backward(inputs, forms.blocks, grad, saved, gradients[:3])  # type: ignore[arg-type]
    return gradients
