"""`sparse_attention`: checks, the ways to place a pattern, and the folding of leading dimensions."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_torch import patterns
from mmvram_torch.dispatch.arguments import all_checked
from mmvram_torch.dispatch.internals import is_autocasting
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.attention.attention import ATTENTION
from mmvram_torch.ops.attention.places import shifted
from mmvram_torch.ops.attention.statistics import lse_of
from mmvram_torch.ops.common.checks import (
    FLOATS,
    INDEX_TYPES,
    MASK_TYPES,
    check_tensor,
    check_vector,
    differ,
    is_one,
)
from mmvram_torch.ops.common.jagged import unwrap

_EVERY_KEY = patterns.full(1, 2**61)


class Placement(NamedTuple):
    """A pattern's runs and shape, and each query's place in it, [batch or 1, queries, 4]."""

    runs: Tensor
    rows: int
    columns: int
    places: Tensor


def placed(pattern: patterns.Pattern | None, places: Tensor) -> Placement:
    """With no pattern, each query has row 0, which holds every key."""
    pattern = _EVERY_KEY if pattern is None else pattern
    return Placement(pattern.runs, pattern.shape[0], pattern.shape[1], places)


def sparse_attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    pattern: Any = None,
    *,
    attn_mask: Tensor | None = None,
    is_causal: bool = False,
    scale: float | None = None,
    dropout_p: float = 0.0,
    enable_gqa: bool = False,
    shift: Tensor | None = None,
    q_offsets: Tensor | None = None,
    k_offsets: Tensor | None = None,
    softcap: float | None = None,
    sinks: Tensor | None = None,
    return_lse: bool = False,
) -> Any:
    """`scaled_dot_product_attention` over the pairs of a pattern, in memory that grows with the pattern.

    Args:
        q: [..., heads, queries, d]. q, k and v may also be jagged, with a document in each component.
        k: [..., heads, keys, d].
        v: [..., heads, keys, dv].
        pattern: One from `mm.patterns`, anything that `patterns.from_mask` takes, or a list with one for
            each row of the batch. With a shift or documents it is square, and is cropped to each sequence,
            whose queries are the last of its keys. With documents, None lets a query see all of its own.
        attn_mask: Bools that narrow the pattern, or floats to add to the scores.
        is_causal: Whether query i sees only the keys up to i, both counted from the start of the document.
        scale: The scores' factor, by default 1 / √d.
        dropout_p: The share of the weights to drop.
        enable_gqa: Whether groups of q's heads may share a head of k and v.
        shift: [batch] integers: the key at which each row's pattern starts. It is the number of pads on the
            left, less the number of keys that a cache has dropped.
        q_offsets: [documents + 1] sorted bounds of the documents along the queries, for the whole batch.
        k_offsets: The same along the keys, by default `q_offsets`.
        softcap: A number c that turns each score s into c · tanh(s / c), before the mask is added.
        sinks: [heads] floats: a score that joins each of the head's softmaxes, and has no value.
        return_lse: Whether to give also each query's log Σ exp(score), with its sink and before dropout.

    Returns:
        [..., heads, queries, dv]. A query with nothing to attend to gives zeros. With `return_lse`, that and
        the lse, [..., heads, queries] in at least fp32, which is -inf for a query with no score.

    Raises:
        ValueError: A shape does not fit, offsets are unsorted, or a sequence is longer than the pattern.

    >>> q = k = torch.zeros(3, 1)
    >>> v = torch.tensor([[1.0], [3.0], [7.0]])
    >>> sparse_attention(q, k, v, patterns.sliding_window(3, 1), is_causal=True)
    tensor([[1.],
            [2.],
            [5.]])
    >>> sparse_attention(q, k, v, q_offsets=torch.tensor([0, 1, 3]))
    tensor([[1.],
            [5.],
            [5.]])
    """
    if (
        attn_mask is shift is q_offsets is k_offsets is sinks is None
        and return_lse is False
        and type(dropout_p) is float
        and dropout_p == 0
        and not torch.compiler.is_compiling()
    ):
        call = q, k, v, pattern, is_causal, scale, enable_gqa, softcap
        if (result := _attend_directly(*call)) is not None:
            return result
    tensors = all_checked("Tensor", q=q, k=k, v=v)
    tensors |= all_checked(
        "Tensor?", attn_mask=attn_mask, shift=shift, q_offsets=q_offsets, k_offsets=k_offsets, sinks=sinks
    )
    options = all_checked("Bool", is_causal=is_causal, enable_gqa=enable_gqa, return_lse=return_lse)
    options |= all_checked("Float", dropout_p=dropout_p) | all_checked("Float?", scale=scale, softcap=softcap)
    if q.is_nested or k.is_nested or v.is_nested:
        return _attend_jagged(pattern, tensors, options)
    _check_ranks(q, k, v)
    if isinstance(pattern, (list, tuple)):
        return _attend_row_by_row(pattern, tensors, options)
    queries, keys = q.shape[-2], k.shape[-2]
    if pattern is not None or q_offsets is None:
        pattern = pattern if isinstance(pattern, patterns.Pattern) else patterns.from_mask(pattern, "pattern")
    if shift is None and q_offsets is None and k_offsets is None:
        if pattern.shape[0] != queries or pattern.shape[1] != keys:
            raise ValueError(
                f"pattern must have shape {(queries, keys)}, for q's and k's lengths, "
                f"got {tuple(pattern.shape)}"
            )
        return attend(q, k, v, pattern, attn_mask, sinks=sinks, **options)
    if pattern is not None and pattern.shape[0] != pattern.shape[1]:
        raise ValueError(f"with a shift or documents, pattern must be square, got {tuple(pattern.shape)}")
    if q_offsets is None and k_offsets is not None:
        raise ValueError("k_offsets needs q_offsets")
    if q_offsets is not None and shift is not None:
        raise ValueError(
            "give a shift or documents, not both: each document's pattern starts at its first key"
        )
    if shift is not None:
        check_tensor("shift", shift, INDEX_TYPES)
        check_vector("shift", shift)
        places = shifted(shift, queries, keys, is_causal)
    else:
        bounds = q_offsets, q_offsets if k_offsets is None else k_offsets
        places = OPS._document_places(
            *bounds, queries, keys, has_rows=pattern is not None, is_causal=is_causal
        )
    return attend(q, k, v, placed(pattern, places), attn_mask, sinks=sinks, **options | {"is_causal": False})


def _attend_directly(
    q: Any, k: Any, v: Any, pattern: Any, is_causal: Any, scale: Any, enable_gqa: Any, softcap: Any
) -> Any:
    """The usual call needs nothing folded, which would take longer than a new token's kernel. Else None."""
    if not (
        type(q) is type(k) is type(v) is Tensor
        and type(pattern) is patterns.Pattern
        and type(enable_gqa) is bool
    ):
        return None
    if (
        q.is_nested
        or k.is_nested
        or v.is_nested
        or not q.dim() == k.dim() == v.dim() == 4
        or is_autocasting()
    ):
        return None
    (batch, heads, queries, width), (k_batch, k_heads, keys, k_width) = q.shape, k.shape
    fits = (k_batch, k_width, queries, keys) == (batch, width, *pattern.shape) and v.shape[:3] == (
        batch,
        k_heads,
        keys,
    )
    if not (fits and q.dtype is k.dtype is v.dtype and (heads == k_heads or enable_gqa)):
        return None
    results = ATTENTION.shortcut(
        (q, k, v, pattern.runs, None, None, is_causal, scale, 0.0, softcap, None, False, None)
    )
    return results and results[0]


