"""The tiles of attention's launches. In a config, `s` is how many features a product takes at once."""

from typing import Literal, NamedTuple

import torch

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.interface import LARGEST_BLOCK

Pass = Literal["forward", "by query", "by key"]

SMALLEST_PRODUCT = 16
# Of accumulators, in a program of a finishing launch.
_FINISHING_BYTES = 8192
# Their shared memory holds three turns' loads of any 16-bit tile. With fewer, a load has no time to arrive.
_ROOMY_TARGETS = ("sm_80", "sm_90")


class _Tile(NamedTuple):
    rows: int
    columns: int
    depth: int
    warps: int = 4


# (element size, backward) -> a head's width -> its tile. `wgmma` needs 64 rows for each four warps.
# None spills on sm_90, even with a mask and dropout, and with one stage all fit gfx942's shared memory.
_TILES: dict[tuple[int, bool], dict[int, tuple[int, ...]]] = {
    (2, False): {32: (64, 32, 32), 64: (64, 32, 64), 128: (64, 32, 128), 256: (32, 16, 256)},
    (2, True): {32: (64, 32, 32), 64: (64, 32, 64), 128: (64, 16, 128), 256: (16, 16, 256)},
    (4, False): {32: (64, 32, 32), 64: (64, 32, 64), 128: (32, 16, 32), 256: (16, 16, 32)},
    (4, True): {32: (64, 16, 32), 64: (64, 16, 32), 128: (32, 16, 32), 256: (16, 16, 32, 8)},
    (8, False): {32: (32, 16, 32), 64: (32, 16, 32), 128: (16, 16, 32), 256: (16, 16, 32, 8)},
    (8, True): {32: (32, 16, 32), 64: (16, 16, 64), 128: (16, 16, 32, 8), 256: (16, 16, 32, 8)},
}
# For 16-bit heads on those targets, where no mask, dropout or cap takes registers.
_PLAIN_TILES: dict[Pass, dict[int, tuple[int, ...]]] = {
    "forward": {32: (128, 64, 32, 8), 64: (128, 64, 64, 8), 128: (128, 64, 128, 8), 256: (128, 16, 256, 8)},
    "by query": {32: (128, 64, 32, 8), 64: (128, 64, 64, 8), 128: (128, 32, 128, 8)},
    "by key": {32: (64, 64, 32), 64: (64, 64, 64), 128: (64, 32, 128)},
}


def padded(width: int) -> int:
    return max(1 << (width - 1).bit_length(), SMALLEST_PRODUCT)


def fast_config(
    target: str, dtype: torch.dtype, width: int, which: Pass, is_plain: bool, height: int, side: int
) -> Config | None:
    """For tiles of up to `height` own rows, and blocks of `side` others. It is None with no matrix unit."""
    if not heuristics.has_matrix_unit(target, dtype):
        return None
    width = max(width, 32)
    fields, stages = _TILES[dtype.itemsize, which != "forward"][width], 1
    if dtype.itemsize == 2 and target.startswith("sm_"):
        if is_plain and target in _ROOMY_TARGETS:
            fields = _PLAIN_TILES[which].get(width, fields)
        if fields[0] >= LARGEST_BLOCK:  # smaller tiles have no registers to spare
            stages = 3 if target in _ROOMY_TARGETS else 2
    tile = _Tile(*fields)
    warps = tile.warps // 2 if tile.rows > max(height, LARGEST_BLOCK) else tile.warps
    return Config(
        min(tile.rows, height), min(tile.columns, side), 1, tile.depth, warps, MOST_REGISTERS, stages=stages
    )


def finishing_config(dtype: torch.dtype, width: int) -> Config:
    rows = min(_FINISHING_BYTES // (width * max(dtype.itemsize, 4)), SMALLEST_PRODUCT)
    return Config(rows, 1, 1, 0, registers=MOST_REGISTERS)
