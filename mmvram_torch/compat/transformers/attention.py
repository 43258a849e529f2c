"""The function that a model's attention modules call."""

from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import assert_on_device
from mmvram_torch import attention
from mmvram_torch.attention import Placement
from mmvram_torch.compat.transformers import models
from mmvram_torch.compat.transformers.masks import Mask
from mmvram_torch.compat.transformers.sequences import FAR, PatternSource, Sequences

_HARMLESS = (
    # What the mask already says, and hints for FlashAttention.
    *("sliding_window", "max_length_q", "max_length_k", "deterministic"),
    # A model's own inputs and options, which it hands to every layer.
    *("use_cache", "cache_position", "seq_idx", "token_type_ids", "mm_token_type_ids", "logits_to_keep"),
    *("labels", "shift_labels", "num_items_in_batch"),
    *("return_dict", "output_hidden_states", "output_router_logits"),
)
"""The keywords that eager attention ignores too. Any other, unless it is None or False, is refused."""
_REASONS = {
    "output_attentions": "the attention weights are never stored",
    "sinks": "a sink is one logit for each head, given as s_aux, and not one for each token",
    "head_mask": "heads cannot be masked",
    "cache": "there is no paged cache",
}
_UNKNOWN = "it is not known to leave attention as it is. If it does, name it in register(..., ignore=[...])"
# Models hide a key by adding -10,000 or less.
_HIDDEN = -1e4


def attend(
    source: PatternSource,
    ignored: tuple[str, ...],
    module: torch.nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Any = None,
    dropout: float = 0.0,
    scaling: float | None = None,
    is_causal: bool | None = None,
    position_bias: Tensor | None = None,
    position_ids: Tensor | None = None,
    cu_seq_lens_q: Tensor | None = None,
    cu_seq_lens_k: Tensor | None = None,
    softcap: float | None = None,
    s_aux: Tensor | None = None,
    **options: Any,
) -> tuple[Tensor, None]:
    for name, given in options.items():
        if given is not None and given is not False and name not in _HARMLESS and name not in ignored:
            raise ValueError(f"{name} is not supported by sparse attention: {_REASONS.get(name, _UNKNOWN)}")
    if query.dim() != 4:
        raise ValueError(f"sparse attention needs [batch, heads, queries, d], got shape {tuple(query.shape)}")
    mask, (batch, _, queries, _), keys = attention_mask, query.shape, key.shape[2]
    if not isinstance(mask, Mask):
        mask = _inferred(module, query, keys, attention_mask, is_causal)
    elif mask.shape[2] != queries or mask.shape[3] != keys:
        raise ValueError(
            f"{type(module).__name__} has {queries} queries and {keys} keys, but a mask for "
            f"{tuple(mask.shape[2:])}, so sparse attention cannot tell their positions"
        )
    is_cross = models.is_cross_attention(module) or not (mask.is_causal or mask.has_cache or queries == keys)

    def place() -> Placement:
        if is_cross and cu_seq_lens_q is not None:
            raise ValueError("cu_seq_lens_q is not supported by sparse attention in cross-attention")
        if is_cross:
            return mask.sequences.unrestricted()
        if cu_seq_lens_q is not None:
            return source.place(mask.sequences.split(_heads(cu_seq_lens_q, cu_seq_lens_k, batch, queries)))
        if documents is not None:
            return source.place(mask.sequences.split(torch.nn.functional.pad(documents[:, 1:] == 0, (1, 0))))
        return source.place(mask.sequences)

    # As for FlashAttention, positions that start again mark a packed batch, unless it has a padding mask.
    may_restart = (
        position_ids is not None and position_ids.dim() == 2 and position_ids.shape[1] == queries > 1
    )
    documents: Any = position_ids if may_restart and not mask.has_padding else None
    if (placement := mask.among_kept) is None:
        placement = mask.placement(is_cross, documents if cu_seq_lens_q is None else cu_seq_lens_q, place)
    elif position_bias is not None:  # the model has made it as if the keys were consecutive
        raise ValueError(
            "position_bias is not supported by sparse attention once a bounded cache has dropped keys"
        )
    elif cu_seq_lens_q is not None or (documents is not None and not documents[:, 1:].all()):
        raise ValueError("sparse attention takes no packed documents once a bounded cache has dropped keys")
    narrowing = mask.allowed if mask.added is None else mask.added
    added = _with_bias(None if narrowing is None else narrowing.to(query.device), position_bias)
    scoring: dict[str, Any] = {"scale": scaling, "softcap": softcap, "sinks": s_aux}
    out = attention.attend(query, key, value, placement, added, dropout_p=dropout, enable_gqa=True, **scoring)
    return out.transpose(1, 2).contiguous(), None


