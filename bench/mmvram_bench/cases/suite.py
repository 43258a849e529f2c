"""The cases of `mmvram bench` and `pytest bench`, each with its targets."""

import fnmatch
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from mmvram_bench.cases import (
    exact_workloads,
    first_call,
    graph_networks,
    matrices,
    model_workloads,
    new_shapes,
    ordering_workloads,
    packed_workloads,
    row_workloads,
    sampling_workloads,
    solvers,
    sparse_workloads,
    statistics_workloads,
    training,
    workloads,
)
from mmvram_bench.cases.workloads import Form, LeftOutError, Workload
from mmvram_bench.peers import mkl, optional_peers
from mmvram_bench.report import targets
from mmvram_bench.report.results import GIANT, POWER_LAW, UNIFORM, Target

N, LARGEST = 1 << 24, 1 << 27
SIZES = (10**3, 10**4, 10**5, 10**6, LARGEST)
SWEPT = ("scan", "segmented_scan-1%", "segmented_sum-1%", "compress-10%")
"""The cases that also run at each of `SIZES`."""
QUICK = (
    "scan",
    *(
        f"segmented_{op}-{segments}"
        for op in ("scan", "sum")
        for segments in ("0.1%", "10%", "power-law-10", "power-law-1000", "giant-10", "giant-1000", "whole")
    ),
    "compress-10%",
    "spmv-bigbird-b16-r2",
    "first_call-scan",
    *(f"new_shapes-{op}" for op in ("sum", "sum-torch.ops", "sum-out", "compress", "scan")),
)
DENSITIES = (0.0001, 0.001, 0.01, 0.03, 0.1, 0.5)
SKEWED_LENGTHS = (10000, 1000, 100, 10, 2)
MEAN_LENGTHS = (10, 1000)
ROW_WIDTHS = (4, 32, 256, 1024)
DTYPES = {
    "fp16": torch.float16,
    "bf16": torch.bfloat16,
    "int32": torch.int32,
    "int64": torch.int64,
    "fp64": torch.float64,
}
MATRICES: dict[str, Callable[[], Tensor]] = {
    **{f"bigbird-b{b}-r2": partial(matrices.bigbird, 65536, b, 2) for b in (2, 4, 16, 64)},
    "power-law": partial(matrices.power_law, 1 << 20, 16),
    "banded-5": partial(matrices.banded, 1 << 22, 2),
    "banded-17": partial(matrices.banded, 1 << 20, 8),
    "banded-65": partial(matrices.banded, 1 << 18, 32),
}
_HALF_TYPES = ("fp16", "bf16")
_LARGE_BLOCKS = ("bigbird-b16-r2", "bigbird-b64-r2")
_FEWEST_ENTRIES, _COLUMNS, _TOKENS = 20_000, 64, 4096
_NORMALIZED_ROWS = 10_000
_INDEXED_ROWS, _VOCABULARY, _SMALLEST_VOCABULARY = 100_000, 128_256, 64
_SIZE = re.compile(r"(\d{1,15})(?:(\^|\*\*|e)(\d{1,2}))?")


class Case(NamedTuple):
    name: str
    build: Callable[[torch.device], Workload]
    targets: tuple[Target, ...] = ()
    mostly_reads: bool = False
    """Whether the memory limit is the faster of a copy and a read."""
    elements: int | None = None
    """None where the case has a size of its own."""
    distribution: str | None = None
    mean_length: float | None = None
    fresh_op: str | None = None
    """The op whose first call is timed, in place of a race."""
    is_judged: Callable[[], bool] = lambda: True
    """Asked after `build`, since it may depend on a file."""
    compiles: bool = True


def size_label(n: int) -> str:
    return f"2^{n.bit_length() - 1}" if n > 1024 and n.bit_count() == 1 else str(n)


def parse_size(text: str) -> int:
    if match := _SIZE.fullmatch(text):
        base, power = int(match[1]), int(match[3] or 1)
        if 2 <= (n := base * 10**power if match[2] == "e" else base**power) < 2**31:
            return n
    raise ValueError(f"--elements must be from 2 to under 2^31, as in 5000, 1e6 or 2^24, got {text!r}")


