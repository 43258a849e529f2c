"""CUB's segmented kernels, which nvcc builds from `cub.cu` at their first use. This file passes raw pointers.

Each function takes 1-D float32 data, and returns the call to time, which never allocates or waits.
"""

import ctypes
import functools
import hashlib
import os
import shutil
import subprocess
from pathlib import Path

import torch
from torch import Tensor

from mmvram_bench.peers.optional_peers import Run, UnavailableError

SEGMENTED_REDUCE, REDUCE_BY_KEY = "CUB DeviceSegmentedReduce", "CUB ReduceByKey"
SCAN_BY_KEY, SELECT = "CUB InclusiveSumByKey", "CUB DeviceSelect"

_SOURCE = Path(__file__).with_suffix(".cu")
_COUNT_BYTES = 8


def _nvcc() -> str:
    toolkit = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "bin")
    if (found := shutil.which("nvcc") or shutil.which("nvcc", path=toolkit)) is None:
        raise UnavailableError("CUB's kernels need nvcc: put it on PATH, or set CUDA_HOME")
    return found


def build(architecture: str) -> Path:
    """The library for a target such as sm_90. Of processes that ask at once, one builds it."""
    import fcntl  # which Windows lacks

    command = [_nvcc(), "-O3", "-std=c++17", f"-arch={architecture}", "-shared", "-Xcompiler=-fPIC"]
    version = subprocess.run([command[0], "--version"], capture_output=True, check=False).stdout
    digest = hashlib.sha256(_SOURCE.read_bytes() + version).hexdigest()[:16]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mmvram", "peers")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"cub-{architecture}-{digest}.so"
    with path.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            draft = path.with_suffix(".draft")
            built = subprocess.run([*command, _SOURCE, "-o", draft], capture_output=True, text=True)
            if built.returncode:
                lines = built.stderr.splitlines() or [f"its exit code was {built.returncode}"]
                cause = next((line for line in lines if "error" in line), lines[0])
                raise UnavailableError(f"nvcc could not build CUB's kernels: {cause[-200:]}")
            draft.replace(path)
    return path


@functools.cache
def _library_or_reason(device: torch.device) -> ctypes.CDLL | str:
    """A failed build is remembered too, since it takes as long as a good one."""
    if device.type != "cuda" or torch.version.hip:
        return "CUB needs an NVIDIA GPU"
    try:
        return ctypes.CDLL(str(build("sm_{}{}".format(*torch.cuda.get_device_capability(device)))))
    except (UnavailableError, OSError) as error:
        return str(error)


def library(device: torch.device) -> ctypes.CDLL:
    if isinstance(found := _library_or_reason(device), str):
        raise UnavailableError(found)
    return found


def _bound(name: str, x: Tensor, descriptor: Tensor, count: int, outputs: int, keys: int = 0) -> Run:
    function = getattr(library(x.device), name)
    size = ctypes.c_size_t()
    out = x.new_empty(outputs)
    spare = x.new_empty(_COUNT_BYTES + keys, dtype=torch.uint8)

    def call(scratch: Tensor | None) -> Tensor:
        status = function(
            None if scratch is None else ctypes.c_void_p(scratch.data_ptr()),
            ctypes.byref(size),
            *(ctypes.c_void_p(tensor.data_ptr()) for tensor in (x, descriptor, out, spare)),
            count,
            ctypes.c_void_p(torch.cuda.current_stream(x.device).cuda_stream),
        )
        if status:
            raise RuntimeError(f"CUB's {name} gave CUDA error {status}")
        return out

    call(None)
    return functools.partial(call, spare.new_empty(max(size.value, 1)))


def _keys(flags: Tensor) -> Tensor:
    """CUB compares only neighbours, so keys may wrap in one byte, and cost it no more than flags cost us."""
    return flags.cumsum(0).bitwise_and_(0xFF).to(torch.uint8)


def sum_by_offsets(x: Tensor, offsets: Tensor) -> Run:
    return _bound("sum_by_offsets", x, offsets.int(), len(offsets) - 1, len(offsets) - 1)


def sum_by_key(x: Tensor, flags: Tensor) -> Run:
    segments = int(flags[1:].count_nonzero()) + 1
    return _bound("sum_by_key", x, _keys(flags), len(x), segments, keys=segments)


def scan_by_key(x: Tensor, flags: Tensor) -> Run:
    return _bound("scan_by_key", x, _keys(flags), len(x), len(x))


def select(x: Tensor, mask: Tensor) -> Run:
    return _bound("select_flagged", x, mask.to(torch.uint8), len(x), int(mask.count_nonzero()))
