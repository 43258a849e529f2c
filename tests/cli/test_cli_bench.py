"""`mmvram bench`, at a tiny scale. No test looks at how long anything took."""

import json
import sys
import types
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.sparse
import torch

import mmvram_torch as mm
from mmvram_bench.cases import (
    first_call,
    matrices,
    measuring,
    new_shapes,
    oracles,
    segments,
    suite,
    training,
    verification,
    workloads,
)
from mmvram_bench.peers import limits, mkl, names, optional_peers
from mmvram_bench.report import machine, plotting, results, tables, targets
from mmvram_bench.report import page as reporting
from mmvram_bench.report.results import Row, Target, Timing
from mmvram_bench.timing import allowance, load, turns
from mmvram_torch import reference
from mmvram_torch.cli import bench as command
from support import ROOT, needs_triton, python

CPU, N = torch.device("cpu"), 5000
PUBLISHED = ROOT / "tests/data/pytest-bench-format-1.json"
BANNER = "%%MatrixMarket matrix coordinate real general\n"
ONCE = measuring.Effort(1, why_not_compile="this is a test")


@pytest.fixture
def bench(run, tmp_path, monkeypatch):
    """Takes N for the size that the targets are set at. Returns the exit code, output, errors and rows."""
    monkeypatch.setattr(suite, "N", N)
    monkeypatch.setattr(suite, "LARGEST", 2 * N)
    monkeypatch.setattr(suite, "SIZES", (1000, 2 * N))
    monkeypatch.setattr(turns, "_SHORTEST_SAMPLE", 0)
    monkeypatch.setattr(command, "_LISTENING_SECONDS", 0)
    monkeypatch.chdir(tmp_path)

    def run_bench(*arguments, out="out", compiling=False):
        flags = ["--device", "cpu", "--out", out, *["--no-compile"] * (not compiling)]
        outcome, path = run("bench", *flags, *arguments), tmp_path / out / "results.json"
        return *outcome, {row.case: row for row in results.load(path).rows} if path.exists() else {}

    return run_bench


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.links, self.text = [], set(), set(), []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attributes)
        self.links.update(value for name, value in attributes if name.endswith("href"))

    def handle_data(self, data):
        self.text.append(data)


def row_of(case="case", elements=None, **ms):
    """A limit or one of ours by its name, and otherwise a peer. Underscores stand for spaces."""
    roles = {"mmvram": "ours", "copy": "limit", "read": "limit"}
    timings = {
        name.replace("_", " "): Timing(roles.get(name.split("_")[0], "peer"), 8, time)
        for name, time in ms.items()
    }
    return Row(case, elements, timings=timings)


def test_a_run_writes_data_a_report_and_the_plot(bench, tmp_path):
    code, out, _, rows = bench("-k", "scan", "-k", "scan@*", "-k", "segmented_s*-10*", "--rounds", 2)
    assert (code, f"[ 1/{len(rows)}] scan" in out, "--no-compile was given" in out) == (0, True, True)
    assert {len(times.ms) for row in rows.values() for times in row.timings.values()} == {2}
    assert set(rows["scan"].timings) == {"mmvram", "torch.cumsum", "np.cumsum", "one-thread loop", "copy"}
    assert [verdict.target for verdict in rows["scan@10000"].verdicts] == [targets.GROWTH.title]
    assert rows["scan@1000"].verdicts == ()

    row, m = rows["segmented_sum-power-law-10"], N // 10
    for name, size in {"mmvram, offsets": 4 * N + 12 * m + 8, "mmvram, flags": 5 * N + 4 * m}.items():
        limit = [times.median_ms for times in row.named("limit").values() if times.bytes == size]
        (share,) = (v for v in row.verdicts if (v.target, v.contender) == (targets.SUM_SHORT.title, name))
        assert (row.timings[name].bytes, len(limit)) == (size, 2)
        assert share.figure == min(limit) / row.timings[name].median_ms

    saved = json.loads((tmp_path / "out/results.json").read_text())
    assert (saved["format"], saved["machine"]["packages"]["torch"] in torch.__version__) == (1, True)
    page = Page(tmp_path / "out/report.html")
    assert {target.title for target in targets.ALL} | {"needs a GPU"} <= set(page.text)
    assert (page.tags.count("svg"), {"src", "href"} & page.attributes) == (2, set())
    assert all(link.startswith("#") for link in page.links)
    labels = set(ElementTree.parse(tmp_path / "out/flat-line.svg").getroot().itertext())
    assert {
        "power-law",
        "mostly empty, one giant",
        "memory limit",
        "np.add.reduceat",
        "mmvram, flags",
    } <= labels


