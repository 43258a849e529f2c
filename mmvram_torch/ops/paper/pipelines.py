"""The paper's algorithms, unfused, as launches of one back end's steps.

Data is real 3-D tensors, [outer, n, inner], and flags are 1-D bool. Results have an accumulator's type.
GATHERS and SCATTERS need no launch: the recursion works in place, on a view of each block's last element.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.interface import Product, TileMatrix, View, position_dtype, view_of
from mmvram_kernels.memory import empty
from mmvram_torch.dispatch.backends import Backend


def _buffer(like: Tensor, length: int, dtype: torch.dtype) -> Tensor:
    return empty(like, (like.shape[0], length, like.shape[2]), dtype)


def _segment_ends(flags: Tensor) -> Tensor:
    """The paper's f⁻."""
    return torch.cat([flags[1:], flags.new_ones(1)])


class Pipelines(NamedTuple):
    backend: Backend
    s: int
    unit: str

    def _run(self, planner: str, options: tuple, *tensors: Tensor) -> None:
        self.backend.plan(f"paper.{planner}", *options)(*map(view_of, tensors))

    # The steps

    def tile_product(self, x: Tensor, out: Tensor, matrix: TileMatrix) -> None:
        self._run("block_steps.plan_tile_product", (x.dtype, out.dtype, matrix, self.s, self.unit), x, out)

    def revspec(self, x_bar: Tensor, out: Tensor, f_bar: Tensor, variant: str) -> None:
        self._run("revspec.plan_revspec", (x_bar.dtype, f_bar.dtype, self.s, variant), x_bar, out, f_bar)

    def update_first_segment(self, z: Tensor, out: Tensor, flags: Tensor) -> None:
        self._run("block_steps.plan_update_first_segment", (z.dtype, flags.dtype, self.s), z, out, flags)

    def compress_gather(self, x: Tensor, out: Tensor, mask_hat: Tensor) -> None:
        self._run("gather_steps.plan_compress_gather", (x.dtype, mask_hat.dtype), x, out, mask_hat)

    def revert(self, x_hat: Tensor, out: Tensor, f_hat: Tensor, w: Tensor) -> None:
        self._run("revert.plan_revert", (x_hat.dtype, f_hat.dtype), x_hat, out, f_hat, w)

    def gather_spmv(self, z_hat: Tensor, out: Tensor, crow: Tensor) -> None:
        gather = self.backend.plan("paper.gather_steps.plan_gather_spmv", z_hat.dtype, crow.dtype)
        gather(view_of(z_hat), view_of(out), crow.contiguous())

    # The algorithms

    def scan(self, x: Tensor, out: Tensor) -> None:
        """2k - 1 products, for k = ⌈log_s n⌉."""
        self.tile_product(x, out, "U")
        if x.shape[1] > self.s:
            carried = out[:, self.s - 1 :]
            ends = out[:, self.s - 1 :: self.s]
            self.scan(ends, ends)
            self.tile_product(carried, carried, "B")

    def scan_flags(self, flags: Tensor) -> Tensor:
        counts = empty(flags, flags.shape, position_dtype(len(flags)))
        self.scan(flags[None, :, None], counts[None, :, None])
        return counts

    def diff(self, x: Tensor, out: Tensor) -> None:
        self.tile_product(x, out, "D")
        self.diff_fix(out, x)

    def diff_fix(self, differences: Tensor, x: Tensor) -> None:
        if x.shape[1] > self.s:
            before = x[:, self.s - 1 : -1 : self.s].to(differences.dtype)
            self._run("block_steps.plan_diff_fix", (before.dtype,), differences[:, self.s :: self.s], before)

    def scd(self, x: Tensor, flags: Tensor, dtype: torch.dtype, allocate: Callable[[int], Tensor]) -> None:
        x_hat = _buffer(x, x.shape[1], dtype)
        self.scan(x, x_hat)
        ranks = self.scan_flags(_segment_ends(flags))
        totals = _buffer(x, int(ranks[-1]), dtype)
        self.compress_gather(x_hat, totals, ranks)
        self.diff(totals, allocate(totals.shape[1]))

    def sscr(self, x: Tensor, out: Tensor, flags: Tensor) -> None:
        # w has room for n segments, since asking how many there are would wait for the device.
        x_hat, w = (_buffer(x, x.shape[1], out.dtype) for _ in range(2))
        self.scan(x, x_hat)
        f_hat = self.scan_flags(flags)
        self.compress_gather(x_hat, w, self.scan_flags(_segment_ends(flags)))
        self.revert(x_hat, out, f_hat, w)

    def block_segmented_scan(self, x: Tensor, out: Tensor, flags: Tensor, variant: str) -> None:
        s, x_bar = self.s, _buffer(x, x.shape[1], out.dtype)
        f_bar = empty(flags, flags.shape, torch.uint8)  # which holds a count of at most 128
        self.tile_product(x, x_bar, "U")
        self.tile_product(flags[None, :, None], f_bar[None, :, None], "U")
        self.revspec(x_bar, out, f_bar, variant)
        if x.shape[1] > s:
            carried, ends = out[:, s - 1 :], out[:, s - 1 :: s]
            self.block_segmented_scan(ends, ends, f_bar[s - 1 :: s] != 0, variant)
            self.update_first_segment(carried, carried, flags[s - 1 :])

    def spmv(self, types: Product, crow: Tensor, col: Tensor, values: View, x: View, out: Tensor) -> None:
        z = _buffer(out, len(col), out.dtype)
        w = _buffer(out, out.shape[1], out.dtype)
        self.backend.plan("paper.gather_steps.plan_csr_gather", types)(
            col.contiguous(), values, x, view_of(z)
        )
        self.scan(z, z)
        self.gather_spmv(z, w, crow)
        self.diff(w, out)
