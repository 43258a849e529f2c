"""Refuses a cache that has dropped keys which attention wants, or that does not tell which it has kept."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import assert_on_device
from mmvram_torch.attention import Placement

_LEAD = "_mmvram_position_lead"
_ADVICE = "Use transformers' default cache"


class BoundedOffset(int):
    """A bounded cache's `kv_offset`, which is 0. Nothing else of a cache reaches the maker of a mask."""

    fit: Callable[..., Any]
    """`bounded.fitted`, for the layer that was asked."""

    @classmethod
    def carrying(cls, fit: Callable[..., Any]) -> "BoundedOffset":
        offset = cls(0)
        offset.fit = fit
        return offset


def watch(names: set[str]) -> None:
    """A mask's maker is not shown the cache, so this wraps the step before it. It acts only for `names`."""
    from transformers import masking_utils

    prepare = masking_utils._preprocess_mask_arguments

    @functools.wraps(prepare)
    def checked(config: Any, embeddings: Any, mask: Any, *args: Any, **kwargs: Any) -> Any:
        if config._attn_implementation in names:
            cache = args[0] if args else kwargs.get("cache", kwargs.get("past_key_values"))
            positions = args[1] if len(args) > 1 else kwargs.get("position_ids")
            if hasattr(cache := getattr(cache, "self_attention_cache", cache), "layers"):
                _check_layers(cache, isinstance(mask, Tensor) and mask.dim() == 4)
                _check_positions(cache, positions)
        return prepare(config, embeddings, mask, *args, **kwargs)

    masking_utils._preprocess_mask_arguments = checked


def _is_foreign(holder: Any) -> bool:
    update = getattr(type(holder), "update", None)
    return update is not None and not update.__module__.startswith("transformers.")


def _check_layers(cache: Any, has_own_mask: bool) -> None:
    """transformers' own layers keep the latest keys. Another may keep any, and its sizes do not say which."""
    from transformers.cache_utils import CacheLayerMixin

    is_foreign = _is_foreign(cache)
    for number, layer in enumerate(cache.layers):
        if not ((has_own_mask or is_foreign or _is_foreign(layer)) and isinstance(layer, CacheLayerMixin)):
            continue
        (keys, dropped), seen = cache.get_mask_sizes(1, number), cache.get_seq_length(number)
        if dropped <= 0 and (isinstance(seen, Tensor) or keys > seen):
            continue
        if is_foreign or _is_foreign(layer):
            raise ValueError(
                f"sparse attention cannot tell which tokens {type(cache if is_foreign else layer).__name__} "
                f"has kept, now that it has dropped some. {_ADVICE}"
            )
        raise ValueError(
            "sparse attention cannot tell a token's position from a 4-D mask "
            "once the cache has dropped tokens; pass a 2-D attention_mask"
        )


def _check_positions(cache: Any, positions: Tensor | None) -> None:
    """A cache that is pruned in place counts only what is left, so the positions pull ahead of its length."""
    if positions is None or positions.dim() != 2 or not positions.numel() or torch.compiler.is_compiling():
        return
    if cache.is_compileable or torch.jit.is_tracing():  # a static cache is never pruned
        return
    seen = _length(cache)
    if seen is None:
        return
    lead = int(positions[:, -1].max()) + 1 - (seen + positions.shape[1])
    if seen == 0:
        setattr(cache, _LEAD, max(lead, 0))
    elif lead > getattr(cache, _LEAD, 0):
        raise ValueError(
            f"sparse attention cannot tell its keys' positions: position_ids has passed the cache's {seen} "
            f"tokens by {lead}, as if some had been dropped. {_ADVICE}"
        )


def _length(cache: Any) -> int | None:
    from transformers.cache_utils import CacheLayerMixin

    lengths = [
        cache.get_seq_length(number)
        for number, layer in enumerate(cache.layers)
        if isinstance(layer, CacheLayerMixin)
    ]
    return max(lengths) if lengths else None if cache.layers else 0


def reach_of(arguments: dict[str, Any]) -> int | None:
    """How many keys, its own included, the model itself lets a query see. `arguments` ask for a mask."""
    if arguments.get("local_size") is not None:
        return arguments["local_size"]
    # Some models have a causal mask, and leave their window to the cache.
    config = arguments.get("config")
    has_full_layers = "full_attention" in (getattr(config, "layer_types", None) or ())
    return None if has_full_layers else getattr(config, "sliding_window", None)


def require_kept(placement: Placement, earliest: Tensor) -> None:
    """The pattern must have no key from each query's `earliest` up to 0, the first that the cache has."""
    runs, _, columns, places = placement
    row, origin = places[..., 0], places[..., 1]
    start = row * (columns + 1) + (earliest.to(row.device) - origin).clamp(0, columns)
    stop = row * (columns + 1) + (-origin).clamp(0, columns)
    starts, stops = runs.to(row.device).t().contiguous()
    overlaps = torch.searchsorted(starts, stop) > torch.searchsorted(stops, start, right=True)
    valid = ~(overlaps & (start < stop)).any()
    rule = "sparse attention's pattern has keys that the cache has dropped"
    if torch.compiler.is_compiling():
        assert_on_device(valid, rule)
    elif not valid:
        raise ValueError(f"{rule}. {_ADVICE}")
