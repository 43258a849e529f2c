"""`mmvram demo`."""

import torch

import mmvram_torch as mm
from mmvram_bench.cases import matrices, workloads
from mmvram_bench.timing import turns
from mmvram_torch.cli.terminal import DeviceOption, choose_device, describe_device, print_table, race
from mmvram_torch.dispatch.backends import interpreting

_ROUNDS = 9


def demo(device: DeviceOption = None) -> None:
    """Show each op on a small input, then race the ops and a BigBird SpMV against torch."""
    place = choose_device(device)
    print(f"On {describe_device(place)}. Each kernel is compiled at its first use, and cached.")
    _show_ops(place)
    turns.reuse_memory()
    n, tokens, block = (1 << 12, 256, 4) if place.type == "cpu" and interpreting() else (1 << 24, 65536, 64)
    races = {
        f"scan of {n:,} float32": lambda: workloads.scan(n, place),
        "segmented_scan, 1% flags": lambda: workloads.segmented_scan(n, 0.01, place),
        "segmented_sum, 10% flags": lambda: workloads.segmented_sum(n, 0.1, place),
        "compress, 10% kept": lambda: workloads.compress(n, 0.1, place),
        f"spmv, BigBird of {tokens:,} tokens in blocks of {block}": lambda: workloads.spmv(
            matrices.bigbird(tokens, block, 2), place
        ),
    }
    for title, build in races.items():
        print(title, end=". ", flush=True)
        race(build(), _ROUNDS)


def _show_ops(device: torch.device) -> None:
    x = torch.tensor([3.0, 1, 4, 1, 5, 9, 2, 6], device=device)
    flags = torch.tensor([1, 0, 0, 1, 0, 1, 0, 0], device=device)
    x_hat, f_hat = mm.scan(x), mm.scan(flags)
    w = mm.compress(x_hat, flags.roll(-1))
    results = {
        "x": x,
        "flags": flags,
        "segmented_scan(x, flags=flags)": mm.segmented_scan(x, flags=flags),
        "segmented_sum(x, flags=flags)": mm.segmented_sum(x, flags=flags),
        "x_hat = scan(x)": x_hat,
        "w = compress(x_hat, segment ends)": w,
        "diff(w), the paper's SCD": mm.diff(w),
        "revert(x_hat, scan(flags), w), its SSCR": mm.revert(x_hat, f_hat, w),
    }
    rows = ((name, " ".join(f"{value:2g}" for value in result.tolist())) for name, result in results.items())
    print_table(("", "values"), rows, labels=2)
