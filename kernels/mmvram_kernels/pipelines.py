"""The paper's algorithms, unfused, as launches of one back end's steps.

Data is [outer, n, inner], as in `interface`, and flags are 1-D bool. Results have an accumulator's type.
GATHERS and SCATTERS need no launch: the recursion works in place, on a view of each block's last element.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.interface import Csr, Launchers, position_dtype
from mmvram_kernels.memory import empty


def _buffer(like: Tensor, length: int, dtype: torch.dtype) -> Tensor:
    return empty(like, (like.shape[0], length, like.shape[2]), dtype)


def _segment_ends(flags: Tensor) -> Tensor:
    """The paper's f⁻."""
    return torch.cat([flags[1:], flags.new_ones(1)])


class Pipelines(NamedTuple):
    steps: Launchers
    s: int
    unit: str

    def scan(self, x: Tensor, out: Tensor) -> None:
        """2k - 1 products, for k = ⌈log_s n⌉."""
        self.steps.tile_product(x, out, "U", self.s, self.unit)
        if x.shape[1] > self.s:
            carried, ends = out[:, self.s - 1 :], out[:, self.s - 1 :: self.s]
            self.scan(ends, ends)
            self.steps.tile_product(carried, carried, "B", self.s, self.unit)

    def scan_flags(self, flags: Tensor) -> Tensor:
        counts = empty(flags, flags.shape, position_dtype(len(flags)))
        self.scan(flags[None, :, None], counts[None, :, None])
        return counts

    def diff(self, x: Tensor, out: Tensor) -> None:
        self.steps.tile_product(x, out, "D", self.s, self.unit)
        self.diff_fix(out, x)

    def diff_fix(self, differences: Tensor, x: Tensor) -> None:
        if x.shape[1] > self.s:
            before = x[:, self.s - 1 : -1 : self.s].to(differences.dtype)
            self.steps.diff_fix(differences[:, self.s :: self.s], before)

    def scd(self, x: Tensor, flags: Tensor, dtype: torch.dtype, allocate: Callable[[int], Tensor]) -> None:
        x_hat = _buffer(x, x.shape[1], dtype)
        self.scan(x, x_hat)
        ranks = self.scan_flags(_segment_ends(flags))
        totals = _buffer(x, int(ranks[-1]), dtype)
        self.steps.compress_gather(x_hat, totals, ranks)
        self.diff(totals, allocate(totals.shape[1]))

    def sscr(self, x: Tensor, out: Tensor, flags: Tensor) -> None:
        # w has room for n segments, since asking how many there are would wait for the device.
        x_hat, w = (_buffer(x, x.shape[1], out.dtype) for _ in range(2))
        self.scan(x, x_hat)
        f_hat = self.scan_flags(flags)
        self.steps.compress_gather(x_hat, w, self.scan_flags(_segment_ends(flags)))
        self.steps.revert(x_hat, out, f_hat, w)

    def block_segmented_scan(self, x: Tensor, out: Tensor, flags: Tensor, variant: str) -> None:
        s, x_bar = self.s, _buffer(x, x.shape[1], out.dtype)
        f_bar = empty(flags, flags.shape, torch.uint8)  # which holds a count of at most 128
        self.steps.tile_product(x, x_bar, "U", s, self.unit)
        self.steps.tile_product(flags[None, :, None], f_bar[None, :, None], "U", s, self.unit)
        self.steps.revspec(x_bar, out, f_bar, s, variant)
        if x.shape[1] > s:
            carried, ends = out[:, s - 1 :], out[:, s - 1 :: s]
            self.block_segmented_scan(ends, ends, f_bar[s - 1 :: s] != 0, variant)
            self.steps.update_first_segment(carried, carried, flags[s - 1 :], s)

    def spmv(self, matrix: Csr, x: Tensor, out: Tensor) -> None:
        z, w = _buffer(out, len(matrix.col), out.dtype), _buffer(out, out.shape[1], out.dtype)
        self.steps.csr_gather(matrix.col, matrix.values, x, z)
        self.scan(z, z)
        self.steps.gather_spmv(z, w, matrix.crow)
        self.diff(w, out)
