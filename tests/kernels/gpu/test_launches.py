"""How many launches a GPU call takes. Whatever torch itself would launch counts too."""

from functools import partial

import pytest
import torch
from torch.profiler import ProfilerActivity, profile

import mmvram_torch as mm
from mmvram_torch.dispatch.backends import as_on_gpu

pytest.importorskip("triton")
import launches
from mmvram_kernels.gpu.runtime import launch as launching
from mmvram_kernels.gpu.runtime import tuning_file

ALLOCATE_OR_VIEW = {
    *("empty", "new_empty", "empty_like", "empty_strided", "new_zeros"),  # the last goes on to zero_
    *("as_strided", "slice", "select", "expand", "unsqueeze", "transpose", "view", "alias", "promote_types"),
    *("_unpack_dual", "_fw_primal"),  # once the process has used forward mode
}


def count(call, target="sm_90"):
    torch.use_deterministic_algorithms(False)  # which fills what is allocated
    with (
        as_on_gpu(),
        launching.recording(target) as ours,
        profile(activities=[ProfilerActivity.CPU]) as seen,
    ):
        call()

    def works(event):
        return (
            bool(event)
            and event.name.startswith("aten::")
            and event.name[len("aten::") :] not in ALLOCATE_OR_VIEW
        )

    return len(ours) + sum(works(event) and not works(event.cpu_parent) for event in seen.events())


@pytest.mark.parametrize(
    ("dtype", "inner"),
    [
        *((dtype, ()) for dtype in (torch.int8, torch.float16, torch.float32, torch.float64)),
        (torch.float16, (64,)),
        (torch.float64, (8,)),
    ],
    ids=str,
)
def test_three_launches_up_to_2_to_the_24_and_one_for_a_tile(dtype, inner):
    width = inner[0] if inner else 1
    for n, most in ((2**24 // width, 3), (2**20 // width + 1, 3), (16 if inner else 1024, 1)):
        with tuning_file.trying(tuning_file.Setting("vector")):
            counts = {name: count(call) for name, call in launches.calls(n, dtype, inner).items()}
        assert set(counts.values()) == {most}, (n, counts)


@pytest.mark.parametrize(("target", "expected"), [("sm_90", [2, 2, 3]), ("gfx942", [3, 3, 3])])
def test_on_nvidia_a_scan_takes_a_fill_and_one_kernel(target, expected):
    assert [count(call, target) for name, call in launches.calls(2**24).items() if "scan" in name] == expected


def test_sums_by_ids_take_three_launches():
    ids = torch.empty(2**24, dtype=torch.int32)
    assert count(partial(mm.segmented_sum, torch.empty(2**24), ids=ids, num_segments=9)) == 3
