"""The CPU back end among threads, processes and other CPUs."""

import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import pytest
import torch

import mmvram_torch as mm
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.pointers import fetch_add, pointer
from support import bits, flags, matrix, python, segments, values


@pytest.fixture
def _threads_restored():
    count = torch.get_num_threads()
    yield
    torch.set_num_threads(count)


@pytest.fixture
def every_kernel():
    x, wide, heads = values(400_003), values((40_001, 10)), flags(400_003, 30_000)
    offsets = segments("offsets", len(x), 50_000)
    rows = segments("offsets", len(wide), 9000)
    A = matrix([7, 300_000, 0, 90_000], len(x))

    def results():
        calls = [
            mm.scan(x),
            mm.scan(wide),
            mm.segmented_scan(x, flags=heads, reverse=True),
            mm.segmented_sum(x, flags=heads),
            mm.segmented_sum(x, **offsets),
            mm.segmented_sum(wide, **rows),
            mm.compress(x, heads),
            mm.diff(x),
            mm.segmented_softmax(x, **offsets),
            mm.segmented_reduce(wide, "logsumexp", **rows),
            mm.linear_recurrence(x.cos(), x, flags=heads),
            mm.linear_recurrence(0.9, wide.view(-1)[:400_000].view(-1, 100)),
            mm.spmv(A, x),
        ]
        return list(map(bits, calls))

    return results


@pytest.mark.usefixtures("_threads_restored")
def test_any_thread_count_gives_the_same_bits(every_kernel):
    expected = every_kernel()
    for count in (1, 2, 3, 8):  # more threads than cores makes them overtake each other
        torch.set_num_threads(count)
        assert every_kernel() == expected
        assert torch.get_num_threads() == count


class _Arrivals(NamedTuple):
    count: int


@routine
def count_threads(job: _Arrivals, control: Any):
    fetch_add(pointer(job.count, INT64), 0, 1)


@pytest.mark.usefixtures("_threads_restored")
@pytest.mark.parametrize(
    ("count", "work", "expected"), [(1, 1 << 20, 1), (3, 1 << 20, 3), (3, 1 << 16, 2), (3, 1000, 1)]
)
def test_torchs_thread_count_is_honoured(count, work, expected):
    arrivals = torch.zeros((), dtype=torch.int64)
    torch.set_num_threads(count)
    plan_launch(count_threads)(work, arrivals.data_ptr())
    assert arrivals == expected


def test_python_threads_may_call_at_once(every_kernel):
    expected = every_kernel()
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(lambda _: every_kernel() == expected, range(8))) == [True] * 8


@pytest.mark.parametrize("method", ["spawn", *(["fork"] if sys.platform == "linux" else [])])
@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork.*")
def test_dataloader_workers(method):
    rows = [values(200_000) for _ in range(3)]
    expected = [bits(mm.scan(row)) for row in rows]  # the parent's threads are running before it forks
    loader = torch.utils.data.DataLoader(
        rows, batch_size=None, num_workers=2, collate_fn=mm.scan, multiprocessing_context=method, timeout=200
    )
    assert list(map(bits, loader)) == expected


def test_importing_loads_no_compiler_and_changes_nothing_in_torch():
    python(
        "-c",
        """
import sys, torch
torch.set_num_threads(3)
def state():
    return torch.get_num_threads(), torch.get_float32_matmul_precision(), torch.get_rng_state().tolist()
before = state()
import mmvram_torch as mm
loaded = {"numba", "llvmlite", "triton", "scipy", "typer", "rich", "torch._dynamo"} & set(sys.modules)
assert not loaded, loaded
mm.diff(torch.ones(1 << 20))
assert "triton" not in sys.modules and state() == before
""",
    )


@pytest.mark.parametrize(
    "chosen",
    [
        pytest.param("conversions or compress_truncates", id="the code that differs"),
        pytest.param("float32 or scan_directions or structured", marks=pytest.mark.exhaustive, id="the rest"),
    ],
)
def test_a_cpu_without_avx2(chosen):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    python(
        "-c",
        "import mmvram_torch, mmvram_kernels.cpu.simd.llvm as cpu; assert not (cpu.HAS_AVX2 or cpu.HAS_F16C)",
        **generic,
    )
    chosen = f"cpu and ({chosen})"
    files = ["tests/ops/test_ops.py", "tests/ops/sparse/test_spmv.py", "tests/ops/test_accuracy.py"]
    assert (
        " passed"
        in python("-m", "pytest", "-q", "-p", "no:cacheprovider", *files, "-k", chosen, **generic).stdout
    )
