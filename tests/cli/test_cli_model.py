"""`mmvram trace` and `mmvram steps`."""

import json
import re

import pytest

from mmvram_bench.report import plotting
from mmvram_torch.model import catalog

PNG = b"\x89PNG"


@pytest.mark.parametrize("algorithm", catalog.ALGORITHMS)
def test_a_trace_has_a_line_for_every_step(run, algorithm):
    code, out, _ = run("trace", algorithm)
    steps = int(re.search(r"^steps: (\d+)", out, re.MULTILINE)[1])
    numbered = re.findall(r"^ *(\d+) (?:MMU|VCU|scalar) ", out, re.MULTILINE)
    assert (code, list(map(int, numbered))) == (0, list(range(1, steps + 1)))


def test_a_trace_marks_the_entries_that_crossed_a_flag(run):
    _, out, _ = run("trace", "segscan", "x=2,2,3,3,1,3,1,2", "flags=1,0,1,0,0,1,0,0")
    first_product = out.split("MATMUL(x, U)")[1].splitlines()[0]
    assert " ".join(first_product.split()) == "_2 4 _7* 10*| 1 _4* 5* 7*"
    assert "result: [2, 4, 3, 6, 7, 3, 4, 6]" in out


@pytest.mark.parametrize(
    ("arguments", "result"),
    [
        (["scan", "x="], "[]"),
        (["scan", "x=-3, +4", "--s", 2], "[-3, 1]"),
        (["matrix-product", "a=1,2/3,4", "b=0,1/1,0"], "[[2, 1], [4, 3]]"),
    ],
)
def test_a_trace_takes_the_users_input(run, arguments, result):
    assert f"result: {result}\n" in run("trace", *arguments)[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["trace", "sort"], "must be one of scan, diff"),
        (["trace", "scan", "y=1"], "scan takes x=…"),
        (["trace", "scan", "x=1.5"], "x must be integers"),
        (["trace", "scan", "x=\x1b[2J"], r"\x1b[2J"),
        (["trace", "scan", "x=" + "1," * 300], "at most 256"),
        (["trace", "scd", "x=1,2"], "flags"),
        (["trace", "spmv", "x=1"], "GATHER"),
        (["trace", "scan", "--word-bits", 4], "a word has 4"),
        (["steps", "sort"], "must be one of scan, diff"),
        (["steps", "scan", "--out", __file__], "--out must be a folder"),
        (["steps", "matrix-product", "--n", 4096], "--n must be at most"),
    ],
)
def test_bad_input_gets_one_line(run, arguments, message):
    code, _, err = run(*arguments)
    assert (code, err.count("\n")) == (1, 1)
    assert message in err


def test_steps_tabulates_and_plots_beside_the_vector_only_program(run, tmp_path):
    code, out, _ = run("steps", "scan", "--s", 4, "--s", 16, "--n", 16, "--n", 256, "--out", tmp_path)
    result = json.loads((tmp_path / "scan.json").read_text())
    assert (code, result["format"]) == (0, 1)
    assert [(row["algorithm"], row["n"], row["s"], row["steps"]) for row in result["rows"]] == [
        *(("scan", 16, 4, 5), ("scan", 16, 16, 1), ("vector-scan", 16, None, 4)),
        *(("scan", 256, 4, 13), ("scan", 256, 16, 5), ("vector-scan", 256, None, 8)),
    ]
    assert re.search(r"n=256 +13 +5 +8", out)
    assert (tmp_path / "scan.png").read_bytes().startswith(PNG)


def test_steps_takes_every_algorithm_and_keeps_earlier_results(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plotting, "available", lambda: False)
    for _ in range(2):
        code, _, err = run("steps", *catalog.ALGORITHMS, "--s", 3, "--n", 1, "--n", 5)
        assert (code, "Matplotlib" in err) == (0, True)
    for folder in ("mmvram-steps", "mmvram-steps-2"):
        assert {path.name for path in (tmp_path / folder).iterdir()} == {
            f"{name}.json" for name in catalog.ALGORITHMS
        }
