"""What the GPU kernels compile to: calls the public ops, records their launches, and compiles those."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_kernels.gpu.debug import machine_code
from mmvram_kernels.gpu.debug.machine_code import MachineCode
from mmvram_kernels.gpu.reduce.reduce import reduce_kernel
from mmvram_kernels.gpu.runtime import heuristics, tuning_file
from mmvram_kernels.gpu.runtime import launch as launching
from mmvram_kernels.gpu.sort.merge import sort_tiles_kernel
from mmvram_kernels.gpu.sort.nucleus import cut_kernel
from mmvram_kernels.gpu.sort.radix import place_digits_kernel
from mmvram_kernels.gpu.sort.sample import cut_and_draw_kernel
from mmvram_kernels.gpu.sort.topk import select_kernel
from mmvram_kernels.gpu.sparse import panels
from mmvram_kernels.gpu.sparse.spmm import spmm_kernel
from mmvram_kernels.interface import LARGEST_BLOCK, REVSPEC_VARIANTS
from mmvram_torch.dispatch.backends import as_on_gpu
from mmvram_torch.ops.reduce.reduce import REDUCTIONS

TARGETS = tuple(machine_code.SHARED_MEMORY_LIMITS)
# Odd, since a length that is not a multiple of 16 is what makes accesses narrow.
_ELEMENTS = (1 << 20) + 1
_SEGMENTS = 1001
_TOKENS = 4 * LARGEST_BLOCK - 1
_HALVES = (torch.float16, torch.bfloat16)
SINGLE_PASS, THREE_LAUNCHES = "single-pass", "three-launch"
_WITH_UNITS = ("scan", "segmented_scan", "segmented_sum", "segmented_reduce", "spmv", "compress", "diff")
SPARSE_PRODUCTS = ("planned_spmv", "spmm", "sddmm")
ORDERINGS = ("sort", "topk", "top_p", "sample")
ATTENTION = ("sparse_attention", "attention_dq", "attention_dkv")
"""The forward pass, and the two halves of the backward pass. `columns` is a head's width."""


class Scenario(NamedTuple):
    op: str
    dtype: torch.dtype
    segments: str = ""
    columns: int = 1
    options: tuple[str, ...] = ()
    n: int | None = None

    @property
    def name(self) -> str:
        shape = "" if self.columns == 1 else f"[n,{self.columns}]"
        words = self.op, str(self.dtype).removeprefix("torch."), shape, self.segments, *self.options
        return " ".join(filter(None, words))

    @property
    def is_short(self) -> bool:
        return "short-rows" in self.options

    @property
    def has_units(self) -> bool:
        """False for attention, and what is always vector code: corrections, and operators but the sum."""
        sums = not {*self.options} & {*REDUCTIONS} - {"sum", "mean"}
        return (
            sums
            and self.op in (*PRODUCTS, *_WITH_UNITS, *SPARSE_PRODUCTS, "sort", "topk")
            and not self.is_short
        )

    @property
    def streams(self) -> bool:
        """Whether memory should limit it. Not so for products of blocks, orderings, or the paper's steps."""
        return not self.op.startswith("paper_") and self.op not in ("spmm", "sddmm", *ATTENTION, *ORDERINGS)


