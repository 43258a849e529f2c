"""`sparse_attention` as an `attn_implementation` of Hugging Face's transformers 5."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_torch import patterns
from mmvram_torch.attention import sparse_attention
from mmvram_torch.dispatch.internals import subclasses_as_tensors, tree_map_only

_UNSUPPORTED = {
    "output_attentions": "the attention weights are never stored",
    "softcap": "scores are not capped",
    "s_aux": "there are no attention sinks",
    "head_mask": "heads cannot be masked",
    "cache": "there is no paged cache",
    "cu_seq_lens_q": "give packed sequences as position_ids, or as patterns.block_diagonal",
}
_KEPT_PATTERNS = 16


def register(name: str, pattern_for: Callable[[int, int], Any]) -> None:
    """Makes `attn_implementation=name` attend over `pattern_for(q_len, kv_len)`, within the model's own mask.

    With a cache, the queries are the last q_len of kv_len tokens. `pattern_for` may give their pattern, or
    that of all kv_len. It must depend on its arguments alone, since recent patterns are reused.
    """
    try:
        from transformers import AttentionInterface, AttentionMaskInterface
    except ImportError as error:
        raise ImportError("this needs transformers 5 or later: pip install transformers") from error
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, got {type(name).__name__}")
    if (
        not name
        or name == "eager"
        or any(word in name for word in ("sdpa", "flash", "flex_attention", "/", "|"))
    ):
        raise ValueError(
            f"name must not be one that transformers takes for another implementation, got {name!r}"
        )
    if not callable(pattern_for):
        raise TypeError(
            f"pattern_for must be a function of (q_len, kv_len), got {type(pattern_for).__name__}"
        )

    @torch.compiler.disable
    @functools.lru_cache(_KEPT_PATTERNS)
    def pattern_of(q_len: int, kv_len: int) -> patterns.Pattern:
        pattern = patterns.from_mask(pattern_for(q_len, kv_len), "the result of pattern_for")
        return pattern.last_rows(q_len) if pattern.shape == (kv_len, kv_len) and q_len < kv_len else pattern

    AttentionInterface.register(name, functools.partial(_attend, pattern_of))
    AttentionMaskInterface.register(name, _mask)  # without one, a model passes no mask at all


class _CausalPadding(Tensor):
    """A causal mask with padding, in O(n) memory. A model that computes with it gets the whole mask."""

    padding: Tensor

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        with subclasses_as_tensors():
            if getattr(function, "__self__", None) in (
                Tensor.shape,
                Tensor.ndim,
                Tensor.dtype,
                Tensor.device,
            ):
                return function(*args)
            args, kwargs = tree_map_only(cls, Tensor.tril, (args, kwargs or {}))
            return function(*args, **kwargs)


def _mask(**arguments: Any) -> Tensor | None:
    """SDPA's mask, but with no n × n array for padding alone, and without a static cache's unused keys."""
    from transformers import masking_utils as masks

    function, queries, keys = (arguments[name] for name in ("mask_function", "q_length", "kv_length"))
    first_query, first_key = arguments.get("q_offset", 0), arguments.get("kv_offset", 0)
    if torch.compiler.is_compiling():
        return masks.sdpa_mask(**arguments)
    if function is masks.bidirectional_mask_function:
        padding = masks.sdpa_mask(**arguments | {"q_length": 1})
        return None if padding is None else padding.expand(-1, -1, queries, -1)
    used = min(int(first_query + queries - first_key), keys)
    if function is masks.causal_mask_function and used == queries and int(first_query) == 0:
        last_row = {"q_length": 1, "q_offset": queries - 1, "kv_length": used, "allow_is_causal_skip": False}
        padding = masks.sdpa_mask(**arguments | last_row)
        mask = padding.expand(-1, -1, queries, -1).as_subclass(_CausalPadding)
        mask.padding = padding
        return mask
    mask = masks.sdpa_mask(**arguments | {"allow_is_causal_skip": False})
    return mask[..., :used] if mask is not None and 0 < used < keys and not mask[..., used:].any() else mask


def _attend(
    pattern_of: Callable[[int, int], patterns.Pattern],
    module: torch.nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    dropout: float = 0.0,
    scaling: float | None = None,
    is_causal: bool | None = None,
    position_bias: Tensor | None = None,
    **options: Any,
) -> tuple[Tensor, None]:
    for option, reason in _UNSUPPORTED.items():
        if options.get(option) is not None and options[option] is not False:
            raise ValueError(f"{option} is not supported by sparse attention: {reason}")
    queries, mask = query.shape[2], attention_mask
    is_causal = getattr(module, "is_causal", True) if is_causal is None else is_causal
    is_causal = bool(is_causal and mask is None and queries > 1)
    if isinstance(mask, _CausalPadding):
        mask, is_causal = mask.padding, True
    # The keys after these are a static cache's spare room.
    keys = queries if is_causal else key.shape[2] if mask is None or mask.shape[-1] == 1 else mask.shape[-1]
    key, value = key[:, :, :keys], value[:, :, :keys]
    if position_bias is not None:
        bias = position_bias[..., :keys]
        mask = (
            bias
            if mask is None
            else bias.masked_fill(~mask, -torch.inf)
            if mask.dtype == torch.bool
            else bias + mask
        )
    out = sparse_attention(
        query,
        key,
        value,
        pattern_of(queries, key.shape[2]),
        attn_mask=mask,
        is_causal=is_causal,
        scale=scaling,
        dropout_p=dropout,
        enable_gqa=True,
    )
    return out.transpose(1, 2).contiguous(), None
