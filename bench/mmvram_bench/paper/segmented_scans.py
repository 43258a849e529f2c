"""Figures 1 and 2: the segmented scan on matrices' rows, and by the density of flags. Data is int8."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.cases import matrices
from mmvram_bench.cases.matrices import read_structure
from mmvram_bench.cases.workloads import COPY, random_flags
from mmvram_bench.paper.trials import Contender, Experiment, Row, Setup, copy_of, race, whole_numbers
from mmvram_bench.peers import loops
from mmvram_torch import reference

DENSITIES = (0, 0.0001, 0.0003, 0.001, 0.003, 0.005, 0.01, 0.03, 0.1, 0.3, 0.5)
LOOP = "one-thread CPU loop"

# The paper's own kernel reverts with RevertSpecSimple.
_BLOCKS = partial(mm.paper.block_segmented_scan, variant="simple")
_FUSED = partial(mm.segmented_scan, out_dtype=torch.int32)
_ON_CPU = {"block-recursive, CPU": _BLOCKS, "fused, CPU": _FUSED}
_ON_GPU = {
    "MMU + vector": partial(_BLOCKS, unit="mmu"),
    "vector only": partial(_BLOCKS, unit="vector"),
    "fused, MMU + vector": partial(_FUSED, unit="mmu"),
    "fused, vector only": partial(_FUSED, unit="vector"),
}
_OTHER_REVERTS = {
    "MMU + RevertSpecVector": partial(_BLOCKS, unit="mmu", variant="vector"),
    "MMU + REVSPEC circuit": partial(_BLOCKS, unit="mmu", variant="circuit"),
}


def _contenders(series: dict[str, partial], flags: Tensor, device: torch.device) -> dict[str, Contender]:
    x = whole_numbers(len(flags), torch.int8)
    expected = reference.segmented_scan(x, flags=flags).value
    moved = 6 * len(x)
    runs = {name: partial(run, x.to(device), flags=flags.to(device)) for name, run in series.items()}
    runs[LOOP] = partial(loops.segmented_scan, x.numpy(), flags.numpy(), np.full(len(x), -1, np.int32))
    return {name: Contender(run, expected, moved) for name, run in runs.items()}


def _needs_a_gpu(setup: Setup, *series: str) -> dict[str, str]:
    return {} if setup.on_gpu else dict.fromkeys(series, "needs a GPU")


def by_matrix(setup: Setup) -> Experiment:
    def case(name: str, make: Callable[[], Tensor]) -> list[Row]:
        crow = make().crow_indices().long()
        flags = torch.zeros(int(crow[-1]) + 1, dtype=torch.bool).index_fill_(0, crow, True)[:-1]
        contenders = _contenders(_ON_GPU if setup.on_gpu else _ON_CPU, flags, setup.device)
        return race(contenders, setup, matrix=name, elements=len(flags), rows=len(crow) - 1)

    # As the paper's matrices do, these have a few million entries at full scale.
    rows = setup.scale.elements // 32
    makers = {path.name: partial(read_structure, path) for path in setup.matrices} | {
        "banded-5": partial(matrices.banded, rows, 2),
        "power-law": partial(matrices.power_law, rows, 6),
        "banded-129": partial(matrices.banded, rows // 16, 64),
        "BigBird b-16_r-2": partial(matrices.bigbird, setup.scale.tokens // 2, 16, 2),
    }
    left_out = _needs_a_gpu(setup, *_ON_GPU) | ({} if setup.matrices else {"matrix files": "give --matrices"})
    return Experiment({name: partial(case, name, make) for name, make in makers.items()}, left_out)


def by_density(setup: Setup) -> Experiment:
    def case(density: float) -> list[Row]:
        n = setup.scale.elements
        series = (_ON_GPU | _OTHER_REVERTS if setup.on_gpu else _ON_CPU) | {"SSCR": partial(mm.paper.sscr)}
        contenders = _contenders(series, random_flags(n, density, torch.device("cpu")), setup.device)
        return race(contenders | {COPY: copy_of(6 * n, setup.device)}, setup, density=density, elements=n)

    cases = {f"{100 * density:g}% flags": partial(case, density) for density in DENSITIES}
    return Experiment({**cases}, _needs_a_gpu(setup, *_ON_GPU, *_OTHER_REVERTS))