def _segment_cases(n: int, skewed: bool) -> Iterator[Case]:
    grid = [(f"{100 * p:g}%", UNIFORM, p) for p in DENSITIES]
    if skewed:
        grid += [
            (f"{kind}-{length}", kind, 1 / length) for kind in (POWER_LAW, GIANT) for length in SKEWED_LENGTHS
        ]
        grid.append(("whole", UNIFORM, 0))
    for op in (workloads.segmented_scan, workloads.segmented_sum):
        for label, distribution, density in grid:
            length = round(1 / density, 1) if density else n
            is_sum = op is workloads.segmented_sum
            yield Case(
                f"{op.__name__}-{label}",
                partial(op, n, density, distribution=distribution),
                targets.of_sum(length) if is_sum else (*targets.SEGMENTED_SCAN, targets.GPU_SEGMENTED_SCAN),
                mostly_reads=is_sum,
                distribution=distribution if density else None,  # one segment ends every line of the plot
                mean_length=min(length, n),
            )


def _model_cases(n: int) -> Iterator[Case]:
    rows = (max(n // 64, 1), 64)
    passes = {"": (False, ()), "-backward": (True, (targets.BACKWARD,))}
    for length in MEAN_LENGTHS:
        for reduce in ("mean", "max"):
            build = partial(model_workloads.reduction, reduce)
            yield Case(f"{reduce}-{length}", partial(build, (n,), length, False), (targets.REDUCTIONS,), True)
            for name, (back, more) in passes.items():
                wanted = (targets.REDUCTIONS, *(more or (targets.ROWS,)))
                yield Case(
                    f"{reduce}_rows-{length}{name}", partial(build, rows, length, back), wanted, not back
                )
        yield Case(
            f"sum_rows-{length}", partial(model_workloads.bag_sum, rows, length), (targets.ROWS,), True
        )
    for name, (back, more) in passes.items():
        for length in MEAN_LENGTHS:
            build = partial(model_workloads.softmax, n, length, back)
            yield Case(f"softmax-{length}{name}", build, (targets.SOFTMAX, *more))
    for length in MEAN_LENGTHS:
        build = partial(statistics_workloads.normalize, max(_NORMALIZED_ROWS * n // N, 2), length)
        yield Case(f"normalize-{length}", build, (targets.NORMALIZE,))
    steps = (max(n // 4096, 2), 256)
    yield Case("recurrence", partial(model_workloads.recurrence, steps), (targets.RECURRENCE,))


def _row_cases(n: int) -> Iterator[Case]:
    """At the default size, the recurrence is on [2048, 1024]."""
    gathering = {"spmm-scattered": row_workloads.scattered_spmm, "bags": row_workloads.weighted_bags}
    for ending, dtype in {"": torch.float32, "-bf16": torch.bfloat16}.items():
        for name, build in gathering.items():
            for width in ROW_WIDTHS:
                yield Case(
                    f"{name}-d{width}{ending}",
                    partial(build, n, width, dtype),
                    (targets.GATHERED_ROWS,),
                    True,
                )
        recurrence = partial(row_workloads.recurrence, n // 8, dtype)
        yield Case(f"recurrence_rows{ending}", partial(recurrence, False), (targets.RECURRENCE_ROWS,))
        yield Case(
            f"recurrence_rows{ending}-backward",
            partial(recurrence, True),
            (targets.RECURRENCE_ROWS_BACKWARD,),
        )
    yield Case("conv", partial(packed_workloads.convolution, n // 4, torch.float32), targets.CONV)
    yield Case("pooling", partial(row_workloads.attention_pooling, n // 4), (targets.POOLING,))


def _ordering_cases(n: int) -> Iterator[Case]:
    """Each has a size of its own, which grows with n."""
    rows = max(_INDEXED_ROWS * n // N, 1)
    keys = max(n // 4, 1)
    tokens = max(_VOCABULARY * n // N, _SMALLEST_VOCABULARY)
    for reduce, wanted in (("sum", targets.INDEX_SUM), ("max", (targets.INDEX_MAX,))):
        yield Case(f"index_{reduce}", partial(ordering_workloads.index_reduction, reduce, rows), wanted, True)
    yield Case("group", partial(ordering_workloads.group, max(n // 16, 1)), (targets.GROUP,))
    yield Case("sort", partial(ordering_workloads.sort, keys), (targets.SORT,))
    for op in (ordering_workloads.segmented_sort, ordering_workloads.segmented_topk):
        for length in MEAN_LENGTHS:
            yield Case(f"{op.__name__}-{length}", partial(op, keys, length), (targets.SEGMENTED_SORT,))
    yield Case("topk", partial(ordering_workloads.topk, (8, tokens)), (targets.TOPK,), True)
    for batch in (1, 8):
        yield Case(f"top_p-{batch}", partial(ordering_workloads.top_p, (batch, tokens)), (targets.TOP_P,))
    requests = partial(sampling_workloads.sample, (32, tokens))
    yield Case("sample", partial(requests, False), (targets.SAMPLE,), True)
    yield Case("sample_top_k", partial(requests, True), (targets.SAMPLE_TOP_K,), True)


def _exact_cases(n: int) -> Iterator[Case]:
    for length in SKEWED_LENGTHS:
        build = partial(exact_workloads.segmented_sum, n, length, False)
        yield Case(f"exact_sum-{length}", build, (targets.EXACT_SUM,), True)
    for length in MEAN_LENGTHS:
        build = partial(exact_workloads.segmented_sum, n, length, True)
        yield Case(f"exact_sum-{length}-hostile", build, (targets.EXACT_HOSTILE,), True)
    yield Case("exact_scan", partial(exact_workloads.scan, n, False), (targets.EXACT_SCAN,))
    yield Case("exact_scan-hostile", partial(exact_workloads.scan, n, True), (targets.EXACT_HOSTILE,))


def _form_cases(label: str, n: int, density: float, form: Form, target: Target) -> Iterator[Case]:
    yield Case(f"scan-{label}", partial(workloads.scan, n, form=form), (target,))
    for op in (workloads.segmented_scan, workloads.segmented_sum, workloads.compress):
        build = partial(op, n, density, form=form)
        yield Case(f"{op.__name__}-{label}", build, (target,), op is not workloads.segmented_scan)


def _variant_cases(n: int) -> Iterator[Case]:
    for label, dtype in DTYPES.items():
        yield from _form_cases(label, n, 0.01, Form(dtype), targets.DTYPES)
    for width, dim in ((64, 0), (64, 1), (4, 0)):
        yield from _form_cases(f"d{width}-dim{dim}", n, 0.1, Form(width=width, dim=dim), targets.ROWS)
    build_complex = partial(workloads.scan, n // 2 + 1, form=Form(torch.complex64))
    yield Case("scan-complex64", build_complex, (targets.DTYPES,))
    yield Case("scan-d4-dim1", partial(workloads.scan, n, form=Form(width=4, dim=1)), (targets.ROWS,))
    backward: dict[str, Callable[[torch.device], Workload]] = {
        "scan": partial(model_workloads.scan_backward, n),
        "segmented_scan": partial(model_workloads.segmented_scan_backward, n, 0.01),
        "segmented_sum": partial(model_workloads.segmented_sum_backward, n, 0.01),
        "compress": partial(model_workloads.compress_backward, n, 0.1),
    }
    for op, build in backward.items():
        yield Case(f"{op}-backward", build, (targets.BACKWARD,))


def dense_cases(n: int, wide: bool = False) -> list[Case]:
    """`wide` adds skewed segments, other dtypes and shapes, and more backward passes."""
    found = [
        Case("scan", partial(workloads.scan, n), (*targets.SCAN, targets.GPU_SCAN)),
        *_segment_cases(n, wide),
        *(
            Case(f"compress-{100 * p:g}%", partial(workloads.compress, n, p), targets.COMPRESS, True)
            for p in DENSITIES
        ),
        Case("diff", partial(workloads.diff, n)),
        Case("revert-1%", partial(workloads.revert, n, 0.01)),
        *_model_cases(n),
        *_row_cases(n),
        *_ordering_cases(n),
        *_exact_cases(n),
        *(_variant_cases(n) if wide else ()),
    ]
    elsewhere = (targets.GROWTH,) if n == LARGEST else ()
    return [case._replace(elements=n, targets=case.targets if n == N else elsewhere) for case in found]


@functools.lru_cache(1)
def _matrix(name: str) -> Tensor:
    """Cases on one matrix follow one another."""
    return MATRICES[name]()


def _on_matrix(
    name: str, build: Callable[..., Workload], make: Callable[[], Tensor], *wanted: Target
) -> Case:
    return Case(name, lambda device: build(make(), device=device), wanted, mostly_reads=True)


def _planned(
    matrix: Tensor, device: torch.device, columns: int | None = None, dtype: torch.dtype = torch.float32
) -> Workload:
    """SpMV, or with `columns` SpMM."""
    if columns is None:
        workload = sparse_workloads.planned_spmv(matrix, device, dtype)
    else:
        workload = sparse_workloads.spmm(matrix, columns, device)
    if device.type == "cpu" and mkl.version() is None:
        workload.skipped[optional_peers.MKL] = optional_peers.NO_MKL
    return workload


def _planned_targets(name: str) -> tuple[Target, ...]:
    if name in _LARGE_BLOCKS:
        return *targets.PLANNED_BLOCKS, targets.GPU_PLANNED
    if name.startswith("bigbird"):
        return targets.PLANNED_NARROW, targets.GPU_PLANNED
    return (targets.PLANNED_IRREGULAR if name == "power-law" else targets.PLANNED_NARROW,)


def _sparse_cases(wide: bool) -> Iterator[Case]:
    for name in MATRICES:
        make = partial(_matrix, name)
        lead = targets.SPMV_POWER_LAW if name == "power-law" else targets.SPMV
        yield _on_matrix(f"spmv-{name}", workloads.spmv, make, lead, targets.GPU_SPMV)
        yield _on_matrix(f"planned_spmv-{name}", _planned, make, *_planned_targets(name))
        yield _on_matrix(f"planning-{name}", sparse_workloads.planning, make, targets.PLANNING)
        if name in _LARGE_BLOCKS:
            yield _on_matrix(f"spmm-{name}", partial(_planned, columns=_COLUMNS), make, targets.SPMM)
            for label in _HALF_TYPES:
                in_half = partial(sparse_workloads.spmm, columns=_COLUMNS, dtype=DTYPES[label])
                yield _on_matrix(f"spmm-{name}-{label}", in_half, make)
        if wide and name == "banded-17":
            yield _on_matrix(f"spmv-{name}-fp64", _spmv_in_fp64, make, targets.DTYPES)
            yield _on_matrix(f"spmv-{name}-backward", model_workloads.spmv_backward, make, targets.BACKWARD)
    attention = partial(sparse_workloads.attention, _TOKENS)
    yield Case("attention", partial(attention, False), targets.ATTENTION)
    yield Case("attention-backward", partial(attention, True), (targets.ATTENTION_BACKWARD,))
    for label in _HALF_TYPES:
        yield Case(f"attention-{label}", partial(attention, False, dtype=DTYPES[label]))
        yield Case(f"attention-{label}-backward", partial(attention, True, dtype=DTYPES[label]))


def small_sparse_cases(tokens: int) -> list[Case]:
    """For a rehearsal, since the suite's own matrices have one size."""
    make = partial(matrices.bigbird, tokens, 16, 2)
    name = f"bigbird-b16-r2@{tokens}"
    return [
        _on_matrix(f"spmv-{name}", workloads.spmv, make),
        _on_matrix(f"planned_spmv-{name}", _planned, make),
        _on_matrix(f"spmm-{name}", partial(_planned, columns=_COLUMNS), make),
    ]


def _spmv_in_fp64(matrix: Tensor, device: torch.device) -> Workload:
    workload = workloads.spmv(matrix.double(), device)
    workload.peers, workload.optional = {workloads.TORCH_CSR: workload.peers[workloads.TORCH_CSR]}, {}
    return workload


def _in_fp32(path: Path) -> Tensor:
    if (matrix := matrices.read_structure(path)).is_complex():
        raise LeftOutError("its values are complex")
    return matrix.float()


def file_cases(path: Path, label: str) -> list[Case]:
    """The product in the file's own 64-bit type, and then the cases that have targets."""
    single = partial(_in_fp32, path)
    in_fp64 = partial(_planned, dtype=torch.float64)
    planned = [
        _on_matrix(f"planned_spmv-{label}", _planned, single, targets.PLANNED_IRREGULAR),
        _on_matrix(f"planned_spmv-{label}-fp64", in_fp64, single, targets.PLANNED_IRREGULAR),
        _on_matrix(f"cg-{label}", solvers.conjugate_gradients, single, targets.SOLVERS),
        _on_matrix(f"pagerank-{label}", solvers.pagerank, single, targets.SOLVERS),
    ]
    return [
        _on_matrix(f"spmv-{label}", workloads.spmv, partial(matrices.read_structure, path)),
        _on_matrix(f"spmv-{label}-fp32", workloads.spmv, single, targets.SPMV, targets.GPU_SPMV),
        *(case._replace(is_judged=lambda: single().values().numel() > _FEWEST_ENTRIES) for case in planned),
    ]


def new_shape_cases() -> Iterator[Case]:
    small: dict[str, tuple[new_shapes.Build, Target]] = {
        "sum": (new_shapes.segmented_sum, targets.NEW_SUM),
        "sum-torch.ops": (partial(new_shapes.segmented_sum, through_dispatcher=True), targets.NEW_DISPATCHED),
        "sum-backward": (new_shapes.sum_with_backward, targets.NEW_BACKWARD),
        "sum-out": (new_shapes.sum_into_out, targets.NEW_OUT),
        "max_rows": (new_shapes.max_rows, targets.NEW_MAX),
        "compress": (new_shapes.compress, targets.NEW_COMPRESS),
        "scan": (new_shapes.scan, targets.NEW_SCAN),
    }
    for name, (build, target) in small.items():
        n = new_shapes.SCAN_LENGTH if name == "scan" else new_shapes.SMALL
        yield Case(f"new_shapes-{name}", partial(new_shapes.series, build, n), (target,))
    for op in ("scan", "segmented_scan", "segmented_sum"):
        yield Case(
            f"new_shapes-gpu_host-{op}", partial(new_shapes.gpu_host_time, op), (targets.NEW_GPU_HOST,)
        )
    yield Case(
        "new_shapes-decode",
        partial(new_shapes.series, new_shapes.decode, new_shapes.CONTEXT),
        (targets.NEW_DECODE,),
    )
    yield Case(
        "new_shapes-decode_sinks",
        partial(new_shapes.series, new_shapes.decode_with_sinks, new_shapes.CONTEXT),
        (targets.NEW_DECODE_SINKS,),
    )
    yield Case("new_shapes-training", training.steps)
    for nodes, target in ((12_000, targets.PYG_LARGE), (800, targets.PYG_SMALL)):
        for name in graph_networks.MODELS:
            yield Case(f"pyg-{name}-{nodes}", partial(graph_networks.steps, name, nodes), (target,))
    for name in graph_networks.JOBS:
        yield Case(
            f"pyg-{name}-12000", partial(graph_networks.steps, name, 12_000), (targets.PYG_JOBS[name],)
        )


def cases(n: int = N) -> list[Case]:
    """Those of `pytest bench`."""
    return [*dense_cases(n), *_sparse_cases(wide=False), *new_shape_cases()]


def _at_size(n: int) -> list[Case]:
    suffix = "" if n == N else f"@{size_label(n)}"
    return [case._replace(name=case.name + suffix) for case in dense_cases(n, wide=True)]


def all_cases(sizes: Sequence[int] = (), files: Sequence[Path] = ()) -> list[Case]:
    """Those of `mmvram bench`. Given `sizes`, every case that has a length runs at each of them."""
    found = [case for n in sorted(set(sizes or [N])) for case in _at_size(n)]
    if not sizes:
        for base in SWEPT:  # next to its base, so that the two meet the machine in the same state
            sweep = [
                case._replace(compiles=False) for n in SIZES for case in _at_size(n) if _base(case) == base
            ]
            after = [case.name for case in found].index(base) + 1
            found[after:after] = reversed(sweep)
    if not sizes or N in sizes:
        found += _sparse_cases(wide=True)
        found += (
            Case(f"first_call-{op}", partial(first_call.workload, op), (targets.FIRST_CALL,), fresh_op=op)
            for op in first_call.OPS
        )
        found += new_shape_cases()
    for path in files:
        taken = {case.name for case in found}
        by_stem = file_cases(path, path.stem)
        found += file_cases(path, path.name) if any(case.name in taken for case in by_stem) else by_stem
    return found


def _base(case: Case) -> str:
    return case.name if case.elements is None else case.name.partition("@")[0]


def quick(found: Sequence[Case], sizes: Sequence[int]) -> list[Case]:
    """The cases of files are kept too."""
    others = {case.name for case in all_cases(sizes) if (_base(case) if sizes else case.name) not in QUICK}
    return [case for case in found if case.name not in others]


def select(found: Sequence[Case], patterns: Sequence[str], at_any_size: bool) -> list[Case]:
    """The cases whose name matches a shell pattern. With `at_any_size`, the size may be left out of it."""

    def matches(case: Case, pattern: str) -> bool:
        names = {case.name, _base(case)} if at_any_size else {case.name}
        return pattern in names or any(fnmatch.fnmatchcase(name, pattern) for name in names)

    for pattern in patterns:
        if not any(matches(case, pattern) for case in found):
            raise ValueError(
                f"--case {pattern!r} matches no case: * stands for any text, and --list names all"
            )
    return [case for case in found if any(matches(case, pattern) for pattern in patterns)]
