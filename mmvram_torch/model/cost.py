"""The paper's cost model: one step for an instruction, and as its work the size of its circuit."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal, NamedTuple

Unit = Literal["mmu", "vcu", "scalar"]
UNITS: tuple[Unit, ...] = ("mmu", "vcu", "scalar")


class Size(NamedTuple):
    """A circuit of `fixed + linear * B + quadratic * B**2` gates. B may be known only when a run ends."""

    fixed: int = 0
    linear: int = 0
    quadratic: int = 0

    def at(self, word_bits: int) -> int:
        return self.fixed + self.linear * word_bits + self.quadratic * word_bits**2


class UnitCost(NamedTuple):
    steps: int
    work: int


@dataclass(frozen=True)
class Cost:
    mmu: UnitCost
    vcu: UnitCost
    scalar: UnitCost
    mmu_rows: int
    """Rows multiplied: the argument of the paper's M(·), for which `mmu.work` takes the textbook circuit."""
    widest_bits: int
    """The most bits, sign included, that any value needed."""
    word_bits: int
    """The B that work is counted with: the machine's word size, or else `widest_bits`."""
    instructions: dict[str, int]

    @property
    def steps(self) -> int:
        return self.mmu.steps + self.vcu.steps + self.scalar.steps

    @property
    def work(self) -> int:
        return self.mmu.work + self.vcu.work + self.scalar.work


class Meter:
    """What has run so far."""

    def __init__(self) -> None:
        self.executed: list[tuple[Unit, str, Size]] = []
        self.mmu_rows = 0
        self.widest_bits = 1

    def cost(self, word_bits: int | None) -> Cost:
        word_bits = word_bits or self.widest_bits
        works = ([size.at(word_bits) for used, _, size in self.executed if used == unit] for unit in UNITS)
        mmu, vcu, scalar = (UnitCost(len(work), sum(work)) for work in works)
        instructions = dict(Counter(name for _, name, _ in self.executed))
        return Cost(mmu, vcu, scalar, self.mmu_rows, self.widest_bits, word_bits, instructions)
