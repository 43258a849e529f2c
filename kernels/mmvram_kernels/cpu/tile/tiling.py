"""MergePath every lane into runs of TILE, for kernels whose runs do not depend on each other."""

from typing import Any, NamedTuple

from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.vectors import ceil_div, either, subtract, zero
from mmvram_kernels.cpu.tile.views import TILE, Strided, TileView, locate

BATCH = 16
"""Runs that a thread claims at a time."""


class Runs(NamedTuple):
    n: int
    inner: int
    lanes: int
    total: int


@routine
def runs_of(x: Strided) -> Runs:
    return Runs(x.n, x.inner, x.outer * x.inner, x.outer * x.inner * ceil_div(x.n, TILE))


@inlined
def place(runs: Runs, run: int) -> tuple[tuple[int, int, int], int]:
    """A run's first element, as (outer, position, inner), and its length."""
    row_block, lane = divmod(run, runs.lanes)
    start = row_block * TILE
    return (lane // runs.inner, start, lane % runs.inner), min(TILE, runs.n - start)


@inlined
def at(stream: TileView, first: tuple[int, int, int]) -> int:
    return locate(stream, first[0], first[1], first[2])


@inlined
def rises(counts: Any, start: int, stop: int) -> int:
    """All the differences of neighbours in [start, stop), or-ed: 0 if flat, and 1 for a scan of flags."""
    changes = zero(counts)
    for i in range(start + 1, stop):
        changes = either(changes, subtract(counts[i], counts[i - 1]))
    return changes