def attend(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    pattern: patterns.Pattern | Placement,
    mask: Tensor | None,
    *,
    is_causal: bool = False,
    scale: float | None = None,
    dropout_p: float = 0.0,
    enable_gqa: bool = False,
    softcap: float | None = None,
    sinks: Tensor | None = None,
    return_lse: bool = False,
) -> Any:
    """Folds any leading dimensions to a batch and heads, and calls the op. Places ignore `is_causal`."""
    q, k, v = _autocast(q), _autocast(k), _autocast(v)
    _check_operands(q, k, v)
    leading, (queries, keys) = q.shape[:-2], (q.shape[-2], k.shape[-2])
    is_folded = _is_folded(q, k, v, enable_gqa)
    if not is_folded:
        leading, shared_heads = _leading_dimensions(q, k, v, enable_gqa)
        batch = leading[:-1]
        heads = leading[-1] if leading else 1
        q = _folded(q, batch, heads)
        k = _folded(k, batch, shared_heads)
        v = _folded(v, batch, shared_heads)
    mask = None if mask is None else _folded_mask(mask, q, (*leading, queries, keys), leading[:-1])
    dropout_keys = None
    if dropout_p > 0:
        dropout_keys = torch.randint(
            -(2**31), 2**31 - 1, (*q.shape[:3], 2), dtype=torch.int32, device=q.device
        )
    operands = (q, k, v, pattern.runs, mask, dropout_keys)
    options: dict[str, Any] = {"scale": scale, "dropout_p": float(dropout_p), "with_lse": return_lse}
    if softcap is not None:
        options["softcap"] = float(softcap)
    if sinks is not None:
        check_tensor("sinks", sinks, FLOATS, q)
        check_vector("sinks", sinks, q.shape[1], "the heads")
        options["sinks"] = sinks[None]
    if isinstance(pattern, Placement):
        places = _folded_places(pattern.places, leading)
        out, statistics = OPS._attention_at(
            *operands, places, rows=pattern.rows, columns=pattern.columns, **options
        )
    else:
        out, statistics = OPS._attention(*operands, is_causal=is_causal, **options)
    out = out if is_folded else out.view(*leading, *out.shape[2:])
    return (out, lse_of(statistics).view(*leading, queries)) if return_lse else out


