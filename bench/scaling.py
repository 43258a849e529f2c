"""Weak scaling of the distributed ops: the same work a rank, on one Gloo process and on several."""

import contextlib
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import torch.distributed as dist
from torch import Tensor

import mmvram_torch as mm
import mmvram_torch.distributed as md
from mmvram_bench.cases.workloads import COPY
from mmvram_bench.timing import turns

TARGET = 0.8
TARGET_ELEMENTS = 2**24
_DOCUMENT_LENGTH = 1000
_BAND = 16


class Scaling(NamedTuple):
    """Median times. With several ranks, a round takes as long as its slowest."""

    alone_ms: float
    together_ms: float
    bytes_received: int
    """By the rank that receives most, in one call."""

    @property
    def efficiency(self) -> float:
        return self.alone_ms / self.together_ms


class _Case(NamedTuple):
    run: Callable[[], Tensor]
    expected: Callable[[], Tensor]


@contextlib.contextmanager
def traffic() -> Iterator[list[int]]:
    """Lists, for each of our collectives, the bytes that this rank receives from the others."""
    messages: list[int] = []
    gather, exchange = dist.ProcessGroup._allgather_base, dist.all_to_all_single

    def counted_gather(group: Any, output: Tensor, sent: Tensor) -> Any:
        messages.append(output.nbytes - sent.nbytes)
        return gather(group, output, sent)

    def counted_exchange(
        output: Tensor, sent: Tensor, sizes: list[int], sent_sizes: list[int], group: Any
    ) -> Any:
        messages.append((sum(sizes) - sizes[group.rank()]) * output.element_size())
        return exchange(output, sent, sizes, sent_sizes, group=group)

    with (
        mock.patch.object(dist.ProcessGroup, "_allgather_base", counted_gather),
        mock.patch.object(dist, "all_to_all_single", counted_exchange),
    ):
        yield messages


def measure(elements: int, rounds: int, ranks: int = 2, fresh_pages: bool = False) -> dict[str, Scaling]:
    """Starts the processes, with one thread each. Every result is verified before it is timed."""
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(
            _serve, (ranks, Path(folder), elements, rounds, fresh_pages), nprocs=ranks
        )
        return {name: Scaling(*row) for name, row in torch.load(Path(folder) / "results").items()}


def _cases(n: int, group: Any) -> dict[str, _Case]:
    """The data is whole numbers, so that a sharded result must equal the one-process op's."""
    rank = group.rank()
    ranks = group.size()
    generator = torch.Generator().manual_seed(0)
    whole = torch.randint(-1, 2, (ranks * n,), generator=generator, dtype=torch.float32)
    heads = torch.rand(ranks * n, generator=generator) < 1 / _DOCUMENT_LENGTH
    heads[0] = True

    def own(tensor: Tensor) -> Tensor:
        return tensor[rank * n : (rank + 1) * n]

    x = own(whole)
    flags = own(heads)
    out = torch.empty(n)
    a = torch.full((ranks * n,), -1.0)
    owned = slice(int(heads[: rank * n].sum()), int(heads[: (rank + 1) * n].sum()))
    matrix = _band(whole)
    sharded = md.SparseMatrix(matrix, group=group)
    vector = whole[: matrix.shape[1]]
    return {
        COPY: _Case(lambda: out.copy_(x), lambda: x),
        "segmented_scan": _Case(
            lambda: md.segmented_scan(x, flags=flags, group=group),
            lambda: own(mm.segmented_scan(whole, flags=heads)),
        ),
        "segmented_sum": _Case(
            lambda: md.segmented_sum(x, flags=flags, group=group),
            lambda: mm.segmented_sum(whole, flags=heads)[owned],
        ),
        "linear_recurrence": _Case(
            lambda: md.linear_recurrence(own(a), x, flags=flags, group=group),
            lambda: own(mm.linear_recurrence(a, whole, flags=heads)),
        ),
        "SpMV, banded": _Case(
            lambda: sharded @ vector[sharded.columns], lambda: mm.spmv(matrix, vector)[sharded.rows]
        ),
        "scan, one segment": _Case(lambda: md.scan(x, group=group), lambda: own(mm.scan(whole))),
        "linear_recurrence, one segment": _Case(
            lambda: md.linear_recurrence(own(a), x, group=group), lambda: own(mm.linear_recurrence(a, whole))
        ),
    }


def _band(values: Tensor) -> Tensor:
    """A square CSR matrix that stores these values round its diagonal."""
    rows = len(values) // _BAND
    firsts = (torch.arange(rows, dtype=torch.int32) - _BAND // 2).clamp(0, rows - _BAND)
    col = (firsts[:, None] + torch.arange(_BAND, dtype=torch.int32)).flatten()
    crow = torch.arange(rows + 1, dtype=torch.int32) * _BAND
    return torch.sparse_csr_tensor(crow, col, values[: len(col)], (rows, rows), check_invariants=True)


def _serve(rank: int, ranks: int, folder: Path, elements: int, rounds: int, fresh_pages: bool) -> None:
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.set_num_threads(1)
    if not fresh_pages:
        turns.reuse_memory()
    dist.init_process_group("gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=ranks)
    solo = dist.new_group([0])
    alone = _cases(elements, solo) if rank == 0 else {}
    together = _cases(elements, dist.group.WORLD)
    for name, case in (*alone.items(), *together.items()):
        if not torch.equal(case.run(), case.expected()):
            raise AssertionError(f"{name} is wrong on rank {rank}")

    runs = {(name, "alone"): alone[name].run if alone else lambda: None for name in together}
    runs |= {(name, "together"): case.run for name, case in together.items()}
    # Sorted, so that the two sides of a case are neighbours and meet the machine in the same state.
    samples = turns.take_turns(dict(sorted(runs.items())), _slowest, rounds)
    results = {}
    for name, case in together.items():
        with traffic() as messages:
            case.run()
        medians = (1e3 * statistics.median(samples[name, side]) for side in ("alone", "together"))
        results[name] = (*medians, int(_largest(sum(messages))))
    if rank == 0:
        torch.save(results, folder / "results")
    dist.destroy_process_group()


def _slowest(run: Callable[[], object], _calls: int, _warm: bool) -> float:
    """The seconds of one call from a common start, after an untimed one. Every rank gets the same figure."""
    run()
    dist.barrier()
    start = time.perf_counter()
    run()
    return _largest(time.perf_counter() - start)


def _largest(value: float) -> float:
    shared = torch.tensor(value, dtype=torch.float64)
    dist.all_reduce(shared, dist.ReduceOp.MAX)
    return shared.item()
