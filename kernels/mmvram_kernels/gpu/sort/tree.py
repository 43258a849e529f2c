"""A tree over each row, whose nodes hold the lowest key beneath them.

A segment's k lowest keys lie beneath the k lowest nodes of any level. So one pass over the data builds the
tree, and a selection then descends it and reads only about 16 k keys at each level.
"""

import functools

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.sort.cut import LAST_PLACE, Candidates, cut_by_count, list_kept, thinned
from mmvram_kernels.gpu.sort.keys import keys_of, last_key, load_tile, power_of_two
from mmvram_kernels.gpu.tile import tiles

FAN_BITS, LEVELS = tl.constexpr(4), tl.constexpr(3)
FAN = tl.constexpr(1 << FAN_BITS.value)
TILE = tl.constexpr(FAN.value**LEVELS.value)
"""The elements beneath a root."""
NODES = tl.constexpr(288)
"""The room for a tile's 256 + 16 + 1 nodes, which keeps each row's aligned."""
BY_TILES = Config(TILE.value, 1, tiles=1, s=0, warps=8)
ELEMENTS_A_SLOT = tl.constexpr(4)
"""A row has a slot of scratch for so many elements, for the lists of the segment that holds them."""

_SMALLEST_TILE, _LARGEST_TILE_BYTES, _MOST_WARPS = 32, 1 << 15, 16
_KEYS_A_WARP = 256


def key_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.int64 if dtype.itemsize == 8 else torch.int32


def sizes(rows: int, n: int) -> tuple[int, int, int]:
    """The numbers of tiles, nodes and slots."""
    num_tiles = rows * BY_TILES.num_chunks(n)
    return num_tiles, num_tiles * NODES.value, rows * (n // ELEMENTS_A_SLOT.value)


@functools.lru_cache(256)
def descent_config(k: int, length: int, item_size: int, s: int = 0) -> Config:
    """For segments of about this length. Its tile holds a level's candidates, if registers allow."""
    candidates = max(FAN.value * (k + 2), length >> FAN_BITS.value * LEVELS.value)
    largest = _LARGEST_TILE_BYTES // max(item_size, 4)
    return _config(power_of_two(min(candidates, length), max(_SMALLEST_TILE, 32 * s), largest), s)


@functools.cache
def _config(tile: int, s: int) -> Config:
    warps = min(max(tile // _KEYS_A_WARP, 1), _MOST_WARPS)
    return Config(tile, 1, tiles=1, s=s, warps=warps, registers=MOST_REGISTERS if warps <= 8 else 128)


@triton.jit
def level_of(nodes: tl.tensor, row: tl.tensor, n: tl.tensor, level: tl.tensor) -> tl.tensor:
    """A row's nodes of one level, from 1 up."""
    before = (TILE - (TILE * FAN >> FAN_BITS * level)) // (FAN - 1)
    return nodes + tl.cdiv(n, TILE) * (row * NODES + before)


@triton.jit(do_not_specialize=["first_program"])
def tree_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n]
    stride: tl.tensor,  # between its rows
    nodes: tl.tensor,  # [rows, tiles * NODES]
    tables: tl.tensor,  # [rows, TABLE], to be zeroed for the next launch, or None
    n: tl.tensor,
    TABLE: tl.constexpr,
    DESCENDING: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program builds the tree over one tile."""
    n = tl.cast(n, tl.int64)
    row, tile, _ = tiles.grid_index(first_program, tl.cdiv(n, TILE), 1)
    values, inside = load_tile(x + row * stride, tile * TILE, n, TILE)
    keys = tl.where(inside, keys_of(values, DESCENDING), last_key(values.dtype))
    for level in tl.static_range(1, LEVELS + 1):
        keys = tl.min(tl.reshape(keys, (keys.shape[0] // FAN, FAN)), 1)
        tl.store(level_of(nodes, row, n, level) + tile * keys.shape[0] + tl.arange(0, keys.shape[0]), keys)
    if tables is not None:
        if tile == 0:
            tl.store(tables + row * TABLE + tl.arange(0, TABLE), 0)


@triton.jit
def descend(
    line: tl.tensor,  # the row's elements
    nodes: tl.tensor,
    slots: tl.tensor,  # [rows, n // ELEMENTS_A_SLOT]
    row: tl.tensor,
    n: tl.tensor,
    first: tl.tensor,  # of the segment, in 32 bits
    stop: tl.tensor,
    k: tl.tensor,
    DESCENDING: tl.constexpr,
    CONFIG: tl.constexpr,
) -> Candidates:
    """Gives candidates among which are the segment's k lowest. They leave its first k slots free.

    It reads no node if the segment fits a tile. The nodes at the segment's ends may hold another's keys, so
    they are always followed.
    """
    slack = tl.minimum(tl.maximum(CONFIG.rows // FAN - 2 - k, 0), k // 2)
    room = k + slack + 2  # of a list. A segment that is long enough to descend has slots for four
    lists = slots + row * (n // ELEMENTS_A_SLOT) + first // ELEMENTS_A_SLOT
    level, length = 0, stop - first
    while (level < LEVELS) & (length > CONFIG.rows) & (length // FAN > room) & (room > 0):  # a huge k wraps
        level += 1
        length >>= FAN_BITS
    count, bound = 0, tl.full((), last_key(nodes.dtype.element_ty), nodes.dtype.element_ty)
    while level > 0:
        low, high = first >> FAN_BITS * level, (stop - 1) >> FAN_BITS * level
        above, own = lists + (~level & 1) * room, lists + (level & 1) * room
        inner = _beneath(level_of(nodes, row, n, level), low + 1, high, above, count, bound)
        inner = thinned(inner, lists + 2 * room, 2 * room, CONFIG.rows, False)
        cut, held = cut_by_count(inner, k, slack, CONFIG.rows, False)
        count = list_kept(inner, held, cut, own + 1, False, CONFIG.s) + 2
        tl.store(own, low)
        tl.store(own + count - 1, high)
        tl.debug_barrier()
        level, bound = level - 1, cut.key
    leaves = _beneath(line, first, stop, lists + room, count, bound)
    return thinned(leaves, lists + 2 * room, 2 * room, CONFIG.rows, DESCENDING)


@triton.jit
def _beneath(
    line: tl.tensor, first: tl.tensor, stop: tl.tensor, parents: tl.tensor, count: tl.tensor, bound: tl.tensor
) -> Candidates:
    """The children of `count` nodes, or with none, all of [first, stop). No key above `bound` counts."""
    slots = tl.where(count > 0, count * FAN, stop - first)
    group_bits, place = tl.full((), FAN_BITS, tl.int32), tl.full((), LAST_PLACE, tl.int32)
    return Candidates(line, first, stop, slots, count > 0, parents, group_bits, bound, place)
