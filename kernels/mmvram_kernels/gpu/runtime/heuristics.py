"""Chooses each launch's unit and tile. A choice changes speed and last-bit rounding, never the contract.

No GPU has timed these settings: they follow the estimates in docs/kernels.md, and the registers they take.
What `mmvram tune` has measured overrides them.
"""

import functools
from dataclasses import replace
from typing import Literal, NamedTuple

import torch

from mmvram_kernels.gpu.runtime import tuning_file
from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, is_diverted
from mmvram_kernels.interface import SUM, VECTOR, KernelChoice, Operator, View

Family = Literal[
    "scan", "segments", "expansion", "sums", "spmv", "compress", "diff", "carry", "step", "recurrence"
]
"""Kernels that take the same tiles. "segments" is segmented scans, "diff" is also every other
elementwise kernel, "carry" is the scan of the chunks' totals, and "step" is the paper's unfused steps."""

_HALVES = (torch.float16, torch.bfloat16)
_BYTES = (torch.bool, torch.uint8, torch.int8)

AUTO_USES_MMU: dict[tuple[Family, str], tuple[torch.dtype, ...]] = {
    ("scan", "line"): _BYTES,
    ("scan", "columns"): (*_HALVES, *_BYTES),
    ("segments", "columns"): (*_HALVES, *_BYTES),
}
"""The operand types for which unit="auto" takes the tensor cores, where they are no slower."""

# Elements in a tile. For a tile of several columns, it is each warp's share.
LINE_TILE = 2048
SHORT_LINE_TILE = 512
COLUMN_TILE = 1024
# With this much input per sequence in a chunk, the carries take under 2% of the input's memory.
CHUNK_BYTES = 1024
# One program scans this many tiles of carries, which saves two launches up to 2**24 elements.
CARRY_TILES = 16

# On these, fp64 runs at half of fp32's rate. On most other GPUs it runs at a sixty-fourth.
_QUICK_FP64 = ("sm_70", "sm_80", "sm_90", "sm_100", "gfx90a", "gfx942", "gfx950")
_TENSOR_FP64 = ("sm_80", "sm_90")
# A single pass waits for memory twice, so it gains from each further program that an SM can hold. These are
# the fewest registers without spills, for vector code, one product, and several.
_SINGLE_PASS_REGISTERS = 80, 96, 128
_LONGEST_FP64_ROW = 32
NARROWEST_COLUMNS = 8
_MMU_MINIMUM = 16
_WIDEST_COLUMNS = 64
_SMALL_SLICE = 256
_ACCESS_BYTES = 16
_THREADS = 128
# A walker's rows in all, and in a tile. With more than 32 additions in turn, floats would lose their bound.
_WALK, _STEPS_AT_ONCE = 32, 8
# A program holds an address for each row of its chunk, so narrow rows take more threads each instead.
_MOST_WALKERS = 64
# The carries that one program scans of a strip of columns. More are scanned as lines, which saves a level.
_MOST_COLUMN_CARRIES = CHUNK_BYTES // 8
# Each program builds its own s×s matrix. At s = 128 and with fewer blocks, that is most of its instructions.
_BLOCKS_PER_MATRIX = 32


def should_swap(x: View) -> bool:
    """Whether to exchange outer and inner, so that a tile takes many small slices rather than one."""
    return x.outer > x.inner and x.n * x.inner < _SMALL_SLICE


def suits_strands(*dtypes: torch.dtype) -> bool:
    """Whether `tile.strands`, which works in fp32, can serve data of these types."""
    return all(dtype in (*_HALVES, torch.float32) for dtype in dtypes)


def has_quick_fp64(target: str) -> bool:
    return target in _QUICK_FP64


def has_matrix_unit(target: str, operand: torch.dtype) -> bool:
    # Triton 3.6 crashes on an fp64 product for sm_100 and gfx942, so only these two targets get one.
    if operand == torch.float64:
        return target in _TENSOR_FP64
    return int(target[3:]) >= 80 if target.startswith("sm_") else target in ("gfx942", "gfx950")


def _operand_type(source: torch.dtype, accumulator: torch.dtype) -> torch.dtype:
    """The type in which data enters a tile product; `tiles.as_operand` converts to it."""
    if accumulator.is_floating_point:
        return source if source in _HALVES and accumulator == torch.float32 else accumulator
    return source if source.itemsize < accumulator.itemsize else accumulator