def _with_bias(mask: Tensor | None, bias: Tensor | None) -> Tensor | None:
    if mask is None or bias is None:
        return bias if mask is None else mask
    return bias.masked_fill(~mask, -torch.inf) if mask.dtype == torch.bool else bias + mask


def _heads(offsets: Tensor, key_offsets: Tensor | None, batch: int, queries: int) -> Tensor:
    """[batch, queries]: where the documents start. The offsets run through the whole batch."""
    valid = (offsets.diff() >= 0).all() & (offsets[0] == 0) & (offsets[-1] == batch * queries)
    if key_offsets is not None:
        valid &= key_offsets.shape == offsets.shape and (key_offsets == offsets).all()
    rule = "cu_seq_lens_q must rise from 0 to the number of tokens, and cu_seq_lens_k must equal it"
    if torch.compiler.is_compiling():
        assert_on_device(valid, rule)
    elif not valid:
        raise ValueError(f"{rule}; got {offsets.tolist()!s:.80} for {batch * queries} tokens")
    heads = torch.zeros(batch * queries + 1, dtype=torch.bool, device=offsets.device)
    return heads.index_fill(0, offsets.long(), True)[:-1].view(batch, queries)


def _inferred(module: torch.nn.Module, like: Tensor, keys: int, given: Any, is_causal: bool | None) -> Mask:
    """For a call with no mask, or with a tensor from the user or the model, which says less than ours."""
    if given is not None and not isinstance(given, Tensor):
        raise TypeError(f"sparse attention takes a tensor as its mask, got {type(given).__name__}")
    batch, _, queries, _ = like.shape
    # As transformers does, take a module that does not say for causal. But only a mask may then hide a key.
    stated = getattr(module, "is_causal", None) if is_causal is None else is_causal
    is_causal = (stated is None or bool(stated)) and keys >= queries and not models.is_cross_attention(module)
    if is_causal and keys > queries and _may_have_cropped(getattr(module, "config", None), keys):
        raise ValueError(
            "sparse attention cannot tell a token's position from a 4-D mask "
            "once the cache has dropped tokens; pass a 2-D attention_mask"
        )
    index = torch.arange(keys, device=like.device if given is not None else "cpu")
    start = index.new_zeros(1, 1)
    end = index.new_full((1, 1), keys)
    if given is not None:
        visible = given if given.dtype == torch.bool else given > _HIDDEN
        visible = visible[(None,) * (4 - visible.dim())].any(2).any(1).expand(-1, keys)
        start = index.where(visible, keys - 1).amin(1, keepdim=True)
        end = (index + 1).where(visible, 0).amax(1, keepdim=True)
    # The keys after those that any query sees are a static cache's spare room.
    used = end.amax().clamp(min=queries) if is_causal and keys > queries else keys
    query = torch.arange(queries, device=index.device)[None] + (used - queries)
    stop = query + 1 if is_causal and stated and given is None else query * 0 + FAR
    mask = Mask(
        Sequences(query, start, end, torch.zeros_like(query), stop), given, like, (batch, 1, queries, keys)
    )
    mask.is_causal, mask.has_padding = is_causal, given is not None
    return mask


def _may_have_cropped(config: Any, keys: int) -> bool:
    windows = [getattr(config, name, None) for name in ("sliding_window", "attention_chunk_size")]
    return any(isinstance(window, int) and keys >= window > 0 for window in windows)
