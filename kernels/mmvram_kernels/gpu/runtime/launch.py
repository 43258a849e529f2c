"""Sends a launch to the GPU, to the interpreter for CPU tensors, or to whoever is recording launches."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
import triton.language as tl

from mmvram_kernels.gpu.runtime import dispatch
from mmvram_kernels.interface import SUM, Operator

# ROCm counts a grid's threads in 32 bits.
MOST_PROGRAMS = 1 << 22

# The hardware's limit. Without a stated one, ptxas may spill a register or two to fit another block.
MOST_REGISTERS = 255

INTERPRETED_TARGET = "sm_90"

TRITON_TYPES = {
    torch.int32: tl.int32,
    torch.int64: tl.int64,
    torch.float32: tl.float32,
    torch.float64: tl.float64,
}


@dataclass(frozen=True)
class Config:
    """A launch's settings; every kernel takes it as its last argument."""

    rows: int
    columns: int
    tiles: int
    """Tiles in a span."""
    s: int
    """The side of U_s and D_s, or 0 for the vector unit."""
    warps: int = 4
    registers: int | None = None
    op: str = "sum"
    identity: float = 0
    """These two are an `interface.Operator`."""
    single_pass: bool = False
    """Whether a scan finds its carries in the same kernel."""

    def combining(self, operator: Operator) -> "Config":
        return self if operator == SUM else _combining(self, operator)

    @functools.cached_property
    def vector(self) -> "Config":
        """For a kernel with no tile product, so that both units share a compilation."""
        return replace(self, s=0, registers=None)

    @functools.cached_property
    def span(self) -> int:
        return self.rows * self.tiles

    def spans(self, n: int) -> int:
        return -(-n // self.span)

    def programs(self, outer: int, spans: int, inner: int) -> int:
        return outer * spans * -(-inner // self.columns)


@functools.cache
def _combining(config: Config, operator: Operator) -> Config:
    return replace(config, op=operator.name, identity=operator.identity, registers=MOST_REGISTERS)


class Launch(NamedTuple):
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


def target_of(device: torch.device) -> str:
    """A name such as sm_90 or gfx942."""
    if (recorder := _recorder.get()) is not None:
        return recorder[0]
    return INTERPRETED_TARGET if device.type == "cpu" else _architecture(device)


@functools.cache
def _architecture(device: torch.device) -> str:
    properties = torch.cuda.get_device_properties(device)
    return (
        properties.gcnArchName.split(":")[0]
        if torch.version.hip
        else f"sm_{properties.major}{properties.minor}"
    )


def launch(kernel: Any, device: torch.device, programs: int, config: Config, *arguments: Any) -> None:
    """Runs `kernel(first_program, *arguments, config)`, on the device's current stream."""
    options = _options(
        config.warps, config.registers if config.registers and target_of(device)[:3] == "sm_" else None
    )
    for first in range(0, programs, MOST_PROGRAMS):
        batch = Launch(kernel, min(programs - first, MOST_PROGRAMS), (first, *arguments, config), options)
        if (recorder := _recorder.get()) is not None:
            recorder[1](batch)
        elif device.type == "cpu":
            from mmvram_kernels.gpu.debug import interpreter

            interpreter.run(batch)
        elif device.index == torch.cuda.current_device():
            dispatch.send(batch)
        else:
            with torch.cuda.device(device):
                dispatch.send(batch)


@functools.cache
def _options(warps: int, registers: int | None) -> dict[str, Any]:
    # `debug` keeps our device-side assertions. It would also trap integer overflow, which we want to wrap.
    options = {
        "num_warps": warps,
        "num_stages": 1,
        "debug": True,
        "sanitize_overflow": False,
        "enable_fp_fusion": True,
    }
    return options if registers is None else options | {"maxnreg": registers}
