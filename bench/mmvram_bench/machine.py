"""What a result file records of the hardware and the software."""

import importlib.metadata
import platform
import re
from pathlib import Path
from typing import Any

import torch

import mmvram_torch as mm


def packages() -> dict[str, str | None]:
    def version(name: str) -> str | None:
        try:
            return importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            return None

    return {name: version(name) for name in ("torch", "triton", "numba", "numpy", "scipy")}


def describe(device: torch.device) -> dict[str, Any]:
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    return {
        "cpu": model[1] if model else platform.processor() or platform.machine(),
        "threads": torch.get_num_threads(),
        "gpu": torch.cuda.get_device_name(device) if device.type == "cuda" else None,
        "packages": {"mmvram-torch": mm.__version__, **packages()},
    }
