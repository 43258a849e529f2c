"""The statistics' passes compile for every target."""

import pytest
import torch

import mmvram_torch as mm

pytest.importorskip("triton")
from mmvram_kernels.gpu.debug import machine_code
from mmvram_kernels.gpu.runtime import launch as launching
from mmvram_torch.cli.inspection import TARGETS
from mmvram_torch.dispatch.backends import as_on_gpu


@pytest.mark.exhaustive
@pytest.mark.parametrize("shape", [(100_001,), (10_000, 64)], ids=["line", "rows"])
@pytest.mark.parametrize("target", TARGETS)
def test_each_launch_fits_its_target(target, shape):
    x, offsets = torch.empty(shape), torch.empty(301, dtype=torch.int64)
    with as_on_gpu(), launching.recording(target) as recorded:
        mm.segmented_reduce(x, "std", offsets=offsets)
        torch.ops.mmvram._normalize_backward(x, x, offsets=offsets)
    assert recorded
    for launch in recorded:
        code = machine_code.read(machine_code.compile_launch(launch, target))
        assert code.shared_bytes <= machine_code.SHARED_MEMORY_LIMITS[target], launch.kernel
