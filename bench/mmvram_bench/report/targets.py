"""The speed targets, and how a measured case is held to them."""

from collections.abc import Iterable, Iterator, Mapping

from mmvram_bench.peers.limits import COPY
from mmvram_bench.peers.names import BAGS, IDIOM, LOOP, NOT_EXACT, SHIFTED_SUMS, STABLE_SORT, TORCH_CSR, UNITS
from mmvram_bench.peers.optional_peers import COMPILED
from mmvram_bench.report.results import Row, Target, Verdict

THREADS, GPU = 2, "H100"
"""What the targets were set for."""

SCAN = (Target("scan: lead", "lead", 4), Target("scan: share of the limit", "share", 0.9))
SEGMENTED_SCAN = (
    Target("segmented scan: lead over the loop", "lead", 2.5, (LOOP,)),
    Target("segmented scan: lead over torch's idiom", "lead", 10, (IDIOM, COMPILED + IDIOM)),
    Target("segmented scan: share of the limit", "share", 0.8),
)
SUM_FEW_FLAGS = Target("segmented sum, up to 1% flags: lead", "lead", 2.2)
SUM_MANY_FLAGS = Target("segmented sum, beyond 1% flags: lead", "lead", 4)
SUM_LONG = Target("segmented sum, lengths over 10: share of the limit", "share", 0.8)
SUM_READING = (
    Target("segmented sum, lengths from 100, offsets: share of the limit", "share", 0.9, ours=", offsets"),
    Target("segmented sum, lengths from 100, flags: share of the limit", "share", 0.65, ours=", flags"),
)
SUM_SHORT = Target("segmented sum, lengths to 10: share of the limit", "share", 0.5)
COMPRESS = (Target("compress: lead", "lead", 2), Target("compress: share of the limit", "share", 0.6))
SPMV = Target("SpMV, unplanned: lead", "lead", 1)
SPMV_POWER_LAW = Target("SpMV, unplanned, power-law: lead", "lead", 1.2)
PLANNED_BLOCKS = (
    Target("SpMV, planned, BigBird b ≥ 16: lead", "lead", 1.8),
    Target("SpMV, planned, BigBird b ≥ 16: share of reading the values", "share", 0.85),
)
PLANNED_NARROW = Target("SpMV, planned, BigBird b = 2 and 4, banded: lead", "lead", 1.3)
PLANNED_IRREGULAR = Target("SpMV, planned, power-law and files over 20,000 entries: lead", "lead", 1)
PLANNING = Target("planning: lead over ten products", "lead", 1)
SPMM = Target("SpMM, 64 columns, BigBird b ≥ 16: lead", "lead", 1.6)
ATTENTION = (
    Target("attention forward: lead over compiled FlexAttention", "lead", 1, ("compiled FlexAttention",)),
    Target("attention forward: lead over masked SDPA", "lead", 4, ("masked SDPA",)),
)
ATTENTION_BACKWARD = Target("attention with backward: lead over masked SDPA", "lead", 3, ("masked SDPA",))
DTYPES = Target("half types, int32, int64, fp64: lead over torch", "lead", 1)
ROWS = Target("[n, d] along either dimension: lead over torch", "lead", 1)
BACKWARD = Target("backward passes: lead over torch", "lead", 1)
GROWTH = Target("time an element at 2^27, over that at 2^24", "growth", 1.3)
FIRST_CALL = Target("first call in a fresh process, with a warm cache", "seconds", 1)
REDUCTIONS = Target("segmented mean and max: lead", "lead", 2)
SOFTMAX = Target("segmented softmax: lead", "lead", 3)
NORMALIZE = Target("segmented normalization, with backward: lead over eager torch", "lead", 3)
RECURRENCE = Target("linear recurrence: lead", "lead", 10)
RECURRENCE_ROWS = Target("a recurrence on rows: share of the speed of a * b", "lead", 0.6)
RECURRENCE_ROWS_BACKWARD = Target(
    "a recurrence on rows, with backward: share of the speed of a * b", "lead", 0.4
)
CONV = (
    Target("convolution, with backward: lead over shifted sums", "lead", 4, (SHIFTED_SUMS,)),
    Target("convolution, with backward: lead over those compiled", "lead", 1.3, (COMPILED + SHIFTED_SUMS,)),
)
GATHERED_ROWS = Target("scattered SpMM and weighted bags: lead over embedding_bag", "lead", 0.8, (BAGS,))
POOLING = Target("attention pooling, with backward: lead", "lead", 2.5)
SOLVERS = Target("conjugate gradients and PageRank, end to end: lead", "lead", 1)
INDEX_SUM = (
    Target("sum by an unsorted index: lead", "lead", 1),
    Target("sum by ready groups: lead", "lead", 1.3, ours=", Groups"),
)
INDEX_MAX = Target("max by an unsorted index: lead", "lead", 1.5)
GROUP = Target("group: lead", "lead", 5)
PYG_LARGE = Target("a PyG training step, 12,000 nodes: lead", "lead", 1.8)
PYG_SMALL = Target("a PyG training step, 800 nodes: lead", "lead", 1.2)
PYG_JOBS = {
    "transformer": Target("a step of TransformerConv: lead", "lead", 2),
    "gatv2": Target("a step of GATv2: lead", "lead", 1.6),
    "pna": Target("a step of PNA: lead", "lead", 1.2),
    "gine": Target("a step of GINE, with GraphNorm and pooling: lead", "lead", 1.3),
}
SORT = Target("sort: lead over torch", "lead", 4, (STABLE_SORT,))
SEGMENTED_SORT = Target("segmented sort and top-k: lead", "lead", 5)
TOPK = Target("top-k: lead", "lead", 2)
TOP_P = Target("top-p: lead", "lead", 15)
SAMPLE = Target("sampling, half the rows with no top-k: lead", "lead", 50)
SAMPLE_TOP_K = Target("sampling, every k up to 100: lead", "lead", 3)
EXACT_SUM = Target("exact segmented sum: lead over our default", "lead", 0.67)
EXACT_SCAN = Target("exact scan: lead over torch", "lead", 1, ("torch.cumsum",))
EXACT_HOSTILE = Target("exact, on hostile data: lead over our default", "lead", 0.034, (NOT_EXACT,))
NEW_SUM = Target("new shapes, segmented sum: lead", "lead", 0.67)
NEW_DISPATCHED = Target("new shapes, segmented sum through torch.ops: lead", "lead", 0.4)
NEW_BACKWARD = Target("new shapes, segmented sum with backward: lead", "lead", 0.67)
NEW_OUT = Target("new shapes, segmented sum with out=: lead over our allocating call", "lead", 1)
NEW_MAX = Target("new shapes, max of [n, 16]: lead", "lead", 1)
NEW_COMPRESS = Target("new shapes, compress: lead", "lead", 0.67)
NEW_SCAN = Target("new shapes, scan: lead", "lead", 1)
NEW_DECODE = Target("new shapes, a new token's attention: lead over SDPA on the slice", "lead", 0.67)
NEW_DECODE_SINKS = Target("new shapes, a window with sinks: lead over SDPA on those keys alone", "lead", 0.67)
NEW_GPU_HOST = Target(
    "new shapes, host time of the GPU's path: lead over a small segment_reduce", "lead", 0.33
)

