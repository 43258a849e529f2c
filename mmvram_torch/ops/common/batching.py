"""`vmap`. Where the segments are shared, the batch becomes one more dimension of a single call."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.internals import tree_map
from mmvram_torch.dispatch.library import Route
from mmvram_torch.ops.common.checks import wrap_dim
from mmvram_torch.ops.common.segments import flags_shape


class Batch:
    """A call's arguments, with the batch as dimension 0 of those in `batched`."""

    def __init__(
        self, route: Route, size: int, arguments: dict[str, Any], dims: dict[str, int | None]
    ) -> None:
        self.op, self.size, self.name = route.overload, size, route.name
        self.batched = {name for name, dim in dims.items() if dim is not None}
        self.arguments = arguments | {name: arguments[name].movedim(dims[name], 0) for name in self.batched}
        self.data = [
            name
            for name, value in arguments.items()
            if isinstance(value, Tensor) and name not in route.indices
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


def vmap_by(rule: Callable[[Batch], Any], flags_per_sequence: bool = False) -> Callable[..., Any]:
    """An op's `vmap`. Calls that have index tensors of their own go one by one, and the others by `rule`.

    With `flags_per_sequence`, the rule can also take flags of their own.
    """

    def vmap(route: Route, size: int, arguments: dict[str, Any], dims: dict[str, int | None]) -> Any:
        batch = Batch(route, size, arguments, dims)
        own = batch.batched & route.indices
        return one_by_one(batch) if own and not (flags_per_sequence and own == {"flags"}) else rule(batch)

    return vmap


def one_by_one(batch: Batch) -> Tensor:
    if batch.size == 0:
        empty = batch.arguments[min(batch.batched)].new_empty
        return tree_map(lambda like: empty((0, *like.shape), dtype=like.dtype), batch.call_sample())
    results = [
        batch.call(**{name: batch.arguments[name][i] for name in batch.batched}) for i in range(batch.size)
    ]
    return tree_map(lambda *each: _stacked(batch.name, each), *results)


def _stacked(name: str, results: tuple[Tensor, ...]) -> Tensor:
    if len(shapes := sorted({tuple(result.shape) for result in results})) > 1:
        raise ValueError(f"under vmap, give num_segments or size: {name}'s results have shapes {shapes}")
    return torch.stack(results)


def along_first(batch: Batch) -> Tensor:
    for name in batch.data:
        wrap_dim(batch.sample(name), 0, allow_scalar=False)
    return batch.call(**{name: batch.whole(name).movedim(0, -1) for name in batch.data}).movedim(-1, 0)


def flags_by_sequence(batch: Batch, shape: tuple[int, ...], dim: int) -> dict[str, Tensor]:
    flags = batch.sample("flags") if "flags" in batch.arguments else None
    if flags is None or (flags.dim() == 1 and "flags" not in batch.batched):
        return {}
    whole = batch.whole("flags")
    if flags.dim() == 1:
        whole = whole.reshape(
            batch.size, *(flags.shape[0] if axis == dim else 1 for axis in range(len(shape)))
        )
    else:
        whole = whole.reshape(batch.size, *flags_shape(flags.shape, shape))
    return {"flags": whole.expand(batch.size, *shape)}


def along_dim(batch: Batch, by_sequence: bool = False) -> Tensor:
    sample = batch.sample(batch.data[0])
    if sample.dim() == 0 or batch.arguments.get("sparse_grad"):
        return one_by_one(batch)
    dim = wrap_dim(sample, batch.arguments["dim"])
    data = {name: batch.whole(name) for name in batch.data}
    if "weights" in data and data["weights"].dim() == 2:  # each call's are 1-D, and lie along `dim`
        data["weights"] = data["weights"][:, *[None] * dim]
    if not by_sequence:
        return batch.call(**data, dim=dim + 1)
    batch.call_sample()
    return batch.call(**data, **flags_by_sequence(batch, sample.shape, dim), dim=dim + 1)


ONE_BY_ONE, ALONG_FIRST, ALONG_DIM = map(vmap_by, (one_by_one, along_first, along_dim))
BY_SEQUENCE = vmap_by(functools.partial(along_dim, by_sequence=True), flags_per_sequence=True)
