"""A cache that keeps only the keys which the pattern can still see.

A layer tells transformers that it has every token, so a pass's mask is first made for them all. `fitted` then
moves that mask onto the keys that are left, and decides which of those the pass will keep.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from transformers import DynamicCache, PreTrainedConfig
from transformers.cache_utils import CacheLayerMixin, DynamicLayer, DynamicSlidingWindowLayer

from mmvram_kernels.interface import BadIndexError
from mmvram_torch.attention import Placement, placed
from mmvram_torch.compat.transformers import caches, models
from mmvram_torch.compat.transformers.masks import Mask
from mmvram_torch.compat.transformers.sequences import FAR, PatternSource, Sequences
from mmvram_torch.ops.attention import runs as run_lists
from mmvram_torch.ops.attention.attention import FEW_QUERIES
from mmvram_torch.ops.attention.places import places_of
from mmvram_torch.patterns import Pattern


def bounded_cache(model: Any) -> DynamicCache:
    """A cache for `past_key_values` that drops each key once no later query can attend to it.

    A fixed pattern says when that is. A function is asked for its next 64 queries, and so needs no maximum
    length. If it later wants a key that none of those did, the model raises an error.

    Args:
        model: A decoder of transformers whose `attn_implementation` is a name from `register`.

    Returns:
        An empty `Cache`, for `generate` or for the model itself.

    Raises:
        TypeError: The model is not one of transformers.
        ValueError: It has another attention, an encoder, or a cache that holds more than keys and values.

    >>> from transformers import AutoModelForCausalLM, GPT2Config
    >>> from mmvram_torch import patterns
    >>> from mmvram_torch.compat.transformers import register
    >>> register("streaming", lambda q_len, kv_len: patterns.longformer(q_len, 8, 2, keys=kv_len))
    >>> config = GPT2Config(n_layer=1, n_head=1, n_embd=8)
    >>> model = AutoModelForCausalLM.from_config(config, attn_implementation="streaming")
    >>> cache = model(torch.arange(50)[None], past_key_values=bounded_cache(model)).past_key_values
    >>> cache.get_seq_length(), cache.layers[0].keys.shape[2]
    (50, 10)
    """
    if not isinstance(config := getattr(model, "config", None), PreTrainedConfig):
        raise TypeError(f"model must be one of transformers, got {type(model).__name__}")
    if config.is_encoder_decoder:
        raise ValueError(f"bounded_cache serves decoders, but {type(model).__name__} has an encoder")
    if not models.is_registered(name := config.get_text_config(decoder=True)._attn_implementation):
        raise ValueError(f"bounded_cache needs an attn_implementation from `register`, got {name!r}")
    cache, plans = DynamicCache(config=config), dict[int | None, _Plan]()
    for number, layer in enumerate(cache.layers):
        if type(layer) in (DynamicLayer, DynamicSlidingWindowLayer):
            cache.layers[number] = BoundedLayer(getattr(layer, "sliding_window", None), plans)
        elif isinstance(layer, CacheLayerMixin):
            raise ValueError(f"bounded_cache cannot bound {type(model).__name__}'s {type(layer).__name__}")
    return cache


class _Plan(NamedTuple):
    """What one pass does to each layer."""

    before: np.ndarray
    """The tokens whose keys the pass attends over, its own included."""
    after: np.ndarray
    chosen: Tensor
    """Where `after` lie in `before`."""


class BoundedLayer(DynamicLayer):
    """`tokens` numbers the keys that it holds. The rows of a batch all keep what any of them needs."""

    def __init__(self, window: int | None, plans: dict[int | None, _Plan]) -> None:
        """`window` is the model's own. Layers with the same one share a mask, and so an entry of `plans`."""
        super().__init__()
        self.sliding_window, self.is_sliding, self.plans = window, window is not None, plans
        self.tokens, self.cumulative_length, self.record_past = np.arange(0), 0, False

    def tokens_with(self, count: int) -> np.ndarray:
        return np.concatenate([self.tokens, np.arange(count) + self.cumulative_length])

    @torch.compiler.disable
    def update(
        self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        tokens, plan = self.tokens_with(key_states.shape[-2]), self.plans.get(self.sliding_window)
        if plan is not None and not np.array_equal(plan.before, tokens):
            plan = None
        if plan is None and len(self.tokens) < self.cumulative_length:
            raise ValueError(
                "a bounded cache that has dropped keys needs the mask that sparse attention makes; "
                "keep the model's attn_implementation, and pass a 2-D attention_mask"
            )
        keys, values = super().update(key_states, value_states)
        self.tokens, self.cumulative_length = tokens, self.cumulative_length + key_states.shape[-2]
        if plan is not None and len(plan.after) < len(tokens):
            chosen, self.tokens = plan.chosen.to(keys.device), plan.after
            self.keys, self.values = keys.index_select(-2, chosen), values.index_select(-2, chosen)
        return keys, values

    @torch.compiler.disable
    def get_mask_sizes(self, query_length: int) -> tuple[int, int]:
        return self.cumulative_length + query_length, caches.BoundedOffset.carrying(
            functools.partial(fitted, self)
        )

    def get_seq_length(self) -> int:
        return self.cumulative_length

    def activate_past_recording(self, **kwargs: Any) -> None:
        """From now on, `crop` can undo the latest pass."""
        self.record_past = True

    def crop(self, tokens_to_remove: int) -> None:
        if tokens_to_remove > 0:
            raise ValueError(f"crop takes minus the number of tokens to remove, got {tokens_to_remove}")
        self.cumulative_length = max(self.cumulative_length + int(tokens_to_remove), 0)
        self.tokens = self.tokens[self.tokens < self.cumulative_length]
        if self.is_initialized:
            self.keys, self.values = (held[..., : len(self.tokens), :] for held in (self.keys, self.values))

    def reset(self) -> None:
        self.keys = self.values = None
        self.tokens, self.cumulative_length, self.is_initialized = np.arange(0), 0, False
        self.plans.clear()


@torch.compiler.disable
def fitted(layer: BoundedLayer, source: PatternSource, mask: Mask) -> Mask:
    """The mask of all the tokens, for the keys that the layer has."""
    batch, _, queries, total = mask.shape
    tokens, sequences = layer.tokens_with(queries), mask.sequences
    if len(tokens) < total:
        if (reach := layer.sliding_window) is not None:  # some models leave their window to the cache
            sequences = sequences._replace(first=sequences.first.maximum(sequences.query - (reach - 1)))
        numbers, like = torch.from_numpy(tokens), torch.empty(0, dtype=mask.dtype, device=mask.device)
        moved = Sequences(*(torch.searchsorted(numbers, bound.cpu().contiguous()) for bound in sequences))
        allowed = None if mask.allowed is None else mask.allowed[..., numbers.to(mask.allowed.device)]
        whole, mask = mask, Mask(moved, allowed, like, (batch, 1, queries, len(tokens)))
        mask.is_causal, mask.has_cache, mask.has_padding = whole.is_causal, True, whole.has_padding
        mask.among_kept = _among(tokens, source, source.place(sequences), mask.device)

    upcoming = layer.cumulative_length if layer.record_past else total
    is_kept = tokens >= upcoming
    for start in sequences.start.unique().tolist():
        is_kept |= source.may_see(tokens - start, max(upcoming - start, 0))
    if layer.sliding_window is not None:
        is_kept &= tokens > upcoming - layer.sliding_window
    layer.plans[layer.sliding_window] = _Plan(
        tokens, tokens[is_kept], torch.from_numpy(np.flatnonzero(is_kept)).to(mask.device)
    )
    return mask


def _among(
    tokens: np.ndarray, source: PatternSource, placement: Placement, device: torch.device
) -> Placement:
    """The same pairs, in a pattern with a column for each of the tokens, and a row for each query."""
    runs, rows, columns, places = placement
    table, total = places.cpu().numpy().reshape(-1, places.shape[2]), int(tokens[-1]) + 1
    try:
        pairs = run_lists.placed(runs.numpy(), (rows, columns), table, total)
    except BadIndexError:
        raise ValueError(
            f"a sequence has {table[:, 0].max() + 1} tokens, but the pattern has rows for {rows}"
        ) from None
    query, first, stop = run_lists.ranges_of(pairs, total)
    low, high = np.searchsorted(tokens, first), np.searchsorted(tokens, stop)
    if (high - low < stop - first).any():
        raise ValueError(
            "sparse attention's pattern has keys that the bounded cache has dropped. "
            "Register a fixed Pattern, whose later rows are known, or use transformers' default cache"
        )
    pattern = Pattern(run_lists.of_ranges(query, low, high, len(tokens)), (len(table), len(tokens)))
    row = torch.arange(len(table), device=device if places.shape[1] <= FEW_QUERIES else "cpu").view(
        places.shape[:2]
    )
    zeros = torch.zeros_like(row)
    return placed(source.earliest(pattern), places_of(row, zeros, zeros, zeros + FAR))
