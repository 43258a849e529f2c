"""Whatever a training step launches must compile, on every target: narrow widths, reverse, and gradients."""

import contextlib

import pytest
import torch

import mmvram_torch as mm

pytest.importorskip("triton")
from mmvram_kernels.gpu.debug import interpreter, machine_code
from mmvram_kernels.gpu.runtime import launch as launching
from mmvram_torch.cli.inspection import TARGETS
from mmvram_torch.dispatch.backends import as_on_gpu

N, M = 4097, 33
OFFSETS, FLAGS = torch.linspace(0, N, M + 1).long(), torch.arange(N) % 128 == 0
IDS = FLAGS.cumsum(0) - 1
CALLS = {
    "scan": mm.scan,
    "cummax": lambda x: mm.scan(x, op="max", reverse=True),
    "cumprod": lambda x: mm.segmented_scan(x, offsets=OFFSETS, op="prod"),
    "scan by flags": lambda x: mm.segmented_scan(x, flags=FLAGS, exclusive=True),
    "scan by offsets": lambda x: mm.segmented_scan(x, offsets=OFFSETS),
    "sum by flags": lambda x: mm.segmented_sum(x, flags=FLAGS, num_segments=M),
    "sum by ids": lambda x: mm.segmented_sum(x, ids=IDS, num_segments=M),
    "mean": lambda x: mm.segmented_reduce(x, "mean", offsets=OFFSETS),
    "max": lambda x: mm.segmented_reduce(x, "max", offsets=OFFSETS),
    "softmax": lambda x: mm.segmented_softmax(x, offsets=OFFSETS),
    "recurrence": lambda x: mm.linear_recurrence(x, x, flags=FLAGS),
    "compress": lambda x: mm.compress(x, FLAGS, size=M),
    "diff": lambda x: mm.diff(x, 0),
    "sum by an index": lambda x: mm.segmented_sum(x, index=IDS, num_segments=M),
    "scan by groups": lambda x: mm.segmented_scan(x, index=mm.group(IDS, M, unit="mmu")),
    "exact scan": lambda x: mm.segmented_scan(x, flags=FLAGS, exact=True, unit="mmu"),
    "exact sum": lambda x: mm.segmented_sum(x, offsets=OFFSETS, exact=True),
}


def check_compiles(launches, target):
    for launch in launches:
        compiled = machine_code.compile_launch(launch, target)
        assert compiled.metadata.shared <= machine_code.SHARED_MEMORY_LIMITS[target], launch.kernel


@contextlib.contextmanager
def interpreting(target, monkeypatch):
    """Records launches and runs them too, for calls in which torch's indexing needs their results."""
    launches = []
    monkeypatch.setenv("MMVRAM_BACKEND", "interpreter")
    with launching.diverting(target, lambda launch: (launches.append(launch), interpreter.run(launch))):
        yield launches


@pytest.mark.parametrize(
    ("name", "width", "dtype", "target"),
    [
        pytest.param(
            name,
            width,
            dtype,
            target,
            id=f"{name}-{width}-{target}",
            marks=[] if (name, width) == ("scan", 3) else pytest.mark.exhaustive,
        )
        for target in TARGETS
        for name in CALLS
        for width, dtype in ((1, torch.bfloat16), (3, torch.float32), (24, torch.float32))
    ],
)
def test_a_call_and_its_backward_pass_compile(name, width, dtype, target):
    x = torch.empty(N, width, dtype=dtype, requires_grad=True)
    with as_on_gpu(), launching.recording(target) as launches:
        result = CALLS[name](x)
        forward = len(launches)
        result.backward(torch.empty_like(result))
    assert len(launches) > forward
    check_compiles(launches, target)


@pytest.mark.exhaustive
@pytest.mark.parametrize("unit", ["mmu", "vector"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.int64], ids=str)
@pytest.mark.parametrize("target", TARGETS)
def test_sorts_and_selections_compile(target, dtype, unit):
    x = torch.randn(2, N).to(dtype)
    with as_on_gpu(), launching.recording(target) as launches:
        mm.sort(x, 1, offsets=OFFSETS, unit=unit)
        mm.topk(x, 3, 1, offsets=OFFSETS, unit=unit)
        mm.topk(x, 3, 1, unit=unit)
        for logits in (x, x[:, :9], x[:, :1000]):
            for k in (None, 50):
                mm.top_p(logits if dtype.is_floating_point else logits.double(), 0.9, k=k)
    check_compiles(launches, target)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("width", "dtype"), [(1, torch.bfloat16), (3, torch.float32), (24, torch.float32)])
@pytest.mark.parametrize("target", TARGETS)
def test_spmm_and_its_backward_pass_compile(target, width, dtype, monkeypatch):
    x = torch.ones(N, width, dtype=dtype, requires_grad=True)
    with interpreting(target, monkeypatch) as launches:
        result = torch.ops.mmvram.spmm(OFFSETS, IDS, x[:, 0].contiguous(), x)
        forward = len(launches)
        result.backward(torch.ones_like(result))
    assert len(launches) > forward
    check_compiles(launches, target)
