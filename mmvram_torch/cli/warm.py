"""`mmvram warm`."""

import enum
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import Annotated

import torch
import typer
from rich.console import Console
from rich.progress import Progress

from mmvram_bench.report.tables import printable
from mmvram_bench.timing import allowance
from mmvram_torch.cli import warm_calls
from mmvram_torch.cli.terminal import DeviceOption, choose_device, describe_device
from mmvram_torch.dispatch.backends import interpreting

_Op = enum.StrEnum("_Op", [*warm_calls.OPS, "all"])  # type: ignore[misc]
_DTYPES = "float16 bfloat16 float32 float64 complex64 complex128 bool uint8 int8 int16 int32 int64"
_Dtype = enum.StrEnum("_Dtype", _DTYPES)  # type: ignore[misc]


def warm(
    op: Annotated[list[_Op] | None, typer.Option(help="Repeatable. Default: the common ops.")] = None,
    dtype: Annotated[list[_Dtype] | None, typer.Option(help="Repeatable. Default: float32.")] = None,
    device: DeviceOption = None,
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes. Default: one for each core.")] = None,
) -> None:
    """Compile kernels into the cache ahead of time, as for a Docker image or CI."""
    place = choose_device(device)
    names = [each.value for each in op or ()] or warm_calls.COMMON
    names = list(warm_calls.OPS if "all" in names else dict.fromkeys(names))
    dtypes = list(dict.fromkeys(each.value for each in dtype or ())) or ["float32"]
    tasks = [(name, kind) for kind in dtypes for name in names if warm_calls.takes(name, kind)]
    if not tasks:
        raise ValueError(f"--dtype must be one that {' or '.join(names)} takes, got {' and '.join(dtypes)}")
    if place.type == "cpu" and interpreting():
        raise ValueError("MMVRAM_BACKEND must be 'cpu' or unset, since no other keeps kernels for the CPU")
    folder = _cpu_cache() if place.type == "cpu" else "Triton's cache"
    print(f"Compiling for {printable(describe_device(place).partition(',')[0])}, into {printable(folder)}.")
    start = time.perf_counter()
    _compile(tasks, place, min(jobs or allowance.cores(), len(tasks)))
    print(f"Ready after {time.perf_counter() - start:.0f} s.")


def _cpu_cache() -> str:
    """Compiling would be in vain if its results could not be kept."""
    from mmvram_kernels.cpu.runtime import cache  # which imports Numba

    try:
        cache.open_folder()
        tempfile.TemporaryFile(dir=cache.folder()).close()
    except OSError as error:
        raise OSError(
            f"the kernel cache must be writable, and by you alone; set NUMBA_CACHE_DIR ({error})"
        ) from None
    return str(cache.folder())


def _compile(tasks: list[tuple[str, str]], device: torch.device, jobs: int) -> None:
    """A bar shows the progress on a terminal, and a line for each task shows it in a log."""
    errors = Console(stderr=True)
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        with Progress(console=errors, transient=True, disable=not errors.is_terminal) as progress:
            bar = progress.add_task("Compiling", total=len(tasks))
            running = {pool.submit(warm_calls.run, *task, str(device)): task for task in tasks}
            for number, done in enumerate(as_completed(running), 1):
                done.result()
                progress.advance(bar)
                if not errors.is_terminal:
                    print(f"[{number}/{len(tasks)}] {' '.join(running[done])}", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
