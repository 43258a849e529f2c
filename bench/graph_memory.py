"""The peak memory of one training step of each PyG model, with and without `accelerate`. It needs Linux.

python bench/graph_memory.py
"""

import ctypes
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from mmvram_bench.cases import graph_networks
from mmvram_torch.compat.torch_geometric import accelerate

NODES = 12_000
_M_MMAP_THRESHOLD, _SMALLEST_MAPPED = -3, 1 << 16


def _status_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def peak_bytes(run: Callable[[], object]) -> int:
    """By resident memory, which also counts what our kernels take without torch."""
    run()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _status_bytes("VmRSS")
    run()
    return _status_bytes("VmHWM") - before


def main() -> None:
    ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _SMALLEST_MAPPED)  # so that freed tensors leave the count
    graph = graph_networks.random_graph(NODES, torch.device("cpu"))
    for name in graph_networks.MODELS:
        models = graph_networks.stock_model(name), accelerate(graph_networks.stock_model(name))
        stock, ours = (peak_bytes(partial(graph_networks.trainer(model), *graph)) / 1e6 for model in models)
        print(f"{name}: {stock:.0f} MB in stock PyG, {ours:.0f} MB accelerated")


if __name__ == "__main__":
    main()
