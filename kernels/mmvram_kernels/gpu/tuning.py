"""Chooses each launch's unit and tile. A choice changes speed and last-bit rounding, never the contract.

No GPU has timed these settings: they come from instruction and register counts (`mmvram inspect`).
"""

import functools
from typing import Literal

import torch
from torch import Tensor

from mmvram_kernels.gpu.runtime import Plan, target_of
from mmvram_kernels.interface import KernelChoice

Family = Literal["scan", "segments", "compress", "diff", "carry"]

_HALVES = (torch.float16, torch.bfloat16)
_BYTES = (torch.bool, torch.uint8, torch.int8)

AUTO_USES_MMU: dict[tuple[Family, str], tuple[torch.dtype, ...]] = {
    ("scan", "line"): (*_HALVES, *_BYTES),
    ("scan", "columns"): (*_HALVES, *_BYTES),
    ("segments", "columns"): (*_HALVES, *_BYTES),
    ("compress", "line"): (torch.bool,),
}
"""The operand types for which unit="auto" takes the tensor cores, where they cost little or nothing more."""

LINE_TILE = 2048
SHORT_LINE_TILE = 512
COLUMN_TILE = 1024
# With this much input per lane in a span, the carries take under 2% of the input's memory.
SPAN_BYTES = 1024
# One program scans this many tiles of carries, which saves two launches up to 2**24 elements.
CARRY_TILES = 8

_NARROWEST_COLUMNS = 8
_MMU_MINIMUM = 16
_WIDEST_COLUMNS = 64
_SMALL_SLICE = 256
# Room for three blocks on a multiprocessor. Left to choose, ptxas spills a register to fit a fourth.
_MASKED_PRODUCT_REGISTERS = 168


def lanes_swap(x: Tensor) -> bool:
    """Whether to exchange outer and inner, so that a tile takes many small slices rather than one."""
    outer, n, inner = x.shape
    return n * inner < _SMALL_SLICE and outer > inner


def has_matrix_unit(target: str, operand: torch.dtype) -> bool:
    if (
        operand == torch.float64
    ):  # elsewhere it is no faster than vector code, or Triton 3.6 cannot compile it
        return target in ("sm_80", "sm_90")
    return int(target[3:]) >= 80 if target.startswith("sm_") else target in ("gfx942", "gfx950")


def operand_type(source: torch.dtype, accumulator: torch.dtype) -> torch.dtype:
    """The type in which data enters a tile scan; `tiles.as_operand` converts to it."""
    if accumulator.is_floating_point:
        return source if source in _HALVES and accumulator == torch.float32 else accumulator
    return source if source.itemsize < accumulator.itemsize else accumulator


def plan_for(
    family: Family, x: Tensor, operand: torch.dtype, choice: KernelChoice, flags_per_lane: bool = False
) -> Plan:
    _, n, inner = x.shape
    width = (
        1
        if inner < _NARROWEST_COLUMNS
        else min(max(1 << (inner - 1).bit_length(), _MMU_MINIMUM), _WIDEST_COLUMNS)
    )
    target = target_of(x.device)
    return _plan(
        family, target, n <= SHORT_LINE_TILE, width, x.element_size(), operand, choice, flags_per_lane
    )


@functools.cache
def _plan(
    family: Family,
    target: str,
    short: bool,
    width: int,
    item_size: int,
    operand: torch.dtype,
    choice: KernelChoice,
    flags_per_lane: bool,
) -> Plan:
    preferred = (
        operand in AUTO_USES_MMU.get((family, "line" if width == 1 else "columns"), ()) and not flags_per_lane
    )
    mmu = (choice.unit == "mmu" or (choice.unit == "auto" and preferred)) and has_matrix_unit(target, operand)
    # Eight-byte elements take twice the registers, and fp64 has no wider type to shorten its chains of sums.
    shrink = 2 if max(item_size, operand.itemsize) == 8 else 1
    if width == 1 or (mmu and flags_per_lane):  # a masked triangle serves only columns that share segments
        # Short rows keep a row's segments, and so its products, few.
        masked = family == "segments" and operand.is_floating_point
        s = (choice.s or (16 if masked else 32)) if mmu else 0
        rows = max((SHORT_LINE_TILE if short else LINE_TILE) // shrink, _MMU_MINIMUM * s)
        registers = _MASKED_PRODUCT_REGISTERS if mmu and masked and s <= 32 else None
        return Plan(rows, 1, CARRY_TILES if family == "carry" else 1, s, registers=registers)
    s = (choice.s or (16 if operand.is_floating_point else 32)) if mmu else 0
    # One warp takes a tile of columns: a scan across warps costs three times the instructions.
    rows = s or COLUMN_TILE // shrink // width
    columns = max(min(width, COLUMN_TILE // shrink // rows), _MMU_MINIMUM)
    tiles = 1 if family == "diff" else max(SPAN_BYTES // item_size // rows, 1)
    return Plan(rows, columns, tiles, s, warps=rows * columns * shrink // COLUMN_TILE or 1)
