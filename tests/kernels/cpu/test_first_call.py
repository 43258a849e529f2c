"""Compiling the CPU's kernels: the cache, the notice, forks and `mmvram warm`."""

import os
import shutil
import sys
import time

import pytest

from support import ROOT, python

_DIFF = "import torch, mmvram_torch as mm; print(mm.diff(torch.tensor([1.0, 4.0])).tolist())"
NOTICE = "mmvram: compiling CPU kernels"


@pytest.fixture(autouse=True)
def _empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("MMVRAM_QUIET", raising=False)


def kernels(tmp_path):
    return sorted(tmp_path.glob("cache/mmvram/kernels/*/*"))


def compiles(script=_DIFF, printed="[1.0, 3.0]\n", **options):
    """Whether it says so, which it may do only once."""
    result = python("-c", script, **options)
    assert (result.stdout, result.stderr.count(NOTICE) <= 1) == (printed, True)
    return NOTICE in result.stderr


def test_one_cache_serves_every_environment_until_any_source_changes(tmp_path):
    assert compiles()
    for folder in ("mmvram_torch", "kernels"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    elsewhere = {
        "cwd": tmp_path,
        "PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")]),
    }
    assert not compiles(**elsewhere)
    vectors = tmp_path / "kernels/mmvram_kernels/cpu/simd/vectors.py"
    vectors.write_text(vectors.read_text().replace("builder.fsub(a, b)", "builder.fadd(a, b)"))
    assert compiles(printed="[1.0, 5.0]\n", **elsewhere)


def test_a_damaged_entry_is_rebuilt(tmp_path):
    assert not compiles(MMVRAM_QUIET="1")
    entry, worker = kernels(tmp_path)
    code = worker.read_bytes()
    entry.write_bytes(code)  # whole, but another kernel's
    worker.write_bytes(code[: len(code) // 2])
    assert compiles()
    entry.write_bytes(b"")
    worker.write_bytes(code[:500] + bytes([code[500] ^ 1]) + code[501:])
    assert compiles()
    assert not compiles()


def test_nothing_is_loaded_that_others_could_have_written(tmp_path):
    assert compiles("import os; os.umask(0); " + _DIFF)
    entry, worker = kernels(tmp_path)
    assert (entry.parent.stat().st_mode & 0o077, entry.stat().st_mode & 0o022) == (0, 0)
    worker.chmod(0o666)
    assert compiles()
    entry.parent.chmod(0o777)
    errors = python("-c", _DIFF).stderr
    assert (NOTICE in errors, "other users can write to" in errors) == (True, True)
    assert "other users can write to" in python("-m", "mmvram_torch", "warm", check=False).stderr


def test_a_new_folder_removes_those_that_are_long_unused(tmp_path):
    old, recent, foreign = (
        tmp_path / "cache/mmvram/kernels" / name for name in ("a" * 16, "b" * 16, "notes")
    )
    for folder, days in ((old, 31), (recent, 29), (foreign, 99)):
        (folder / "kernel").mkdir(parents=True)
        os.utime(folder, (time.time() - days * 86400,) * 2)
    assert compiles()
    assert [folder.exists() for folder in (old, recent, foreign)] == [False, True, True]


def test_nothing_need_be_writable():
    """A file stands where the cache would go, which stops root too."""
    nowhere = {"NUMBA_CACHE_DIR": os.devnull + "/nowhere"}
    assert compiles(**nowhere)
    refused = python("-m", "mmvram_torch", "warm", check=False, **nowhere)
    assert (refused.returncode, "the kernel cache must be writable" in refused.stderr) == (1, True)


def test_a_call_compiles_only_what_it_needs(tmp_path):
    python(
        "-c",
        "import torch, mmvram_torch as mm; mm.segmented_sum(torch.ones(9), offsets=torch.tensor([0, 9]))",
    )
    assert [path.name.rpartition("_")[0] for path in kernels(tmp_path)] == [
        "_reduce",
        "next_by_offsets",
        "reduce_lines",
    ]


def test_a_disabled_jit_is_named():
    assert "NUMBA_DISABLE_JIT is set" in python("-c", _DIFF, check=False, NUMBA_DISABLE_JIT="1").stderr


_FORKING = """
import os, signal, threading, time, torch, mmvram_torch as mm
from mmvram_kernels.cpu.runtime import compiler

lowered, started = compiler.lowered, threading.Event()

def slowly(*arguments):
    from numba.core.compiler_lock import global_compiler_lock
    with global_compiler_lock:
        started.set()
        time.sleep(0.3)
        return lowered(*arguments)

compiler.lowered = slowly
thread = threading.Thread(target=mm.diff, args=(torch.ones(3),))
thread.start()
started.wait()
if os.fork() == 0:
    signal.alarm(120)
    print(mm.diff(torch.tensor([1, 4])).tolist(), flush=True)
    os._exit(0)
assert os.wait()[1] == 0
thread.join()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_fork_during_a_compile_does_not_hang_the_child():
    assert compiles(_FORKING, "[1, 3]\n")


def test_after_warm_a_program_compiles_nothing():
    chosen = "--op", "diff", "--op", "compress", "--dtype", "float64", "--device", "cpu"
    warmed = python("-m", "mmvram_torch", "warm", *chosen)
    assert ("[2/2]" in warmed.stdout, NOTICE in warmed.stderr) == (True, False)
    script = """
import torch, mmvram_torch as mm
for shape in (7,), (70_001,), (33, 40):
    x = torch.randn(shape, dtype=torch.float64, requires_grad=True)
    mm.compress(mm.diff(x, 0), torch.rand(len(x)) < 0.5).sum().backward()
"""
    assert not compiles(script, "")


@pytest.mark.exhaustive
@pytest.mark.parametrize("example", ["gnn.py", "packed_sequences.py"])
def test_after_a_plain_warm_the_examples_compile_nothing(example):
    python("-m", "mmvram_torch", "warm", "--device", "cpu")
    assert NOTICE not in python(ROOT / "examples" / example).stderr


def test_warm_refuses_a_type_that_no_chosen_op_takes(run):
    code, _, errors = run("warm", "--op", "segmented_softmax", "--dtype", "int8")
    assert (code, errors) == (1, "error: --dtype must be one that segmented_softmax takes, got int8\n")
