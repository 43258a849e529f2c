"""Figure 5: SpMV in float32, on matrix files and on the paper's twelve BigBird matrices."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.cases import matrices
from mmvram_bench.cases.matrices import read_structure
from mmvram_bench.paper.trials import Contender, Experiment, Row, Setup, race, whole_numbers
from mmvram_bench.peers import mkl

BLOCKS, RANDOM_BLOCKS = (2, 4, 16, 64), (2, 4, 8)
PEERS = ("torch CSR, GPU", "torch CSR, CPU", "MKL", "SciPy, one thread")

_ON_CPU = {"paper's pipeline, CPU": partial(mm.paper.spmv), "fused, CPU": partial(mm.spmv)}
_ON_GPU = {
    "MMU + vector": partial(mm.paper.spmv, unit="mmu"),
    "vector only": partial(mm.paper.spmv, unit="vector"),
    "fused, MMU + vector": partial(mm.spmv, unit="mmu"),
    "fused, vector only": partial(mm.spmv, unit="vector"),
    PEERS[0]: partial(torch.mv),
}


def _case(setup: Setup, group: str, name: str, make: Callable[[], Tensor]) -> list[Row]:
    A = make()
    crow = A.crow_indices().int()
    col = A.col_indices().int()
    shape = tuple(A.shape)
    values = whole_numbers(len(col), torch.float32)
    x = whole_numbers(shape[1], torch.float32, seed=1)
    A = torch.sparse_csr_tensor(crow, col, values, shape, check_invariants=False)
    rival = scipy.sparse.csr_array((values.numpy(), col.numpy(), crow.numpy()), shape=shape)

    placed = A.to(setup.device), x.to(setup.device)
    series = _ON_GPU if setup.on_gpu else _ON_CPU
    runs: dict[str, Callable[[], Any]] = {label: partial(run, *placed) for label, run in series.items()}
    runs[PEERS[1]] = partial(torch.mv, A, x)
    if mkl.version():
        runs[PEERS[2]] = mkl.Product(A, x)
    runs[PEERS[3]] = partial(rival.dot, x.numpy())

    expected = rival.astype(np.float64) @ x.double().numpy()
    moved = crow.nbytes + col.nbytes + values.nbytes + 4 * sum(shape)
    contenders = {label: Contender(run, expected, moved) for label, run in runs.items()}
    return race(contenders, setup, group=group, matrix=name, elements=len(col), rows=shape[0])


def experiment(setup: Setup) -> Experiment:
    cases: dict[str, Callable[[], list[Row]]] = {
        path.name: partial(_case, setup, "files", path.name, partial(read_structure, path))
        for path in setup.matrices
    }
    for block, random_blocks in itertools.product(BLOCKS, RANDOM_BLOCKS):
        name = f"b-{block}_r-{random_blocks}"
        make = partial(matrices.bigbird, setup.scale.tokens, block, random_blocks)
        cases[name] = partial(_case, setup, "BigBird", name, make)
    left_out = {} if setup.on_gpu else dict.fromkeys(_ON_GPU, "needs a GPU")
    if not mkl.version():
        left_out["MKL"] = "not installed"
    if not setup.matrices:
        left_out["matrix files"] = "give --matrices"
    return Experiment(cases, left_out)
