"""`mmvram steps`."""

import itertools
from pathlib import Path
from typing import Annotated

import typer

from mmvram_bench.paper import steps as counting
from mmvram_bench.report import files, plotting
from mmvram_torch.cli.terminal import OverwriteOption, complain, print_table, printable, progress
from mmvram_torch.model import catalog

_LARGEST_S = 512


def steps(
    algorithms: Annotated[
        list[str] | None,
        typer.Argument(help=f"Any of {', '.join(catalog.ALGORITHMS)}. Default: scan, scd, sscr and segscan."),
    ] = None,
    s: Annotated[
        list[int] | None, typer.Option("--s", min=2, max=_LARGEST_S, help="Repeatable. Default: 4 to 128.")
    ] = None,
    n: Annotated[
        list[int] | None, typer.Option("--n", min=1, help="Repeatable. Default: powers of two, up to 2**20.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder for data and plots. Default: a new mmvram-steps.")
    ] = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Tabulate and plot the model's steps and work against n and s, beside the vector-only programs."""
    chosen = {name: catalog.find(name) for name in algorithms or counting.DEFAULT_ALGORITHMS}
    for name, algorithm in chosen.items():
        if n and max(n) > algorithm.largest:
            raise ValueError(
                f"--n must be at most {algorithm.largest} for {name}, to fit memory; got {max(n)}"
            )
    tile_sizes = sorted(set(s or counting.DEFAULT_S))
    folder = files.output_folder(out, "mmvram-steps", () if overwrite else chosen)
    for name, algorithm in chosen.items():
        lengths = sorted(set(n or counting.sizes(algorithm.default_largest)))
        lines = list(progress(counting.sweep(name, lengths, tile_sizes), name, len(lengths)))
        print(f"{name}: {algorithm.steps} steps, where n counts {algorithm.size}")
        columns = [f"s={size}" for size in tile_sizes] + ([algorithm.rival] if algorithm.rival else [])
        for measure, style in (("steps", "d"), ("work", ".2e")):
            table = (
                [f"n={line[0]['n']:,}", *(format(row[measure], style) for row in line)] for line in lines
            )
            print_table([measure, *columns], table)
        rows = list(itertools.chain(*lines))
        written = [folder / f"{name}.json"]
        files.write_json(written[0], {"format": counting.FORMAT_VERSION}, rows)
        if plotting.available():
            written.append(folder / f"{name}.png")
            counting.plot(name, rows, written[1])
        print(printable(f"Wrote {' and '.join(map(str, written))}"), end="\n\n")
    if not plotting.available():
        complain("warning", plotting.MISSING)
