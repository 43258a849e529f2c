"""A model's mask as bounds for each query, in place of an n × n array."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.attention import Placement
from mmvram_torch.compat.transformers import caches
from mmvram_torch.compat.transformers.mask_functions import narrowed
from mmvram_torch.compat.transformers.sequences import FAR, PatternSource, Sequences
from mmvram_torch.dispatch.internals import tree_map_only
from mmvram_torch.ops.attention.attention import FEW_QUERIES


class Mask:
    """It stands in for eager attention's added mask, which a model that computes with it gets."""

    ndim = 4

    def __init__(
        self, sequences: Sequences, allowed: Tensor | None, like: Tensor, shape: tuple[int, ...]
    ) -> None:
        """`allowed` narrows the sequences' bounds. `like` has the model's dtype and device."""
        self.sequences, self.allowed, self.shape = sequences, allowed, torch.Size(shape)
        self.dtype, self.device = like.dtype, like.device
        self.is_causal = self.has_cache = self.has_padding = False
        self.added: Tensor | None = None
        """The whole mask, once the model has asked for it. The model may have changed it since."""
        self.earliest: Tensor | None = None
        """The first key that the model lets each query see, if the cache may have dropped that."""
        self.among_kept: Placement | None = None
        """The pattern over the keys that a bounded cache has kept, once that has dropped any."""
        self._placements: dict[bool, tuple[Any, Placement]] = {}

    def placement(self, is_cross: bool, documents: Any, place: Callable[[], Placement]) -> Placement:
        """The layers of a pass share it, while they name the same `documents`."""
        if is_cross not in self._placements or self._placements[is_cross][0] is not documents:
            placement = place()
            if self.earliest is not None and not is_cross:
                caches.require_kept(placement, self.earliest)
            if self.shape[2] <= FEW_QUERIES:  # the kernel for these reads the places itself
                placement = placement._replace(places=placement.places.to(self.device))
            self._placements[is_cross] = documents, placement
        return self._placements[is_cross][1]

    def dense(self) -> Tensor:
        if self.added is None:
            keys = torch.arange(self.shape[3], device=self.device)
            first, stop = (bound.to(self.device)[:, None, :, None] for bound in self.sequences[3:])
            visible = (first <= keys) & (keys < stop)
            visible = visible if self.allowed is None else visible & self.allowed
            zeros = torch.zeros(self.shape, dtype=self.dtype, device=self.device)
            self.added = zeros.masked_fill(~visible, torch.finfo(self.dtype).min)
            anywhere = torch.zeros_like(self.sequences.query)
            self.sequences = self.sequences._replace(first=anywhere, stop=anywhere + FAR)
            self._placements = {}
        return self.added

    def dim(self) -> int:
        return self.ndim

    def size(self, dim: int | None = None) -> Any:
        return self.shape if dim is None else self.shape[dim]

    def contiguous(self) -> "Mask":
        return self

    def to(self, *args: Any, **kwargs: Any) -> "Mask | Tensor":
        """Attention moves what it needs, so a mask goes from device to device as it is."""
        like = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        return self if like.dtype.is_floating_point else self.dense().to(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Tensor, name):
            raise AttributeError(f"a mask has no attribute {name!r}")
        return getattr(self.dense(), name)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(cls, cls.dense, (args, kwargs or {}))
        return function(*args, **kwargs)


def _on_dense(name: str) -> Callable[..., Any]:
    return lambda mask, *operands: getattr(mask.dense(), name)(*operands)


for _name in "getitem setitem eq ne lt le gt ge neg invert add radd sub rsub mul rmul truediv and or".split():  # noqa: SIM905
    setattr(Mask, f"__{_name}__", _on_dense(f"__{_name}__"))


def _real_tokens(padding: Tensor, count: Any) -> tuple[Tensor, Tensor]:
    """The first, and one past the last, among the first `count` tokens. Each is [batch, 1]."""
    index = torch.arange(padding.shape[1], device=padding.device)
    real = padding & (index < count)
    return index.where(real, FAR).amin(1, keepdim=True), (index + 1).where(real, 0).amax(1, keepdim=True)


def make_mask(source: PatternSource, **arguments: Any) -> Mask | None:
    """What transformers calls for a mask. It never gives None for a causal one."""
    # Torch 2.11 cannot compile an import from the package itself, which is a lazy module.
    from transformers.masking_utils import (
        bidirectional_mask_function,
        causal_mask_function,
        prepare_padding_mask,
        sdpa_mask,
    )

    if isinstance(padding := arguments.get("attention_mask"), Mask):  # `generate` or an outer model made it
        return padding
    if source.fixed is None:
        source.forget()
    batch, queries, keys = (arguments[name] for name in ("batch_size", "q_length", "kv_length"))
    first_query = arguments.get("q_offset", 0)
    first_key = arguments.get("kv_offset", 0)
    function = arguments.setdefault("mask_function", causal_mask_function)
    like = torch.empty(0, dtype=arguments.get("dtype", torch.float32), device=arguments.get("device", "cpu"))
    # The op reads the places on the host. So they start there, and the layers of a pass share them.
    is_compiling = torch.compiler.is_compiling()
    device = like.device if is_compiling else torch.device("cpu")
    first_query = first_query.to(device) if isinstance(first_query, Tensor) else first_query
    query = torch.arange(queries, device=device)[None] + (first_query - first_key)
    start = torch.full_like(query[:, :1], -first_key)
    end = query[:, -1:] + 1
    allowed = None
    if padding is not None:
        padding = prepare_padding_mask(padding.bool(), keys, first_key)
        real = padding.to(device)
        start, end = (bound - first_key for bound in _real_tokens(real, first_query + queries))
        start = start.minimum(query[:, -1:])
        if is_compiling or not real[:, first_key : first_key + keys].all():
            allowed = padding[:, None, None, first_key : first_key + keys]
    is_unmasked = allowed is None and function is bidirectional_mask_function
    has_cache = isinstance(first_query, Tensor) or first_query != 0
    if is_unmasked and not has_cache and arguments.get("allow_is_bidirectional_skip"):
        return None  # as for eager attention, whatever the shape of the call turns out to be

    anywhere = torch.zeros_like(query)
    sequences, is_causal, is_whole = narrowed(
        Sequences(query, start, end, anywhere, anywhere + keys), arguments
    )
    if not is_whole:
        never_none = {"allow_is_causal_skip": False, "allow_is_bidirectional_skip": False}
        allowed = sdpa_mask(**arguments | never_none)
    mask = Mask(sequences, allowed, like, (batch, 1, queries, keys))
    mask.is_causal, mask.has_cache, mask.has_padding = is_causal, has_cache, padding is not None
    if isinstance(first_key, caches.BoundedOffset):
        return first_key.fit(source, mask)
    if first_key > 0 and ((reach := caches.reach_of(arguments)) is None or keys - queries < reach - 1):
        mask.earliest = query - (FAR if reach is None else reach - 1)
    # With a static cache, `generate` makes the mask, and may compile the pass that takes it.
    if isinstance(first_query, Tensor) and queries == 1 and mask.earliest is None:
        mask.placement(False, None, functools.partial(source.place, sequences))
    return mask