SCENARIOS = (
    Scenario("scan", torch.float32),
    Scenario("scan", torch.float16),
    Scenario("scan", torch.int8),
    Scenario("scan", torch.float64),
    Scenario("segmented_scan", torch.float32, "flags"),
    Scenario("segmented_scan", torch.int32, "flags"),
    Scenario("segmented_scan", torch.bfloat16, "offsets", options=("exclusive", "reverse")),
    Scenario("segmented_scan", torch.float32, "flags", columns=64),
    Scenario("scan", torch.float32, options=(SINGLE_PASS,)),
    Scenario("segmented_scan", torch.float32, "flags", options=(SINGLE_PASS,)),
    Scenario("segmented_scan", torch.float32, "flags", options=(THREE_LAUNCHES,)),
    Scenario("segmented_sum", torch.float32, "offsets"),
    Scenario("segmented_sum", torch.float16, "flags"),
    Scenario("segmented_sum", torch.int64, "ids"),
    Scenario("segmented_sum", torch.float16, "offsets", columns=64),
    Scenario("scan", torch.float16, options=("prod",)),
    Scenario("segmented_scan", torch.float32, "flags", options=("max",)),
    Scenario("segmented_reduce", torch.float32, "offsets", options=("argmin",)),
    Scenario("segmented_reduce", torch.float16, "offsets", columns=64, options=("mean",)),
    Scenario("segmented_reduce", torch.float32, "offsets", options=("logsumexp",)),
    Scenario("segmented_softmax", torch.float32, "offsets"),
    Scenario("segmented_expand", torch.float32, "offsets", columns=64),
    Scenario("linear_recurrence", torch.float32, "flags"),
    Scenario("linear_recurrence", torch.float32, columns=64),
    Scenario("linear_recurrence", torch.complex64),
    Scenario("_softmax_backward", torch.float32, "offsets"),
    Scenario("_extreme_backward", torch.float32, "offsets"),
    Scenario("spmv", torch.float32),
    Scenario("compress", torch.float32),
    Scenario("_uncompress", torch.float32),
    Scenario("sort", torch.float32, "offsets"),
    Scenario("sort", torch.float32, options=("short-rows",)),
    Scenario("topk", torch.float32, "offsets"),
    Scenario("top_p", torch.bfloat16),
    Scenario("top_p", torch.float32, options=("short-rows",)),
    Scenario("sample", torch.bfloat16),
    Scenario("sample", torch.float32, options=("short-rows",)),
    Scenario("diff", torch.float32),
    Scenario("revert", torch.int32),
    Scenario("paper_tile_scan", torch.float16),
    Scenario("paper_tile_scan", torch.int8),
    Scenario("paper_tile_diff", torch.float32),
    Scenario("paper_carry_add", torch.float32),
    Scenario("paper_carry_add", torch.int32),
    *(Scenario("paper_revspec", torch.float32, options=(variant,)) for variant in REVSPEC_VARIANTS),
    Scenario("paper_diff_fix", torch.float32),
    Scenario("paper_update_first_segment", torch.float32),
    Scenario("paper_compress_gather", torch.float32),
    Scenario("paper_csr_gather", torch.float32),
    Scenario("paper_gather_spmv", torch.float32),
    *(Scenario("planned_spmv", dtype) for dtype in (torch.float32, *_HALVES)),
    Scenario("spmm", torch.float32, columns=64, options=("long-rows",)),
    *(Scenario("spmm", dtype, columns=64) for dtype in (*_HALVES, torch.float64, torch.int32)),
    Scenario("spmm", torch.float32, columns=64, options=("unplanned",)),
    *(
        Scenario("sddmm", dtype, columns=64)
        for dtype in (torch.float32, *_HALVES, torch.float64, torch.int32)
    ),
    *(
        Scenario(op, dtype, columns=width, options=options)
        for op in ATTENTION
        for dtype, width, options in [
            (torch.float16, 64, ()),
            (torch.bfloat16, 128, ("causal", "mask", "dropout")),
            (torch.float32, 64, ()),
            (torch.float64, 64, ()),
        ]
    ),
)
PRODUCTS = ("paper_tile_scan", "paper_tile_diff", "paper_carry_add")


@dataclass(frozen=True)
class Report:
    scenario: str
    unit: str
    target: str
    kernel: str
    main: bool
    """Whether it is the kernel that computes the result, rather than a carry or another preparation."""
    s: int
    tile: int
    """Elements in a tile. Of SpMM they are results, and of attention the pairs in one turn of its loop."""
    instructions_per_element: float
    fast_instructions_per_element: float | None
    code: MachineCode
    fast_instructions_per_byte: float | None
    """For the main kernel of a scenario that `streams`."""


def _sparse_product(scenario: Scenario) -> Callable[..., Tensor]:
    """On one panel. `n` is its height."""
    rows = scenario.n or LARGEST_BLOCK
    dtype = scenario.dtype
    length = panels.ROW_SPLIT.value * (2 if "long-rows" in scenario.options else 1) - (
        "ragged" in scenario.options
    )
    crow = torch.arange(rows + 1).int() * length
    col = torch.arange(length).int().repeat(rows)
    A: Any = torch.sparse_csr_tensor(
        crow, col, torch.empty(len(col), dtype=dtype), (rows, length), check_invariants=False
    )
    if "unplanned" not in scenario.options:
        A = mm.SparseMatrix(A)
    P, X = (torch.empty(size, scenario.columns, dtype=dtype) for size in A.shape)
    if scenario.op == "planned_spmv":
        return partial(mm.spmv, A, X[:, 0])
    return partial(mm.spmm, A, X) if scenario.op == "spmm" else partial(mm.sddmm, A, P, X)


