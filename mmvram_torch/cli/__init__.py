"""The `mmvram` command.

Each command has a file. This folder may import any other, and it alone imports `mmvram_bench`.
"""

import warnings
from typing import Annotated

import typer

import mmvram_torch
from mmvram_torch.cli import bench, check, demo, inspect, paper, qualify, spmv, steps, trace, tune, warm
from mmvram_torch.cli.terminal import complain

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
_COMMANDS = (
    demo.demo,
    spmv.spmv,
    check.check,
    warm.warm,
    bench.bench,
    qualify.qualify,
    inspect.inspect,
    tune.tune,
    trace.trace,
    steps.steps,
    paper.paper,
)
for _command in _COMMANDS:
    app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"mmvram-torch {mmvram_torch.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """Scans, segmented sums, compress, diff and SpMV for PyTorch."""


def main() -> None:
    warnings.filterwarnings("ignore", "Sparse (.* tensor support is in beta|invariant checks)")
    warnings.showwarning = lambda message, *_, **__: complain("warning", message)
    try:
        app(prog_name="mmvram")
    except (ValueError, OSError, ImportError, MemoryError) as error:
        complain("error", str(error) or type(error).__name__)
        raise SystemExit(1) from None
