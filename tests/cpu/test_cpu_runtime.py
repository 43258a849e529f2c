"""The CPU back end among threads, processes, caches and other CPUs."""

import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import mmvram_torch as mm
from mmvram_kernels.cpu.runtime import pool
from support import ROOT, bits, flags, matrix, python, segments, values


@pytest.fixture
def _threads_restored():
    count = torch.get_num_threads()
    yield
    torch.set_num_threads(count)


@pytest.fixture
def every_kernel():
    x, wide, heads = values(400_003), values((40_001, 10)), flags(400_003, 30_000)
    offsets, rows, A = (
        segments("offsets", len(x), 50_000),
        segments("offsets", len(wide), 9000),
        matrix([7, 300_000, 0, 90_000], len(x)),
    )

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


@pytest.mark.usefixtures("_threads_restored")
@pytest.mark.parametrize("count", [1, 3])
def test_torchs_thread_count_is_honoured(monkeypatch, count):
    asked, parallel_for = [], pool._parallel_for
    monkeypatch.setattr(pool, "_parallel_for", lambda *args: asked.append(args[1]) or parallel_for(*args))
    torch.set_num_threads(count)
    mm.scan(values(1 << 20))
    assert asked == ([] if count == 1 else [count])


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


_DIFF = "import torch, mmvram_torch as mm; print(mm.diff(torch.tensor([1.0, 4.0])).tolist())"


@pytest.fixture
def checkout(tmp_path):
    for folder in ("mmvram_torch", "kernels"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


def test_kernels_are_cached_until_any_source_changes(checkout):
    def run():
        return python(
            "-c", _DIFF, cwd=checkout, NUMBA_CACHE_DIR=str(checkout / "cache"), NUMBA_DEBUG_CACHE="1"
        ).stdout

    assert "data saved" in run()
    warm = run()
    assert "data loaded" in warm
    assert "data saved" not in warm
    simd = checkout / "kernels/mmvram_kernels/cpu/simd/vectors.py"
    simd.write_text(simd.read_text().replace("builder.fsub(a, b)", "builder.fadd(a, b)"))
    assert "[1.0, 5.0]" in run()


def test_nothing_need_be_writable(checkout):
    """A file stands where each cache folder would go, which stops root too."""
    (checkout / "kernels/mmvram_kernels/cpu/__pycache__").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), os.devnull + "/nowhere")
    assert "[1.0, 3.0]" in python("-c", _DIFF, cwd=checkout, **nowhere).stdout
    assert not list(checkout.rglob("*.nbi"))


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
    files = ["tests/ops/test_ops.py", "tests/sparse/test_spmv.py", "tests/ops/test_accuracy.py"]
    assert (
        " passed"
        in python("-m", "pytest", "-q", "-p", "no:cacheprovider", *files, "-k", chosen, **generic).stdout
    )
