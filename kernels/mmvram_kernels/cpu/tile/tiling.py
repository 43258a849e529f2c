"""Divides every sequence into tiles, for kernels whose tiles do not depend on each other."""

from typing import Any, NamedTuple

from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.vectors import ceil_div, either, subtract, zero
from mmvram_kernels.cpu.tile.views import TILE, Strided, TileView, locate

TILES_PER_CLAIM = 16


class Tiling(NamedTuple):
    n: int
    num_inner: int
    num_sequences: int
    num_tiles: int
    """In all the sequences together."""


class Coords(NamedTuple):
    """An element's place in [outer, n, inner]."""

    outer: int
    position: int
    inner: int


@routine
def tiling_of(x: Strided) -> Tiling:
    return Tiling(x.n, x.inner, x.outer * x.inner, x.outer * x.inner * ceil_div(x.n, TILE))


@inlined
def place_tile(tiling: Tiling, tile: int) -> tuple[Coords, int]:
    """Returns a tile's first element and its length. Neighbouring tiles are of neighbouring sequences."""
    tile_in_sequence, sequence = divmod(tile, tiling.num_sequences)
    start = tile_in_sequence * TILE
    first = Coords(sequence // tiling.num_inner, start, sequence % tiling.num_inner)
    return first, min(TILE, tiling.n - start)


@inlined
def locate_at(view: TileView, coords: Coords) -> int:
    return locate(view, coords.outer, coords.position, coords.inner)


@inlined
def rises(counts: Any, start: int, stop: int) -> int:
    """Returns the bitwise or of all the differences between neighbours in counts[start:stop].

    That is 0 if the counts are constant, and 1 if they rise as a scan of flags does.
    """
    changes = zero(counts)
    for i in range(start + 1, stop):
        changes = either(changes, subtract(counts[i], counts[i - 1]))
    return changes
