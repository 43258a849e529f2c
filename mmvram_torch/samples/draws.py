"""The seeded tensors from which a sample's arguments are put together."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_torch.samples.call import Call
from mmvram_torch.samples.sample import Sample
from mmvram_torch.samples.segments import Segments, random_heads

_LARGEST_INTEGER = 1 << 20


class Draws:
    """Values are drawn on the CPU, so that a seed gives the same ones for every device."""

    def __init__(self, sample: Sample, device: torch.device) -> None:
        self.sample, self.settings, self.device = sample, sample.settings, device
        self._numpy = np.random.default_rng(sample.seed)
        self._torch = torch.Generator().manual_seed(sample.seed)

    def call(self, *operands: Any, **keywords: Any) -> Call:
        """It adds the sample's own options."""
        segments = self.segments if self.sample.descriptor else None
        return Call(self.sample, operands, self.sample.options | keywords, segments)

    @cached_property
    def segments(self) -> Segments:
        if self.sample.descriptor is None:
            raise ValueError(f"{self.sample.title()} needs a descriptor, as in the setting offsets=10")
        return Segments(self.sample, self.sample.descriptor, self._numpy, self.device)

    def normal(self, shape: tuple[int, ...]) -> Tensor:
        """In at least 32 bits."""
        dtype = torch.promote_types(self.sample.dtype, torch.float32)
        return torch.randn(shape, dtype=dtype, generator=self._torch).to(self.device)

    def values(self, shape: tuple[int, ...]) -> Tensor:
        dtype = self.sample.dtype
        if dtype.is_floating_point or dtype.is_complex:  # a positive mean, so that rounding errors add up
            return self.normal(shape).add_(0.5).div_(4).to(dtype)
        low, high = (0, 2) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)
        if self.sample.spread != "hostile":
            low, high = max(low, -_LARGEST_INTEGER), min(high, _LARGEST_INTEGER)
        return self.integers(low, high, shape).to(dtype)

    def integers(self, low: int, high: int, shape: tuple[int, ...]) -> Tensor:
        return torch.randint(low, high, shape, generator=self._torch).to(self.device)

    def data(self, length: int | None = None) -> Tensor:
        """The main operand, of the sample's shape or with another length along `dim`."""
        x = self.values(self.sample.shape if length is None else self.sample.shape_with(length))
        if self.settings.get("nonfinite"):
            x.view(-1)[x.numel() // 5], x.view(-1)[x.numel() // 3] = torch.inf, torch.nan
        if "prod" in self.settings.values() or self.sample.op.endswith("_mul"):
            x = 1 + x / 1024 - 1 / 8192  # so that long products stay in range
        return x

    def mask(self, one_in: float) -> Tensor:
        heads = random_heads(self.sample.length, one_in, self.sample.spread, self._numpy)
        return torch.from_numpy(heads).to(self.device)

    def sized(self, **sizes: int) -> dict[str, int]:
        return sizes if self.settings.get("sized") else {}

    def gather(self) -> dict[str, Tensor]:
        """As a keyword, if the sample has one. So it is with `weights`."""
        if "gather" not in self.settings:
            return {}
        lowest = -1 if self.sample.spread == "hostile" else 0
        sources = self.integers(lowest, self.settings["gather"], (self.sample.length,))
        return {"gather": sources.to(self.sample.index_dtype)}

    def weights(self) -> dict[str, Tensor]:
        if (rank := self.settings.get("weights")) is None:
            return {}
        return {"weights": self.values((self.sample.length,) if rank == 1 else self.sample.shape[:rank])}

    def pattern(self, tokens: int) -> mm.patterns.Pattern:
        if "window" in self.settings:
            return mm.patterns.sliding_window(tokens, self.settings["window"])
        return mm.patterns.bigbird(tokens, self.settings["block"], random_blocks=1, global_blocks=1)

    def matrix(self) -> Tensor:
        """A CSR tensor: of scattered entries if the sample has a descriptor, and otherwise of a pattern."""
        if self.sample.descriptor is None:
            A = self.pattern(self.sample.shape[0]).to_csr(device=self.device)
            crow, col, shape = A.crow_indices(), A.col_indices(), tuple(A.shape)
            values = self.values(tuple(col.shape))
        else:
            col, columns = self._scattered_columns()
            crow, shape, values = self.segments.offsets, (self.segments.count, columns), self.data()
        crow, col = crow.to(self.sample.index_dtype), col.to(self.sample.index_dtype)
        return torch.sparse_csr_tensor(crow, col, values, shape, check_invariants=False)

    def _scattered_columns(self) -> tuple[Tensor, int]:
        """Each entry's column, and the number of columns."""
        rows, entries = self.segments, self.sample.length
        columns = self.settings.get("columns", entries // 3 + 1)
        if self.sample.spread == "hostile":
            return self.integers(0, columns, (entries,)), columns
        # Each entry of a row falls in its own stretch of the columns, so they are sorted and distinct.
        columns = max(columns, int(rows.lengths.max()))
        places = torch.arange(entries, device=self.device) - rows.offsets[rows.ids]
        lengths = rows.lengths[rows.ids]
        first, stop = places * columns // lengths, (places + 1) * columns // lengths
        return first + self.integers(0, columns, (entries,)) % (stop - first), columns
