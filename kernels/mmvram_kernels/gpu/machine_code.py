"""Compiles a recorded launch for any target, with no GPU, and reads its machine code.

This file depends on Triton's internals: a stub driver makes Triton specialise the arguments as it would at a
real launch.
"""

import re
import subprocess
import tempfile
from collections import Counter
from dataclasses import dataclass
from typing import Any

import triton
from triton.backends.compiler import GPUTarget

from mmvram_kernels.gpu.runtime import Launch

SHARED_MEMORY_LIMITS = {
    "sm_80": 163 << 10,
    "sm_90": 227 << 10,
    "sm_100": 227 << 10,
    "sm_120": 99 << 10,
    "gfx942": 64 << 10,
}
"""The supported targets, and the bytes that one block may use on each."""

_SASS_OPCODE = re.compile(r"/\*[0-9a-f]{4,}\*/\s+(?:@!?U?P\w+\s+)?([A-Z][\w.]*)")
_SASS_WIDTH = re.compile(r"\.[US]?(8|16|64|128|256)\b")
_GCN_OPCODE = re.compile(r"^\s+((?:[sv]|ds|global|buffer|flat|scratch)_\w+)", re.MULTILINE)
_GCN_WIDTHS = {"dwordx4": 128, "dwordx3": 96, "dwordx2": 64, "dword": 32, "short": 16, "byte": 8}


@dataclass(frozen=True)
class MachineCode:
    """Static counts over a whole kernel, its rarely taken branches included."""

    threads: int
    instructions: int
    tensor_instructions: dict[str, int]
    registers: int
    spills: int
    """Instructions that move registers to or from local memory."""
    shared_bytes: int
    loads: dict[int, int]
    """Global loads, by their width in bits."""
    stores: dict[int, int]


class _StubDriver:
    def __init__(self, target: str) -> None:
        self._name = target
        is_nvidia = target.startswith("sm_")
        self._target = GPUTarget("cuda", int(target[3:]), 32) if is_nvidia else GPUTarget("hip", target, 64)

    def get_current_target(self) -> Any:
        return self._target

    def get_current_device(self) -> str:
        return self._name  # the key of Triton's in-memory cache

    def get_current_stream(self, device: Any = None) -> int:
        return 0


def compile_launch(launch: Launch, target: str) -> Any:
    driver = triton.runtime.driver
    active = driver._active
    driver.set_active(_StubDriver(target))
    try:
        return launch.kernel.run(*launch.arguments, grid=(launch.programs,), warmup=True, **launch.options)
    finally:
        driver.set_active(active)


def read(compiled: Any) -> MachineCode:
    return _read_sass(compiled) if "cubin" in compiled.asm else _read_gcn(compiled)


def listing(compiled: Any) -> str:
    if "cubin" not in compiled.asm:
        return compiled.asm["amdgcn"]
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", "-sass", file.name]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def _number(pattern: str, text: str) -> int:
    if (match := re.search(pattern, text)) is None:
        raise RuntimeError(f"the disassembly has no {pattern!r}")
    return int(match[1])


def _read_sass(compiled: Any) -> MachineCode:
    text = listing(compiled)
    opcodes = [opcode for opcode in _SASS_OPCODE.findall(text) if opcode != "NOP"]
    names = Counter(opcode.split(".")[0] for opcode in opcodes)

    def widths(name: str) -> dict[int, int]:
        matches = (_SASS_WIDTH.search(opcode) for opcode in opcodes if opcode.split(".")[0] == name)
        return dict(Counter(int(match[1]) if match else 32 for match in matches))

    return MachineCode(
        threads=compiled.metadata.num_warps * 32,
        instructions=len(opcodes),
        tensor_instructions={name: count for name, count in names.items() if name.endswith("MMA")},
        registers=_number(r"REG:(\d+)", text),
        spills=names["STL"] + names["LDL"],
        shared_bytes=compiled.metadata.shared,
        loads=widths("LDG"),
        stores=widths("STG"),
    )


def _read_gcn(compiled: Any) -> MachineCode:
    text = listing(compiled)
    opcodes = _GCN_OPCODE.findall(text)

    def widths(access: str) -> dict[int, int]:
        accesses = (opcode for opcode in opcodes if re.match(f"(global|buffer|flat)_{access}", opcode))
        return dict(Counter(next(bits for name, bits in _GCN_WIDTHS.items() if name in opcode) for opcode in accesses))

    return MachineCode(
        threads=compiled.metadata.num_warps * 64,
        instructions=len(opcodes),
        tensor_instructions=dict(Counter(opcode for opcode in opcodes if opcode.startswith("v_mfma"))),
        registers=_number(r"\.vgpr_count:\s+(\d+)", text),
        spills=_number(r"\.vgpr_spill_count:\s+(\d+)", text),
        shared_bytes=compiled.metadata.shared,
        loads=widths("load"),
        stores=widths("store"),
    )
