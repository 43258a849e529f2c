"""Memory beyond inputs and outputs, for contiguous data with flags or offsets.

It stays under 2% of the input. A sort or a selection may take one more copy of the keys and the indices.
"""

import contextlib
import itertools
import tracemalloc
from functools import partial

import pytest
import torch
from torch.profiler import ProfilerActivity, profile

import mmvram_torch as mm
from mmvram_torch import reference
from mmvram_torch.dispatch.backends import as_on_gpu
from support import flags, matrix, needs_triton

N = 1 << 22
CALLS = [
    "scan",
    "segmented_scan flags",
    "segmented_scan offsets",
    "segmented_sum flags",
    "segmented_sum offsets",
    "compress",
    "diff",
]
INPUTS = [
    (torch.float32, ()),
    (torch.int8, ()),
    (torch.float64, ()),
    (torch.float16, (64,)),
    (torch.int8, (64,)),
    (torch.float64, (64,)),
]


def prepare(name, dtype, sequences):
    """A call with a segment for every two elements, and its input's bytes."""
    x = torch.ones(N // (sequences[0] if sequences else 1), *sequences, dtype=dtype)
    heads = flags(len(x), 2)
    offsets = torch.from_numpy(reference.to_offsets(flags=heads))
    op, _, kind = name.partition(" ")
    if op == "spmv":
        A = matrix(offsets.diff(), 1000, dtype)
        return partial(mm.spmv, A, x[:1000]), x.nbytes
    options = {kind: heads if kind == "flags" else offsets} if kind else {}
    options |= {
        "segmented_sum": {"num_segments": len(offsets) - 1},
        "compress": {"mask": heads, "size": 9},
        "diff": {"dim": 0},
    }.get(op, {})
    return partial(getattr(mm, op), x, **options), x.nbytes


def extra_bytes(call):
    """Everything that torch allocates besides the result, and the peak of what Python and NumPy do."""
    call()
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        result = call()
    allocated = sum(max(event.self_cpu_memory_usage, 0) for event in profiler.events())
    assert allocated >= result.nbytes
    peaks = []
    for _ in range(2):  # one of them may make the plan's matcher
        tracemalloc.start()
        call()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return allocated - result.nbytes + min(peaks)


CASES = [
    *((name, *data) for name in CALLS for data in INPUTS),
    ("spmv", torch.float32, ()),
    ("spmv", torch.float16, ()),
]


@pytest.mark.parametrize(("name", "dtype", "sequences"), CASES, ids=str)
def test_cpu(name, dtype, sequences):
    call, size = prepare(name, dtype, sequences)
    assert extra_bytes(call) < 0.02 * size


@needs_triton
@pytest.mark.parametrize(("name", "dtype", "sequences"), CASES, ids=str)
def test_triton_launchers(name, dtype, sequences):
    from mmvram_kernels.gpu.runtime import launch as launching

    call, size = prepare(name, dtype, sequences)
    for unit in ("mmu", "vector"):
        with as_on_gpu(), launching.recording("sm_90"):
            assert extra_bytes(partial(call, unit=unit)) < 0.02 * size


def every(length):
    return torch.arange(0, (1 << 18) + 1, length)


ORDERINGS = {
    "sort": mm.sort,
    "sort rows": lambda x: mm.sort(x.view(8, -1), 1),
    "sort short rows": lambda x: mm.sort(x.view(-1, 8), 1),
    "sort segments": partial(mm.sort, offsets=every(2)),
    "topk rows": lambda x: mm.topk(x.view(8, -1), 50, 1),
    "topk short rows": lambda x: mm.topk(x.view(-1, 8), 2, 1),
    "topk of an eighth": lambda x: mm.topk(x, len(x) // 8),
    **{f"topk segments of {n}": partial(mm.topk, k=5, offsets=every(n)) for n in (2, 16, 1024)},
    "top_p": lambda x: [mm.top_p(x.view(8, -1), 0.9, k=50)],
    "top_p short rows": lambda x: [mm.top_p(x.view(-1, 8), 0.9)],
}


def peak_scratch_bytes(call):
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        results = call()
    events = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return max(itertools.accumulate(changes)) - sum(result.nbytes for result in results)


@pytest.mark.parametrize("path", ["cpu", pytest.param("gpu", marks=needs_triton)])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", ORDERINGS)
def test_sorts_and_selections(name, dtype, path):
    x = torch.randn(1 << 18).to(dtype)
    with contextlib.ExitStack() as stack:
        if path == "gpu":
            from mmvram_kernels.gpu.runtime import launch as launching

            stack.enter_context(as_on_gpu())
            stack.enter_context(launching.diverting("sm_90", lambda launch: None))
        scratch = peak_scratch_bytes(partial(ORDERINGS[name], x))
    assert 0 <= scratch <= 1.01 * (x.nbytes + 8 * len(x))


@pytest.mark.parametrize("kind", ["index", "ids", "offsets", "groups"])
def test_a_softmax_takes_no_row_for_each_empty_segment(kind):
    x, ids = torch.randn(8, 2048, requires_grad=True), torch.tensor([0, 0, 5, 5, 5, 900, 60_000, 60_000])
    given = {"offsets": {"offsets": mm.to_offsets(ids=ids)}, "groups": {"index": mm.group(ids)}}.get(
        kind, {kind: ids}
    )

    def step():
        y = mm.segmented_softmax(x, **given)
        return y, *torch.autograd.grad(y, x, y)

    assert peak_scratch_bytes(step) < 4 * x.nbytes + 8 * 60_002
    torch.testing.assert_close(step()[0], torch.cat([part.softmax(0) for part in x.split([2, 3, 1, 2])]))
