"""A seed's cells. Each has dice of its own, so choosing some does not change them."""

import fnmatch
from collections.abc import Sequence
from typing import Literal, NamedTuple

from mmvram_bench.survey.dice import ELEMENTS, Dice
from mmvram_bench.survey.families import FAMILIES
from mmvram_torch.samples import Sample

Route = Literal["mm", "torch.ops", "compiled"]

CELLS_A_FAMILY = 10
_BACKWARD_SHARE, _TORCH_OPS_SHARE, _COMPILED_SHARE = 0.35, 0.2, 0.1
_FEWEST_COMPILED_ELEMENTS = 10**6
"""Entering a compiled graph has a fixed cost, which a model pays once and not for each op."""
_NEVER_COMPILED = ("spmv", "spmm", "sddmm", "sparse_attention", "compress", "torch_scatter.gather_csr")
"""They take a sparse tensor or a pattern, or their result's size depends on the data."""


class Cell(NamedTuple):
    family: str
    number: int
    sample: Sample
    route: Route
    backward: bool
    """Whether a call takes both passes."""

    @property
    def name(self) -> str:
        return f"{self.family}-{self.number}"

    def description(self) -> str:
        sample = self.sample
        words = [sample.title()]
        if sample.descriptor:
            words.append(f"{sample.spread} lengths")
        if sample.descriptor not in (None, "flags"):
            words.append(f"{str(sample.index_dtype).removeprefix('torch.')} indices")
        return ", ".join([*words, *["with backward"] * self.backward, self.route])


def draw(seed: int, family: str, number: int, elements: tuple[int, int] = ELEMENTS) -> Cell:
    dice = Dice(f"{seed} {family} {number}", elements)
    sample = FAMILIES[family].draw(dice)
    backward = (
        dice.chance(_BACKWARD_SHARE) and FAMILIES[family].has_gradient and sample.dtype.is_floating_point
    )
    can_compile = sample.op not in _NEVER_COMPILED or sample.settings.get("planned", False)
    can_compile = can_compile and not (backward and sample.settings.get("sparse_grad"))  # it breaks the graph
    route: Route = "mm"
    if dice.chance(_TORCH_OPS_SHARE) and sample.has_torch_op:
        route = "torch.ops"
    elif dice.chance(_COMPILED_SHARE) and can_compile and dice.elements >= _FEWEST_COMPILED_ELEMENTS:
        route = "compiled"
    return Cell(family, number, sample, route, backward)


def short(seed: int, elements: tuple[int, int] = ELEMENTS) -> list[Cell]:
    """One cell of each family. None goes through `torch.compile`, which would take most of the time."""
    drawn = (draw(seed, family, 1, elements) for family in FAMILIES)
    return [cell._replace(route="mm") if cell.route == "compiled" else cell for cell in drawn]


def chosen(seed: int, patterns: Sequence[str] = (), count: int = CELLS_A_FAMILY) -> list[Cell]:
    """The cells whose name or family matches a shell pattern, or with no patterns all."""

    def matches(cell: Cell, pattern: str) -> bool:
        return any(fnmatch.fnmatchcase(name, pattern) for name in (cell.family, cell.name))

    cells = [draw(seed, family, number) for family in FAMILIES for number in range(1, count + 1)]
    for pattern in patterns:
        if not any(matches(cell, pattern) for cell in cells):
            raise ValueError(f"--case {pattern!r} matches no family or cell of the survey: --list names all")
    return [cell for cell in cells if not patterns or any(matches(cell, pattern) for pattern in patterns)]
