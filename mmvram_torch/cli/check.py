"""`mmvram check`."""

import time
from typing import Annotated

import torch
import typer

from mmvram_torch.cli import selftest
from mmvram_torch.cli.terminal import DeviceOption, choose_device, describe_device, printable
from mmvram_torch.dispatch.backends import interpreting


def check(
    device: DeviceOption = None,
    quick: Annotated[bool, typer.Option("--quick", help="Leave out the large sizes.")] = False,
) -> None:
    """Test every op on this device against the oracle. Exits with 1 on a mismatch."""
    place = choose_device(device)
    interpreted = place.type == "cpu" and interpreting()
    units = ("mmu", "vector") if place.type == "cuda" or interpreted else ("auto",)
    small = selftest.INTERPRETED if interpreted else selftest.SMALL
    checks = list(selftest.checks(place, units, small, None if quick or interpreted else selftest.LARGE))
    print(f"Checking on {describe_device(place)}, torch {torch.__version__}. A first run also compiles.")
    # This makes torch fill new tensors with NaN, so an output that no kernel writes cannot pass by luck.
    torch.use_deterministic_algorithms(True, warn_only=True)
    start, failures = time.perf_counter(), 0
    for number, (name, run) in enumerate(checks, 1):
        print(f"[{number:2}/{len(checks)}] {name}: ", end="", flush=True)
        try:
            fault = run()
        except Exception as error:  # one failure must not hide the other results
            fault = f"{type(error).__name__}: {error}"
        print("ok" if fault is None else f"FAILED, {printable(fault)}")
        failures += fault is not None
    print(f"{len(checks) - failures} passed, {failures} failed in {time.perf_counter() - start:.0f} s")
    raise typer.Exit(1 if failures else 0)
