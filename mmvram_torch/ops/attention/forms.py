"""A pattern in the form that each of attention's paths takes. A form is made when it is first needed."""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from mmvram_kernels.interface import LARGEST_BLOCK, PLACE_FIELDS, Blocks, Runs, ceil_div
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.internals import lasting
from mmvram_torch.ops.attention import runs as run_lists
from mmvram_torch.ops.attention.runs import Shape
from mmvram_torch.ops.attention.schedules import schedule_of
from mmvram_torch.ops.common.derived import derived, kept_for_replays
from mmvram_torch.ops.sparse.structure import Structure, analysed

# A model's step has a few sets of places, which all its layers share, forward and backward.
_KEPT_PLACEMENTS = 8


class Pairs:
    """The (query, key) pairs of a call, for each row of the batch, or once for them all."""

    def __init__(self, runs: list[np.ndarray], shape: Shape, device: torch.device) -> None:
        self._runs, self._shape, self._device = runs, shape, device
        # Rows that differ become the diagonal of one larger pattern, so that one pass finds all their blocks.
        self._padded = shape
        if len(runs) > 1:
            height, width = (ceil_div(length, LARGEST_BLOCK) * LARGEST_BLOCK for length in shape)
            self._padded = height, width
        self._joined = run_lists.along_diagonal(runs, shape[1], self._padded)
        self.is_empty = len(self._joined) == 0
        self.side = run_lists.block_side(self._joined, len(runs) * self._padded[1])

    @functools.cached_property
    def blocks(self) -> tuple[Blocks, Blocks]:
        """By query and by key."""
        assert self.side is not None
        count, (height, width) = len(self._runs), self._padded
        with lasting():
            by_query, by_key = run_lists.as_blocks(self._joined, (count * height, count * width), self.side)
            return self._for_each_row(by_query, height, width), self._for_each_row(by_key, width, height)

    def _for_each_row(self, blocks: Blocks, own_length: int, other_length: int) -> Blocks:
        assert self.side is not None
        blocks.others[:, 0] %= ceil_div(other_length, self.side)
        blocks = blocks._replace(batch_stride=own_length // self.side if len(self._runs) > 1 else 0)
        return blocks._replace(schedule=functools.cache(functools.partial(schedule_of, blocks, self._device)))

    @functools.cached_property
    def _structures(self) -> list[Structure]:
        with lasting():
            arrays = (run_lists.as_csr(runs, self._shape) for runs in self._runs)
            return [
                analysed(crow.to(self._device), col.to(self._device), self._shape[1]) for crow, col in arrays
            ]

    def structures(self) -> Iterator[tuple[slice, Structure]]:
        """Each with the rows of the batch that it serves."""
        for row, structure in enumerate(self._structures):
            yield slice(row, row + 1) if len(self._runs) > 1 else slice(None), structure


class Forms:
    """Those of one pattern, on one back end."""

    def __init__(self, runs: Tensor, shape: Shape, device: torch.device) -> None:
        self._runs, self._shape, self._device = runs.cpu().numpy().copy(), shape, device
        run_lists.check(self._runs, shape)
        self._pairs: dict[tuple, Pairs] = {}

    @functools.cached_property
    def runs(self) -> Tensor:
        # A kernel cannot take an empty tensor's address, and no row reaches a run before position 0.
        return torch.from_numpy(self._runs if len(self._runs) else np.array([[-2, -1]])).to(self._device)

    def pairs(self, places: Tensor | None, is_causal: bool, keys: int) -> Pairs:
        """It reads the places on the host, and knows them by their values: compiled code reuses tensors."""
        table = None if places is None else places.cpu().numpy()
        key = (is_causal,) if table is None else (keys, table.shape, table.tobytes())
        if (pairs := self._pairs.get(key)) is None:
            if table is not None:
                distinct = table[:1] if (table == table[:1]).all() else table
                runs = [run_lists.placed(self._runs, self._shape, each, keys) for each in distinct]
            elif is_causal:
                runs = [run_lists.combined([self._runs, run_lists.causal(self._shape)], 2)]
            else:
                runs = [self._runs]
            pairs = Pairs(runs, self._shape if table is None else (table.shape[1], keys), self._device)
            self._pairs = dict([*self._pairs.items(), (key, pairs)][-_KEPT_PLACEMENTS:])
        return pairs


def forms_of(runs: Tensor, shape: Shape, backend: Backend, device: torch.device) -> Forms:
    key = runs.storage_offset(), runs.shape, runs.stride(), runs.dtype, shape, backend
    return derived(runs, key, lambda: Forms(runs, shape, device))


def runs_for_rows(
    runs: Tensor, shape: Shape, places: Tensor | None, is_causal: bool, backend: Backend, device: torch.device
) -> Runs:
    """For the kernel that takes a few queries. A new token's pattern serves one step, so it is not kept."""
    is_ready = backend.reads_values and runs.is_cpu and runs.dtype is torch.int64 and runs.is_contiguous()
    is_short = is_ready and runs.dim() == 2 and 0 < runs.shape[0] <= run_lists.FEW_RUNS and runs.shape[1] == 2
    if not (is_short and run_lists.are_valid(runs.tolist(), shape)):
        runs = kept_for_replays(backend, forms_of(runs, shape, backend, device).runs)
    places = _plain_places(shape[0], is_causal, device) if places is None else places.to(device).contiguous()
    return Runs(runs, shape, places)


@functools.cache
def _plain_places(queries: int, is_causal: bool, device: torch.device) -> Tensor:
    """Query i has row i, whose column j is key j."""
    places = np.zeros((1, queries, PLACE_FIELDS), np.int64)
    places[..., 0] = np.arange(queries)
    places[..., 3] = places[..., 0] + 1 if is_causal else np.iinfo(np.int64).max
    with lasting():
        return torch.from_numpy(places).to(device)
