"""`mmvram qualify` and its workers, at a tiny scale. No test looks at how long anything took."""

import json
import os
import time
import zipfile
from functools import partial

import pytest
import torch

import mmvram_torch as mm
import worker_tasks
from mmvram_bench.paper import figures
from mmvram_bench.report import plotting, results
from mmvram_bench.survey import estimate_cases
from mmvram_bench.survey.estimates import ESTIMATES
from mmvram_bench.survey.families import FAMILIES
from mmvram_bench.timing import workers
from mmvram_torch.cli import bench
from mmvram_torch.cli.qualification import journal, plan, reports
from support import ROOT, needs_triton, python

CPU, SIMULATOR = torch.device("cpu"), ROOT.parent / "shared" / "ptxsim"
CHECK, RACE, FIGURE = "check diff int32 [100003]", "bench scan@2^16", "figure 6: 256 elements"


@pytest.fixture
def work(tmp_path):
    def start(*tasks, jobs=1, seconds=600, longest=600):
        perform = partial(worker_tasks.perform, tmp_path / "diary")
        return workers.run(perform, tasks, jobs, time.monotonic() + seconds, longest, tmp_path / "log")

    return start


def test_no_fault_costs_another_task(work, tmp_path):
    outcomes = list(work("poison", "a", "kill", "race", "exit", "b"))
    assert [outcome.value for outcome in outcomes] == [None, "A", None, "RACE", None, "B"]
    assert [outcome.failure for outcome in outcomes[::2]] == [
        "RuntimeError: device-side assert triggered",
        "its process died of signal 9, Killed",
        "its process died with exit code 3",
    ]
    assert "Traceback" in (tmp_path / "log").read_text()


def test_tasks_prepare_together_and_are_timed_alone_in_order(work, tmp_path):
    races = [f"race{i}" for i in range(4)]
    assert [outcome.task for outcome in work(*races, jobs=2)] == races
    diary = (tmp_path / "diary").read_text().splitlines()
    for (first, second), lines in ((races[:2], diary[:6]), (races[2:], diary[6:])):
        assert sorted(lines[:2]) == [f"prepare {first}", f"prepare {second}"]
        assert lines[2:] == [f"start {first}", f"end {first}", f"start {second}", f"end {second}"]


@pytest.fixture
def hung(tmp_path, monkeypatch):
    """The clock jumps by an hour once a task hangs. Gives that task's process."""
    diary, now = tmp_path / "diary", time.monotonic
    monkeypatch.setattr(
        time, "monotonic", lambda: now() + 3600 * (diary.exists() and diary.stat().st_size > 0)
    )
    return lambda: int(diary.read_text().split()[0])


def test_a_task_that_hangs_is_stopped(work, hung):
    outcomes = [(outcome.value, outcome.failure) for outcome in work("hang", "a", seconds=7200)]
    assert outcomes == [(None, "it was stopped after 600 s"), ("A", None)]
    with pytest.raises(ProcessLookupError):
        os.kill(hung(), 0)


def test_the_deadline_ends_every_worker_and_fails_no_task(work, hung):
    assert [outcome.task for outcome in work("a", "hang", "b", longest=7200)] == ["a"]
    with pytest.raises(ProcessLookupError):
        os.kill(hung(), 0)


@pytest.fixture
def qualify(run, tmp_path, monkeypatch):
    """Returns the exit code, output and errors."""
    monkeypatch.setattr(bench, "_LISTENING_SECONDS", 0)
    monkeypatch.chdir(tmp_path)
    plan.steps.cache_clear()
    yield partial(run, "qualify", "--quick", "--device", "cpu", "--jobs", 1, "--out", "out")
    plan.steps.cache_clear()


@pytest.fixture
def scripted(monkeypatch):
    """In place of the workers: each run has these failures, and then runs out of time or is interrupted."""
    asked = []

    def script(*failures):
        def run(perform, tasks, *_):
            asked.append(tasks)
            for task, failure in zip(tasks, failures, strict=False):
                if failure is KeyboardInterrupt:
                    raise failure
                yield workers.Outcome(task, plan.Performed(), failure, 1)

        monkeypatch.setattr(workers, "run", run)
        return asked

    return script


