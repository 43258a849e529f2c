"""`mmvram paper`, at a tiny scale. No test looks at how long anything took."""

import json
import shutil

import pytest
import torch

import mmvram_torch as mm
from mmvram_bench.cases import matrices
from mmvram_bench.paper import figures, segmented_scans, spmv, trials
from mmvram_bench.peers import mkl
from mmvram_bench.report import plotting
from mmvram_bench.timing import turns
from support import ROOT, needs_triton

PNG = b"\x89PNG"
PUBLISHED = ROOT / "bench/results/paper"
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def paper(run, tmp_path, monkeypatch):
    """Returns the exit code, the output, the errors, and the results by figure."""
    monkeypatch.setattr(trials, "QUICK", trials.Scale(elements=1024, tokens=1024, rounds=6))
    monkeypatch.setattr(spmv, "BLOCKS", (2, 4))
    monkeypatch.setattr(turns, "_SHORTEST_SAMPLE", 0)

    def run_paper(*arguments):
        outcome = run("paper", "--quick", "--device", "cpu", "--out", tmp_path / "out", *arguments)
        results = (json.loads(path.read_text()) for path in (tmp_path / "out").glob("*.json"))
        return *outcome, {result["figure"]: result for result in results}

    return run_paper


def test_every_figure_gets_data_and_a_plot(paper, tmp_path):
    code, out, _, results = paper()
    assert (code, sorted(results)) == (0, [1, 2, 3, 4, 5, 6])
    for number, result in results.items():
        assert (tmp_path / "out" / f"{figures.FIGURES[number].stem}.png").read_bytes().startswith(PNG)
        assert (result["format"], result["machine"]["gpu"]) == (1, None)
        assert not any("MMU" in row["series"] for row in result["rows"])
    for row in (row for number in range(1, 6) for row in results[number]["rows"]):
        low, high = row["interval_ms"]
        assert (len(row["ms"]), low <= row["median_ms"] <= high) == (6, True)
    assert results[1]["left_out"]["MMU + vector"] == "needs a GPU"
    assert out.count("Left out (needs a GPU)") == 5
    assert {row["density"] for row in results[2]["rows"]} >= {0, 0.0001, 0.01, 0.5}
    for row in results[6]["rows"]:
        if "fused" in row["series"]:
            assert (row["largest_error"] < 2**-18, row["spoilt"]) == (True, 0)
        elif row["series"] != "block-recursive":
            assert row["spoilt"] > row["outputs"] / 4


def test_a_bad_matrix_is_left_out_and_an_odd_name_stays_text(paper, tmp_path):
    odd = "$\\frac[red]\x1b[2J$.mtx"
    (tmp_path / odd).write_text(BANNER + "3 3 2\n1 1 1.5\n3 2 2\n")
    (tmp_path / "cut.mtx").write_text(BANNER + "3 3 2\n1 1 1.5\n")
    (tmp_path / "empty.mtx").write_text(BANNER + "3 3 0\n")
    code, out, _, results = paper("--matrices", tmp_path, "--figure", 1, "--figure", 5)
    assert (code, "\x1b" in out, sorted(results)) == (0, False, [1, 5])
    for result in results.values():
        assert result["rows"][0]["matrix"] == odd
        assert result["left_out"].keys() >= {"cut.mtx", "empty.mtx"}


def test_a_wrong_result_is_never_timed(paper, monkeypatch):
    monkeypatch.setitem(segmented_scans._ON_CPU, "plain", lambda x, flags: mm.scan(x))
    code, _, err, results = paper("--figure", 1)
    assert (code, "plain gave a wrong result" in err, results) == (1, True, {})


@needs_triton
def test_the_interpreter_is_never_timed(paper, monkeypatch):
    monkeypatch.setenv("MMVRAM_BACKEND", "interpreter")
    monkeypatch.setattr(trials, "QUICK", trials.QUICK._replace(elements=256))
    monkeypatch.setattr(turns, "seconds", None)
    code, out, _, results = paper()
    assert (code, out.count("the interpreter is never timed"), list(results)) == (0, 5, [6])
    assert results[6]["interpreted"]


def test_data_is_kept_without_matplotlib(paper, tmp_path, monkeypatch):
    monkeypatch.setattr(plotting, "available", lambda: False)
    code, _, err, results = paper("--figure", 6)
    assert (code, "--replot" in err, list(results)) == (0, True, [6])
    assert not list(tmp_path.rglob("*.png"))


def test_earlier_results_are_replaced_only_on_request(paper, tmp_path):
    shutil.copytree(PUBLISHED, tmp_path / "out")
    code, _, err, results = paper("--figure", 6)
    assert (code, "--overwrite" in err, results[6]["scale"]["elements"]) == (1, True, 2**24)
    assert paper("--figure", 6, "--overwrite")[3][6]["scale"]["elements"] == 1024


def test_the_published_results_still_plot(run, tmp_path):
    for path in PUBLISHED.glob("*.json"):
        shutil.copy(path, tmp_path)
    assert run("paper", "--replot", tmp_path)[0] == 0
    (plot := min(tmp_path.glob("*.png"))).write_text("retouched")
    code, _, err = run("paper", "--replot", tmp_path)
    assert (code, "give --overwrite" in err, plot.read_text()) == (1, True, "retouched")
    assert run("paper", "--replot", tmp_path, "--overwrite")[0] == 0
    assert len(list(tmp_path.glob("*.png"))) == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"format": 2}', "its format is 2"), ('{"format": 1}', "lacks 'figure'"), ("{", "cannot plot")],
)
def test_a_damaged_result_is_named(run, tmp_path, text, message):
    (tmp_path / "5-spmv.json").write_text(text)
    code, _, err = run("paper", "--replot", tmp_path)
    assert (code, message in err, "5-spmv.json" in err) == (1, True, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--matrices", "absent"], "No such file"),
        (["--matrices", ROOT / "docs"], "has none"),
        (["--replot", ROOT / "docs"], "has no results"),
        (["--replot", PUBLISHED, "--quick"], "takes no other option"),
    ],
)
def test_bad_input_gets_one_line(run, arguments, message):
    code, _, err = run("paper", *arguments)
    assert (code, err.count("\n"), message in err) == (1, 1, True)


def test_the_interval_is_the_textbooks():
    """Tables of the sign test give ranks 1 and 6 of 6, and 4 and 12 of 15."""
    assert turns.median_interval([6, 2, 4, 1, 5, 3]) == (1, 6)
    assert turns.median_interval(range(15, 0, -1)) == (4, 12)
    with pytest.raises(ValueError, match="at least 6"):
        turns.median_interval([1, 2, 3])


def test_mkl_computes_the_product():
    if mkl.version() is None:
        pytest.skip("MKL is not installed")
    A, x = matrices.banded(100, 2), torch.randn(100)
    torch.testing.assert_close(mkl.Product(A, x)(), A.to_dense() @ x)