def test_the_report_is_rebuilt_from_the_data(bench, run, tmp_path):
    bench("-k", "segmented_scan-giant-*")
    assert run("bench", "--report", "out/results.json")[0] == 0
    for name in (reporting.PAGE, reporting.PLOT):
        assert (tmp_path / "mmvram-bench" / name).read_text() == (tmp_path / "out" / name).read_text()


def test_cases_sizes_and_threads_are_chosen(bench, run, monkeypatch):
    counts = []
    monkeypatch.setattr(torch, "set_num_threads", counts.append)
    _, out, _, rows = bench("-k", "scan", "-n", "2^11", "-n", "3e3", "--threads", 3, "-v")
    assert (list(rows), counts, out.count("np.cumsum") >= 2) == (["scan@2^11", "scan@3000"], [3], True)
    assert sorted(run("bench", "--quick", "--list")[1].split()) == sorted(suite.QUICK)


def test_every_target_has_a_case_and_every_case_its_own_name():
    cases = suite.all_cases(files=[Path("a.mtx")])
    assert {target for case in cases for target in case.targets} == set(targets.ALL)
    assert len({case.name for case in cases}) == len(cases)
    assert len({target.title for target in targets.ALL}) == len(targets.ALL)
    old = {
        entry["param"]
        for entry in json.loads(PUBLISHED.read_text())["benchmarks"]
        if "test_op" in entry["name"]
    }
    assert old <= {case.name for case in suite.cases()} <= {case.name for case in cases}


def _wide_cases():
    common, rare = {case.name for case in suite.dense_cases(N)}, ("fp16", "bf16", "int32", "dim")
    for case in suite.dense_cases(N, wide=True):
        if case.name not in common:
            marks = [pytest.mark.exhaustive] * any(word in case.name for word in rare)
            yield pytest.param(case, id=case.name, marks=marks * ("d64-dim1" not in case.name))


@pytest.mark.parametrize("case", list(_wide_cases()))
def test_the_further_cases_agree_with_the_oracle(case):
    workload = case.build(CPU)
    workload.verify()
    workload.ours["shifted"] = lambda: next(iter(workload.ours.values()))() + 100
    with pytest.raises(workloads.WrongResultError, match="shifted"):
        workload.verify()


@pytest.mark.parametrize("distribution", results.DESCRIPTIONS)
@pytest.mark.parametrize("mean", [2, 100])
def test_segments_have_their_shape(distribution, mean):
    n = 100_000
    lengths = segments.offsets_of(n, 1 / mean, distribution).diff()
    assert (lengths.sum(), lengths.min() >= 0) == (n, True)
    assert n / len(lengths) == pytest.approx(mean, rel=0.1)
    if distribution == segments.GIANT:
        assert (lengths.max() >= 0.9 * n, (lengths == 0).float().mean() > 0.9) == (True, True)
    else:
        assert (lengths.min() > 0, lengths.max() > 20 * mean) == (True, distribution == segments.POWER_LAW)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.int64])
