"""Runs a program on a fresh machine."""

import inspect
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

from mmvram_torch.model.core import TraceRow
from mmvram_torch.model.cost import Cost
from mmvram_torch.model.machine import Machine
from mmvram_torch.model.vector import Vector

Program = Callable[..., Vector]


class Run(NamedTuple):
    output: list[Any]
    cost: Cost
    trace: list[TraceRow]
    """Empty, unless asked for."""


def input_names(program: Program) -> list[str]:
    """The program's positional parameters after the machine."""
    parameters = list(inspect.signature(program).parameters.values())[1:]
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def run(
    program: Program, *inputs: Any, s: int, word_bits: int | None = None, trace: bool = False, **options: Any
) -> Run:
    """Calls `program(machine, *vectors, **options)`, with each input loaded as a vector.

    Args:
        program: A function of a `Machine` and vectors.
        inputs: Lists of integers.
        s: The side of the matrix unit, at least 2.
        word_bits: The width of a word. By default it is that of the widest value.
        trace: Whether to record every instruction's result.
        options: Further keywords for the program.

    Returns:
        The output, the cost and the trace.

    Raises:
        WordOverflowError: A value does not fit `word_bits`.

    >>> from mmvram_torch.model import scd
    >>> result = run(scd, [2, 2, 3, 3, 1, 3, 1, 2], [1, 0, 1, 0, 0, 1, 0, 0], s=4)
    >>> result.output, result.cost.mmu.steps, result.cost.steps
    ([4, 7, 6], 7, 18)
    """
    machine = Machine(s, word_bits, trace=trace)
    names = itertools.chain(input_names(program), itertools.repeat("input"))
    output, rows = machine.halt(program(machine, *map(machine.load, inputs, names), **options))
    return Run(output, machine.cost, rows)