def _attention(scenario: Scenario) -> Callable[..., Tensor]:
    """`n` is the side of the pattern's blocks."""
    options = scenario.options
    side = scenario.n or LARGEST_BLOCK
    q = torch.empty(2, 4, _TOKENS, scenario.columns, dtype=scenario.dtype)
    pattern, mask = mm.patterns.full(_TOKENS), None
    if side < LARGEST_BLOCK:
        pattern = mm.patterns.block_diagonal([*range(0, _TOKENS, side), _TOKENS])
    if "mask" in options or "bias" in options:
        mask = q.new_empty((2, 1, _TOKENS, _TOKENS), dtype=torch.bool if "mask" in options else q.dtype)
    keys = q.new_empty((*q.shape[:3], 2), dtype=torch.int32) if "dropout" in options else None
    inputs = q, q[:, :2], q[:, :2], pattern.runs, mask, keys
    settings = {"is_causal": "causal" in options, "scale": None, "dropout_p": 0.1 * (keys is not None)}
    if scenario.op == "sparse_attention":
        return lambda unit, s: torch.ops.mmvram._attention(*inputs, **settings)
    saved = q, q, q.new_empty((*q.shape[:3], 2))
    return lambda unit, s: torch.ops.mmvram._attention_backward(*saved, *inputs, of_mask=False, **settings)


def _ordering(scenario: Scenario) -> Callable[..., Any]:
    x = torch.empty(3, 201 if scenario.is_short else _ELEMENTS, dtype=scenario.dtype)
    offsets = torch.empty(_SEGMENTS + 1, dtype=torch.int64) if scenario.segments else None
    if scenario.op == "top_p":
        return lambda unit, s: mm.top_p(x, 0.9, k=torch.empty(3, dtype=torch.int64))
    if scenario.op == "sample":
        each, k = torch.empty(3), torch.empty(3, dtype=torch.int64)
        return lambda unit, s: mm.sample(x, temperature=each, top_k=k, top_p=0.9, uniform=each)
    if scenario.op == "topk":
        return partial(mm.topk, x, 50, 1, offsets=offsets)
    return partial(mm.sort, x, 1, offsets=offsets)


def _call(scenario: Scenario) -> Callable[..., Tensor]:
    """No kernel runs, so the tensors stay uninitialised."""
    if scenario.op in SPARSE_PRODUCTS:
        return _sparse_product(scenario)
    if scenario.op in ATTENTION:
        return _attention(scenario)
    if scenario.op in ORDERINGS:
        return _ordering(scenario)
    n = scenario.n or _ELEMENTS // scenario.columns | 1
    op = scenario.op
    x = torch.empty((n, scenario.columns), dtype=scenario.dtype).squeeze(1)
    flags = torch.empty(n, dtype=torch.bool)
    indices = torch.empty(n, dtype=torch.int32)
    offsets = torch.empty(_SEGMENTS + 1, dtype=torch.int32)
    if op == "spmv":
        return partial(torch.ops.mmvram.spmv, offsets, indices, x, x)
    if op == "compress":
        return partial(mm.compress, x, flags, size=_SEGMENTS)
    if op == "_uncompress":
        return lambda unit, s: torch.ops.mmvram._uncompress(x, flags, dim=0)
    if op in PRODUCTS:
        return partial(getattr(torch.ops.mmvram, op), x)
    if op == "revert" or op.startswith("paper_"):
        corrections = {
            "revert": lambda s: mm.revert(x, indices, x),
            "paper_revspec": lambda s: mm.paper.revspec(x, indices, s, variant=scenario.options[0]),
            "paper_diff_fix": lambda s: mm.paper.diff_fix(x, x, s),
            "paper_update_first_segment": lambda s: mm.paper.update_first_segment(x, flags, s),
            "paper_compress_gather": lambda s: mm.paper.compress_gather(x, indices, size=_SEGMENTS),
            "paper_csr_gather": lambda s: mm.paper.csr_gather(x, indices, x),
            "paper_gather_spmv": lambda s: mm.paper.gather_spmv(x, offsets),
        }
        return lambda unit, s: corrections[op](s)
    arguments: dict[str, Any] = {
        option: True
        for option in scenario.options
        if option not in (*REDUCTIONS, SINGLE_PASS, THREE_LAUNCHES)
    }
    operators = [option for option in scenario.options if option in REDUCTIONS]
    if operators:
        arguments["reduce" if op == "segmented_reduce" else "op"] = operators[0]
    if scenario.segments == "sequence-flags":
        arguments["flags"] = torch.empty_like(x, dtype=torch.bool)
    elif scenario.segments:
        arguments[scenario.segments] = {"flags": flags, "offsets": offsets, "ids": indices}[scenario.segments]
    if op in ("segmented_sum", "segmented_reduce"):
        arguments["num_segments"] = _SEGMENTS
    if op in _WITH_UNITS:
        return partial(getattr(mm, op), x, dim=0, **arguments)
    per_segment = x.new_empty(_SEGMENTS, *x.shape[1:])
    if op == "segmented_expand":
        return lambda unit, s: mm.segmented_expand(per_segment, **arguments, size=n)
    operands = {"segmented_softmax": (x,), "_extreme_backward": (x, per_segment, per_segment)}.get(op, (x, x))
    return lambda unit, s: getattr(torch.ops.mmvram, op)(*operands, **arguments)