def test_a_run_checks_times_and_reports(qualify, run, tmp_path):
    code, out, _ = qualify("-k", CHECK, "-k", RACE, "-k", FIGURE)
    folder = tmp_path / "out"
    assert code == 0, out
    saved = json.loads((folder / journal.NAME).read_text())
    assert (saved["format"], saved["machine"]["packages"]["torch"] in torch.__version__) == (1, True)
    assert [(row["step"], row["status"]) for row in saved["rows"]] == [
        (step, "passed") for step in (RACE, FIGURE, CHECK)
    ]
    assert {path.name for path in folder.iterdir()} == set(reports.FILES) - {"flat-line.svg"}
    assert len(reports.FILES) < 8
    assert "torch.cumsum" in results.load(folder / "results.json").rows[0].timings
    assert "scan@2^16" in (folder / reports.SUMMARY).read_text()
    with zipfile.ZipFile(folder / reports.PAPER) as archive:
        figure = json.loads(archive.read("6-float-error.json"))
    assert ({row["elements"] for row in figure["rows"]}, figure["left_out"]["1,024 elements"]) == (
        {256},
        "not reached",
    )


@pytest.fixture
def no_workers(perform, monkeypatch):
    def in_this_process(_, tasks, *__):
        yield from (workers.Outcome(task, perform(task, lambda: None), None, 1) for task in tasks)

    monkeypatch.setattr(workers, "run", in_this_process)


def test_the_summary_has_the_estimates_and_the_survey(qualify, no_workers, tmp_path, monkeypatch):
    monkeypatch.setattr(reports.summary, "SHORTEST_PEER_SECONDS", 0)
    assert qualify("-k", "bench estimate-sort rows", "-k", "survey diff-1")[0] == 0
    assert qualify("-k", "survey recurrence-1")[0] == 0  # so the first two come from the journal
    lines = [" ".join(line.split()) for line in (tmp_path / "out" / reports.SUMMARY).read_text().splitlines()]
    starts = (
        *("sort rows torch.sort (whole call)", "decode, long cache not reached", reports.NOT_AT_SIZE),
        *("diff-1 diff ", "recurrence-1 linear_recurrence ", "The survey. Over the 1 calls"),
    )
    assert [start for start in starts if not any(line.startswith(start) for line in lines)] == []


def test_a_journal_with_other_stages_is_resumed(qualify, scripted, tmp_path):
    """Earlier releases had the scan among the races."""
    asked = scripted(None)
    qualify("-k", RACE)
    path = tmp_path / "out" / journal.NAME
    path.write_text(path.read_text().replace(plan.ESTIMATED, plan.RACES))
    assert (qualify("-k", RACE)[0], asked[1]) == (0, [])
    by_stage = {stage: counts for stage, *counts in reports.progress(journal.load(path.parent))[0].rows}
    assert (by_stage[plan.ESTIMATED], by_stage[plan.RACES]) == ([*"1000"], [*"0000"])


def test_a_plot_that_fails_costs_no_data(qualify, no_workers, tmp_path, monkeypatch):
    monkeypatch.setattr(plotting, "available", lambda: True)
    monkeypatch.setattr(figures, "plot", lambda path: float("no plot"))
    code, _, err = qualify("-k", FIGURE)
    with zipfile.ZipFile(tmp_path / "out" / reports.PAPER) as archive:
        assert (code, "no plot" in err, archive.namelist()) == (0, True, ["6-float-error.json"])


def test_a_run_resumes_where_the_last_one_stopped(qualify, scripted, tmp_path):
    chosen = "-k", "check scan *"
    asked = scripted(None, "<b>\x1b[2J\nwrong")
    code, out, _ = qualify(*chosen)
    first, second, *rest = asked[0]
    assert (code, f"{len(rest)} steps were not reached" in out) == (1, True)
    for text in (out, (tmp_path / "out" / reports.SUMMARY).read_text()):
        assert (r"<b>\x1b[2J wrong" in text, "\x1b" in text) == (True, False)

    (draft := tmp_path / "out" / f".123.{journal.NAME}").write_text("{")
    scripted(None, KeyboardInterrupt)
    assert (qualify(*chosen)[0], asked[1], draft.exists()) == (130, rest, False)
    scripted(*[None] * 9)
    assert (qualify(*chosen, "--retry")[0], asked[2]) == (0, [second, *rest[1:]])
    assert (qualify(*chosen, "--overwrite")[0], asked[3]) == (0, [first, second, *rest])


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        ('"gpu": null', '"gpu": "NVIDIA A100"', "was measured with device NVIDIA A100, not"),
        ('"torch": "', '"torch": "0.', "was measured with torch 0."),
        ('"format": 1', '"format": 2', "its format is 2"),
        ('"passed"', '"maybe"', "status cannot be 'maybe'"),
        ('"data": null', '"data": 5', "cannot be 5"),
        ("\n ]\n}", "", "cannot resume"),
    ],
)
def test_another_machines_or_a_damaged_journal_is_refused_and_kept(
    qualify, scripted, tmp_path, good, bad, message
):
    scripted(None)
    qualify("-k", CHECK)
    path = tmp_path / "out" / journal.NAME
    path.write_text(text := path.read_text().replace(good, bad))
    code, _, err = qualify("-k", CHECK)
    assert (code, err.count("\n"), message in err, path.read_text()) == (1, 1, True, text)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--minutes", "nan"], "got nan"),
        (["--minutes", 0], "positive"),
        (["-k", "x"], "no step"),
        ([], "exists"),
    ],
)
def test_bad_input_gets_one_line(qualify, tmp_path, arguments, message):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/results.json").write_text("mine")
    code, _, err = qualify(*arguments)
    assert (code, err.count("\n"), message in err, os.listdir("out")) == (1, 1, True, ["results.json"])


