"""What `mmvram tune` does: stresses the single-pass scan, and times each kernel's settings."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.timing import gpu_timing, turns
from mmvram_kernels.gpu.runtime import tuning_file
from mmvram_kernels.gpu.runtime.tuning_file import Setting
from mmvram_kernels.interface import TILE_SIZES

_COLUMNS = 64
_MEAN_LENGTHS = (10, 1000)
_STREAMS = 4
# A setting must lead by this much to displace the default, so that noise changes nothing.
_CLEAR_LEAD = 1.02


class Effort(NamedTuple):
    elements: int
    rounds: int
    stress_elements: int
    stress_rounds: int


FULL = Effort(1 << 25, rounds=7, stress_elements=(1 << 24) + 4099, stress_rounds=100)
INTERPRETED = Effort(4099, rounds=1, stress_elements=4099, stress_rounds=1)


class Case(NamedTuple):
    family: str
    dtype: torch.dtype
    is_line: bool = True

    @property
    def key(self) -> str:
        return tuning_file.key(self.family, self.is_line, self.dtype)


class Outcome(NamedTuple):
    setting: Setting | None
    """None if the default is as good as any."""
    default_seconds: float
    seconds: float
    faults: list[str]


_FLOATS = (torch.float32, torch.float16, torch.bfloat16)
CASES = (
    *(Case(family, dtype) for family in ("scan", "segments", "sums", "spmv") for dtype in _FLOATS),
    *(Case("scan", dtype) for dtype in (torch.int8, torch.int32, torch.int64)),
    *(Case(family, dtype, False) for family in ("scan", "segments", "sums") for dtype in _FLOATS),
    Case("compress", torch.int32),  # which moves every 4-byte type
    Case("diff", torch.float32),
)


def _flags(n: int, mean_length: int, generator: torch.Generator) -> Tensor:
    return torch.rand(n, generator=generator, device=generator.device) < 1 / mean_length


def _offsets(flags: Tensor) -> Tensor:
    ends = torch.tensor([0, len(flags)], device=flags.device)
    return torch.cat([ends[:1], flags.nonzero()[:, 0], ends[1:]]).int()


def _workload(case: Case, elements: int, device: torch.device) -> list[Callable[..., Tensor]]:
    """Calls on small whole numbers, which every setting must sum to the same result."""
    generator = torch.Generator(device).manual_seed(0)
    shape = (elements,) if case.is_line else (max(elements // _COLUMNS, 1024), _COLUMNS)
    x = torch.randint(-1, 2, shape, generator=generator, device=device).to(case.dtype)
    n = shape[0]
    if case.family in ("scan", "diff"):
        return [partial(getattr(mm, case.family), x, 0)]
    masks = [_flags(n, length, generator) for length in _MEAN_LENGTHS]
    if case.family == "segments":
        return [partial(mm.segmented_scan, x, flags=mask) for mask in masks]
    if case.family == "sums":
        return [partial(mm.segmented_sum, x, offsets=_offsets(mask)) for mask in masks]
    if case.family == "compress":
        return [partial(mm.compress, x, _flags(n, 2, generator), size=n // 2)]
    col = torch.randint(n // _COLUMNS, shape, generator=generator, device=device, dtype=torch.int32)
    return [partial(torch.ops.mmvram.spmv, _offsets(mask), col, x, x) for mask in masks]


def _under(setting: Setting, call: Callable[[], Any]) -> Any:
    with tuning_file.trying(setting):
        return call()


def _seconds(
    runs: Mapping[str, Callable[[], Any]], case: Case, device: torch.device, effort: Effort, faults: list[str]
) -> dict[str, float]:
    """On a GPU, the kernels' time: the host's work is much the same for all, and could hide a lead."""
    if device.type != "cuda":
        return turns.interleave(runs, device, effort.rounds)
    times = gpu_timing.kernel_times(runs, device, effort.elements * case.dtype.itemsize, effort.rounds)
    faults += (f"{name} cannot be replayed from a graph: {why}" for name, why in times.not_replayed.items())
    return times.medians()


def tune(case: Case, device: torch.device, effort: Effort, single_pass: bool) -> Outcome:
    """Picks the unit and s, and then the tile and the carries. A wrong result rules a setting out."""
    calls = _workload(case, effort.elements, device)
    expected = [_under(Setting("vector"), call) for call in calls]
    faults = []

    def run() -> list[Tensor]:
        return [call() for call in calls]

    def race(settings: list[Setting]) -> dict[Setting, float]:
        runs = {}
        for setting in settings:
            try:
                if all(map(torch.equal, _under(setting, run), expected)):
                    runs[setting] = partial(_under, setting, run)
                else:
                    faults.append(f"{setting} gave a wrong result")
            except Exception as error:  # such as a tile that does not fit this GPU
                faults.append(f"{setting} failed: {type(error).__name__}: {error}")
        seconds = _seconds({str(setting): runs[setting] for setting in runs}, case, device, effort, faults)
        return {setting: seconds[str(setting)] for setting in runs if str(setting) in seconds}

    default = tuning_file.DEFAULTS if single_pass else tuning_file.WITHOUT_SINGLE_PASS
    times = race([Setting("vector"), *(Setting("mmu", s) for s in TILE_SIZES)])
    best = min(times, key=times.__getitem__, default=Setting("vector"))
    schemes = (False, True) if single_pass and case.is_line and case.family in tuning_file.SCANS else (False,)
    shapes = itertools.product(tuning_file.LINE_TILES if case.is_line else (None,), schemes)
    times = race([default, *(best._replace(tile=tile, single_pass=scheme) for tile, scheme in shapes)])
    if default not in times:
        raise ValueError(f"{case.key} fails with its default settings; run `mmvram check`. {faults[-1]}")
    best = min(times, key=times.__getitem__)
    if times[best] * _CLEAR_LEAD > times[default]:
        return Outcome(None, times[default], times[default], faults)
    return Outcome(best, times[default], times[best], faults)


def _repeats(call: Callable[[], Tensor], device: torch.device, rounds: int) -> Iterator[tuple[str, Tensor]]:
    """A call's results alone, and on a GPU also among rivals for its cores and replayed from a graph."""
    for _ in range(rounds):
        yield "alone", call()
    if device.type != "cuda":
        return
    streams = [torch.cuda.Stream(device) for _ in range(_STREAMS)]
    for _ in range(rounds):
        torch.cuda.synchronize(device)
        results = []
        for stream in streams:
            with torch.cuda.stream(stream):
                results.append(call())
        torch.cuda.synchronize(device)
        yield from (("on concurrent streams", result) for result in results)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph, stream=streams[0]):
        result = call()
    for _ in range(rounds):
        result.zero_()
        graph.replay()
        yield "in a graph", result


