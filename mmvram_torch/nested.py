"""Jagged nested tensors, as values and offsets. Their components are the segments."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Jagged(NamedTuple):
    source: Tensor
    values: Tensor
    offsets: Tensor
    dim: int
    """The dimension of `values` along which the components lie."""

    def rewrap(self, values: Tensor) -> Tensor:
        """With the same offsets object, so that the result's ragged size is the source's."""
        lengths = {name: getattr(self.source, f"_maybe_{name}") for name in ("min_seqlen", "max_seqlen")}
        return torch.nested.nested_tensor_from_jagged(
            values, self.offsets, jagged_dim=self.dim + 1, **lengths
        )

    def dense_dim(self, dim: int) -> int | None:
        """The dimension of `values` that `dim` names, or None for the ragged one, which 0 names too."""
        rank = self.source.dim()
        if not -rank <= dim < rank:
            raise IndexError(f"dim must be in [{-rank}, {rank - 1}] for a nested tensor of {rank}, got {dim}")
        return None if dim % rank in (0, self.dim + 1) else dim % rank - 1

    def as_segments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """An op's other arguments, for a call on `values`."""
        if given := [name for name in ("flags", "offsets", "lengths", "ids") if name in arguments]:
            raise ValueError(f"a nested tensor has its own segments, so leave out {' and '.join(given)}")
        if self.dense_dim(arguments.get("dim", 0)) is not None:
            raise ValueError(f"dim must be the ragged dimension, {self.dim + 1}, got {arguments['dim']}")
        return arguments | {"offsets": self.offsets, "dim": self.dim}

    def values_of(self, name: str, other: Any) -> Any:
        """Another operand: the values of a nested one, or else as it is."""
        if not isinstance(other, Tensor) or not other.is_nested:
            return other
        jagged = unwrap(name, other)
        if other.shape[jagged.dim + 1] != self.source.shape[self.dim + 1]:
            raise ValueError(
                f"{name} must share the other nested tensor's offsets, got shape {tuple(other.shape)}"
            )
        return jagged.values


def unwrap(name: str, nested: Any) -> Jagged:
    if nested.layout != torch.jagged:
        raise TypeError(f"{name} must have layout torch.jagged, got a nested tensor of {nested.layout}")
    packed = nested if nested.lengths() is None else nested.contiguous()  # which closes the gaps
    return Jagged(nested, packed.values(), packed.offsets(), packed._ragged_idx - 1)
