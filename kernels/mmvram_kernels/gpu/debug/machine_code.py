"""Compiles a recorded launch for any target, with no GPU, and reads its machine code.

This file depends on Triton's internals.
"""

import functools
import re
import subprocess
import tempfile
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import triton

from mmvram_kernels.gpu.debug import stub_driver
from mmvram_kernels.gpu.runtime.launch import Launch

SHARED_MEMORY_LIMITS = {
    "sm_80": 163 << 10,
    "sm_90": 227 << 10,
    "sm_100": 227 << 10,
    "sm_120": 99 << 10,
    "gfx942": 64 << 10,
}
"""The supported targets, and the bytes that one program may use on each."""

_SASS_LINE = re.compile(r"/\*([0-9a-f]{4,})\*/\s+(@!?U?P\w+\s+)?([A-Z][\w.]*)([^;]*);")
_SASS_BRANCH = re.compile(r"(.*?)0x([0-9a-f]+)")
_SASS_LOADS = "LDG", "LDGSTS"  # the second is a pipelined load, into shared memory
_SASS_WIDTH = re.compile(r"\.[US]?(8|16|64|128|256)\b")
_GCN_OPCODE = re.compile(r"^\s+((?:[sv]|ds|global|buffer|flat|scratch)_\w+)", re.MULTILINE)
_GCN_WIDTHS = {"dwordx4": 128, "dwordx3": 96, "dwordx2": 64, "dword": 32, "short": 16, "byte": 8}
WIDE = 128
# Many calls share their carry and set-up kernels, and disassembling one takes a good part of a second.
_REMEMBERED = 1024


@dataclass(frozen=True)
class Counts:
    """The instructions on some path through a kernel."""

    instructions: int
    tensor_instructions: dict[str, int]
    loads: dict[int, int]
    """Global loads, by their width in bits."""
    stores: dict[int, int]


@dataclass(frozen=True)
class MachineCode:
    threads: int
    registers: int
    spills: int
    shared_bytes: int
    whole: Counts
    """Every instruction once, rarely taken branches included."""
    fast_path: Counts | None
    """The shortest way through the wide accesses and tile products, with no loop repeated. NVIDIA only."""
    scan_path: Counts | None
    """The same through the vector scans too: a tile that holds the end of a segment can skip none."""
    fast_loop: Counts | None
    """One turn of the fast path's busiest loop, if it has a loop."""


class _Instruction(NamedTuple):
    address: int
    opcode: str
    conditional: bool
    destination: int | None


def compile_launch(launch: Launch, target: str) -> Any:
    with stub_driver.installed(target):
        return launch.kernel.run(*launch.arguments, grid=(launch.programs,), warmup=True, **launch.options)


@functools.lru_cache(maxsize=_REMEMBERED)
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


def _sass_width(opcode: str) -> int:
    return int(match[1]) if (match := _SASS_WIDTH.search(opcode)) else 32


def _sass_counts(instructions: list[_Instruction]) -> Counts:
    opcodes = [instruction.opcode for instruction in instructions]
    names = [opcode.split(".")[0] for opcode in opcodes]
    loads, stores = (
        Counter(_sass_width(opcode) for opcode, name in zip(opcodes, names, strict=True) if name in access)
        for access in (_SASS_LOADS, ("STG",))
    )
    products = Counter(name for name in names if name.endswith("MMA"))
    return Counts(len(names) - names.count("NOP"), dict(products), dict(loads), dict(stores))


def _is_wanted(opcode: str) -> bool:
    name = opcode.split(".")[0]
    return name.endswith("MMA") or (name in (*_SASS_LOADS, "STG") and _sass_width(opcode) >= WIDE)


class _Path(NamedTuple):
    """A way from an instruction to an exit: what it executes, and the address of its next instruction."""

    calls: int
    wanted: int
    length: int
    following: int | None


def _fast_path(program: list[_Instruction], also: tuple[str, ...] = ()) -> list[_Instruction]:
    """The shortest of the paths with the fewest calls and the most wanted instructions.

    Only an assertion or a long division calls. The search works back from the exits.
    """
    best: dict[int, _Path] = {}  # by the address at which it starts
    following = None
    for address, opcode, conditional, destination in reversed(program):
        name = opcode.split(".")[0]
        successors = [destination] if name == "BRA" else []
        closes_loop = destination is not None and destination < address
        if conditional or closes_loop or name not in ("BRA", "EXIT", "RET", "BPT"):
            successors.append(following)
        options = [best[to]._replace(following=to) for to in successors if to in best]
        if name == "EXIT":
            options.append(_Path(0, 0, 0, None))
        if options:
            rest = min(options, key=lambda option: (option.calls, -option.wanted, option.length))
            is_wanted = _is_wanted(opcode) or opcode.startswith(also)
            best[address] = _Path(
                rest.calls + (name == "CALL"), rest.wanted + is_wanted, rest.length + 1, rest.following
            )
        following = address
    by_address = {i.address: i for i in program}
    path = []
    at: int | None = program[0].address
    while at is not None:
        path.append(by_address[at])
        at = best[at].following
    return path


def _busiest_loop(path: list[_Instruction]) -> Counts | None:
    loops = [
        _sass_counts([i for i in path if end.destination <= i.address <= end.address])
        for end in path
        if end.destination is not None and end.destination < end.address
    ]

    def work(loop: Counts) -> tuple[int, int]:
        return sum(loop.tensor_instructions.values()), sum(bits * n for bits, n in loop.loads.items())

    return max(loops, key=work, default=None)


def _read_sass(compiled: Any) -> MachineCode:
    text = listing(compiled)
    program = []
    for address, predicate, opcode, operands in _SASS_LINE.findall(text):
        # Some branches take their condition as an operand, before the destination.
        branch = _SASS_BRANCH.match(operands) if opcode.startswith("BRA") else None
        conditional = bool(predicate or (branch and branch[1].strip()))
        program.append(
            _Instruction(int(address, 16), opcode, conditional, int(branch[2], 16) if branch else None)
        )
    fast_path = _fast_path(program)
    return MachineCode(
        threads=compiled.metadata.num_warps * 32,
        registers=_number(r"REG:(\d+)", text),
        spills=sum(instruction.opcode.startswith(("STL", "LDL")) for instruction in program),
        shared_bytes=compiled.metadata.shared,
        whole=_sass_counts(program),
        fast_path=_sass_counts(fast_path),
        scan_path=_sass_counts(_fast_path(program, also=("SHFL.UP",))),
        fast_loop=_busiest_loop(fast_path),
    )


def _read_gcn(compiled: Any) -> MachineCode:
    text = listing(compiled)
    opcodes = _GCN_OPCODE.findall(text)

    def widths(access: str) -> dict[int, int]:
        accesses = (opcode for opcode in opcodes if re.match(f"(global|buffer|flat)_{access}", opcode))
        return dict(
            Counter(next(bits for name, bits in _GCN_WIDTHS.items() if name in opcode) for opcode in accesses)
        )

    products = Counter(opcode for opcode in opcodes if opcode.startswith("v_mfma"))
    return MachineCode(
        threads=compiled.metadata.num_warps * 64,
        registers=_number(r"\.vgpr_count:\s+(\d+)", text),
        spills=_number(r"\.vgpr_spill_count:\s+(\d+)", text),
        shared_bytes=compiled.metadata.shared,
        whole=Counts(len(opcodes), dict(products), widths("load"), widths("store")),
        fast_path=None,
        scan_path=None,
        fast_loop=None,
    )
