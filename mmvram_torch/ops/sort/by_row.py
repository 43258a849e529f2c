"""The settings of `top_p` and `sample`, which may have a value for each row of logits."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.ops.common.batching import Batch, vmap_by
from mmvram_torch.ops.common.checks import differ, is_one


def row_shape(name: str, values: Any, logits: Any) -> tuple[Any, ...]:
    """That of a value for each row, with the rows' rank. It may come with a last dimension of 1."""
    rows = tuple(logits.shape[:-1])
    shape = tuple(values.shape)
    if len(shape) == len(rows) + 1 and is_one(shape[-1]):
        shape = shape[:-1]
    shape = (*[1] * (len(rows) - len(shape)), *shape)
    if len(shape) > len(rows) or any(
        differ(own, size) and not is_one(own) for own, size in zip(shape, rows, strict=True)
    ):
        raise ValueError(
            f"{name} must broadcast to a value for each row, {rows}, got shape {tuple(values.shape)}"
        )
    return shape


def for_each_row(values: Any, logits: Tensor) -> Any:
    """As kernels take it. A number stays one."""
    if not isinstance(values, Tensor):
        return values
    if values.shape != (rows := logits.shape[:-1]):
        values = values.reshape(row_shape("", values, logits)).expand(rows)
    return values.contiguous()


def as_tensor(number: float, logits: Tensor) -> Tensor:
    """In compiled code, every number then shares one graph."""
    return torch.ones((), dtype=torch.float64, device=logits.device).mul(number)


def _batched(batch: Batch) -> Tensor:
    batch.call_sample()
    logits = batch.sample("logits")
    per_row = {name: row_shape(name, batch.sample(name), logits) for name in batch.data if name != "logits"}
    given = {name: batch.whole(name).reshape(batch.size, *shape) for name, shape in per_row.items()}
    return batch.call(logits=batch.whole("logits"), **given)


AS_MORE_ROWS = vmap_by(_batched)
