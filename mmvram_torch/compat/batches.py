"""Folds the dimensions along which an index varies into the one that it indexes, so one call serves all.

Like everything that the torch_scatter functions call, this is written in TorchScript's subset of Python.
"""

from typing import NamedTuple

from torch import Tensor


class Batch(NamedTuple):
    dim: int
    dims: list[int]
    """The other dimensions along which the index varies. With none, nothing is moved or copied."""
    shape: list[int]
    """Their sizes."""


def split_index(name: str, index: Tensor, data: Tensor, dim: int) -> tuple[Tensor, Batch]:
    """The distinct rows of an index whose dimensions are the data's first, as [*batch.shape, length]."""
    if index.device != data.device:
        raise ValueError(f"{name} must be on the same device as the data, {data.device}, got {index.device}")
    if index.dim() > data.dim():
        raise ValueError(f"{name} must have at most the data's {data.dim()} dimensions, got {index.dim()}")
    rows = index
    dims: list[int] = []
    for d in range(index.dim() - 1, -1, -1):
        if d != dim:
            size = index.size(d)
            if size != 1 and size != data.size(d):
                raise ValueError(
                    f"{name} must have size 1 or {data.size(d)} in dimension {d}, like the data, got {size}"
                )
            if size == 1 or (size > 1 and index.stride(d) == 0):
                rows = rows.select(d, 0)
            else:
                dims.insert(0, d)
    rows = rows.movedim(sum([int(d < dim) for d in dims]), -1)
    return rows, Batch(dim, dims, [data.size(d) for d in dims])


def folded_dim(batch: Batch) -> int:
    return batch.dim if len(batch.dims) == 0 else 0


def fold(x: Tensor, batch: Batch) -> Tensor:
    if len(batch.dims) == 0:
        return x
    moved = _with_last(batch.dims, batch.dim)
    return x.movedim(moved, list(range(len(moved)))).flatten(0, len(batch.dims))


def unfold(x: Tensor, batch: Batch, length: int) -> Tensor:
    """Undoes `fold`, as a view, for rows of `length`."""
    if len(batch.dims) == 0:
        return x
    moved = _with_last(batch.dims, batch.dim)
    return x.unflatten(0, _with_last(batch.shape, length)).movedim(list(range(len(moved))), moved)


def _with_last(items: list[int], last: int) -> list[int]:
    return items + [last]  # noqa: RUF005  (TorchScript cannot unpack a list)
