"""Looks a model over when it takes our implementation: whether it will call us, and from which modules.

transformers has no hook for this, so three of `PreTrainedModel`'s methods are wrapped. They act only on
models that ask for a registered name.
"""

import functools
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from mmvram_torch.compat.transformers import caches

_INTERFACE = "ALL_ATTENTION_FUNCTIONS"
_ATTENTION = re.compile("Attention|Attn")
# These mix tokens by a recurrence, pool them, or only make a mask, so no pattern could apply.
_NOT_BY_PAIRS = re.compile("Linear|Lightning|Delta|Pool|Mask|Residual")
_CROSS = re.compile("cross|encoder_attn|EncDec|xattn", re.IGNORECASE)
_LABEL = "mmvram_is_cross_attention"

_names: set[str] = set()


def is_cross_attention(module: nn.Module) -> bool:
    """A module that has no label tells it by the attributes that most models give theirs."""
    if getattr(module, _LABEL, False) or getattr(module, "is_cross_attention", False):
        return True
    is_two_way = not getattr(module, "is_causal", True)
    return not hasattr(module, _LABEL) and bool(getattr(module, "is_decoder", False)) and is_two_way


def is_registered(name: str | None) -> bool:
    return name in _names


def watch(name: str) -> None:
    from transformers import PreTrainedModel

    if not _names:
        caches.watch(_names)
        for wrapper in (get_correct_attn_implementation, post_init, set_attn_implementation):
            setattr(
                PreTrainedModel,
                wrapper.__name__,
                _wrapped(getattr(PreTrainedModel, wrapper.__name__), wrapper),
            )
    _names.add(name)


def _wrapped(method: Callable[..., Any], wrapper: Callable[..., Any]) -> Callable[..., Any]:
    return functools.wraps(method)(lambda *args, **kwargs: wrapper(method, *args, **kwargs))


def get_correct_attn_implementation(
    method: Any, model: Any, requested_attention: Any, *args: Any, **kwargs: Any
) -> Any:
    """A model that picks its attention from a table of classes would go on to raise a bare KeyError."""
    defined = vars(sys.modules[type(model).__module__]) if type(model).__module__ in sys.modules else {}
    if requested_attention in _names and any(name.endswith("ATTENTION_CLASSES") for name in defined):
        raise _refusal(model, "it picks its attention from classes of its own", requested_attention)
    return method(model, requested_attention, *args, **kwargs)


def post_init(method: Any, model: Any) -> None:
    method(model)
    _look_over(model, None)


def set_attn_implementation(
    method: Any, model: Any, attn_implementation: Any, *args: Any, **kwargs: Any
) -> None:
    """Where a model cannot change, transformers only logs a warning."""
    _look_over(model, attn_implementation)
    method(model, attn_implementation, *args, **kwargs)
    _look_over(model, None)


def _refusal(model: Any, cause: str, name: str) -> ValueError:
    return ValueError(
        f"{type(model).__name__} cannot use attn_implementation={name!r}: {cause}, and so bypasses "
        "transformers' attention interface. For a model with several parts, attn_implementation may be a dict"
    )


def _look_over(model: Any, requested: Any) -> None:
    """`requested` is as for `set_attn_implementation`, or None for what each part's config says."""
    for path, module, name in _parts(model, (), requested, None):
        if name not in _names:
            continue
        is_cross = bool(_CROSS.search(".".join((*path[-2:], type(module).__name__))))
        if _calls_interface(module):
            setattr(module, _LABEL, is_cross or getattr(module, _LABEL, False))
        elif not is_cross and _attends_by_itself(module, path):
            raise _refusal(model, f"its {type(module).__name__} computes attention itself", name)


def _parts(module: nn.Module, path: tuple[str, ...], requested: Any, name: Any) -> Iterator[tuple]:
    """Each module, with its path and the implementation of the nearest model that holds it."""
    from transformers import PreTrainedModel

    if isinstance(module, PreTrainedModel):
        name = requested if isinstance(requested, str) else module.config._attn_implementation
        if isinstance(requested, dict) and not path:
            name = requested.get("", name)
    yield path, module, name
    for child_name, child in module.named_children():
        yield from _parts(child, (*path, child_name), requested, name)


def _attends_by_itself(module: nn.Module, path: tuple[str, ...]) -> bool:
    from transformers import PreTrainedModel

    name = type(module).__name__
    if isinstance(module, PreTrainedModel) or not _ATTENTION.search(name) or _NOT_BY_PAIRS.search(name):
        return False
    if isinstance(module, torch.nn.MultiheadAttention) and any(
        "head" in part or "pool" in part for part in path
    ):
        return False
    return not any(_calls_interface(part) for part in module.modules())


def _calls_interface(module: nn.Module) -> bool:
    kind: Any = type(module)
    return _names_interface(kind)


@functools.cache
def _names_interface(kind: Any) -> bool:
    methods = (
        inspect.unwrap(each)
        for base in kind.__mro__
        for each in vars(base).values()
        if inspect.isfunction(each)
    )
    return any(_INTERFACE in getattr(getattr(method, "__code__", None), "co_names", ()) for method in methods)
