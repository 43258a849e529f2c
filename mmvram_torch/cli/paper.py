"""`mmvram paper`."""

import os
import statistics
from pathlib import Path
from typing import Annotated

import typer

from mmvram_bench.cases.workloads import LeftOutError
from mmvram_bench.paper import trials
from mmvram_bench.peers import mkl
from mmvram_bench.report import files, machine, plotting
from mmvram_bench.timing import turns
from mmvram_torch.cli.terminal import (
    DeviceOption,
    OverwriteOption,
    choose_device,
    complain,
    describe_device,
    print_table,
    printable,
    progress,
)
from mmvram_torch.dispatch.backends import interpreting

_SUFFIXES = (".mtx", ".mtx.gz", ".tar.gz")
_INTERPRETED_ELEMENTS = 1 << 12


def paper(
    out: Annotated[
        Path | None, typer.Option(help="The folder for data and plots. Default: a new mmvram-paper.")
    ] = None,
    matrices: Annotated[
        Path | None, typer.Option(help="A folder of Matrix Market files, for figures 1 and 5.")
    ] = None,
    figure: Annotated[
        list[int] | None, typer.Option(min=1, max=6, help="Repeatable. Default: all six.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Small sizes, and fewer turns.")] = False,
    device: DeviceOption = None,
    replot: Annotated[
        Path | None, typer.Option(help="Measure nothing; draw the data in this folder again.")
    ] = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Rerun the paper's evaluation on this device, and write the data and a plot for each figure."""
    from mmvram_bench.paper import figures  # which imports Numba

    if replot is not None:
        if out or matrices or figure or quick or device:
            raise ValueError(
                "--replot draws what is in its folder, and takes no other option but --overwrite"
            )
        return _replot(replot, overwrite)
    place = choose_device(device)
    scale = trials.QUICK if quick else trials.FULL
    interpreted = place.type == "cpu" and interpreting()
    if interpreted:
        scale = scale._replace(elements=min(scale.elements, _INTERPRETED_ELEMENTS))
    setup = trials.Setup(place, scale, () if matrices is None else matrix_files(matrices))
    description = machine.describe(place) | {"mkl": mkl.version()}
    header = {"machine": description, "interpreted": interpreted, "scale": scale._asdict()}
    numbers = sorted(set(figure or figures.FIGURES))
    protected = [] if overwrite else [figures.FIGURES[number].stem for number in numbers]
    folder = files.output_folder(out, "mmvram-paper", protected)
    print(f"On {describe_device(place)}. Each kernel is compiled at its first use, and cached.")
    turns.reuse_memory()
    for number in numbers:
        chosen = figures.FIGURES[number]
        print(f"\nFigure {number}. {chosen.title}", flush=True)
        if chosen.timed and interpreted:
            print("Left out: the interpreter is never timed.")
            continue
        cases, left_out = chosen.experiment(setup)
        results = {}
        for name, case in progress(cases.items(), f"Figure {number}", len(cases)):
            try:
                results[name] = case()
            except LeftOutError as error:
                left_out[name] = str(error)
        rows = [row for result in results.values() for row in result]
        written = [figures.save(folder, number, header | {"left_out": left_out}, rows)]
        _print_results(results, chosen.timed)
        for line in figures.describe_left_out(left_out):
            print(printable(line))
        if plotting.available():
            written.append(figures.plot(written[0]))
        print(printable(f"Wrote {' and '.join(map(str, written))}"))
    if not plotting.available():
        complain("warning", f"{plotting.MISSING}; then run mmvram paper --replot {folder}")


def matrix_files(folder: Path) -> tuple[Path, ...]:
    found = tuple(sorted(path for path in folder.iterdir() if path.name.lower().endswith(_SUFFIXES)))
    if not found:
        raise ValueError(f"--matrices must hold {', '.join(_SUFFIXES)} files; {str(folder)!r} has none")
    return found


def _replot(folder: Path, overwrite: bool) -> None:
    from mmvram_bench.paper import figures

    if not (saved := figures.saved_in(folder)):
        raise ValueError(
            f"--replot must name a folder that mmvram paper wrote; {str(folder)!r} has no results"
        )
    if not plotting.available():
        raise ImportError(plotting.MISSING)
    for plot in (path.with_suffix(".png") for path in saved):
        if not overwrite and os.path.lexists(plot):
            raise FileExistsError(f"{str(plot)!r} exists: give --overwrite to draw it again")
    for path in saved:
        print(printable(f"Wrote {figures.plot(path)}"))


def _print_results(results: dict[str, list[trials.Row]], timed: bool) -> None:
    cells: dict[str, dict[str, str]] = {}
    for case, rows in results.items():
        for row in rows:
            label = f"{row['pipeline']}, {case}" if "pipeline" in row else printable(case)
            cell = f"{row['median_ms']:.3f}" if timed else f"{row['largest_error']:.1e}"
            if "kernel_ms" in row:
                cell += f" (kernels {statistics.median(row['kernel_ms']):.3f})"
            cells.setdefault(label, {})[row["series"]] = cell
    series = list(dict.fromkeys(name for line in cells.values() for name in line))
    lines = [["median ms" if timed else "largest error", *series]]
    lines += [[label, *(line.get(name, "") for name in series)] for label, line in cells.items()]
    header, *body = lines if len(cells) > len(series) else map(list, zip(*lines, strict=True))
    print_table(header, body)
