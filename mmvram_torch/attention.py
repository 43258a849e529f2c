"""`sparse_attention`: checks, and the folding of any leading dimensions to a batch and heads."""

import math
from typing import Any

import torch
from torch import Tensor

from mmvram_torch import patterns
from mmvram_torch.arguments import typed
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.checks import FLOATS, MASK_TYPES, check_tensor, differ, is_one


def sparse_attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    pattern: Any,
    *,
    attn_mask: Tensor | None = None,
    is_causal: bool = False,
    scale: float | None = None,
    dropout_p: float = 0.0,
    enable_gqa: bool = False,
) -> Tensor:
    """`scaled_dot_product_attention` over the pairs of a pattern, in memory that grows with the pattern.

    q is [..., heads, queries, d], k [..., heads, keys, d] and v [..., heads, keys, dv]. `pattern` is from
    `mm.patterns`, or is anything that `patterns.from_mask` takes. `attn_mask` and `is_causal` both narrow it.
    A query with nothing to attend to gives zeros.

    >>> q = k = torch.zeros(3, 1)
    >>> v = torch.tensor([[1.0], [3.0], [7.0]])
    >>> sparse_attention(q, k, v, patterns.sliding_window(3, 1), is_causal=True)
    tensor([[1.],
            [2.],
            [5.]])
    """
    given = typed(
        q=q,
        k=k,
        v=v,
        attn_mask=attn_mask,
        is_causal=is_causal,
        scale=scale,
        dropout_p=dropout_p,
        enable_gqa=enable_gqa,
    )
    if not 0 <= dropout_p <= 1:
        raise ValueError(f"dropout_p must be in [0, 1], got {dropout_p}")
    q, k, v = _autocast(q), _autocast(k), _autocast(v)
    _check_operands(q, k, v)
    pattern = pattern if isinstance(pattern, patterns.Pattern) else patterns.from_mask(pattern, "pattern")
    if pattern.shape[0] != q.shape[-2] or pattern.shape[1] != k.shape[-2]:
        wanted = q.shape[-2], k.shape[-2]
        raise ValueError(
            f"pattern must have shape {wanted}, for q's and k's lengths, got {tuple(pattern.shape)}"
        )
    leading, shared_heads = _leading_dimensions(q, k, v, enable_gqa)
    batch, heads = leading[:-1], leading[-1] if leading else 1
    mask = None if attn_mask is None else _folded_mask(attn_mask, q, (*leading, *pattern.shape), batch)
    q, k, v = _folded(q, batch, heads), _folded(k, batch, shared_heads), _folded(v, batch, shared_heads)
    keys = None
    if dropout_p > 0:
        keys = torch.randint(-(2**31), 2**31 - 1, (*q.shape[:3], 2), dtype=torch.int32, device=q.device)
    options = {"is_causal": is_causal, "scale": given.get("scale"), "dropout_p": given["dropout_p"]}
    out = OPS._attention(q, k, v, pattern.runs, mask, keys, **options)[0]
    return out.view(*leading, *out.shape[2:])


def _autocast(tensor: Tensor) -> Tensor:
    """As for SDPA, whose callers rely on it to bring q, k and v to one type."""
    kind = tensor.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind) and tensor.dtype in FLOATS - {torch.float64}:
        return tensor.to(torch.get_autocast_dtype(kind))
    return tensor


def _check_operands(q: Tensor, k: Tensor, v: Tensor) -> None:
    for name, tensor in {"q": q, "k": k, "v": v}.items():
        check_tensor(name, tensor, FLOATS, q)
        if tensor.dtype != q.dtype:
            raise TypeError(f"{name} must have q's dtype, {q.dtype}, got {tensor.dtype}")
        if tensor.dim() < 2:
            raise ValueError(f"{name} must be [..., length, features], got shape {tuple(tensor.shape)}")
    if differ(k.shape[-1], q.shape[-1]):
        raise ValueError(f"k must have q's {q.shape[-1]} features, got shape {tuple(k.shape)}")
    if differ(v.shape[-2], k.shape[-2]):
        raise ValueError(f"v must have k's length, {k.shape[-2]}, got shape {tuple(v.shape)}")


def _leading_dimensions(q: Tensor, k: Tensor, v: Tensor, enable_gqa: bool) -> tuple[tuple[int, ...], int]:
    """The result's, and how many heads k and v will have."""
    heads = [tensor.shape[-3] if tensor.dim() > 2 else 1 for tensor in (q, k, v)]
    shapes = [tuple(tensor.shape[:-2]) for tensor in (q, k, v)]
    if enable_gqa:
        if any(count != heads[0] and (count == 0 or heads[0] % count != 0) for count in heads[1:]):
            raise ValueError(
                f"q's {heads[0]} heads must be a multiple of k's and v's, got {heads[1]} and {heads[2]}"
            )
        shapes[1:] = [(*shape[:-1], 1) if shape else () for shape in shapes[1:]]
    for axis in range(1, max(map(len, shapes)) + 1):
        sizes = [shape[-axis] for shape in shapes if len(shape) >= axis and not is_one(shape[-axis])]
        if any(differ(size, sizes[0]) for size in sizes):
            hint = "; pass enable_gqa=True for grouped heads" if axis == 1 else ""
            found = f"{tuple(q.shape)}, {tuple(k.shape)} and {tuple(v.shape)}"
            raise ValueError(f"the leading dimensions of q, k and v must broadcast, got {found}{hint}")
    leading = tuple(torch.broadcast_shapes(*shapes))
    return leading, heads[1] if heads[1] == heads[2] else leading[-1]


def _folded(tensor: Tensor, batch: tuple[int, ...], heads: int) -> Tensor:
    if tensor.dim() > 2 and tensor.shape[-3] != 1 and tensor.shape[-3] != heads:
        tensor = tensor.repeat_interleave(heads // tensor.shape[-3], -3)
    return tensor.expand(*batch, heads, *tensor.shape[-2:]).reshape(
        math.prod(batch), heads, *tensor.shape[-2:]
    )


def _folded_mask(mask: Tensor, q: Tensor, shape: tuple[int, ...], batch: tuple[int, ...]) -> Tensor:
    """4-D, and as small as it was: a dimension that broadcasts stays 1."""
    check_tensor("attn_mask", mask, MASK_TYPES, q)
    pairs = zip(reversed(mask.shape), reversed(shape), strict=False)
    if mask.dim() > len(shape) or any(differ(size, full) and not is_one(size) for size, full in pairs):
        raise ValueError(f"attn_mask must broadcast to {shape}, got shape {tuple(mask.shape)}")
    mask = mask[(None,) * (max(len(shape), 4) - mask.dim())]
    if not all(is_one(size) for size in mask.shape[:-3]):
        mask = mask.expand(*batch, *mask.shape[-3:])
    return mask.flatten(0, -4)