class _Problem(NamedTuple):
    """All that a config depends on."""

    family: Family
    target: str
    short: bool
    """Whether n fits the smallest line tile."""
    width: int
    """The most columns that a tile should have: 1 for a line."""
    item_size: int
    operand: torch.dtype
    accumulator: torch.dtype
    choice: KernelChoice
    flags_per_sequence: bool
    counts_flags: bool
    monotone: bool
    compares_ids: bool
    by_strands: bool
    setting: tuning_file.Setting | None
    single_pass: bool


class Configs:
    """Chooses the configs of one planned step, for data of `dtype`, and remembers them.

    The choice is made in each call, since it depends on the sizes, the target and the tuning.
    """

    def __init__(
        self,
        gpu: Gpu,
        family: Family,
        dtype: torch.dtype,
        accumulator: torch.dtype,
        choice: KernelChoice = VECTOR,
        operator: Operator = SUM,
        flags_per_sequence: bool = False,
        by_strands: bool = False,
        counts_flags: bool = False,
        monotone: bool = False,
        compares_ids: bool = False,
    ) -> None:
        self.family = family
        self.operator = operator
        self._gpu = gpu
        self._known: dict[tuple, Config] = {}
        operand = {"compress": torch.bool, "spmv": accumulator}.get(family) or _operand_type(
            dtype, accumulator
        )
        self._fixed = (
            dtype.itemsize,
            operand,
            accumulator,
            choice,
            flags_per_sequence,
            counts_flags,
            monotone,
            compares_ids,
            by_strands,
        )
        self._by_strands, self.monotone = by_strands, monotone
        self._is_tuned = choice.unit == "auto" and not flags_per_sequence
        self._may_pass_once = family in tuning_file.SCANS and operator == SUM
        self._tuning_keys = [tuning_file.key(family, is_line, dtype) for is_line in (False, True)]

    def of_size(self, n: int, num_inner: int) -> Config:
        short = n <= SHORT_LINE_TILE
        width = 1
        if num_inner >= NARROWEST_COLUMNS and not self._takes_lines(n):
            width = min(1 << (num_inner - 1).bit_length(), _WIDEST_COLUMNS)
        setting = None
        if not short and (self._is_tuned or self._may_pass_once):
            setting = tuning_file.setting_for(
                self._gpu.device, self._tuning_keys[width == 1], not is_diverted()
            )
        if (config := self._known.get(key := (self._gpu.target(), short, width, setting))) is None:
            config = self._known[key] = self._chosen(*key)
        return config

    def _chosen(self, target: str, short: bool, width: int, setting: tuning_file.Setting | None) -> Config:
        # A tuning's word on the single pass holds for every unit. Only NVIDIA's code has been simulated.
        is_default = setting is None or setting == tuning_file.DEFAULTS
        single_pass = target.startswith("sm_") if is_default else bool(setting and setting.single_pass)
        single_pass &= self._may_pass_once and not short
        tuned = setting if self._is_tuned else None
        config = _config(_Problem(self.family, target, short, width, *self._fixed, tuned, single_pass))
        return replace(config.combining(self.operator), by_strands=self._by_strands, monotone=self.monotone)

    def _takes_lines(self, n: int) -> bool:
        """Whether each tile has one sequence, however many lie side by side."""
        return self.family == "step" or (self.family == "carry" and n > _MOST_COLUMN_CARRIES)


def step_configs(
    gpu: Gpu, dtype: torch.dtype, accumulator: torch.dtype, choice: KernelChoice = VECTOR
) -> Configs:
    """Configs for the paper's steps, which take the matrix unit for every product unless told otherwise."""
    return Configs(
        gpu, "step", dtype, accumulator, choice._replace(unit="vector" if choice.unit == "vector" else "mmu")
    )