@pytest.mark.parametrize("dim", [0, 1])
def test_the_quick_oracles_match_the_reference(dtype, dim):
    x = torch.stack([torch.full((20000,), 1.1), 1000 * torch.randn(20000)], 1 - dim).to(dtype)
    offsets = torch.tensor([0, 0, 1, 7, 7, 20000, 20000])
    for quick, slow in (
        (oracles.running_sums, reference.segmented_scan),
        (oracles.totals, reference.segmented_sum),
    ):
        got, wanted = quick(x, offsets, dim), slow(x, offsets=offsets, dim=dim)
        assert (np.abs(got.value - wanted.value) <= 2.0**-51 * wanted.magnitude).all()
        assert (np.allclose(got.magnitude, wanted.magnitude), got.bound) == (True, wanted.bound)


@pytest.mark.parametrize("index", [0, 32767, 32768, 69999])
@pytest.mark.parametrize("value", [2, torch.nan])
def test_one_wrong_element_is_found_in_any_slice(index, value):
    got, expected = torch.ones(70000), reference.Expected(np.ones(70000), np.ones(70000), 2.0**-18)
    for find in (verification.our_fault, verification.peer_fault):
        assert find(got, expected) is None
        assert find(got.index_fill(0, torch.tensor(index), value), expected)
        assert "shape" in find(got[:32768], expected)


def test_the_limits_move_the_bytes():
    found = limits.limits({"": 4000, ", more": 8008}, CPU, with_read=True)
    assert [int(found[name].run()) for name in ("read", "read, more")] == [1000, 2002]
    assert [found[name].run().nbytes for name in ("copy", "copy, more")] == [2000, 4004]


@pytest.mark.parametrize(
    ("target", "figure", "met"),
    [
        (Target("", "lead", 3), 3, True),
        (Target("", "lead", 3.1), 3, False),
        (Target("", "lead", 10, ("idiom", "compiled idiom")), 9, False),
        (Target("", "lead", 1, ("absent",)), None, None),
        (Target("", "share", 0.8), 0.5, False),
        (Target("", "share", 0.8, ("copy",)), 0.9, True),
        (Target("", "growth", 1.3), 1.25, True),
        (Target("", "growth", 1.2), 1.25, False),
        (Target("", "seconds", 1), 0.01, True),
    ],
)
def test_verdicts(target, figure, met):
    row = row_of("a@8", 8, mmvram_mmu=1, mmvram=10, loop=30, idiom=200, compiled_idiom=90, copy=9, read=5)
    (verdict,) = targets.judge(row, [target], {"a": row_of("a", 1, mmvram=1)})
    assert (verdict.contender, verdict.figure, verdict.met) == ("mmvram", figure, met)


def test_the_summary_gives_the_worst_case_and_hides_no_gap():
    near, far = Target("near", "lead", 2, ("near",)), Target("far", "lead", 2, ("far",))
    rows = [row_of("a", mmvram=1, near=3, far=3), row_of("b", mmvram=1, near=1.5)]
    for row in rows:
        row.verdicts = tuple(targets.judge(row, [near, far], {}))
    result = results.Result(machine.in_full(CPU), "", targets=(near, far), rows=tuple(rows))
    assert tables.target_summary(result).rows == [
        ("near", "MISSED", "b", ">= 2x", "1.50x", "2.25x", "3.00x", "1 of 2"),
        ("far", "met where measured", "a", ">= 2x", "3.00x", "3.00x", "3.00x", "1 of 2"),
    ]


def test_turns_are_interleaved_and_only_slow_peers_sit_out():
    order = []

    def clock(name, calls, warm):
        order.append(name)
        return {"o": 1, "q": 0.1, "s": 1}[name]

    turns.take_turns({name: name for name in "oqs"}, clock, 6, budgets={"q": 1, "s": 1})
    assert "".join(order) == "oqs" + "oqoqs" * 3


def test_only_peers_have_a_budget(monkeypatch):
    monkeypatch.setattr(turns, "seconds", lambda *_: 1)
    row = measuring.measure(suite.dense_cases(N)[0], CPU, ONCE._replace(rounds=6, seconds_a_peer=1), {})
    counts = {(timing.role, len(timing.ms)) for timing in row.timings.values()}
    assert counts == {("ours", 6), ("peer", 3), ("limit", 6)}


