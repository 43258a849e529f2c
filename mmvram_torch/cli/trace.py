"""`mmvram trace`."""

import itertools
import re
from typing import Annotated, Any

import typer
from rich.text import Text

from mmvram_torch import model
from mmvram_torch.cli.terminal import console
from mmvram_torch.model import catalog
from mmvram_torch.model.running import input_names

_LARGEST_S = 128
_LONGEST_INPUT = 256
_MOST_SHOWN = 64


def trace(
    algorithm: Annotated[str, typer.Argument(help=f"One of {', '.join(catalog.ALGORITHMS)}.")],
    inputs: Annotated[
        list[str] | None,
        typer.Argument(help="In place of the example's: x=3,-1,4 flags=1,0,1, or for a matrix a=1,2/3,4."),
    ] = None,
    s: Annotated[int, typer.Option("--s", min=2, max=_LARGEST_S, help="The side of the MMU's matrix.")] = 4,
    word_bits: Annotated[int | None, typer.Option(min=1, help="Stop if a value needs more bits.")] = None,
) -> None:
    """Run one of the paper's algorithms on the MMV-RAM model, and show each instruction's result."""
    chosen = catalog.find(algorithm)
    values = dict(zip(input_names(chosen.program), chosen.example, strict=True))
    for argument in inputs or ():
        name, _, text = argument.partition("=")
        if name not in values or name == argument:
            raise ValueError(f"{algorithm} takes {', '.join(f'{key}=…' for key in values)}; got {argument!r}")
        values[name] = _parse(name, text, is_matrix=chosen.program is model.matrix_product)
    try:
        run = model.run(chosen.program, *values.values(), s=s, word_bits=word_bits, trace=True)
    except (TypeError, IndexError, OverflowError) as error:
        raise ValueError(str(error)) from None
    _print_rows(run.trace, s)
    if any(row.heads for row in run.trace):
        print("\nIn a speculative scan, _ marks a segment's start, and * a misspeculated entry.")
    cost = run.cost
    print(f"\nresult: {run.output}")
    print(f"steps: {cost.steps} ({cost.mmu.steps} MMU, {cost.vcu.steps} VCU, {cost.scalar.steps} scalar)")
    print(f"work: {cost.work:,} gates ({cost.mmu.work:,} MMU, {cost.vcu.work:,} VCU) at B = {cost.word_bits}")
    print(f"widest value: {cost.widest_bits} bits, with the sign")


def _parse(name: str, text: str, is_matrix: bool) -> Any:
    rows = [re.findall(r"[^,\s]+", row) for row in (re.split("[/;]", text) if is_matrix else [text])]
    words = list(itertools.chain(*rows))
    for word in words:
        if not re.fullmatch(r"[-+]?[0-9]{1,100}", word):
            raise ValueError(f"{name} must be integers of up to 100 digits, between commas; got {word!r:.60}")
    if len(words) > _LONGEST_INPUT:
        raise ValueError(f"{name} must have at most {_LONGEST_INPUT} entries to be traced, got {len(words)}")
    numbers = [list(map(int, row)) for row in rows]
    return numbers if is_matrix else numbers[0]


def _print_rows(rows: list[model.TraceRow], s: int) -> None:
    labels = [f"{'  ' * len(row.procedures)}{row.name} = {row.expression}" for row in rows]
    label_width = max(map(len, labels))
    digits = max(
        (len(str(value)) + (i in row.heads) for row in rows for i, value in enumerate(row.values)), default=1
    )
    output = console()
    inside: tuple[str, ...] = ()
    for row, label in zip(rows, labels, strict=True):
        for depth, name in enumerate(row.procedures):
            if inside[: depth + 1] != row.procedures[: depth + 1]:
                output.print(Text(f"{'':11}{'  ' * depth}{name}", "bold"))
        inside = row.procedures
        unit = {"mmu": "MMU", "vcu": "VCU", "scalar": "scalar", None: ""}[row.unit]
        line = Text(f"{row.step or '':>3} {unit:<7}{label:<{label_width}}  ")
        for i, value in enumerate(row.values[:_MOST_SHOWN]):
            line.append("| " if i and i % s == 0 else "")
            cell = f"_{value}" if i in row.heads else str(value)
            marked = i in row.misspeculated
            line.append(f"{cell:>{digits}}{'*' if marked else ' '}", "bold red" if marked else "")
        line.append(f"… {len(row.values):,} words" if len(row.values) > _MOST_SHOWN else "")
        line.rstrip()
        output.print(line, soft_wrap=True)
