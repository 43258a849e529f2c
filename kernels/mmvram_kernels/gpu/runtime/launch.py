"""Sends a launch to Triton's driver, to the interpreter, or to whoever is recording launches."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch

from mmvram_kernels import compiling
from mmvram_kernels.gpu.runtime import prepared
from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.workspace import ScratchArray

# ROCm counts a grid's threads in 32 bits.
MOST_PROGRAMS = 1 << 22

INTERPRETED_TARGET = "sm_90"

# Triton does not say that it is compiling, but it loads a cached kernel in less time than this.
_LONGEST_LOAD_SECONDS = 1.0


class Launch(NamedTuple):
    """All that `kernel[(programs,)](*arguments, **options)` needs."""

    kernel: Any
    programs: int
    arguments: tuple
    options: dict[str, Any]


_recorder: ContextVar[tuple[str, Callable[[Launch], None]] | None] = ContextVar(
    "mmvram_recorder", default=None
)


@contextlib.contextmanager
def diverting(target: str, receiver: Callable[[Launch], None]) -> Iterator[None]:
    """Gives `receiver` the launches that `target` would get."""
    token = _recorder.set((target, receiver))
    try:
        yield
    finally:
        _recorder.reset(token)


@contextlib.contextmanager
def recording(target: str) -> Iterator[list[Launch]]:
    """Collects the launches that `target` would get, and runs none."""
    launches: list[Launch] = []
    with diverting(target, launches.append):
        yield launches


def is_diverted() -> bool:
    return _recorder.get() is not None


class Gpu(NamedTuple):
    """Where a plan's launches go. It is the first argument of each of this back end's planners."""

    device: torch.device
    interpreter: Any = None
    """`debug.interpreter`. Without it, launches go to Triton's active driver, for CPU tensors too."""

    def target(self) -> str:
        """The GPU to compile for, as a name such as sm_90 or gfx942."""
        if (recorder := _recorder.get()) is not None:
            return recorder[0]
        if self.interpreter:
            return INTERPRETED_TARGET
        return prepared.driver_target() if self.device.index is None else _architecture(self.device)


@functools.cache
def _architecture(device: torch.device) -> str:
    properties = torch.cuda.get_device_properties(device)
    return (
        properties.gcnArchName.split(":")[0]
        if torch.version.hip
        else f"sm_{properties.major}{properties.minor}"
    )


def launcher(gpu: Gpu, kernel: Any) -> Callable[..., None]:
    """`launch(config, programs, *arguments)` runs `kernel(first_program, *arguments, config)`.

    It goes to the device's current stream. A plain tuple stands for its parameter's named tuple.
    """
    variants: list[prepared.Prepared] = []
    recorder = _recorder.get
    one_of_many = gpu.device.type == "cuda" and torch.cuda.device_count() > 1

    def launch(config: Config, programs: int, *arguments: Any) -> None:
        if recorder() is not None or gpu.interpreter or not 0 < programs <= MOST_PROGRAMS:
            _launch_unprepared(gpu, kernel, config, programs, arguments)
            return
        for variant in variants:
            if variant(config, programs, arguments):
                return
        if one_of_many and torch.cuda.current_device() != gpu.device.index:
            with torch.cuda.device(gpu.device):
                launch(config, programs, *arguments)
            return
        compiled = _launch_unprepared(gpu, kernel, config, programs, arguments)
        if not prepared.is_watched():
            variants.insert(0, prepared.prepare(kernel, compiled, config, arguments, one_of_many))

    return launch


def _launch_unprepared(gpu: Gpu, kernel: Any, config: Config, programs: int, arguments: tuple) -> Any:
    """Launches in Triton's own, slow way. Returns the compiled kernel, if the driver ran one."""
    registers = config.registers if gpu.target().startswith("sm_") else None
    options = _options(config.warps, config.stages, registers, config.asserts)
    named = tuple(map(_as_triton_takes, arguments, prepared.annotations(kernel)))
    recorder = _recorder.get()
    send = gpu.interpreter.run if gpu.interpreter else functools.partial(_send, gpu.device)
    compiled = None
    for first in range(0, programs, MOST_PROGRAMS):
        count = min(programs - first, MOST_PROGRAMS)
        compiled = (recorder[1] if recorder else send)(
            Launch(kernel, count, (first, *named, config), options)
        )
    return compiled


def _as_triton_takes(value: Any, annotation: Any = None) -> Any:
    """Turns a plain tuple into its parameter's named tuple, and a scratch array into a tensor."""
    if isinstance(value, tuple):
        named: Any = annotation if type(value) is tuple else type(value)
        return named(*map(_as_triton_takes, value))
    return value.base if isinstance(value, ScratchArray) else value


def _send(device: torch.device, launch: Launch) -> Any:
    kernel, programs, arguments, options = launch
    notice = threading.Timer(_LONGEST_LOAD_SECONDS, compiling.announce, ["GPU kernels"])
    with compiling.lock, torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        notice.start()
        try:
            return kernel[(programs,)](*arguments, **options)
        finally:
            notice.cancel()


@functools.cache
def _options(warps: int, stages: int, registers: int | None, asserts: bool) -> dict[str, Any]:
    # `debug` keeps our device-side assertions. It would also trap integer overflow, which we want to wrap.
    options = {
        "num_warps": warps,
        "num_stages": stages,
        "debug": asserts,
        "sanitize_overflow": False,
        "enable_fp_fusion": True,
    }
    return options if registers is None else options | {"maxnreg": registers}
