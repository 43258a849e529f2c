"""Our top-k and top-p in `generate`: in the place of its own warpers, or as a processor."""

import functools
from typing import Any, TypeVar

import torch
from torch import Tensor
from transformers import GenerationMixin, LogitsProcessor, TopKLogitsWarper, TopPLogitsWarper

from mmvram_torch.compat.transformers.filters import can_read, keep_top_k, keep_top_p
from mmvram_torch.sorting import top_p as keep_nucleus

Model = TypeVar("Model", bound=torch.nn.Module)

_MARK = "_mmvram_sampling"


def accelerate_sampling(model: Model) -> Model:
    """Makes the model's `generate` take top-k and top-p on our ops, in place.

    Its settings, the checkpoint's included, mean what they did, and the same seed gives the same text.

    Args:
        model: One that can generate, or a module that holds some, as PEFT's do.

    Returns:
        The same model.

    Raises:
        TypeError: No part of it has transformers' `generate`.
    """
    parts = model.modules() if isinstance(model, torch.nn.Module) else ()
    if not (generators := [part for part in parts if isinstance(part, GenerationMixin)]):
        raise TypeError(f"model must have transformers' generate, got {type(model).__name__}")
    for generator in generators:
        setattr(generator, _MARK, _Mark())
    return model


class _Mark:
    """A class of ours, so that loading a pickled model imports this module."""


def _with_our_warpers(method: Any) -> Any:
    """It wraps the class's method, since one bound to a model would keep that alive, and serve its copies."""

    @functools.wraps(method)
    def get_logits_processor(model: Any, *args: Any, **kwargs: Any) -> Any:
        processors = method(model, *args, **kwargs)
        return type(processors)(map(_ours, processors)) if _MARK in vars(model) else processors

    return get_logits_processor


GenerationMixin._get_logits_processor = _with_our_warpers(GenerationMixin._get_logits_processor)


def _ours(processor: Any) -> Any:
    kind = {TopKLogitsWarper: _TopK, TopPLogitsWarper: _TopP}.get(type(processor))
    if kind is None or processor.filter_value != -torch.inf:
        return processor
    ours = object.__new__(kind)
    vars(ours).update(vars(processor))
    return ours


def _is_ordinary(scores: Tensor) -> bool:
    """`generate` widens its logits. In half precision, transformers' sums would be too coarse to match."""
    is_wide = scores.dtype in (torch.float32, torch.float64)
    return is_wide and scores.dim() == 2 and scores.device.type in ("cpu", "cuda")


class _TopK(TopKLogitsWarper):
    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if not _is_ordinary(scores):
            return super().__call__(input_ids, scores)
        return keep_top_k(scores, self.top_k, 1)  # which is no less than min_tokens_to_keep


class _TopP(TopPLogitsWarper):
    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if not _is_ordinary(scores) or not can_read(scores) or self.top_p == 1:
            return super().__call__(input_ids, scores)
        return keep_top_p(scores, self.top_p, self.min_tokens_to_keep)


class TopPLogitsProcessor(LogitsProcessor):
    """transformers' temperature, top-k and top-p warpers in that order, with a p and a k for each row.

    For one setting in `generate`, use `accelerate_sampling`. As with any processor, `generate` applies its
    own warpers afterwards, unless it is given `temperature=1.0`, `top_k=0` and `top_p=1.0`.

    Args:
        top_p: The mass to keep, in [0, 1]. A tensor has one for each row, or for each prompt, whose beams
            or returned sequences share it.
        top_k: Only this many of the largest logits, and their ties, take part. It may be a tensor too.
            0 and None mean no limit.
        temperature: The logits are divided by it first.
        min_tokens_to_keep: Neither cut leaves fewer. Beams need one more than there are end tokens.

    Raises:
        ValueError: One of them is out of range.

    >>> TopPLogitsProcessor(top_p=0.5)(None, torch.tensor([[0.0, 2, 1]]))
    tensor([[-inf, 2., -inf]])
    """

    min_tokens_to_keep = 1  # for those that earlier releases pickled

    def __init__(
        self,
        top_p: float | Tensor = 1.0,
        top_k: int | Tensor | None = None,
        temperature: float = 1.0,
        min_tokens_to_keep: int = 1,
    ) -> None:
        if not temperature > 0:
            raise ValueError(f"temperature must be above 0, got {temperature}")
        if not isinstance(min_tokens_to_keep, int) or min_tokens_to_keep < 1:
            raise ValueError(
                f"min_tokens_to_keep must be an integer of at least 1, got {min_tokens_to_keep!r}"
            )
        self.top_p, self.top_k, self.temperature = top_p, top_k, temperature
        self.min_tokens_to_keep = min_tokens_to_keep
        for p, k in ((top_p, None), (1.0, top_k)):  # the op checks them
            rows = max(each.numel() if isinstance(each, Tensor) else 0 for each in (p, k))
            logits = torch.zeros(rows, 1, device="cpu")
            keep_nucleus(logits, _by_row("top_p", p, logits), k=_by_row("top_k", k, logits))

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        rows = scores.reshape(-1, scores.shape[-1])
        rows = rows if self.temperature == 1 else rows / self.temperature
        if self.top_k is not None:
            rows = keep_top_k(rows, _by_row("top_k", self.top_k, rows), self.min_tokens_to_keep)
        return keep_top_p(rows, _by_row("top_p", self.top_p, rows), self.min_tokens_to_keep).view_as(scores)


def _by_row(name: str, setting: Any, scores: Tensor) -> Any:
    """`generate` puts the rows of one prompt next to each other."""
    if not isinstance(setting, Tensor):
        return setting
    rows, count = scores.shape[0], setting.numel()
    if count == 0 or rows % count:
        raise ValueError(f"{name} must have a value for each row or prompt, got {count} for {rows} rows")
    return setting.to(scores.device).flatten().repeat_interleave(rows // count)