def test_a_gpus_steps_go_in_order_of_value(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (80 << 30, 80 << 30))
    settings = plan.Settings(torch.device("cuda", 0), False, (), 16, 16)
    steps = list(plan.steps.__wrapped__(settings).values())
    assert list(dict.fromkeys(step.stage for step in steps)) == list(plan.STAGES)
    estimated = list(dict.fromkeys(map(estimate_cases.case_name, ESTIMATES)))
    others = [name for name in plan._MAIN_CASES if name not in estimated]
    for stage, names in ((plan.ESTIMATED, estimated), (plan.RACES, others)):
        assert [step.name for step in steps if step.stage == stage] == [f"bench {name}" for name in names]
    assert [step.name for step in steps if step.stage == plan.SURVEY] == [
        f"survey {family}-1" for family in FAMILIES
    ]
    main = {step.name.split()[1] for step in steps[1:] if step.stage == plan.CORRECTNESS}
    assert main == {*plan._MAIN_OPS, "planned"}
    parts = plan._checks, plan._races, plan._survey, plan._figures
    assert len(steps) == sum(len(list(part(settings))) for part in parts)


def test_a_cpu_only_rehearses_the_estimates():
    for quick in (False, True):
        steps = plan.steps.__wrapped__(plan.Settings(CPU, quick, (), 1, 1)).values()
        assert any(step.stage == plan.ESTIMATED for step in steps) == quick


@pytest.fixture
def perform(monkeypatch):
    """In this process, whose settings must outlive it."""
    monkeypatch.setattr(plan.turns, "reuse_memory", lambda: None)
    for name in ("MMVRAM_QUIET", "TORCHINDUCTOR_COMPILE_THREADS"):
        monkeypatch.setenv(name, "1")
    plan.steps.cache_clear()
    yield partial(plan.perform, plan.Settings(CPU, True, (), torch.get_num_threads(), 1))
    plan.steps.cache_clear()


@pytest.mark.parametrize("step", [CHECK, "bench diff@2^16", "survey diff-1"])
def test_a_wrong_result_fails_its_step_and_gets_no_turn(perform, monkeypatch, step):
    monkeypatch.setattr(mm, "diff", lambda x, **_: x)
    with pytest.raises((plan.MismatchError, ValueError), match="wrong"):
        perform(step, pytest.fail)


@needs_triton
def test_the_interpreter_verifies_and_is_never_timed(perform, monkeypatch):
    monkeypatch.setenv("MMVRAM_BACKEND", "interpreter")
    units, diff = set(), mm.diff
    monkeypatch.setattr(mm, "diff", lambda x, unit: units.add(unit) or diff(x, unit=unit))
    assert (perform("bench diff@4099", pytest.fail), units) == (plan.Performed(), {"mmu", "vector", "auto"})


@needs_triton
@pytest.mark.skipif(not SIMULATOR.is_dir(), reason=f"no simulator in {SIMULATOR}")
def test_on_the_simulator_the_compiled_kernels_are_verified_and_never_timed(tmp_path):
    # Each worker imports the script too, and so gets the driver.
    (script := tmp_path / "simulated.py").write_text(
        "import ptxsim\nfrom mmvram_torch.cli import main\n\n"
        "ptxsim.install('sm_90')\nif __name__ == '__main__':\n    main()\n"
    )
    out, path = tmp_path / "out", os.pathsep.join(map(str, (ROOT, SIMULATOR.parent)))
    arguments = (
        "qualify",
        "--device",
        "cpu",
        "--jobs",
        1,
        "--out",
        out,
        "-k",
        "check diff i*",
        "-k",
        "bench diff@*",
    )
    python(script, *arguments, PYTHONPATH=path, MMVRAM_BACKEND="driver")
    assert [entry.status for entry in journal.load(out).rows] == ["passed"] * 2
    assert [row.timings for row in results.load(out / "results.json").rows] == [{}]
    assert "nothing was timed" in (out / reports.SUMMARY).read_text()
