"""The part of the machine that is not its instruction set: memory, accounting and the trace."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np

from mmvram_torch.model.checks import check_integer, check_vectors
from mmvram_torch.model.cost import Cost, Meter, Size, Unit
from mmvram_torch.model.vector import Vector
from mmvram_torch.model.words import extent, to_words


class WordOverflowError(OverflowError):
    """A value does not fit the machine's words."""


class TraceRow(NamedTuple):
    step: int | None
    """None for an input or an address calculation, which take no step."""
    unit: Unit | None
    procedures: tuple[str, ...]
    """The call stack, outermost first."""
    name: str
    expression: str
    values: list[int]
    heads: tuple[int, ...] = ()
    """In a speculative scan, the entries that start a segment."""
    misspeculated: tuple[int, ...] = ()
    """In a speculative scan, the entries that have summed across a segment's start."""


class Core:
    def __init__(self, s: int, word_bits: int | None = None, *, trace: bool = False) -> None:
        self.s = check_integer("s", s, 2)
        self.word_bits = None if word_bits is None else check_integer("word_bits", word_bits, 1)
        self._trace: list[TraceRow] | None = [] if trace else None
        self._meter = Meter()
        self._procedures: list[str] = []
        self._names = (f"v{number}" for number in itertools.count(1))
        self._halted = False

    @property
    def cost(self) -> Cost:
        return self._meter.cost(self.word_bits)

    def load(self, values: Any, name: str = "input") -> Vector:
        """The input port. It takes an integer, or a list, array or tensor of one or two dimensions."""
        words = to_words(name, values)
        if words.ndim > 2:
            raise ValueError(f"{name} must have at most two dimensions, got shape {words.shape}")
        return self._keep(Vector(words, name, max(map(abs, extent(words)))), "input")

    def constant(self, values: Any, name: str = "constant") -> Vector:
        """Words that are wired into a program, and so take no step."""
        return self._fitting(Vector(to_words(name, values), name), name)

    def join(self, *parts: Vector) -> Vector:
        """Results written one after another: an address calculation, with no step."""
        check_vectors("join", *parts)
        filled = [part for part in parts if len(part)]
        if len(filled) == 1 and len(filled[0].shape) == 1:
            return filled[0]
        words = np.concatenate([np.zeros(0, np.int8), *(part._words for part in filled)])
        return self._keep(Vector(words, next(self._names)), " ++ ".join(part.name for part in parts))

    def halt(self, result: Vector) -> tuple[list[Any], list[TraceRow]]:
        """The output port: the result's values, and the trace. No instruction can follow."""
        check_vectors("halt", result)
        self._halted = True
        return result._words.reshape(result.shape).tolist(), self._trace or []

    def mark_speculation(self, scanned: Vector, flags: Vector, *, by_block: bool) -> None:
        """Tells the trace that `scanned` is a plain scan, whole or of each block, that ignored `flags`."""
        if self._trace is None:
            return
        if not self._trace or self._trace[-1].name != scanned.name:
            self._keep(scanned, "as above")
        span = self.s if by_block else len(scanned)
        heads = np.flatnonzero(flags._words).tolist()
        crossed = (i for i in range(len(flags)) if any(i - i % span < head <= i for head in heads))
        self._trace[-1] = self._trace[-1]._replace(heads=tuple(heads), misspeculated=tuple(crossed))

    def _issue(self, unit: Unit, name: str, operands: tuple, words: np.ndarray, size: Size) -> Vector:
        """Every instruction ends here."""
        self._meter.executed.append((unit, name, size))
        names = (operand.name if isinstance(operand, Vector) else str(operand) for operand in operands)
        return self._keep(Vector(words, next(self._names)), f"{name}({', '.join(names)})", unit)

    def _keep(self, vector: Vector, expression: str, unit: Unit | None = None) -> Vector:
        self._fitting(vector, f"{vector.name} = {expression}")
        if self._trace is not None:
            step = None if unit is None else len(self._meter.executed)
            procedures = tuple(self._procedures)
            values = vector._words.tolist()
            self._trace.append(TraceRow(step, unit, procedures, vector.name, expression, values))
        return vector

    def _fitting(self, vector: Vector, origin: str) -> Vector:
        if self._halted:
            raise ValueError(f"the machine has halted, so it cannot compute {origin}")
        if self.word_bits is not None and vector._bits > self.word_bits:
            raise WordOverflowError(
                f"{origin} needs {vector._bits} bits with the sign, but a word has {self.word_bits}"
            )
        self._meter.widest_bits = max(self._meter.widest_bits, vector._bits)
        return vector


_Machine = TypeVar("_Machine", bound=Core)
_Arguments = ParamSpec("_Arguments")


def procedure(
    program: Callable[Concatenate[_Machine, _Arguments], Vector],
) -> Callable[Concatenate[_Machine, _Arguments], Vector]:
    """Makes a trace show which instructions belong to `program`."""

    @functools.wraps(program)
    def call(m: _Machine, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Vector:
        if not isinstance(m, Core):
            raise TypeError(f"{program.__name__} takes a Machine first, got {m!r:.60}; see model.run")
        m._procedures.append(program.__name__.lstrip("_"))
        try:
            return program(m, *args, **kwargs)
        finally:
            m._procedures.pop()

    return call