def _same_bits(first: Tensor, second: Tensor) -> bool:
    return torch.equal(first.view(torch.uint8), second.view(torch.uint8))


def stress(device: torch.device, effort: Effort) -> str | None:
    """What is wrong with the single pass on this device, if anything.

    Integers must match the other scheme exactly. Floats of many magnitudes must be close to it, and repeat.
    """
    n = effort.stress_elements
    generator = torch.Generator(device).manual_seed(0)
    integers = torch.randint(-(2**62), 2**62, (n,), generator=generator, device=device)
    floats = (20 * torch.rand(n, generator=generator, device=device, dtype=torch.float64)).exp()
    calls = {
        "scan of int64": partial(mm.scan, integers),
        "scan of float64": partial(mm.scan, floats, reverse=True),
        "scan of float32": partial(mm.scan, floats.float()),
        "segmented scan by flags": partial(mm.segmented_scan, floats, flags=_flags(n, 20_000, generator)),
        "segmented scan by offsets": partial(
            mm.segmented_scan, integers, offsets=_offsets(_flags(n, 1000, generator))
        ),
    }
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        for (name, call), tile in itertools.product(calls.items(), tuning_file.LINE_TILES):
            single = partial(_under, Setting("vector", tile=tile, single_pass=True), call)
            first = single()
            expected = _under(Setting("vector"), call)
            # Each is within the contract's 64 roundings of the truth, and no term is negative.
            slack = 65 * torch.finfo(first.dtype).eps * expected if first.is_floating_point() else None
            if not (
                torch.equal(first, expected) if slack is None else ((first - expected).abs() <= slack).all()
            ):
                return f"the {name} was wrong"
            for how, result in _repeats(single, device, effort.stress_rounds):
                if not _same_bits(result, first):
                    return f"the {name} changed from run to run, {how}"
    return None
