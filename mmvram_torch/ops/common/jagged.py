"""Jagged nested tensors, as values and offsets. Their components are the segments."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_torch.dispatch.internals import known_length_bounds, ragged_dim
from mmvram_torch.dispatch.library import OPS, Route


class Jagged(NamedTuple):
    source: Any
    values: Tensor
    offsets: Tensor
    dim: int
    """The dimension of `values` along which the components lie."""
    places: Tensor | None = None
    """If the source has gaps between its components, where in it `values` came from."""

    def rewrap(self, values: Tensor) -> Tensor:
        """With the source's own offsets and lengths, so that the result's ragged size is the source's."""
        source = self.source
        if self.places is not None:
            shape = (
                *values.shape[: self.dim],
                source.values().shape[self.dim],
                *values.shape[self.dim + 1 :],
            )
            values = values.new_zeros(shape).index_copy(self.dim, self.places, values)
        return torch.nested.nested_tensor_from_jagged(
            values,
            source.offsets(),
            source.lengths(),
            self.dim + 1,
            *known_length_bounds(source),
        )

    def dense_dim(self, dim: int) -> int | None:
        """The dimension of `values` that `dim` names, or None for the ragged one, which 0 names too."""
        rank = self.source.dim()
        if not -rank <= dim < rank:
            raise IndexError(f"dim must be in [{-rank}, {rank - 1}] for a nested tensor of {rank}, got {dim}")
        return None if dim % rank in (0, self.dim + 1) else dim % rank - 1

    def as_segments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """An op's other arguments, for a call on `values`."""
        if given := [name for name in ("flags", "offsets", "lengths", "ids", "index") if name in arguments]:
            raise ValueError(f"a nested tensor has its own segments, so leave out {' and '.join(given)}")
        if self.dense_dim(arguments.get("dim", 0)) is not None:
            raise ValueError(f"dim must be the ragged dimension, {self.dim + 1}, got {arguments['dim']}")
        return arguments | {"offsets": self.offsets, "dim": self.dim}

    def with_values(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """An op's arguments, with `values` for x."""
        if "gather" in arguments:
            raise ValueError("a nested tensor's components are the elements, so leave out gather")
        others = {
            name: self.values_of(name, arguments[name]) for name in ("weights", "out") if name in arguments
        }
        return arguments | {"x": self.values} | others

    def values_of(self, name: str, other: Any) -> Any:
        """Another operand: the values of a nested one, or else as it is."""
        if not isinstance(other, Tensor) or not other.is_nested:
            return other
        jagged = unwrap(name, other)
        if other.shape[jagged.dim + 1] != self.source.shape[self.dim + 1]:
            raise ValueError(
                f"{name} must share the other nested tensor's offsets, got shape {tuple(other.shape)}"
            )
        if name == "out" and jagged.places is not None:
            raise ValueError("out must have no gaps between its components, got a nested tensor with lengths")
        return jagged.values

    def along_segments(self, numbers: Tensor, result: Tensor) -> Tensor:
        """A number for each component, shaped to broadcast to a result. Spare segments there get 0."""
        padded = torch.nn.functional.pad(numbers, (0, result.shape[self.dim] - numbers.shape[0]))
        return padded.view(-1, *[1] * (result.dim() - 1 - self.dim))

    def per_component(self, name: str, dense: Tensor) -> Tensor:
        """A tensor that broadcasts to the source, with `values`' rank, and its batch along `dim`."""
        shape = (*[1] * (self.source.dim() - dense.dim()), *dense.shape)
        if (
            len(shape) != self.source.dim()
            or shape[self.dim + 1] != 1
            or shape[0] not in (1, self.source.shape[0])
        ):
            raise ValueError(
                f"{name} must broadcast to {tuple(self.source.shape)}, got shape {tuple(dense.shape)}"
            )
        return dense.reshape(shape).transpose(0, self.dim + 1).squeeze(0)

    def per_element(self, name: str, other: Any) -> Any:
        """An operand that broadcasts to the source, as one that broadcasts to `values`."""
        if not isinstance(other, Tensor) or other.is_nested or other.dim() == 0:
            return self.values_of(name, other)
        other = self.per_component(name, other)
        if other.shape[self.dim] == 1:
            return other
        return OPS.segmented_expand(
            other, offsets=self.offsets, dim=self.dim, size=self.values.shape[self.dim]
        )


def unwrap(name: str, nested: Any) -> Jagged:
    if nested.layout != torch.jagged:
        raise TypeError(f"{name} must have layout torch.jagged, got a nested tensor of {nested.layout}")
    dim, lengths = ragged_dim(nested) - 1, nested.lengths()
    if lengths is None:
        return Jagged(nested, nested.values(), nested.offsets(), dim)
    offsets = OPS.to_offsets(lengths=lengths)
    gaps = OPS.segmented_expand(nested.offsets()[:-1] - offsets[:-1], offsets=offsets)
    places = gaps + torch.arange(gaps.shape[0], device=gaps.device)
    return Jagged(nested, OPS.segmented_expand(nested.values(), index=places, dim=dim), offsets, dim, places)


def per_segment(route: Route, arguments: dict[str, Any]) -> Tensor:
    """Serves an op that gives a value for each segment of a jagged x."""
    jagged = unwrap("x", arguments["x"])
    result = route(**jagged.as_segments(jagged.with_values(arguments)))
    return arguments.get("out", result)


def per_element(route: Route, arguments: dict[str, Any]) -> Tensor:
    """Serves an op that gives a value for each element of a jagged x."""
    jagged = unwrap("x", arguments["x"])
    result = route(**jagged.as_segments(jagged.with_values(arguments)))
    return arguments["out"] if "out" in arguments else jagged.rewrap(result)
