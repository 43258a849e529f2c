"""The places of shifted rows' and of documents' queries in a pattern. `interface.Runs` defines a place."""

from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import PLACE_FIELDS
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import Call, Op, Shape, Spec
from mmvram_torch.ops.common.by_torch import with_spec
from mmvram_torch.ops.common.checks import INDEX_TYPES, check_count, check_tensor, check_vector
from mmvram_torch.ops.common.index_values import check_sorted_from_zero, entry


def places_of(row: Tensor, origin: Tensor, first: Tensor, stop: Tensor) -> Tensor:
    """The four broadcast to [batch or 1, queries]. A query whose row is negative attends to nothing."""
    return torch.stack(torch.broadcast_tensors(row, origin, first, stop.where(row >= 0, first)), -1)


def shifted(shift: Tensor, queries: int, keys: int, is_causal: bool) -> Tensor:
    """The queries are the last of the keys, and position 0 is key `shift` [batch]."""
    origin = shift.long()[:, None]
    query = torch.arange(queries, device=shift.device)
    stop = query + 1 if is_causal else torch.full_like(query, keys)
    return places_of(query + (keys - queries) - origin, origin, origin, stop)


def _check(call: Call) -> Spec:
    for name in ("q_offsets", "k_offsets"):
        check_tensor(name, getattr(call, name), INDEX_TYPES, call.q_offsets)
        check_vector(name, getattr(call, name))
    return Spec(torch.int64, ("q_offsets", "k_offsets", "queries", "keys"))


def _shape(_: Spec, q_offsets: Tensor, k_offsets: Tensor, queries: int, keys: int) -> Shape:
    check_vector("k_offsets", k_offsets, q_offsets.shape[0], "q_offsets")
    check_count("queries", queries)
    if isinstance(q_offsets.shape[0], int) and q_offsets.shape[0] == 0:
        raise ValueError("q_offsets must have one entry more than there are documents, got an empty tensor")
    return 1, queries, PLACE_FIELDS


def _explain(_: Any, q_offsets: Tensor, k_offsets: Tensor, queries: int, keys: int) -> None:
    for name, offsets, length in (("q", q_offsets, queries), ("k", k_offsets, keys)):
        check_sorted_from_zero(f"{name}_offsets", offsets)
        if int(offsets[-1]) > length:
            last = entry(f"{name}_offsets", offsets, len(offsets) - 1)
            raise ValueError(f"{name}_offsets must not pass {name}'s length, {length}, got {last}")


def _in_documents(spec: Spec, backend: Backend, _: Shape, *operands: Any) -> Tensor:
    """In each document the queries are the last of the keys, and position 0 is its first key."""
    q_offsets, k_offsets, queries, keys = operands[0].long().contiguous(), operands[1].long(), *operands[2:]

    def is_valid(offsets: Tensor, length: int) -> Tensor:
        return (offsets.diff() >= 0).all() & (offsets[0] >= 0) & (offsets[-1] <= length)

    backend.require(
        lambda: is_valid(q_offsets, queries) & is_valid(k_offsets, keys),
        "q_offsets and k_offsets must be sorted, and within q and k",
        lambda: _explain(spec, *operands),
    )
    query = torch.arange(queries, device=q_offsets.device)[None]
    following = torch.searchsorted(q_offsets, query, right=True)
    # Outside the offsets these two agree, which leaves a query no keys.
    before = (following - 1).clamp(min=0)
    after = following.clamp(max=len(q_offsets) - 1)
    first, stop = k_offsets[before], k_offsets[after]
    row = query - q_offsets[after] + (stop - first) if spec.has_rows else torch.zeros_like(query)
    if spec.is_causal:
        stop = stop.minimum(first + (query - q_offsets[before]) + 1)
    return places_of(row, first, first, stop)


define(
    Op(
        schema="_document_places(Tensor q_offsets, Tensor k_offsets, SymInt queries, SymInt keys, *, "
        "bool has_rows, bool is_causal) -> Tensor",
        check=_check,
        shape=_shape,
        planner=with_spec(_in_documents),
        explain=_explain,
    )
)