@functools.cache
def _config(problem: _Problem) -> Config:
    shape = "line" if problem.width == 1 else "columns"
    if problem.setting is not None:
        choice = KernelChoice(problem.setting.unit, problem.choice.s or problem.setting.s)
        problem = problem._replace(choice=choice)
    preferred = (
        problem.operand in AUTO_USES_MMU.get((problem.family, shape), ()) and not problem.flags_per_sequence
    )
    wanted = problem.choice.unit == "mmu" or (problem.choice.unit == "auto" and preferred)
    mmu = wanted and has_matrix_unit(problem.target, problem.operand)
    # A masked triangle serves only columns that share their segments.
    if shape == "line" or (mmu and problem.flags_per_sequence):
        return _line_config(problem, mmu)
    if problem.family in ("sums", "spmv") and not (mmu or problem.by_strands):
        return _walker_config(problem)
    if problem.family == "expansion":  # it has no carries, so its chunks can be short and many
        return Config(LINE_TILE // problem.width, problem.width, 1, 0)
    return _column_config(problem, mmu)


def _line_rows(problem: _Problem, s: int) -> int:
    if problem.short:
        return SHORT_LINE_TILE
    # These kernels do much work for each program, which a longer tile spreads over more bytes.
    is_long = problem.counts_flags or (
        problem.operand in _HALVES and problem.family in ("segments", "expansion", "sums")
    )
    if problem.monotone:  # a single pass gains more from further programs
        is_long = problem.operand in _HALVES and not problem.single_pass
    rows = (problem.setting and problem.setting.tile) or LINE_TILE * (1 + is_long)
    if problem.family == "step":
        rows = max(rows, _BLOCKS_PER_MATRIX * s)
    return rows // 2 if 8 in (problem.item_size, problem.operand.itemsize) else rows  # twice the registers


def _line_config(problem: _Problem, mmu: bool) -> Config:
    sums = problem.family in ("sums", "spmv")
    masked = mmu and problem.operand.is_floating_point and (sums or problem.family == "segments")
    # Short rows keep a row's segments, and so its masked products, few.
    s = (problem.choice.s or (16 if masked else 32)) if mmu else 0
    subtracts = masked and problem.accumulator == torch.float32 and s <= _LONGEST_FP64_ROW
    subtracts &= has_matrix_unit(problem.target, torch.float64)
    may_spill = masked or sums or problem.family == "recurrence" or problem.operand == torch.int64
    may_spill |= problem.monotone and problem.family == "segments"
    registers = MOST_REGISTERS if may_spill else None
    is_usual = problem.accumulator == torch.float32 and problem.choice.s is problem.setting is None
    if problem.monotone and problem.single_pass and is_usual and problem.target in _TENSOR_FP64:
        registers = (
            MOST_REGISTERS
            if problem.compares_ids
            else _SINGLE_PASS_REGISTERS[mmu + (masked or (mmu and problem.operand == torch.float32))]
        )
    return Config(
        rows=max(_line_rows(problem, s), _MMU_MINIMUM * s),
        columns=1,
        tiles=CARRY_TILES if problem.family == "carry" else 1,
        s=s,
        registers=registers,
        single_pass=problem.single_pass,
        subtracts=subtracts,
    )


def _walker_config(problem: _Problem) -> Config:
    per_thread = min(_ACCESS_BYTES // problem.item_size, 2 * _ACCESS_BYTES // problem.accumulator.itemsize)
    walkers = max(_THREADS * per_thread // problem.width, CHUNK_BYTES // problem.item_size // _WALK)
    columns = min(_THREADS * per_thread // walkers, problem.width)
    walkers = min(walkers, _MOST_WALKERS)
    rows, tiles = walkers * _STEPS_AT_ONCE, _WALK // _STEPS_AT_ONCE
    return Config(rows, columns, tiles, 0, registers=MOST_REGISTERS, walkers=walkers)


def _column_config(problem: _Problem, mmu: bool) -> Config:
    """One warp takes the tile where it can: a scan across warps costs three times the instructions."""
    s = (problem.choice.s or (16 if problem.operand.is_floating_point else 32)) if mmu else 0
    per_warp = COLUMN_TILE // 2 if 8 in (problem.item_size, problem.accumulator.itemsize) else COLUMN_TILE
    if (mmu and problem.operand == torch.int64) or problem.family == "recurrence":  # many values an element
        per_warp //= 2
    width = max(problem.width, _MMU_MINIMUM)
    if problem.monotone and problem.operand in _HALVES:  # their long chunks would leave too few programs
        per_warp, width = per_warp // 2, min(width, _WIDEST_COLUMNS // 2)
    rows = s or per_warp // width
    columns = max(min(width, per_warp // rows), _MMU_MINIMUM)
    tiles = 1 if problem.family == "diff" else max(CHUNK_BYTES // problem.item_size // rows, 1)
    registers = MOST_REGISTERS if problem.family in ("sums", "spmv") else None
    return Config(rows, columns, tiles, s, warps=max(rows * columns // per_warp, 1), registers=registers)
