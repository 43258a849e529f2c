"""The rows of `pytest bench`. pytest must know them before any case is built, so they are named here.

A test holds these names to those of the built cases.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import torch

from mmvram_bench.cases import graph_networks
from mmvram_bench.cases.suite import Case
from mmvram_bench.peers import cub, names
from mmvram_bench.peers.limits import COPY, READ
from mmvram_bench.peers.names import HOST_ONLY, IDIOM, LOOP, STATIC_SELECT, TORCH_BSR, TORCH_CSR, UNITS
from mmvram_bench.peers.optional_peers import COMPILED, CUPY, MKL
from mmvram_bench.report.results import Role, Row

CALL, KERNELS = "call", "kernels"
_REDUCE = "torch.segment_reduce"


class _Field(NamedTuple):
    peers: tuple[str, ...]
    cpu_peers: tuple[str, ...] = ()
    gpu_peers: tuple[str, ...] = ()
    variants: tuple[str, ...] = ("",)
    """The endings of our calls' names."""
    has_units: bool = True
    limits: tuple[str, ...] | None = None
    """The variants that move bytes of their own, if not all do."""


_FIELDS = {
    "scan": _Field(("torch.cumsum",), ("np.cumsum", LOOP), ("CuPy cumsum",)),
    "segmented_scan": _Field((IDIOM,), (LOOP,), (cub.SCAN_BY_KEY,), ("", ", offsets")),
    "segmented_sum": _Field(
        (_REDUCE, "index_add_"),
        ("np.add.reduceat", LOOP),
        ("CuPy add.reduceat", cub.SEGMENTED_REDUCE, cub.REDUCE_BY_KEY),
        (", offsets", ", flags"),
    ),
    "compress": _Field(
        ("x[mask]",),
        ("nonzero and index_select", "np.compress", LOOP),
        (STATIC_SELECT, "CuPy x[mask]", cub.SELECT),
    ),
    "diff": _Field(("torch.sub",)),
    "revert": _Field(("index_select and subtract",), has_units=False),
    **dict.fromkeys(("mean", "max", "mean_rows", "max_rows"), _Field((_REDUCE,))),
    "sum_rows": _Field(("embedding_bag",)),
    "softmax": _Field(("scatter_reduce idiom",), has_units=False),
    "normalize": _Field((names.NORMALIZING_BY_SCATTER, names.NORMALIZING_BY_INDEX), has_units=False),
    "recurrence": _Field(("loop over time",), has_units=False),
    "recurrence_rows": _Field((names.ELEMENTWISE,), has_units=False),
    "conv": _Field((names.SHIFTED_SUMS,), has_units=False),
    "bags": _Field((names.BAGS,)),
    "pooling": _Field((names.POOLING_BY_INDEX, names.POOLING_BY_BAGS), has_units=False),
    "index_sum": _Field(("scatter_add_", "index_add_"), variants=("", ", Groups"), limits=("",)),
    "index_max": _Field(("scatter_reduce_",)),
    "group": _Field((names.COUNTING,)),
    "sort": _Field((names.STABLE_SORT,), ("np.argsort",)),
    "segmented_sort": _Field((names.SORTING_TWICE,)),
    "segmented_topk": _Field((names.PADDED_TOPK,)),
    "topk": _Field(("torch.topk",)),
    "top_p": _Field((names.NUCLEUS,), has_units=False),
    "sample": _Field((names.SAMPLING_BY_SORT,), has_units=False),
    "sample_top_k": _Field((names.SAMPLING_BY_TOPK,), has_units=False),
    "exact_sum": _Field((names.NOT_EXACT,)),
    "exact_scan": _Field(("torch.cumsum", names.NOT_EXACT)),
    "spmv": _Field((TORCH_CSR,), ("SciPy CSR", MKL), ("CuPy CSR",)),
    "planned_spmv": _Field((TORCH_CSR,), ("SciPy CSR", MKL), (TORCH_BSR,)),
    "planning": _Field(("eleven planned products",), has_units=False),
    "spmm": _Field((TORCH_CSR, "embedding_bag"), (MKL,), (TORCH_BSR,)),
    "attention": _Field(("masked SDPA", COMPILED + "FlexAttention"), has_units=False),
}
_NEW_SHAPES_PEERS = {
    "sum-out": ("our allocating call",),
    "compress": ("x[mask]",),
    "scan": ("torch.cumsum",),
    "decode": ("SDPA on the slice",),
    "decode_sinks": (names.SDPA_ON_KEPT_KEYS,),
    "training": ("scatter idioms", "segment_reduce to pool", "segment_reduce"),
}


class Contender(NamedTuple):
    name: str
    role: Role
    clock: str = CALL

    @property
    def label(self) -> str:
        """A word that `-k` can spell."""
        word = re.sub(r"[^\w.-]+", "_", self.name).strip("_")
        return word if self.clock == CALL else f"{word}-{self.clock}"

    def name_in(self, row: Row) -> str:
        """The limit for a case's own bytes has no ending, whichever descriptor moves that many."""
        is_renamed = self.role == "limit" and self.name not in row.timings
        return self.name.partition(",")[0] if is_renamed else self.name


def contenders(case: Case, device: torch.device) -> list[Contender]:
    """The first is our call as a user would make it."""
    op, _, rest = case.name.partition("-")
    if op == "new_shapes":
        ours = Contender(HOST_ONLY if rest.startswith("gpu_host") else "mmvram", "ours")
        return [ours, *(Contender(name, "peer") for name in _NEW_SHAPES_PEERS.get(rest, (_REDUCE,)))]
    if op == "pyg":
        starts = ("", COMPILED) if rest.partition("-")[0] in graph_networks.JOBS else ("",)
        return [
            Contender("mmvram", "ours"),
            *(Contender(start + names.STOCK_PYG, "peer") for start in starts),
        ]
    on_gpu = device.type == "cuda"
    if op not in _FIELDS:
        raise ValueError(f"the case {case.name!r} has no rows: name its contenders in bench/roster.py")
    calls = list(_calls(case, _FIELDS[op], on_gpu))
    replays = [each._replace(clock=KERNELS) for each in calls if on_gpu and not each.name.startswith(CUPY)]
    return calls + replays


def _calls(case: Case, field: _Field, on_gpu: bool) -> Iterator[Contender]:
    is_backward = case.name.endswith("-backward") and case.elements is not None
    units = ["", *(f" {unit}" for unit in UNITS if on_gpu and field.has_units and not is_backward)]
    sized = (", sized",) if on_gpu and field is _FIELDS["compress"] else ()
    for variant in field.variants + sized:
        yield from (Contender(f"mmvram{unit}{variant}", "ours") for unit in units)
    if field is _FIELDS["exact_scan"]:
        yield Contender("mmvram, compat.cumsum", "ours")
    for name in field.peers + (field.gpu_peers if on_gpu else field.cpu_peers):
        yield Contender(name, "peer")
    for limit in (COPY, READ) if case.mostly_reads else (COPY,):
        yield from (Contender(limit + variant, "limit") for variant in field.limits or field.variants)
