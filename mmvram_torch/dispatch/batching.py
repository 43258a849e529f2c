"""`vmap`. Where the segments are shared, the batch becomes one more dimension of a single call."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.ops.common.checks import wrap_dim

_INDICES = frozenset(
    ("flags", "offsets", "lengths", "ids", "mask", "index", "crow", "col", "f_hat", "f_bar", "mask_hat")
) | {"tiles", "panels"}
_TAKE_FLAGS_PER_LANE = ("segmented_scan", "linear_recurrence")


class _Batch:
    """A call's arguments, with the batch as dimension 0 of those in `batched`."""

    def __init__(self, op: Any, size: int, arguments: dict[str, Any], dims: dict[str, int | None]) -> None:
        self.op, self.size, self.name = op, size, op.overloadpacket.__name__
        self.batched = {name for name, dim in dims.items() if dim is not None}
        self.arguments = arguments | {name: arguments[name].movedim(dims[name], 0) for name in self.batched}
        self.data = [
            name for name, value in arguments.items() if isinstance(value, Tensor) and name not in _INDICES
        ]

    def whole(self, name: str) -> Tensor:
        tensor = self.arguments[name]
        return tensor if name in self.batched else tensor.expand(self.size, *tensor.shape)

    def sample(self, name: str) -> Any:
        """A meta tensor like one of the batch."""
        value = self.arguments[name]
        if not isinstance(value, Tensor):
            return value
        return value.new_empty(value.shape[name in self.batched :], device="meta")

    def call(self, **replaced: Any) -> Tensor:
        return self.op(**self.arguments | replaced)

    def call_sample(self) -> Tensor:
        """One of the calls, on meta tensors. It reports a fault in terms of that call, not of the batch."""
        return self.op(**{name: self.sample(name) for name in self.arguments})


def run(op: Any, size: int, arguments: dict[str, Any], dims: dict[str, int | None]) -> Tensor:
    """`dims` says where each tensor has the batch, if it does. The result has it first."""
    batch = _Batch(op, size, arguments, dims)
    return _rule_for(batch)(batch)


def _rule_for(batch: _Batch) -> Callable[[_Batch], Tensor]:
    if batch.name.startswith("_attention"):
        return _attention
    own_segments = batch.batched & _INDICES
    if own_segments and not (own_segments == {"flags"} and batch.name in _TAKE_FLAGS_PER_LANE):
        return _one_by_one
    if batch.name in ("spmv", "_spmv"):
        return _sparse_product
    if batch.name.endswith(("spmm", "sddmm")):
        return _matrix_product
    if "col" in batch.arguments:  # the paper's SpMV takes vectors alone
        return _one_by_one
    if batch.name == "linear_recurrence":
        return _recurrence
    return _along_dim if "dim" in batch.arguments else _along_first


def _one_by_one(batch: _Batch) -> Tensor:
    if batch.size == 0:
        like = batch.call_sample()
        return batch.arguments[min(batch.batched)].new_empty((0, *like.shape), dtype=like.dtype)
    results = [
        batch.call(**{name: batch.arguments[name][i] for name in batch.batched}) for i in range(batch.size)
    ]
    if any(result.shape != results[0].shape for result in results):
        shapes = sorted({tuple(result.shape) for result in results})
        raise ValueError(
            f"under vmap, give num_segments or size: {batch.name}'s results have shapes {shapes}"
        )
    return torch.stack(results)


def _along_first(batch: _Batch) -> Tensor:
    for name in batch.data:
        wrap_dim(batch.sample(name), 0, allow_scalar=False)
    return batch.call(**{name: batch.whole(name).movedim(0, -1) for name in batch.data}).movedim(-1, 0)


