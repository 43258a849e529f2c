"""`mmvram tune` and its files, in the interpreter and with made-up times."""

import json
from functools import partial
from pathlib import Path

import pytest
import torch
import typer
from typer.testing import CliRunner

import mmvram_torch as mm
from mmvram_bench.timing import turns
from mmvram_torch.cli.tune import tune

pytest.importorskip("triton")
from mmvram_kernels.gpu.debug import interpreter
from mmvram_kernels.gpu.runtime import launch as launching
from mmvram_kernels.gpu.runtime import tuning_file
from mmvram_kernels.gpu.runtime.tuning_file import Setting, Tuning
from mmvram_kernels.gpu.scan import single_pass
from mmvram_torch.cli import tuner

CPU, KEY = torch.device("cpu"), "scan line float32"
CHOSEN = Setting("mmu", 64, 1024, single_pass=True)
SMALL = tuner.Effort(1100, rounds=1, stress_elements=1100, stress_rounds=1)


@pytest.fixture(autouse=True)
def path(tmp_path, monkeypatch):
    monkeypatch.setenv("MMVRAM_BACKEND", "interpreter")
    monkeypatch.setenv("MMVRAM_TUNING_DIR", str(tmp_path / "new"))
    monkeypatch.setattr(tuner, "INTERPRETED", SMALL)
    tuning_file.forget()
    yield tuning_file.path_of("interpreter")
    tuning_file.forget()


def command(*arguments):
    app = typer.Typer()
    app.command()(tune)
    return CliRunner().invoke(app, ["--device", "cpu", *arguments], catch_exceptions=False).stdout


def config_of(monkeypatch, call=mm.scan, dtype=torch.float32, **options):
    launches = []
    with monkeypatch.context() as patch:
        patch.setattr(interpreter, "run", launches.append)
        call(torch.ones(5000, dtype=dtype), **options)
    config = launches[-1].arguments[-1]
    return config.s, config.rows, config.single_pass


def favouring(*words):
    """A timer for which each word in a setting's name halves its time."""
    return lambda runs, device, rounds: {name: 0.5 ** sum(word in name for word in words) for name in runs}


def test_auto_takes_what_was_fastest(monkeypatch, path):
    monkeypatch.setattr(tuner, "stress", lambda *_: None)
    monkeypatch.setattr(turns, "interleave", favouring("s=64", "tile=1024", "single_pass=True"))
    other = {"diff line float32": Setting("mmu", 16)}
    tuning_file.save("interpreter", Tuning(False, other))
    assert config_of(monkeypatch) == (0, 2048, False)
    assert str(path) in command("--only", "float32 scan line")
    assert tuning_file.read(path, "interpreter") == (True, other | {KEY: CHOSEN})
    monkeypatch.setattr(turns, "interleave", None)  # a call times nothing
    assert config_of(monkeypatch) == (64, 1024, True)
    assert config_of(monkeypatch, s=16) == (16, 1024, True)
    for options in ({"unit": "vector"}, {"op": "max"}, {"dtype": torch.int32}):
        assert config_of(monkeypatch, **options) == (0, 2048, "op" not in options)
    with launching.recording("sm_90") as launches:  # `inspect` shows the defaults
        mm.scan(torch.ones(5000))
    assert launches[-1].arguments[-1].s == 0


@pytest.mark.parametrize(
    ("stress", "fault"),
    [(lambda *_: "it was wrong", "it was wrong"), (lambda *_: 1 / 0, "ZeroDivisionError")],
)
def test_a_failed_stress_test_turns_the_single_pass_off(monkeypatch, path, stress, fault):
    tuning_file.save("interpreter", Tuning(True, {KEY: CHOSEN}))
    monkeypatch.setattr(tuner, "stress", stress)
    monkeypatch.setattr(turns, "interleave", favouring("single_pass=True"))
    assert f"is turned off: {fault}" in command("--only", "scan line int32")
    assert list(tuning_file.read(path, "interpreter").settings) == [KEY]  # and a tie keeps the default
    assert config_of(monkeypatch) == (64, 1024, False)
    for options in ({"unit": "vector"}, {"dtype": torch.float64}):
        assert not config_of(monkeypatch, **options)[2]