GPU_SCAN = Target("H100, scan: share of a copy", "share", 0.9, (COPY,), "cuda")
GPU_SEGMENTED_SCAN = Target("H100, segmented scan: share of a copy", "share", 0.9, (COPY,), "cuda")
GPU_SUM = Target("H100, segmented sum: share of a copy", "share", 0.9, (COPY,), "cuda")
_CUSPARSE = (TORCH_CSR, "torch BSR", "CuPy CSR")
GPU_SPMV = Target("H100, SpMV, unplanned: lead over cuSPARSE", "lead", 1, _CUSPARSE, "cuda")
GPU_PLANNED = Target("H100, SpMV, planned, BigBird: lead over cuSPARSE", "lead", 1.7, _CUSPARSE, "cuda")

ALL = (
    *SCAN,
    *SEGMENTED_SCAN,
    *(SUM_FEW_FLAGS, SUM_MANY_FLAGS, SUM_LONG, *SUM_READING, SUM_SHORT),
    *COMPRESS,
    *(SPMV, SPMV_POWER_LAW, *PLANNED_BLOCKS, PLANNED_NARROW, PLANNED_IRREGULAR, PLANNING, SPMM),
    *(*ATTENTION, ATTENTION_BACKWARD),
    *(DTYPES, ROWS, BACKWARD, GROWTH, FIRST_CALL, REDUCTIONS, SOFTMAX, NORMALIZE, RECURRENCE),
    *(RECURRENCE_ROWS, RECURRENCE_ROWS_BACKWARD, GATHERED_ROWS, POOLING),
    *(SOLVERS, *INDEX_SUM, INDEX_MAX, GROUP, PYG_LARGE, PYG_SMALL, SORT, SEGMENTED_SORT, TOPK, TOP_P),
    *(SAMPLE, SAMPLE_TOP_K),
    *CONV,
    *PYG_JOBS.values(),
    *(EXACT_SUM, EXACT_SCAN, EXACT_HOSTILE),
    *(NEW_SUM, NEW_DISPATCHED, NEW_BACKWARD, NEW_OUT, NEW_MAX, NEW_COMPRESS, NEW_SCAN),
    *(NEW_GPU_HOST, NEW_DECODE, NEW_DECODE_SINKS),
    *(GPU_SCAN, GPU_SEGMENTED_SCAN, GPU_SUM, GPU_SPMV, GPU_PLANNED),
)


