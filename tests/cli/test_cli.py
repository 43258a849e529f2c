import json
import sys

import pytest
import torch
from torch.utils._pytree import tree_map

import mmvram_torch as mm
from mmvram_bench.cases import matrices, suite, workloads
from mmvram_torch import reference
from mmvram_torch.cli import selftest
from support import ROOT, needs_triton, python

MATRIX = "%%MatrixMarket matrix coordinate real general\n2 3 2\n1 1 1e-70\n2 3 1e12\n"


@pytest.fixture
def matrix_path(tmp_path):
    path = tmp_path / "[bold]\x1b[2J.mtx" if sys.platform != "win32" else tmp_path / "m.mtx"
    path.write_text(MATRIX)
    return path


def test_spmv_verifies_and_times(run, matrix_path):
    code, out, err = run("spmv", matrix_path, "--dtype", "float32", "--rounds", 1, "--device", "cpu")
    assert code == 0
    assert out.startswith(r"[bold]\x1b[2J.mtx: 2 x 3, 2 stored values, float32")
    assert all(
        text in out for text in ("Verified", "mmvram, unplanned", "mmvram, planned", "torch CSR", "SciPy CSR")
    )
    assert err == "warning: 1 values, such as 1e-70, are too small for torch.float32 and become 0\n"


def test_spmv_on_real_matrices(run, matrix_file):
    code, out, _ = run("spmv", matrix_file, "--rounds", 1)
    assert (code, "Verified" in out) == (0, True)


@pytest.mark.parametrize("size", ["0 0 0", "3 2 0"])
def test_spmv_on_a_matrix_with_no_entries(run, matrix_path, size):
    matrix_path.write_text(MATRIX.splitlines()[0] + f"\n{size}\n")
    assert run("spmv", matrix_path, "--rounds", 1)[0] == 0


def test_spmv_fails_on_a_wrong_product(run, matrix_path, monkeypatch):
    monkeypatch.setattr(mm, "spmv", lambda A, x, **_: x[:2])
    code, _, err = run("spmv", matrix_path)
    assert (code, "is wrong" in err) == (1, True)


def test_spmv_fails_on_a_wrong_planned_product(run, matrix_path, monkeypatch):
    monkeypatch.setattr(mm.SparseMatrix, "__matmul__", lambda M, x: x[:2])
    code, _, err = run("spmv", matrix_path)
    assert (code, "mmvram, planned is wrong" in err) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["spmv", "absent.mtx"], "No such file or directory: 'absent.mtx'"),
        (["spmv", ROOT], "directory"),
        (["spmv", ROOT / "LICENSE"], "expected the banner"),
        (["spmv", "MATRIX", "--dtype", "float16"], "do not fit torch.float16"),
        (["spmv", "MATRIX", "--limit", "2"], "size limit"),
        (["check", "--device", "cuda:99"], "--device is 'cuda:99'"),
        (["tune", "--device", "cpu"], "--device must be a GPU"),
        (["demo", "--device", "tpu"], "--device must be"),
        pytest.param(["inspect", "--target", "sm_1"], "--target must be one of", marks=needs_triton),
        pytest.param(["inspect", "--s", "7"], "s must be one of", marks=needs_triton),
    ],
)
def test_bad_input_gets_one_line(run, matrix_path, arguments, message):
    code, _, err = run(*(matrix_path if argument == "MATRIX" else argument for argument in arguments))
    assert code == 1
    assert message in err
    assert err.count("\n") == 1


UNITS = ("mmu", "vector") if torch.cuda.is_available() else ("auto",)  # a GPU has more checks
CHECKS = len(list(selftest.checks(torch.device("cpu"), UNITS, selftest.SMALL, None)))


def test_check_passes(run):
    code, out, _ = run("check", "--quick")
    assert (code, f"{CHECKS} passed, 0 failed" in out) == (0, True), out


def test_check_fails_on_a_mismatch_or_a_crash(run, monkeypatch):
    diff = mm.diff
    monkeypatch.setattr(mm, "diff", lambda x, **options: diff(x, **options).roll(1))
    monkeypatch.setattr(mm, "revert", None)
    code, out, _ = run("check", "--quick")
    assert (code, f"{CHECKS - 3} passed, 3 failed" in out) == (1, True), out


@pytest.mark.parametrize("shift", [0, 1])
def test_check_holds_each_of_an_ops_results_to_its_oracle(monkeypatch, shift):
    diff, oracle = mm.diff, reference.diff
    monkeypatch.setattr(mm, "diff", lambda x, dim: (diff(x), diff(x).roll(shift)))
    monkeypatch.setattr(reference, "diff", lambda x, dim: (oracle(x), oracle(x)))
    fault = dict(selftest.checks(torch.device("cpu"), ("auto",), 100, None))["diff int32 [100]"]()
    assert fault.startswith("result 1: ") if shift else fault is None


@pytest.mark.exhaustive
def test_check_with_large_sizes(run):
    assert run("check")[0] == 0


@pytest.mark.exhaustive
@needs_triton
def test_check_passes_in_the_interpreter(run, monkeypatch):
    monkeypatch.setenv("MMVRAM_BACKEND", "interpreter")
    code, out, _ = run("check", "--device", "cpu")
    assert code == 0, out


@needs_triton
def test_demo(run, monkeypatch):
    monkeypatch.setenv("MMVRAM_BACKEND", "interpreter")  # which shrinks the races
    monkeypatch.setattr("mmvram_torch.cli.demo._ROUNDS", 1)
    code, out, _ = run("demo", "--device", "cpu")
    assert (code, out.count("Verified"), out.count(" 8  6 17")) == (0, 5, 2), out


@needs_triton
def test_inspect():
    arguments = "-m", "mmvram_torch", "inspect", "--target", "sm_90", "--op", "diff"
    report = json.loads(python(*arguments, "--json").stdout)
    assert report["format"] == 1
    assert {
        launch["unit"]: bool(launch["code"]["whole"]["tensor_instructions"]) for launch in report["launches"]
    } == {"mmu": True, "vector": False}
    assert "HGMMA" in python(*arguments, "--unit", "mmu").stdout


@pytest.mark.parametrize("case", suite.dense_cases(5000), ids=lambda case: case.name)
def test_benchmark_contenders_agree_with_the_oracle(case):
    workload = case.build(torch.device("cpu"))
    workload.verify()
    workload.peers["shifted"] = lambda: tree_map(
        lambda part: part + 1e37, next(iter(workload.ours.values()))()
    )
    with pytest.raises(workloads.WrongResultError, match="shifted"):
        workload.verify()


@pytest.mark.parametrize(("block", "random_blocks"), [(2, 2), (16, 4)])
def test_bigbird_has_the_papers_number_of_entries(block, random_blocks):
    blocks = 1024 // block
    expected = block**2 * (2 * blocks + (blocks - 2) * (5 + random_blocks) - 2)
    assert matrices.bigbird(1024, block, random_blocks).values().numel() == expected