def _flags_per_lane(batch: _Batch, shape: tuple[int, ...], dim: int) -> dict[str, Tensor]:
    flags = batch.sample("flags") if "flags" in batch.arguments else None
    if flags is None or (flags.dim() == 1 and "flags" not in batch.batched):
        return {}
    whole = batch.whole("flags")
    if flags.dim() == 1:
        whole = whole.reshape(
            batch.size, *(flags.shape[0] if axis == dim else 1 for axis in range(len(shape)))
        )
    return {"flags": whole.expand(batch.size, *shape)}


def _along_dim(batch: _Batch) -> Tensor:
    sample = batch.sample(batch.data[0])
    if sample.dim() == 0:
        return _one_by_one(batch)
    dim, data = wrap_dim(sample, batch.arguments["dim"]), {name: batch.whole(name) for name in batch.data}
    if batch.name not in _TAKE_FLAGS_PER_LANE:
        return batch.call(**data, dim=dim + 1)
    batch.call_sample()
    return batch.call(**data, **_flags_per_lane(batch, sample.shape, dim), dim=dim + 1)


def _recurrence(batch: _Batch) -> Tensor:
    from mmvram_torch.ops.scan.recurrence import (
        initial_shape,
    )  # which imports this module, to register itself

    sample = batch.call_sample()
    dim, data = wrap_dim(sample, batch.arguments["dim"]), {}
    segmented = any(batch.arguments[name] is not None for name in ("flags", "offsets", "lengths", "ids"))
    for name in batch.data:
        shape = batch.sample(name).shape
        if name == "initial":
            shape = initial_shape(shape, sample.shape, dim, segmented)
            if "flags" in batch.batched and shape[dim] != 1:
                return _one_by_one(batch)
        tensor = batch.whole(name).reshape(batch.size, *[1] * (sample.dim() - len(shape)), *shape)
        # A 0-d tensor takes no part in type promotion, but a batch of them would.
        data[name] = tensor.to(torch.promote_types(sample.dtype, tensor.dtype))
    flags = _flags_per_lane(batch, sample.shape, dim)
    return batch.call(**data, **flags, dim=dim + 1).to(sample.dtype)


def _sparse_product(batch: _Batch) -> Tensor:
    batch.call_sample()
    inner = torch.broadcast_shapes(*(batch.sample(name).shape[:-1] for name in batch.data))
    operands = {}
    for name in batch.data:
        tensor = batch.whole(name)
        if inner:  # a batch of batches
            tensor = (tensor if tensor.dim() == 3 else tensor.unsqueeze(1).expand(-1, *inner, -1)).flatten(
                0, 1
            )
        operands[name] = tensor
    result = torch.ops.mmvram._spmv(**batch.arguments | operands)
    return result.unflatten(0, (batch.size, *inner)) if inner else result


def _matrix_product(batch: _Batch) -> Tensor:
    """These ops broadcast their own leading dimensions, so the batch goes before those."""
    batch.call_sample()
    inner = {name: batch.sample(name).dim() - (1 if name == "values" else 2) for name in batch.data}
    spaced = {name: (slice(None), *[None] * (max(inner.values()) - inner[name])) for name in batch.batched}
    return batch.call(**{name: batch.arguments[name][index] for name, index in spaced.items()})


def _attention(batch: _Batch) -> Any:
    """The batch joins the call's own."""
    if "runs" in batch.batched:
        raise ValueError("under vmap, every call of sparse_attention must have the same pattern")
    own, mask = batch.sample("q").shape[0], batch.sample("mask")
    names = [name for name, value in batch.arguments.items() if isinstance(value, Tensor) and name != "runs"]
    of_mask = batch.arguments.get("of_mask", False)
    if mask is not None and mask.shape[0] == 1 and "mask" not in batch.batched and not of_mask:
        names.remove("mask")
    joined = batch.call(
        **{name: batch.whole(name).expand(-1, own, -1, -1, -1).flatten(0, 1) for name in names}
    )
    results = [result.view(batch.size, own, *result.shape[1:]) for result in joined]
    return (*results[:3], results[3].sum_to_size(batch.size, *mask.shape)) if of_mask else tuple(results)
