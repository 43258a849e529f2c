"""Each PyG model's memory over many different batches, with and without `accelerate`. It needs Linux.

python bench/graph_memory.py [MODEL ...]
"""

import ctypes
import gc
import re
import sys
from collections.abc import Callable
from pathlib import Path

import torch

from mmvram_bench.cases import graph_networks
from mmvram_torch.compat.torch_geometric import accelerate

NODES, BATCHES = 12_000, 20
_M_MMAP_THRESHOLD, _SMALLEST_MAPPED = -3, 1 << 16


def _status_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def peak_and_held_bytes(name: str, step: Callable[..., object]) -> tuple[int, int]:
    """The most in use during the steps, and what is left after them, over what was in use before.

    It goes by resident memory, which also counts what our kernels take without torch.
    """
    before = _status_bytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    for _ in range(BATCHES):
        step(*graph_networks.random_graph(name, NODES, torch.device("cpu")))
    return _status_bytes("VmHWM") - before, _status_bytes("VmRSS") - before


def main() -> None:
    ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _SMALLEST_MAPPED)  # so that freed tensors leave the count
    for name in sys.argv[1:] or (*graph_networks.MODELS, *graph_networks.JOBS):
        for label, prepare in (("stock", lambda model: model), ("accelerated", accelerate)):
            # Another model loads the code, so that whatever the measured one keeps is counted.
            warm, step = (graph_networks.trainer(prepare(graph_networks.stock_model(name))) for _ in range(2))
            warm(*graph_networks.random_graph(name, NODES, torch.device("cpu")))
            gc.collect()
            peak, held = peak_and_held_bytes(name, step)
            print(f"{name}, {label}: {peak / 1e6:.0f} MB at the peak, {held / 1e6:.0f} MB held afterwards")


if __name__ == "__main__":
    main()
