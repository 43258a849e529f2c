"""What the convolution's launches compile to. No GPU is needed."""

import pytest
import torch

import mmvram_torch as mm

pytest.importorskip("triton")
from mmvram_kernels.gpu.debug import machine_code
from mmvram_kernels.gpu.runtime import launch as launching
from mmvram_torch.cli.inspection import TARGETS
from mmvram_torch.dispatch.backends import as_on_gpu


def compiled_passes(target, dtype, channels):
    """The machine code of the three kernels."""
    inputs = [
        torch.empty(shape, dtype=dtype).requires_grad_()
        for shape in ((999, channels), (channels, 4), channels)
    ]
    with as_on_gpu(), launching.recording(target) as launches:
        y = mm.segmented_conv(*inputs[:2], bias=inputs[2], offsets=torch.empty(9, dtype=torch.int32))
        torch.autograd.grad(y, inputs, y)
    names = [launch.kernel.fn.__name__ for launch in launches]
    assert names == ["conv_counts_kernel", "conv_kernel", "conv_counts_kernel", "conv_gradients_kernel"]
    compiled = [machine_code.compile_launch(launch, target) for launch in launches[1:]]
    for code in map(machine_code.read, compiled):
        assert code.spills == 0
        assert code.shared_bytes <= machine_code.SHARED_MEMORY_LIMITS[target]
    return compiled


@pytest.mark.parametrize("target", TARGETS)
def test_aligned_rows_take_wide_accesses(target):
    forward, _, backward = compiled_passes(target, torch.bfloat16, 1024)
    accesses = ("LDG.E.128", "STG.E.128") if target.startswith("sm_") else ("load_dwordx4", "store_dwordx4")
    for listing in map(machine_code.listing, (forward, backward)):
        assert all(access in listing for access in accesses)


@pytest.mark.exhaustive
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("channels", [3, 100, 1024])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
def test_other_rows_do_not_spill(dtype, channels, target):
    assert len(compiled_passes(target, dtype, channels)) == 3
