"""What attention launches on a GPU, and which instructions its products take."""

import pytest
import torch

import mmvram_torch as mm

pytest.importorskip("triton")
from mmvram_kernels.gpu.debug import machine_code
from mmvram_kernels.gpu.runtime import launch as launching
from mmvram_torch.dispatch.backends import as_on_gpu


def launches_of(pattern, target="sm_90"):
    """Those of both passes, or of decoding, and the names of the torch ops that ran."""
    q, k = (
        torch.empty(1, heads, n, 128, dtype=torch.bfloat16)
        for heads, n in zip((4, 2), pattern.shape, strict=True)
    )
    is_trained = pattern.shape[0] > 1
    with as_on_gpu(), launching.recording(target) as launches, torch.profiler.profile() as profiler:
        out = mm.sparse_attention(q.requires_grad_(is_trained), k, k, pattern, enable_gqa=True)
        if is_trained:
            torch.autograd.grad(out, q, out)
    return launches, {event.name for event in profiler.events() if event.name.startswith("aten::")}


@pytest.mark.parametrize(
    ("pattern", "count"),
    [
        (mm.patterns.full(1, 4096), 2),
        (mm.patterns.causal(512), 6),
        (mm.patterns.bigbird(4096, 64, random_blocks=2), 6),
    ],
    ids=["decoding", "causal", "bigbird"],
)
def test_each_pass_is_two_launches_and_torch_only_allocates(pattern, count):
    launches_of(pattern)  # which analyses it
    launches, names = launches_of(pattern)
    assert len(launches) == count
    harmless = (
        "empty new_empty empty_strided view slice as_strided to lift_fresh detach resolve_conj resolve_neg"
    )
    harmless += " alias _fw_primal _unpack_dual"  # views, once a process has used forward mode
    # The tests' deterministic mode fills new tensors.
    assert names <= {f"aten::{name}" for name in (*harmless.split(), "fill_")}


def test_decoding_has_programs_for_a_large_gpu_and_takes_tensor_cores_on_sm_90():
    (fast, _), _ = launches_of(mm.patterns.full(1, 32768))
    assert fast.programs == 2 * 64
    assert "HMMA" in machine_code.read(machine_code.compile_launch(fast, "sm_90")).whole.tensor_instructions


@pytest.mark.parametrize("which", range(3), ids=["forward-sm_90", "by-query-sm_90", "by-key-sm_90"])
def test_wide_heads_take_wgmma_and_hardly_spill(which):
    launches, _ = launches_of(mm.patterns.causal(512))
    code = machine_code.read(machine_code.compile_launch(launches[2 * which], "sm_90"))
    assert set(code.whole.tensor_instructions) == {"HGMMA"}
    assert code.spills <= 8  # Triton 3.6 has five such instructions by key, and 3.7 has none
    assert code.shared_bytes <= machine_code.SHARED_MEMORY_LIMITS["sm_90"]