def test_a_wrong_result_is_never_timed_and_the_rest_go_on(bench, monkeypatch):
    monkeypatch.setattr(mm, "diff", lambda x, unit: x)
    code, out, err, rows = bench("-k", "diff", "-k", "revert*")
    assert (code, "FAILED: mmvram is wrong" in out, "1 of 2 cases failed" in err) == (1, True, True)
    assert [bool(row.timings) for row in rows.values()] == [False, True]


def test_an_interrupted_run_keeps_what_it_measured(bench, tmp_path, monkeypatch):
    def interrupt(*_, **__):
        assert [row.case for row in results.load(tmp_path / "out/results.json").rows] == ["scan"]
        raise KeyboardInterrupt

    monkeypatch.setattr(mm, "diff", interrupt)
    code, _, _, rows = bench("-k", "scan", "-k", "diff")
    assert (code, list(rows)) == (130, ["scan"])
    assert "The run was interrupted after 1 of 2 cases." in Page(tmp_path / "out/report.html").text


@pytest.mark.parametrize("name", [reporting.PAGE, reporting.PLOT])
def test_files_are_replaced_only_on_request(bench, tmp_path, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    code, _, err, rows = bench("-k", "scan")
    assert (code, "--overwrite" in err, rows, (tmp_path / "out" / name).read_text()) == (1, True, {}, "mine")
    assert list(bench("-k", "scan", "--overwrite")[3]) == ["scan"]
    assert "--overwrite" in bench("-k", "diff")[2]


def test_a_case_too_large_for_the_machine_is_left_out(bench, monkeypatch):
    monkeypatch.setattr(allowance, "memory_bytes", lambda: 100 * N)
    code, _, _, rows = bench("-k", "scan", "-k", "scan@10000")
    assert (code, rows["scan"].left_out, "it may need" in rows["scan@10000"].left_out) == (0, None, True)


def test_absent_peers_are_named_with_the_reason(bench, tmp_path, monkeypatch):
    def without_compiler(*_):
        raise RuntimeError("\nno C++ compiler\nand a long trace")

    monkeypatch.setattr(optional_peers, "_compiled", lambda *_: without_compiler)
    monkeypatch.setattr(mkl, "version", lambda: None)
    monkeypatch.setattr(suite, "_matrix", lambda name: matrices.banded(100, 2))
    code, out, _, rows = bench("-k", "scan", "-k", "spmv-banded-17", compiling=True)
    assert (code, rows["scan"].skipped) == (0, {"compiled cumsum": "RuntimeError: no C++ compiler"})
    assert optional_peers.NO_MKL in out
    assert optional_peers.NO_MKL in Page(tmp_path / "out/report.html").text
    assert all(row.verdicts for row in rows.values())


@pytest.mark.exhaustive
def test_the_compiled_peers_run(bench):
    chosen = ("scan", "segmented_scan-1%", "segmented_sum-1%", "compress-1%", "softmax-10")
    code, _, _, rows = bench(*(word for name in chosen for word in ("-k", name)), compiling=True)
    assert code == 0
    assert all(row.best("peer", (optional_peers.COMPILED,)) for row in rows.values())


@pytest.mark.exhaustive
def test_the_sparse_cases_run(bench, monkeypatch):
    monkeypatch.setattr(suite, "_matrix", lambda name: matrices.bigbird(256, 16, 2))
    code, _, _, rows = bench("-k", "*sp*-b*", "-k", "attention*")
    assert (code, all(row.verdicts or "p16" in case or "f16" in case for case, row in rows.items())) == (
        0,
        True,
    )


@pytest.mark.parametrize(("fewest", "judged"), [(1, True), (2, False)])
def test_a_plan_has_a_target_only_on_a_large_file(tmp_path, monkeypatch, fewest, judged):
    monkeypatch.setattr(suite, "_FEWEST_ENTRIES", fewest)
    (tmp_path / "a.mtx").write_text(BANNER + "3 3 2\n1 1 1.5\n3 2 2\n")
    row = measuring.measure(suite.file_cases(tmp_path / "a.mtx", "a")[2], CPU, ONCE, {})
    assert (row.case, bool(row.timings), bool(row.verdicts)) == ("planned_spmv-a", True, judged)
    assert optional_peers.MKL in row.timings | row.skipped


def test_a_target_against_an_absent_peer_gives_the_reason():
    def build(device):
        peers = {"compiled FlexAttention": lambda: 1 / 0, "masked SDPA": lambda: torch.ones(1)}
        return workloads.Workload(
            device, reference.scan(torch.ones(1)), 8, {"mmvram": peers["masked SDPA"]}, peers
        )

    row = measuring.measure(suite.Case("attention", build, targets.ATTENTION), CPU, measuring.Effort(1), {})
    assert [(verdict.met is None, verdict.note) for verdict in row.verdicts] == [
        (True, "ZeroDivisionError: division by zero"),
        (False, "masked SDPA"),
    ]


def test_a_bad_matrix_is_left_out_and_an_odd_name_stays_text(bench, run, tmp_path):
    odd = "<img src=x>[red]\x1b[2J&amp;"
    for name in (odd, "power-law"):
        (tmp_path / f"{name}.mtx").write_text(BANNER + "3 3 2\n1 1 1.5\n3 2 2\n")
    (tmp_path / "cut.mtx").write_text(BANNER + "3 3 2\n1 1 1.5\n")
    code, out, _, rows = bench(
        "--matrices", ".", "-k", "spmv-<*", "-k", "spmv-cut", "-k", "spmv*law.mtx", "-v"
    )
    assert (code, "\x1b" in out + run("bench", "--compare", "out", "out")[1]) == (0, False)
    assert (rows["spmv-cut"].timings, "cut.mtx" in rows["spmv-cut"].left_out) == ({}, True)
    assert rows[f"spmv-{odd}-fp32"].verdicts
    assert rows["spmv-power-law.mtx"].timings
    assert "planned_spmv-cut\n" in run("bench", "--quick", "--matrices", ".", "--list")[1]
    page = Page(tmp_path / "out/report.html")
    assert ("img" in page.tags, "spmv-<img src=x>[red]\\x1b[2J&amp;" in page.text) == (False, True)


def test_any_text_in_a_result_file_stays_text(bench, run, tmp_path):
    bench("-k", "segmented_scan-giant-*")
    text = (tmp_path / "out/results.json").read_text().replace('"cpu": "', '"cpu": "<b>\\u0000')
    for word in ("segmented", "one-thread", "torch"):
        text = text.replace(word, "<b>")
    text = text.replace("cumsum and subtract", "_$x^$ \\u001b")
    (tmp_path / "odd.json").write_text(text)
    assert run("bench", "--report", "odd.json", "--out", "odd")[0] == 0
    assert "b" not in Page(tmp_path / "odd/report.html").tags
    labels = set(ElementTree.parse(tmp_path / "odd/flat-line.svg").getroot().itertext())
    assert {"<b> loop", "_$x^$ \\x1b"} <= labels


def test_without_matplotlib_the_report_has_tables_and_that_is_said_once(bench, tmp_path, monkeypatch):
    monkeypatch.setattr(plotting, "available", lambda: False)
    code, out, err, _ = bench("-k", "segmented_scan-giant-*", "-k", "scan@*")
    assert (code, (out + err).count(plotting.MISSING)) == (0, 1)
    assert {"table", "svg"} & set(Page(tmp_path / "out/report.html").tags) == {"table"}
    assert not (tmp_path / "out" / reporting.PLOT).exists()


def test_a_comparison_gives_ratios_and_what_differs(run, tmp_path):
    old = [row_of("a", mmvram=4, peer=6, copy=1), row_of("b", mmvram=1), row_of("gone", mmvram=1)]
    new = [row_of("a", mmvram=1, peer=4, copy=2), row_of("b", mmvram=1)]
    for name, rows, version in (("old", old, "1"), ("new", new, "2")):
        about = results.Machine(f"chip {version}", 2, None, {"torch": version, "numpy": "3"})
        results.save(results.Result(about, "", rows=tuple(rows)), tmp_path / name)
    code, out, _ = run("bench", "--compare", tmp_path / "old", tmp_path / "new")
    assert (code, "a mmvram 4.00 1.00 4.00x 1.50x 0.50x" in " ".join(out.split())) == (0, True)
    for note in ("2 speed-ups: 2.00x", "old (1): gone", "CPU: chip 1, then chip 2", "torch: 1, then 2"):
        assert note in out
    assert "numpy" not in out


def test_the_published_results_open(run, tmp_path):
    assert run("bench", "--report", ROOT / "tests/data/bench-format-1.json", "--out", tmp_path)[0] == 0
    assert "planned_spmv-bcsstk33" in (tmp_path / "report.html").read_text()


def test_the_published_pytest_file_opens(bench, run):
    code, out, _ = run("bench", "--compare", PUBLISHED, PUBLISHED)
    assert (code, "spmv-bcsstk33" in out, "speed-ups: 1.00x" in out, "differ" in out) == (
        0,
        True,
        True,
        False,
    )
    assert run("bench", "--report", PUBLISHED)[0] == 0
    bench("-k", "scan")
    assert "no case in common, at the same size" in run("bench", "--compare", PUBLISHED, "out")[2]


def test_a_pytest_file_may_hold_other_benchmarks(tmp_path):
    content = json.loads(PUBLISHED.read_text())
    content["benchmarks"] += [
        {"name": name, "extra_info": {}} for name in ("test_launch[scan]", "test_weak_scaling")
    ]
    (tmp_path / "all.json").write_text(json.dumps(content))
    assert results.load(tmp_path / "all.json") == results.load(PUBLISHED)


@pytest.mark.exhaustive
def test_pytest_bench_writes_a_file_that_opens(tmp_path):
    options = "--elements", "5000", "--rounds", "2", f"--benchmark-json={tmp_path / 'out.json'}"
    python("-m", "pytest", "bench/test_speed.py::test_op[scan]", *options)
    (entry,) = json.loads((tmp_path / "out.json").read_text())["benchmarks"]
    assert entry["extra_info"].keys() >= {"median_ms", "bytes_moved", "best_peer", "leads", "target"}
    assert [row.case for row in results.load(tmp_path / "out.json").rows] == ["scan"]


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        ('"format": 1', '"format": 2', "its format is 2, and this release reads 1: upgrade"),
        ('"kind": "mmvram bench",', "", "neither mmvram bench nor pytest bench"),
        ("\n ]\n}", "", "not whole JSON"),
        ('"threads"', '"x"', "lacks 'result.machine.threads'"),
        ('"median_ms": 7', '"median_ms": "7"', "['mmvram'].median_ms cannot be '7'"),
        ('"median_ms": 7', '"median_ms": NaN', "cannot be nan"),
        ('"median_ms": 7', '"median_ms": 0', "must be positive"),
        ('"ours"', '"mine"', "role cannot be 'mine'"),
        ('"rows": [', '"rows": [[],', "rows[0] cannot be []"),
    ],
)
def test_a_damaged_result_is_named(run, tmp_path, good, bad, message):
    path = tmp_path / "damaged.json"
    results.save(results.Result(results.Machine("", 2, None, {}), "", rows=(row_of(mmvram=7),)), path)
    path.write_text(path.read_text().replace(good, bad))
    for arguments in (("--report", path, "--out", tmp_path / "out"), ("--compare", PUBLISHED, path)):
        code, _, err = run("bench", *arguments)
        assert (code, err.count("\n"), message in err, "damaged.json" in err) == (1, 1, True, True), err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-k", "scan", "-k", "scna"], "'scna' matches no case"),
        (["-n", "many"], "got 'many'"),
        (["-n", "2^40"], "got '2^40'"),
        (["-n", "0"], "got '0'"),
        (["--matrices", ROOT / "docs"], "has none"),
        (["--device", "tpu"], "got 'tpu'"),
        (["--out", PUBLISHED], "must be a folder"),
        (["--report", "absent.json"], "No such file"),
        (["--report", PUBLISHED, "--quick"], "takes no option but"),
        (["--compare", PUBLISHED, PUBLISHED, "--out", "x"], "takes no other option"),
    ],
)
def test_bad_input_gets_one_line(run, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    code, _, err = run("bench", *arguments)
    assert (code, err.count("\n"), message in err, list(tmp_path.iterdir())) == (1, 1, True, [])


def test_the_interpreter_is_never_timed(bench, monkeypatch):
    monkeypatch.setenv("MMVRAM_BACKEND", "interpreter")
    code, _, err, _ = bench()
    assert (code, "never timed" in err) == (1, True)


def test_the_first_call_is_made_in_a_fresh_process(bench):
    code, _, _, rows = bench("-k", "first_call-scan")
    (verdict,) = rows["first_call-scan"].verdicts
    assert (code, verdict.target, verdict.met is None) == (0, targets.FIRST_CALL.title, False)


@pytest.mark.parametrize("op", first_call.OPS)
def test_the_first_calls_are_right(op):
    workload = first_call.workload(op, CPU)
    assert reference.mismatch(workload.ours["mmvram"](), workload.expected) is None


@pytest.fixture
def few_shapes(monkeypatch):
    monkeypatch.setattr(new_shapes, "SHAPES", 4)
    monkeypatch.setattr(training, "BATCHES", 3)


@pytest.mark.usefixtures("few_shapes")
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[pytest.mark.exhaustive] * ("pna" in case.name))  # its oracle takes long
        for case in suite.new_shape_cases()
        if "gpu_host" not in case.name
    ],
    ids=lambda case: case.name,
)
def test_every_new_shape_is_verified(case):
    workload = case.build(CPU)
    for run in (workload.ours | workload.peers).values():
        run()  # timing must not change what the calls give
    workload.verify()
    last = workload.parts[-1]
    for contenders in (last.peers, last.ours):
        contenders["scaled"] = lambda: last.ours["mmvram"]() * 9 + 1
        with pytest.raises(workloads.WrongResultError, match="scaled"):
            workload.verify()
        del contenders["scaled"]


