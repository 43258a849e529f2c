"""The first call of an op in a fresh process. Run as a module, this file is that process."""

import os
import subprocess
import sys
import time
from functools import partial

import torch

import mmvram_torch as mm
from mmvram_bench.cases.segments import flags_of, offsets_of
from mmvram_bench.cases.workloads import PLAIN, Workload
from mmvram_bench.timing import turns
from mmvram_torch import reference

OPS = ("scan", "segmented_scan", "segmented_sum", "compress", "spmv")
_ELEMENTS, _DENSITY = 1 << 18, 0.1


def _arguments(op: str, device: torch.device) -> dict[str, torch.Tensor]:
    """Made with no kernel of ours, and no Numba: loading those is part of the first call."""
    x = PLAIN.values(_ELEMENTS, device)
    offsets = offsets_of(_ELEMENTS, _DENSITY).to(device)
    columns = torch.arange(_ELEMENTS, device=device)
    shape = (len(offsets) - 1, _ELEMENTS)
    others = {
        "scan": {},
        "segmented_scan": {"flags": flags_of(offsets)},
        "segmented_sum": {"offsets": offsets},
        "compress": {"mask": flags_of(offsets)},
        "spmv": {"A": torch.sparse_csr_tensor(offsets.int(), columns.int(), x, shape, check_invariants=True)},
    }
    return {"x": x, **others[op]}


def workload(op: str, device: torch.device) -> Workload:
    """The same call in this process. Verifying it also fills the kernel cache."""
    arguments = _arguments(op, device)
    return Workload(
        device, getattr(reference, op)(**arguments), 0, {"mmvram": partial(getattr(mm, op), **arguments)}
    )


def seconds(op: str, device: torch.device) -> float:
    """Not counting the imports of torch and of the package."""
    command = [sys.executable, "-m", __name__, op, str(device), str(torch.get_num_threads())]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    child = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if child.returncode:
        raise RuntimeError(f"the fresh process failed: {child.stderr.strip().rpartition(os.linesep)[2]}")
    return float(child.stdout.split()[-1])


def _main(op: str, device_name: str, threads: str) -> None:
    torch.set_num_threads(int(threads))
    device = torch.device(device_name)
    arguments = _arguments(op, device)
    turns.finish(device)
    start = time.perf_counter()
    getattr(mm, op)(**arguments)
    turns.finish(device)
    print(time.perf_counter() - start)


if __name__ == "__main__":
    _main(*sys.argv[1:])
