"""`mmvram tune`."""

import os
from typing import Annotated

import typer

from mmvram_torch.cli.terminal import (
    DeviceOption,
    choose_device,
    complain,
    describe_device,
    print_table,
    printable,
    progress,
)
from mmvram_torch.dispatch.backends import interpreting, require_triton

_COLUMNS = ("kernel", "unit", "carries", "tile", "default ms", "tuned ms")


def tune(
    device: DeviceOption = None,
    only: Annotated[
        list[str] | None,
        typer.Option(help="Repeatable. Tune the kernels whose names hold these words, and keep the others."),
    ] = None,
) -> None:
    """Stress the single-pass scan, time the GPU kernels' settings, and save the best for unit="auto"."""
    place = choose_device(device)
    if place.type == "cpu" and not interpreting():
        raise ValueError("--device must be a GPU, got the CPU, whose kernels have nothing to tune")
    require_triton()  # says how to get Triton if it is missing
    from mmvram_kernels.gpu.runtime import tuning_file
    from mmvram_torch.cli import tuner

    cases = list(tuner.CASES)
    if only:
        matches = {text: [case for case in cases if {*text.split()} <= {*case.key.split()}] for text in only}
        for text, found in matches.items():
            if not found:
                raise ValueError(f"--only must be words of a name such as {cases[0].key!r}, got {text!r}")
        cases = list(dict.fromkeys(case for found in matches.values() for case in found))
    model = tuning_file.model_of(place)
    effort = tuner.INTERPRETED if place.type == "cpu" else tuner.FULL
    path = tuning_file.path_of(model)
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"MMVRAM_TUNING_DIR must be writable, got {str(path.parent)!r}")

    print(f"Tuning {printable(describe_device(place))}. Keep other work off it. A first run also compiles.")
    try:
        fault = tuner.stress(place, effort)
    except Exception as error:  # an earlier pass must not outlive it
        fault = printable(f"{type(error).__name__}: {error}")
    verdict = "passed its stress test" if fault is None else f"is turned off: {fault}"
    print(f"The single pass {verdict}.")

    def save(settings: dict[str, tuning_file.Setting]) -> None:
        if (kept := tuning_file.save(model, tuning_file.Tuning(fault is None, settings))) is not None:
            print(f"The file that could not be read is now {printable(kept)}")

    # After every step, so that an interrupted run loses nothing, and a failed stress test counts at once.
    settings = dict(tuning_file.settings_of(place))
    rows = []
    save(settings)
    for case in progress(cases, "Timing", len(cases)):
        setting, before, after, faults = tuner.tune(case, place, effort, single_pass=fault is None)
        for message in faults:
            complain("warning", f"{case.key}: {message}")
        if setting is None:
            settings.pop(case.key, None)
            chosen = "default", "", ""
        else:
            settings[case.key] = setting
            unit = f"mmu s={setting.s}" if setting.unit == "mmu" else setting.unit
            chosen = unit, "single pass" if setting.single_pass else "", str(setting.tile or "")
        save(settings)
        rows.append((case.key, *chosen, f"{1e3 * before:.3f}", f"{1e3 * after:.3f}"))
    print_table(_COLUMNS, rows, labels=3)
    print(f"Saved {printable(path)}")