def test_both_sides_get_the_same_new_shapes_and_times_are_for_one_call(monkeypatch):
    seen = {mm.segmented_sum: [], torch.segment_reduce: []}

    def noting(op):
        def call(x, *arguments, offsets):
            seen[op].append((len(x), x.data_ptr(), offsets.data_ptr()))
            return op(x, *arguments, offsets=offsets)

        return call

    def one_second_a_shape(device, run, calls, warm):
        run()
        return new_shapes.SHAPES

    monkeypatch.setattr(mm, "segmented_sum", noting(mm.segmented_sum))
    monkeypatch.setattr(torch, "segment_reduce", noting(torch.segment_reduce))
    monkeypatch.setattr(turns, "seconds", one_second_a_shape)
    row = measuring.measure(next(suite.new_shape_cases()), CPU, ONCE, {})
    ours, theirs = seen.values()
    assert (ours == theirs, len({n for n, *_ in ours[-new_shapes.SHAPES :]})) == (True, new_shapes.SHAPES)
    assert {name: times.ms for name, times in row.timings.items()} == dict.fromkeys(
        ("mmvram", "torch.segment_reduce"), (1000,)
    )
    assert row.verdicts == (
        results.Verdict(targets.NEW_SUM.title, "mmvram", 1, True, "torch.segment_reduce"),
    )