def launches(scenario: Scenario, target: str, unit: str, s: int | None = None) -> list[launching.Launch]:
    with as_on_gpu(), launching.recording(target) as recorded, contextlib.ExitStack() as stack:
        if {SINGLE_PASS, THREE_LAUNCHES} & {*scenario.options}:
            setting = tuning_file.Setting(unit, None, heuristics.LINE_TILE, SINGLE_PASS in scenario.options)
            stack.enter_context(tuning_file.trying(setting))
        _call(scenario)(unit=unit, s=s)
    half = len(recorded) // 2
    return {"attention_dq": recorded[:half], "attention_dkv": recorded[half:]}.get(scenario.op, recorded)


def _main_launch(scenario: Scenario, recorded: list[launching.Launch]) -> launching.Launch:
    """It comes last, except where a later one joins its results, finishes them, or mends them."""
    if scenario.op in ATTENTION:
        return recorded[0]
    if scenario.op in ORDERINGS and not scenario.is_short:  # the kernel that compares the keys
        comparing = place_digits_kernel, sort_tiles_kernel, select_kernel, cut_kernel, cut_and_draw_kernel
        return next(launch for launch in recorded if launch.kernel in comparing)
    joins = scenario.op in ("segmented_sum", "segmented_reduce", "spmv", "planned_spmv", "spmm")
    return [launch for launch in recorded if launch.kernel in (reduce_kernel, spmm_kernel) or not joins][-1]


def _bytes_per_element(scenario: Scenario) -> float:
    """What the main kernel must move when segments are long. A compress keeps every element."""
    size, dtype = scenario.dtype.itemsize, scenario.dtype
    result = size if dtype.is_floating_point or dtype.is_complex or "max" in scenario.options else 8
    data = {
        "scan": size + result,
        "segmented_scan": size + result,
        "segmented_softmax": 2 * size,
        "_softmax_backward": 3 * size,
        "_extreme_backward": 2 * size,
        "linear_recurrence": 3 * size,
        "spmv": size + 4,
        "compress": 2 * size + 1 / scenario.columns,
        "_uncompress": 2 * size + 1,
        "diff": 2 * size,
        "revert": 2 * size + 4,
    }.get(scenario.op, size)
    shared = {"flags": 1, "sequence-flags": scenario.columns, "ids": 4}.get(scenario.segments, 0)
    return data + shared / scenario.columns


def inspect(
    scenario: Scenario, target: str, unit: str, s: int | None = None, *, main_only: bool = False
) -> list[Report]:
    reports: list[Report] = []
    unit = "auto" if scenario.op in ATTENTION else unit  # attention has no such argument
    recorded = launches(scenario, target, unit, s)
    main_launch = _main_launch(scenario, recorded)
    for launch in [main_launch] if main_only else recorded:
        config = launch.arguments[-1]
        code = machine_code.read(machine_code.compile_launch(launch, target))
        if scenario.op in ORDERINGS and any(report.code == code for report in reports):
            continue  # it is launched again for each digit or round
        tile = config.rows * config.columns
        repeated = 0
        if launch.kernel is spmm_kernel and config.columns == 1:
            tile *= panels.ROW_SPLIT.value
            if code.fast_loop is not None:
                repeated = (panels.ROW_SPLIT.value // panels.CHAIN.value - 1) * code.fast_loop.instructions
        whole, fast = (
            None if counts is None else round((counts.instructions + repeated) * code.threads / tile, 1)
            for counts in (code.whole, code.fast_path)
        )
        assert whole is not None
        kernel = launch.kernel.fn.__name__
        main = launch is main_launch
        per_byte = None
        if main and fast is not None and scenario.streams:
            per_byte = round(fast / _bytes_per_element(scenario), 2)
        fields = kernel, main, config.s, tile, whole, fast, code, per_byte
        reports.append(Report(scenario.name, unit, target, *fields))
    return reports
