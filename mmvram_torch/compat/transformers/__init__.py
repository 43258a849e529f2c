"""For Hugging Face's transformers: `sparse_attention` as an `attn_implementation`, and quicker sampling.

A model gives eager attention's result under the same mask, or raises an error. `models` refuses those that
would never call us, `caches` refuses a cache that lacks keys, `masks` keeps their masks in O(n) memory, and
`attention` is the function that they call. `bounded` is a cache that keeps only what the pattern can see.

It may import whatever `compat` does, and imports transformers itself only when it is used.
"""

import functools
import importlib
from collections.abc import Callable, Iterable
from typing import Any

from mmvram_torch.patterns import Pattern

__all__ = ["register"]

_OLDEST = 5, 4
_MODULES = {"TopPLogitsProcessor": "sampling", "accelerate_sampling": "sampling", "bounded_cache": "bounded"}


def __getattr__(name: str) -> Any:
    """These derive from classes of transformers, which is imported only then."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def register(
    name: str, pattern_for: Pattern | Callable[[int, int], Any], *, ignore: Iterable[str] = ()
) -> None:
    """Makes `attn_implementation=name` narrow self-attention to a pattern, within the model's own mask.

    A pattern's positions count from the first real token of each sequence or packed document.

    Args:
        name: What to pass as `attn_implementation`.
        pattern_for: A square `Pattern`, which is cropped to each sequence. Or a function of (q_len, kv_len),
            which is called with each sequence's own length. With a cache the queries are the last q_len
            tokens, and it may give their pattern or that of all kv_len.
        ignore: Further keywords that a model may hand to its attention, and that do not change the result.

    Raises:
        ImportError: transformers is missing, or older than 5.4.
        ValueError: transformers would take `name` for another implementation, or the pattern is not square.

    >>> from mmvram_torch import patterns
    >>> register("window_of_512", patterns.longformer(1024, 512, global_tokens=4))
    """
    try:
        import transformers
    except ImportError as error:
        raise ImportError("this needs transformers 5.4 or later: pip install transformers") from error
    if tuple(map(int, transformers.__version__.split(".")[:2])) < _OLDEST:
        raise ImportError(f"this needs transformers 5.4 or later, got {transformers.__version__}")
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, got {type(name).__name__}")
    if name in ("", "eager") or any(word in name for word in ("sdpa", "flash", "flex_attention", "/", "|")):
        raise ValueError(
            f"name must not be one that transformers takes for another implementation, got {name!r}"
        )
    if isinstance(ignore, str):
        raise TypeError(f"ignore must be a list of keywords, got the string {ignore!r}")
    # These import torch's compiler, which takes seconds.
    from mmvram_torch.compat.transformers import attention, masks, models, sequences

    source = sequences.PatternSource(pattern_for)
    transformers.AttentionInterface.register(name, functools.partial(attention.attend, source, tuple(ignore)))
    transformers.AttentionMaskInterface.register(name, functools.partial(masks.make_mask, source))
    models.watch(name)