def test_a_wrong_setting_is_never_chosen(monkeypatch):
    monkeypatch.setattr(turns, "interleave", favouring("mmu"))
    monkeypatch.setattr(interpreter, "tile_product", lambda left, right, total, *_: total)
    outcome = tuner.tune(tuner.Case("diff", torch.float32), CPU, SMALL, single_pass=False)
    assert (outcome.setting, len(outcome.faults)) == (None, 4)


@pytest.mark.parametrize("case", tuner.CASES, ids=lambda case: case.key)
def test_each_case_times_the_kernel_that_it_names(monkeypatch, case):
    asked = []
    monkeypatch.setattr(interpreter, "run", lambda launch: None)
    monkeypatch.setattr(tuning_file, "setting_for", lambda device, name, _: asked.append(name))
    for call in tuner._workload(case, 4099, CPU):
        call()
    assert set(asked) == {case.key}


def test_the_stress_test_passes_a_sound_kernel(monkeypatch):
    monkeypatch.setattr(tuning_file, "LINE_TILES", (1024,))
    assert tuner.stress(CPU, SMALL) is None


@pytest.mark.parametrize(("sound_calls", "fault"), [(0, "was wrong"), (1, "changed from run to run")])
def test_the_stress_test_fails_a_board_with_stale_words(monkeypatch, sound_calls, fault):
    new_board, calls = single_pass.new_board, iter(range(100))
    monkeypatch.setattr(interpreter, "program_order", lambda count: reversed(range(count)))
    monkeypatch.setattr(
        single_pass, "new_board", lambda *shape: new_board(*shape) + (next(calls) >= sound_calls) * 2**32
    )
    assert fault in tuner.stress(CPU, SMALL)


def changed(text, **fields):
    return json.dumps(json.loads(text) | fields)


def with_setting(text, **fields):
    return changed(text, settings={KEY: CHOSEN._asdict() | fields})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:50], "not JSON"),
        (lambda text: "[" * 100_000, "not JSON"),
        (lambda text: "[]", "kind must be"),
        (partial(changed, format=2), "format must be 1, got 2"),
        (partial(changed, gpu="another"), "gpu must be 'interpreter', got 'another'"),
        (partial(changed, triton="2.0"), "triton must be"),
        (partial(changed, passed_stress_test="no"), "passed_stress_test must be"),
        (partial(changed, settings=[]), "settings must be an object"),
        (partial(changed, settings={"carry line float64": {}}), "must be named"),
        (partial(with_setting, tile=1000), "tile must be .* got 1000"),
        (partial(with_setting, s=64.0), "s must be .* got 64.0"),
    ],
)
def test_a_damaged_or_foreign_file_is_ignored_and_kept(monkeypatch, path, damage, message):
    tuning_file.save("interpreter", Tuning(True, {KEY: CHOSEN}))
    path.write_text(text := damage(path.read_text()))
    with pytest.warns(UserWarning, match=f"ignoring .*{message}") as caught:
        assert {config_of(monkeypatch), config_of(monkeypatch)} == {(0, 2048, True)}
    assert len(caught) == 1
    assert tuning_file.save("interpreter", Tuning(True, {})).read_text() == text
    assert tuning_file.read(path, "interpreter") == (True, {})


def test_saving_is_atomic_and_leaves_other_gpus_alone(monkeypatch, path):
    first, model = Tuning(True, {KEY: CHOSEN}), "NVIDIA H100 80GB/../HBM3"
    for name in (model, "interpreter"):
        tuning_file.save(name, first)
    tuning_file.save("interpreter", Tuning(False, {}))

    def fail(*_):
        raise OSError("the disk is full")

    monkeypatch.setattr(Path, "replace", fail)
    with pytest.raises(OSError, match="full"):
        tuning_file.save(model, Tuning(False, {}))
    assert tuning_file.read(tuning_file.path_of(model), model) == first
    assert set(path.parent.iterdir()) == {path, tuning_file.path_of(model)}


def test_bad_input(monkeypatch, path):
    with pytest.raises(ValueError, match=r"--only must be .* got 'sort'"):
        command("--only", "sort")
    monkeypatch.delenv("MMVRAM_BACKEND")
    with pytest.raises(ValueError, match="--device must be a GPU"):
        command()
    assert not path.exists()
