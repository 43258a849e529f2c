"""What a result file records of the hardware and the software."""

import importlib.metadata
import platform
import re
from pathlib import Path
from typing import Any

import torch

import mmvram_torch as mm
from mmvram_bench.peers import mkl
from mmvram_bench.report.results import Machine
from mmvram_bench.timing import allowance


def _version(name: str) -> str | None:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None


def packages() -> dict[str, str | None]:
    return {name: _version(name) for name in ("torch", "triton", "numba", "numpy", "scipy")}


def describe(device: torch.device) -> dict[str, Any]:
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    return {
        "cpu": model[1] if model else platform.processor() or platform.machine(),
        "threads": torch.get_num_threads(),
        "gpu": torch.cuda.get_device_name(device) if device.type == "cuda" else None,
        "packages": {"mmvram-torch": mm.__version__, **packages()},
    }


def in_full(device: torch.device) -> Machine:
    """`describe`, and what else can move a benchmark's figures."""
    machine = Machine(**describe(device))
    memory = allowance.memory_bytes()
    machine.cores, machine.system = allowance.cores(), f"{platform.system()} {platform.machine()}"
    machine.memory_gb = None if memory is None else round(memory / 1e9)
    machine.packages["python"] = platform.python_version()
    if device.type == "cuda":
        machine.packages["CUDA or ROCm"] = torch.version.cuda or torch.version.hip
        cupy, *_ = importlib.metadata.packages_distributions().get("cupy", ["cupy"])  # such as cupy-cuda12x
        machine.packages["CuPy"] = _version(cupy)
    else:
        try:
            machine.packages["MKL"] = mkl.version()
        except OSError:  # each case that wants it gives the reason
            machine.packages["MKL"] = None
    return machine
