"""The rows of `pytest bench`. No test looks at how long anything took."""

import csv
import json
import statistics

import pytest
import torch

import roster
from fake_gpu import GPU
from mmvram_bench.cases import matrices, measuring, new_shapes, sparse_workloads, suite, training, workloads
from mmvram_bench.peers.optional_peers import COMPILED, MKL
from mmvram_bench.report import results
from races import Entry, Races
from support import HAS_TRITON, ROOT, python

CPU = torch.device("cpu")
PUBLISHED = ROOT / "tests/data/pytest-bench-format-1.json"


@pytest.mark.parametrize("device", [CPU, GPU], ids=["cpu", "gpu"])
def test_the_roster_names_every_contender(monkeypatch, device):
    monkeypatch.setattr(suite, "_matrix", lambda name: matrices.bigbird(128, 16, 1))
    monkeypatch.setattr(suite, "_TOKENS", 128)
    monkeypatch.setattr(sparse_workloads, "_flex_attention", lambda *_: None)
    monkeypatch.setattr(sparse_workloads, "HEADS", 1)
    monkeypatch.setattr(new_shapes, "SHAPES", 1)
    monkeypatch.setattr(training, "BATCHES", 1)
    if device == GPU:  # the cases then choose a GPU's contenders, for CPU tensors
        monkeypatch.setattr(workloads, "interpreting", lambda: True)
        monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    for case in suite.cases(1000):
        if "gpu_host" in case.name and not HAS_TRITON:
            continue
        workload, named = case.build(CPU), roster.contenders(case, device)
        built = {name: entrant.role for name, entrant in measuring.entrants(case, workload).items()}
        built |= dict.fromkeys(workload.optional, "peer")
        row = results.Row(case.name, timings=dict.fromkeys(built))
        listed = {each.name_in(row): each.role for each in named}
        # Only `mmvram bench` compiles torch's idioms, and MKL is not everywhere.
        apart = {name for name, _ in built.items() ^ listed.items()} - {MKL}
        assert {name for name in apart if not name.startswith(COMPILED)} == set(), case.name
        assert len({each.label for each in named}) == len(named)
        assert any(each.clock == roster.KERNELS for each in named) == (device == GPU and not workload.parts)


def test_a_case_with_no_rows_is_named():
    with pytest.raises(ValueError, match="'fft-1' has no rows"):
        roster.contenders(suite.Case("fft-1", None), CPU)


@pytest.mark.parametrize(
    ("chosen", "timed"),
    [
        (["mmvram"], {"mmvram", "torch.cumsum", "np.cumsum", "one-thread loop", "copy"}),
        (["mmvram", "copy"], {"mmvram", "copy"}),
        (["np.cumsum"], {"np.cumsum"}),
    ],
)
def test_the_chosen_contenders_race_once(chosen, timed):
    case = suite.dense_cases(1000)[0]
    field = enumerate(roster.contenders(case, CPU))
    races = Races([Entry(case, each, i == 0) for i, each in field if each.name in chosen], CPU, rounds=1)
    row = races.row_of(case, timed=True)
    assert (set(row.timings), races.row_of(case, timed=True) is row) == (timed, True)


def test_a_wrong_contender_fails_every_row_even_if_it_is_not_chosen(monkeypatch):
    monkeypatch.setattr(workloads.mm, "scan", lambda x, *_, **__: x)
    case = suite.dense_cases(1000)[0]
    races = Races([Entry(case, roster.contenders(case, CPU)[-1], False)], CPU, rounds=1)
    for _ in range(2):
        with pytest.raises((workloads.WrongResultError, RuntimeError), match="mmvram is wrong"):
            races.row_of(case, timed=True)
    assert races.rows == []


def test_pytest_benchmarks_own_tools_work_on_the_rows(tmp_path):
    saved = tmp_path / "out.json"
    printed = python(
        *(
            "-m",
            "pytest",
            "bench/test_speed.py",
            "-k",
            "(scan or diff) and not (segmented or shapes or exact or np.)",
        ),
        *("--elements=1000", "--rounds=2", "--benchmark-min-rounds=3", f"--benchmark-json={saved}"),
        *(f"--benchmark-compare={PUBLISHED}", "--benchmark-group-by=param:role", "-p", "no:cacheprovider"),
        CUDA_VISIBLE_DEVICES="",
    ).stdout
    # Each of our two rows is beside the same case from a file of format 1.
    assert all(text in printed for text in ("'role=ours': 4 tests", "'role=peer': 3", "'role=limit': 2"))

    entries = json.loads(saved.read_text())["benchmarks"]
    rows = {row.case: row for row in results.load(saved).rows}
    assert (list(rows), entries[0]["fullname"]) == (["scan", "diff"], "bench/test_speed.py::test_op[scan]")
    assert entries[0]["extra_info"].keys() >= {"median_ms", "bytes_moved", "best_peer", "leads", "target"}
    for entry in entries:
        raced = rows[entry["group"]].timings[entry["params"]["contender"]].ms
        assert (entry["stats"]["rounds"], entry["stats"]["median"]) == (3, statistics.median(raced) / 1e3)

    python("-m", "pytest_benchmark", "compare", str(saved), f"--csv={tmp_path / 'out.csv'}")
    lines = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert {line["param:contender"] for line in lines if line["param:case"] == "diff"} == set(
        rows["diff"].timings
    )


def test_every_released_name_is_still_collected(tmp_path):
    released = json.loads(PUBLISHED.read_text())["benchmarks"]
    for entry in released:
        if entry["name"].startswith("test_real_matrix["):
            (tmp_path / f"{entry['param']}.mtx").touch()
    options = "-q", "--collect-only", f"--matrices={tmp_path}", "-p", "no:cacheprovider"
    collected = set(python("-m", "pytest", "bench/test_speed.py", *options).stdout.splitlines())
    assert {entry["fullname"] for entry in released} - collected == set()
    assert "bench/test_speed.py::test_real_matrix_in_fp32[bcsstk33-planned]" in collected


def test_a_missing_plugin_is_named():
    result = python("-m", "pytest", "bench", "-p", "no:benchmark", "-p", "no:cacheprovider", check=False)
    assert (result.returncode, "pip install pytest-benchmark" in result.stderr) == (4, True)
