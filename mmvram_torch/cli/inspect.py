"""`mmvram inspect`."""

import dataclasses
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Annotated, Any

import typer

from mmvram_bench.timing import allowance
from mmvram_torch.cli.terminal import print_table, progress
from mmvram_torch.dispatch.backends import require_triton
from mmvram_torch.ops.common.checks import kernel_choice

FORMAT_VERSION = 1
_MOST_WORKERS = 8
_COLUMNS = (
    "target",
    "call",
    "unit",
    "kernel",
    "tensor instr.",
    "regs",
    "spills",
    "shared B",
    "load bits",
    "instr./elem.",
    "fast path",
    "per byte",
)


def inspect(
    target: Annotated[
        list[str] | None, typer.Option(help="Repeatable. Default: sm_80, sm_90, sm_100, sm_120, gfx942.")
    ] = None,
    op: Annotated[list[str] | None, typer.Option(help="Repeatable. Default: every op.")] = None,
    unit: Annotated[list[str] | None, typer.Option(help="Repeatable. Default: mmu and vector.")] = None,
    s: Annotated[int | None, typer.Option("--s", help="The tile size: 16, 32, 64 or 128.")] = None,
    every_launch: Annotated[bool, typer.Option("--all", help="List carry and set-up kernels too.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print every launch as JSON.")] = False,
) -> None:
    """Compile the GPU kernels, with no GPU, and count what is in their machine code."""
    require_triton()  # says how to get Triton if it is missing
    import triton

    from mmvram_torch.cli import inspection

    targets = _chosen("--target", target, inspection.TARGETS)
    ops = _chosen("--op", op, tuple(dict.fromkeys(scenario.op for scenario in inspection.SCENARIOS)))
    choices = [kernel_choice(name, s) for name in unit or ("mmu", "vector")]
    jobs = [
        (scenario, name, *choice)
        for name in targets
        for scenario in inspection.SCENARIOS
        if scenario.op in ops
        for choice in (choices if scenario.has_units else [kernel_choice("vector", s)])
    ]
    workers = min(allowance.cores(), _MOST_WORKERS, len(jobs))
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        results = pool.map(inspection.inspect, *zip(*jobs, strict=True))
        reports = [report for result in progress(results, "Compiling", len(jobs)) for report in result]
    if as_json:
        launches = [dataclasses.asdict(report) for report in reports]
        print(
            json.dumps(
                {"format": FORMAT_VERSION, "triton": triton.__version__, "launches": launches}, indent=1
            )
        )
    else:
        print_table(_COLUMNS, (_row(report) for report in reports if report.main or every_launch), labels=5)
        print(f"Static counts from Triton {triton.__version__}, not timings.")


def _chosen(flag: str, given: list[str] | None, known: tuple[str, ...]) -> tuple[str, ...]:
    for name in given or ():
        if name not in known:
            raise ValueError(f"{flag} must be one of {', '.join(known)}; got {name!r}")
    return tuple(given or known)


def _row(report: Any) -> tuple[object, ...]:
    code = report.code
    products = " ".join(f"{count} {name}" for name, count in code.whole.tensor_instructions.items())
    return (
        report.target,
        report.scenario,
        f"mmu s={report.s}" if report.s else "vector",
        report.kernel,
        products or "none",
        code.registers,
        code.spills,
        code.shared_bytes,
        max(code.whole.loads, default=0),
        report.instructions_per_element,
        report.fast_instructions_per_element or "-",
        report.fast_instructions_per_byte or "-",
    )
