"""Exact prefix sums of one tile of a line of floats, which the paper's subtraction needs.

Subtracting one prefix sum from another cancels, unless both are exact. In fp64 they are, once every value
lies on a grid that is coarse enough to hold the whole tile's sum. A tile is *refused* if it holds Inf or NaN,
or if the grid would spoil its smallest value.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import mmu, tiles, vcu
from mmvram_kernels.gpu.tile.monotone import log2

_FP32_BIAS = tl.constexpr(127)
_FP64_BIAS = tl.constexpr(1023)
_FP64_FRACTION = tl.constexpr(52)
_NOT_FINITE = tl.constexpr(255)
# The grid may move a value by 2**-20 of itself, which is a quarter of what the contract allows.
_KEPT_BITS = tl.constexpr(19)
_BF16_FRACTION = tl.constexpr(7)


@triton.jit
def grid_of(line: tl.tensor) -> tuple:
    """Gives whether a 1-D tile is accepted, and its *rounder*, which `on_grid` rounds values with."""
    LOG_LENGTH: tl.constexpr = log2(line.shape[0])
    # Doubling drops the sign, and taking 1 off sends zero to the top, so that zeros do not count as small.
    sizes = tiles.convert(line, tl.float32).to(tl.uint32, bitcast=True) << 1
    top = (tl.max(sizes) >> 24).to(tl.int32)
    accepted = top < _NOT_FINITE
    if not line.dtype.is_fp16():  # whose whole range, of 40 bits, fits
        # The grid's step is this many binades below the largest value.
        DEPTH: tl.constexpr = _FP64_FRACTION - LOG_LENGTH
        NEEDED: tl.constexpr = _BF16_FRACTION if line.dtype.is_bf16() else _KEPT_BITS
        least = (tl.min(sizes - 1) >> 24).to(tl.int32)
        accepted &= (least > 0) & (top - least <= DEPTH - NEEDED)  # a subnormal's exponent hides its size
    exponent = top.to(tl.int64) + (_FP64_BIAS - _FP32_BIAS + LOG_LENGTH)
    return accepted, ((2 * exponent + 1) << (_FP64_FRACTION - 1)).to(tl.float64, bitcast=True)


@triton.jit
def on_grid(values: tl.tensor, rounder: tl.tensor) -> tl.tensor:
    """Rounds values to the grid, in fp64. Those of an accepted 16-bit tile lie on it already."""
    wide = tiles.convert(values, tl.float64)
    if values.dtype.is_fp32():
        return (wide + rounder) - rounder
    else:
        return wide


@triton.jit
def scanned(line: tl.tensor, rounder: tl.tensor, S: tl.constexpr) -> tl.tensor:
    """SCAN: the exact running sums. x·U_s scans each row of S."""
    rows = tl.reshape(on_grid(line, rounder), (line.shape[0] // S, S))
    totals = tl.sum(rows, 1)
    return vcu.flat(mmu.times_u(rows, tl.float64) + (tl.cumsum(totals, 0) - totals)[:, None])


@triton.jit
def prefix_at(prefixes: tl.tensor, index: tl.tensor, S: tl.constexpr) -> tl.tensor:
    """Gathers prefixes[index] from the result of `scanned`."""
    # A gather uses shared memory, where a product's rows lie in the same banks unless they interleave.
    halves = tl.reshape(prefixes, (prefixes.shape[0] // (2 * S), 2, S // 8, 8))
    prefixes = tl.reshape(tl.permute(halves, (0, 2, 1, 3)), prefixes.shape)
    index = (index & (7 | -2 * S)) | (index & (S - 8)) << 1 | (index & S) >> log2(S // 8)
    return tl.gather(prefixes, index, 0)


@triton.jit
def _in_order(joined: tl.tensor) -> tl.tensor:
    """Turns `_revert`'s sums into rows. Each `tl.join` there has put its axis last, so they are reversed.

    Reordering after each one would go through shared memory.
    """
    if len(joined.shape) == 5:
        ordered = tl.permute(joined, (0, 4, 3, 2, 1))
    else:
        ordered = tl.permute(joined, (0, 5, 4, 3, 2, 1))
    return tl.reshape(ordered, (joined.shape[0], joined.numel // joined.shape[0]))


@triton.jit
def _revert(
    prefixes: tl.tensor,  # [rows, k]: k columns of each row's plain scan
    heads: tl.tensor,  # [rows, 1], with a bit for each of those columns
    previous: tl.tensor,  # [rows, 1]: the plain scan just before them
    excess: tl.tensor,  # [rows, 1]: the plain scan just before the last head so far
) -> tuple:
    """REVERT: gives the segmented sums in fp32, and `previous` and `excess` for the columns that follow.

    It goes column by column, which gives each row to one thread.
    """
    if prefixes.shape[1] == 1:
        excess = tl.where(heads & 1 != 0, previous, excess)
        return vcu.flat((prefixes - excess).to(tl.float32)), prefixes, excess
    else:
        left, right = vcu.halves(prefixes)
        left_sums, previous, excess = _revert(left, heads, previous, excess)
        right_sums, previous, excess = _revert(right, heads >> left.shape[1], previous, excess)
        return tl.join(left_sums, right_sums), previous, excess


@triton.jit
def scan_rows(rows: tl.tensor, heads: tl.tensor, rounder: tl.tensor) -> tuple:
    """Gives the paper's segmented scan of each row, by x·U_s and then REVERT, and each row's last sum."""
    prefixes = mmu.times_u(on_grid(rows, rounder), tl.float64)
    nothing = tl.zeros((rows.shape[0], 1), tl.float64)
    sums, last, excess = _revert(prefixes, heads, nothing, nothing)
    return _in_order(sums), (last - excess).to(tl.float32)
