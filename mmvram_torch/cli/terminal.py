"""What the commands share: printing, and choosing a device."""

import os
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated, TypeVar

import torch
import typer
from rich import box
from rich.console import Console
from rich.progress import track
from rich.table import Table

from mmvram_bench.cases.workloads import COPY, Workload
from mmvram_bench.report.tables import printable
from mmvram_bench.timing import gpu_timing, turns
from mmvram_torch.dispatch.backends import interpreting

DeviceOption = Annotated[
    str | None, typer.Option(help="cpu, cuda or cuda:N. Default: a GPU if there is one.")
]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace results that are in --out.")]

INTERRUPTED = 130
"""The exit code after Ctrl-C."""
_UNWRAPPED = 400
_Item = TypeVar("_Item")


def console() -> Console:
    """Markup is off, so that a file's name is printed as it is. Piped output is never wrapped."""
    return Console(
        markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else _UNWRAPPED
    )


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr)


def as_table(columns: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> Table:
    """The first `labels` columns are text, and the rest numbers."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for i, column in enumerate(columns):
        table.add_column(column, justify="left" if i < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(str, row))
    return table


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> None:
    console().print(as_table(columns, rows, labels))


def progress(items: Iterable[_Item], description: str, total: int) -> Iterable[_Item]:
    """A bar on a terminal's standard error. It is drawn between items: no thread runs while we time."""
    errors = Console(stderr=True)
    if not errors.is_terminal:
        return items
    return track(items, description, total, auto_refresh=False, console=errors, transient=True)


def choose_device(name: str | None) -> torch.device:
    kind, _, index = (name or ("cuda" if torch.cuda.is_available() else "cpu")).partition(":")
    if kind == "cpu" and not index:
        return torch.device("cpu")
    if kind != "cuda" or not (index or "0").isdecimal():
        raise ValueError(f"--device must be cpu, cuda or cuda:N, got {name!r}")
    if int(index or 0) >= torch.cuda.device_count():
        raise ValueError(f"--device is {name!r}, but torch sees {torch.cuda.device_count()} GPUs")
    return torch.device("cuda", int(index or 0))


def describe_device(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    if not interpreting():
        return f"CPU, {torch.get_num_threads()} threads"
    return "Triton's active driver" if os.environ["MMVRAM_BACKEND"] == "driver" else "Triton's interpreter"


def race(workload: Workload, rounds: int) -> None:
    """Verifies a workload, times its contenders in turns, and prints them."""
    workload.verify()
    print("Verified against the oracle.")
    runs = workload.contenders()
    times = turns.interleave(runs, workload.device, rounds)
    kernels = gpu_timing.kernel_times(runs, workload.device, workload.bytes_moved, rounds).medians()
    best_peer = min((times[name] for name in workload.peers), default=None)
    rows = (
        (
            "a copy of as many bytes" if name == COPY else name,
            f"{1e3 * seconds:.3f}",
            f"{workload.bytes_moved / seconds / 1e9:.1f}",
            f"{best_peer / seconds:.2f}x" if best_peer else "no peer",
            *[f"{1e3 * kernels[name]:.3f}" if name in kernels else "not replayed"] * bool(kernels),
        )
        for name, seconds in times.items()
    )
    print_table(("", "median ms", "GB/s", "speed against best peer", *["kernels ms"] * bool(kernels)), rows)