@needs_triton
@pytest.mark.usefixtures("few_shapes")
def test_the_gpus_host_time_is_taken_on_the_idle_driver_and_named_as_such(bench, tmp_path, monkeypatch):
    import triton

    seconds, launched = turns.seconds, set()

    def timed(device, run, calls, warm):
        triton.runtime.driver.active.launches.clear()
        taken = seconds(device, run, calls, warm)
        launched.add(bool(triton.runtime.driver.active.launches))
        return taken

    monkeypatch.setattr(turns, "seconds", timed)
    code, out, err, rows = bench("-k", "new_shapes-gpu_host-*", "--rounds", 1)
    assert (code, launched) == (0, {True, False})  # the yardstick launches nothing
    assert [[verdict.contender for verdict in row.verdicts] for row in rows.values()] == [
        [names.HOST_ONLY]
    ] * 3
    assert ("host time only" in out, err.count("not a GPU timing")) == (True, 1)
    assert "not a GPU timing" in (tmp_path / "out/report.html").read_text()
    assert mm.scan(torch.ones(3)).tolist() == [1, 2, 3]


def test_the_gpus_host_time_is_left_out_without_triton(bench, monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    code, _, _, rows = bench("-k", "new_shapes-gpu_host-scan")
    assert (code, ["needs Triton" in row.left_out for row in rows.values()]) == (0, [True])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
@pytest.mark.parametrize(("own", "others", "busy"), [(20, 0, False), (10, 1, True)])
def test_other_work_on_our_cores_is_counted(tmp_path, monkeypatch, own, others, busy):
    ticks, clock, statistics = load.os.sysconf("SC_CLK_TCK"), iter([0, 10]), tmp_path / "stat"
    monkeypatch.setattr(load, "_STATISTICS", statistics)
    monkeypatch.setattr(load, "cores", lambda: {0, 1})
    monkeypatch.setattr(load, "time", types.SimpleNamespace(perf_counter=clock.__next__))
    monkeypatch.setattr(load, "_own_seconds", iter([0, own]).__next__)
    statistics.write_text("cpu0 0 0 0 0 0 0 0 0 0 0\n")
    watch, worked = load.Watch(), 10 * ticks
    statistics.write_text(f"cpu0 {worked} 0 0 900 900 0 0 0 0 0\ncpu1 0 0 0 0 0 0 0 {worked} 0 0\ncpu2 900\n")
    found = watch.other_cores()
    assert (found, load.is_busy(found)) == (pytest.approx(others, abs=0.01), busy)


def test_a_busy_machine_is_reported(bench, tmp_path, monkeypatch):
    monkeypatch.setattr(load.Watch, "other_cores", lambda self: 1000)
    _, out, err, rows = bench("-k", "scan")
    assert (rows["scan"].busy, "(busy)" in out, "At the start, other work" in err) == (True, True, True)
    assert any("busy during 1 of 1" in text for text in Page(tmp_path / "out/report.html").text)


@pytest.mark.parametrize("installed", [True, False])
def test_cupys_peers(monkeypatch, installed):
    """NumPy and SciPy stand in for CuPy, which has their interface."""
    monkeypatch.setitem(sys.modules, "cupy", np if installed else None)
    monkeypatch.setitem(sys.modules, "cupyx.scipy.sparse", scipy.sparse)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)
    built = [
        workloads.scan(N, CPU),
        workloads.segmented_sum(N, 0.1, CPU),
        workloads.segmented_sum(N, 0.1, CPU, segments.GIANT),
        workloads.compress(N, 0.1, CPU),
        workloads.spmv(matrices.banded(100, 2), CPU),
    ]
    for workload in built:
        workload.enlist(ONCE.why_not_compile)
        (name,) = (name for name in workload.peers | workload.skipped if "CuPy" in name)
        if installed:
            assert verification.peer_fault(workload.peers[name](), workload.expected) is None
        else:
            assert workload.skipped[name] == "CuPy is not installed"
