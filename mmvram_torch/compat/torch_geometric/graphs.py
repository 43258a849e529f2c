"""A batch's edges, grouped once for all of a model's layers and for the backward pass."""

import contextlib
import functools
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.interface import assert_on_device
from mmvram_torch.compat.torch_geometric.running import given_edges
from mmvram_torch.dispatch.backends import backend_for, is_known
from mmvram_torch.dispatch.internals import is_plain_tensor, is_recorded, lasting_if_needed, version_of
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.by_torch import require_within

# Enough for a graph with and without self-loops, a pooling, and a few types of edge.
_MOST_KEPT = 8


class Targets:
    """Messages, grouped by the node that each goes to."""

    def __init__(self, index: Tensor, size: int) -> None:
        self.index, self.size = index, size
        self.order, self.offsets = OPS.group(index, size)
        # Our ops would take -1 for padding.
        if is_recorded():
            assert_on_device(self.offsets[-1] == index.shape[0], "the index of a node must be in range")
        else:
            backend = backend_for(index.device)
            if not backend.is_known(lambda: self.offsets[-1].item() == len(index)):
                require_within(backend, "the index of a node", index, size)
        self._degrees: Tensor | None = None
        self.graph: Graph | None = None
        """The last one that had these targets."""

    @property
    def segments(self) -> dict[str, Tensor]:
        return {"order": self.order, "offsets": self.offsets}

    @functools.cached_property
    def plainest_segments(self) -> dict[str, Tensor]:
        """Without the order if the index is sorted, as a batch vector nearly always is."""
        index = self.index
        is_sorted = is_known(index, lambda: (index[1:] >= index[:-1]).all())
        return {"offsets": self.offsets} if is_sorted else self.segments

    def degrees(self, like: Tensor) -> Tensor:
        """At least 1, to divide `like` by."""
        if self._degrees is None or (self._degrees.dtype, self._degrees.dim()) != (like.dtype, like.dim()):
            with _keeping(self.offsets):
                self._degrees = (
                    self.offsets.diff().clamp_(min=1).to(like.dtype).view(-1, *[1] * (like.dim() - 1))
                )
        return self._degrees


class Graph:
    """Its adjacency matrix, with a row for each target."""

    def __init__(self, targets: Targets, sources: Tensor, size: int) -> None:
        self.sources, self.size = sources, size
        self.crow, self.order, self._targets = targets.offsets, targets.order, targets.index
        self.col = sources.index_select(0, self.order)
        self._transpose: tuple[Tensor, Tensor, Tensor] | None = None

    def in_order(self, by_edge: Tensor) -> Tensor:
        """A sum over segments of one edge each, whose backward pass need not group anything."""
        if by_edge.requires_grad:
            return OPS.segmented_sum(by_edge, offsets=self._singles(), order=self.order)
        return OPS.segmented_expand(by_edge, index=self.order)

    def by_edge(self, in_order: Tensor) -> Tensor:
        return OPS.segmented_expand(in_order, offsets=self._singles(), order=self.order)

    def _singles(self) -> Tensor:
        return torch.arange(self.order.shape[0] + 1, device=self.order.device)

    def transpose(self) -> tuple[Tensor, Tensor, Tensor]:
        """As `_aggregate` takes it."""
        if self._transpose is None:
            with _keeping(self.col):
                order, crow = OPS.group(self.col, self.size)
                self._transpose = (
                    crow,
                    self._targets.index_select(0, self.order.index_select(0, order)),
                    order,
                )
        return self._transpose

    def transpose_for(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        """Nothing, unless one of these will need a gradient."""
        return self.transpose() if torch.is_grad_enabled() and any(x.requires_grad for x in inputs) else ()


class _Kept(NamedTuple):
    targets: Targets
    owner: weakref.ref
    """The storage of the caller's edges."""
    version: int


class Cache:
    """It knows an index by its values, of which it keeps a copy, so no change can leave a grouping stale.

    Comparing them makes a GPU wait. Compiled code, tracers and transforms group afresh instead.

    A grouping goes when the edges that the layer was called with do. The index itself would not serve,
    since each layer that adds self-loops makes a new one.
    """

    def __init__(self) -> None:
        self._kept: list[_Kept] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()

    def targets(self, index: Tensor, size: int) -> Targets:
        if not _can_be_kept(index):
            return Targets(index, size)
        edges = given_edges()
        edges = index if edges is None or not is_plain_tensor(edges) else edges
        storage, version = edges.untyped_storage(), version_of(edges)
        candidates = (kept.targets for kept in self._kept)
        found = next((each for each in candidates if each.size == size and _equal(each.index, index)), None)
        if found is None:
            with _keeping(index):
                found = Targets(index.clone(), size)
        others = [  # without those of edges that have been overwritten
            kept
            for kept in self._kept
            if kept.targets is not found and (kept.owner() is not storage or kept.version == version)
        ]
        self._kept = [_Kept(found, weakref.ref(storage, self._forget), version), *others[: _MOST_KEPT - 1]]
        self._forget()  # one may have gone meanwhile
        return found

    def _forget(self, _: Any = None) -> None:
        self._kept = [kept for kept in self._kept if kept.owner() is not None]

    def graph(self, sources: Tensor, index: Tensor, sizes: tuple[int, int]) -> tuple[Targets, Graph]:
        """`sizes` are the numbers of source and of target nodes."""
        targets = self.targets(index, sizes[1])
        if not _can_be_kept(index):
            return targets, Graph(targets, sources, sizes[0])
        graph = targets.graph
        if graph is None or graph.size != sizes[0] or not _equal(graph.sources, sources):
            with _keeping(index):
                graph = targets.graph = Graph(targets, sources.clone(), sizes[0])
        return targets, graph


def _keeping(like: Tensor) -> contextlib.AbstractContextManager[None]:
    """For tensors that later calls will use, in whatever mode those run."""
    return lasting_if_needed() if _can_be_kept(like) else contextlib.nullcontext()


def _can_be_kept(index: Tensor) -> bool:
    is_ours = not is_recorded() and is_plain_tensor(index)
    return is_ours and not (index.is_cuda and torch.cuda.is_current_stream_capturing())


def _equal(kept: Tensor, index: Tensor) -> bool:
    return kept.device == index.device and kept.dtype == index.dtype and torch.equal(kept, index)