def _attend_jagged(pattern: Any, given: dict[str, Tensor], options: dict[str, Any]) -> Any:
    if further := [name for name in given if name not in ("q", "k", "v", "sinks")]:
        raise ValueError(f"jagged inputs have their own documents, so leave out {' and '.join(further)}")
    tensors = {name: given[name] for name in "qkv"}
    for name, tensor in tensors.items():
        if not tensor.is_nested:
            raise TypeError(f"q, k and v must all be jagged or all dense, but {name} is dense")
    q, k, v = (unwrap(name, tensor) for name, tensor in tensors.items())
    for name, jagged in zip(tensors, (q, k, v), strict=True):
        if jagged.dim != jagged.values.dim() - 2:
            shape = tuple(jagged.source.shape)
            raise ValueError(
                f"{name} must be ragged in its length, as [batch, ..., j, features], got {shape}"
            )
    values = k.values_of("v", tensors["v"])
    documents: dict[str, Any] = {"q_offsets": q.offsets, "k_offsets": k.offsets}
    results = sparse_attention(
        q.values, k.values, values, pattern, sinks=given.get("sinks"), **documents, **options
    )
    return tuple(map(q.rewrap, results)) if options["return_lse"] else q.rewrap(results)


def _attend_row_by_row(given: Sequence[Any], tensors: dict[str, Tensor], options: dict[str, Any]) -> Any:
    q = tensors["q"]
    rank = max(tensors[name].dim() for name in "qkv")
    if q.dim() != rank or rank < 4 or q.shape[0] != len(given) or not given:
        raise ValueError(
            f"a list of {len(given)} patterns needs a q of [{len(given)}, heads, queries, d], "
            f"got {tuple(q.shape)}"
        )

    def row_of(name: str, tensor: Tensor, row: int) -> Tensor:
        if (name != "shift" and tensor.dim() < rank) or tensor.shape[:1] in ((), (1,)):
            return tensor
        if tensor.shape[0] != len(given):
            raise ValueError(f"{name} must have 1 or {len(given)} rows, got shape {tuple(tensor.shape)}")
        return tensor[row : row + 1]

    rows: list[dict[str, Any]] = [
        {name: row_of(name, tensor, row) for name, tensor in tensors.items()} for row in range(len(given))
    ]
    results = [
        sparse_attention(pattern=each, **row, **options) for each, row in zip(given, rows, strict=True)
    ]
    return tuple(map(torch.cat, zip(*results, strict=True))) if options["return_lse"] else torch.cat(results)


def _autocast(tensor: Tensor) -> Tensor:
    """As for SDPA, whose callers rely on it to bring q, k and v to one type."""
    kind = "cpu" if tensor.is_cpu else tensor.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind) and tensor.dtype in FLOATS - {torch.float64}:
        return tensor.to(torch.get_autocast_dtype(kind))
    return tensor


def _check_ranks(q: Tensor, k: Tensor, v: Tensor) -> None:
    for name, tensor in {"q": q, "k": k, "v": v}.items():
        if tensor.dim() < 2:
            raise ValueError(f"{name} must be [..., length, features], got shape {tuple(tensor.shape)}")


def _check_operands(q: Tensor, k: Tensor, v: Tensor) -> None:
    for name, tensor in {"q": q, "k": k, "v": v}.items():
        check_tensor(name, tensor, FLOATS, q)
        if tensor.dtype != q.dtype:
            raise TypeError(f"{name} must have q's dtype, {q.dtype}, got {tensor.dtype}")
    if differ(k.shape[-1], q.shape[-1]):
        raise ValueError(f"k must have q's {q.shape[-1]} features, got shape {tuple(k.shape)}")
    if differ(v.shape[-2], k.shape[-2]):
        raise ValueError(f"v must have k's length, {k.shape[-2]}, got shape {tuple(v.shape)}")


def _is_folded(q: Tensor, k: Tensor, v: Tensor, enable_gqa: bool) -> bool:
    """Whether they are already as the op takes them, which spares a small call most of its time."""
    if q.dim() != 4 or k.dim() != 4 or k.shape[:2] != v.shape[:-2] or q.shape[0] != k.shape[0]:
        return False
    return q.shape[1] == k.shape[1] or (enable_gqa and k.shape[1] > 0 and q.shape[1] % k.shape[1] == 0)


def _leading_dimensions(q: Tensor, k: Tensor, v: Tensor, enable_gqa: bool) -> tuple[Any, int]:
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


def _folded_places(places: Tensor, leading: Sequence[int]) -> Tensor:
    if is_one(places.shape[0]):
        return places
    if len(leading) < 2 or differ(places.shape[0], leading[0]):
        raise ValueError(
            f"shift must have one entry, or one for each row of [batch, heads, queries, d]; "
            f"got {places.shape[0]}, for leading dimensions {tuple(leading)}"
        )
    return places if len(leading) == 2 else places.repeat_interleave(math.prod(leading[1:-1]), 0)