def of_sum(mean_length: float) -> tuple[Target, ...]:
    lead = SUM_FEW_FLAGS if mean_length >= 100 else SUM_MANY_FLAGS
    return lead, SUM_LONG if mean_length > 10 else SUM_SHORT, *SUM_READING * (mean_length >= 100), GPU_SUM


def default_unit(row: Row) -> list[str]:
    """Those of ours that are called as a user would, with no `unit`."""
    return [name for name in row.named("ours") if not name.startswith(tuple(f"mmvram {u}" for u in UNITS))]


def judge(row: Row, wanted: Iterable[Target], earlier: Mapping[str, Row]) -> Iterator[Verdict]:
    """`earlier` holds, by case, the rows that growth is measured from."""
    for target in wanted:
        for name in (name for name in default_unit(row) if name.endswith(target.ours)):
            figure, note = _figure(row, name, target, earlier)
            if figure is None:
                yield Verdict(target.title, name, None, None, note)
            else:
                met = figure >= target.bound if target.is_floor else figure <= target.bound
                yield Verdict(target.title, name, figure, met, note)


def _figure(row: Row, name: str, target: Target, earlier: Mapping[str, Row]) -> tuple[float | None, str]:
    if target.kind == "seconds":
        return row.timings[name].median_ms / 1e3, ""
    if target.kind == "growth":
        base = earlier.get(case := row.case.partition("@")[0])
        if base is None or name not in base.timings or not (base.elements and row.elements):
            return None, f"{case} was not measured"
        small, large = (each.timings[name].median_ms / (each.elements or 1) for each in (base, row))
        return large / small, case
    rival = row.limit_of(name, target.against) if target.kind == "share" else row.best("peer", target.against)
    if rival is None:
        reasons = (why for peer, why in row.skipped.items() if peer.startswith(target.against or ""))
        return None, next(reasons, f"{' or '.join(target.against) or 'a peer'} was not timed")
    return row.speed(name, rival), rival
