"""How many launches a GPU call takes, and what the estimated calls compile to. No kernel of ours runs."""

import functools
from functools import partial
from typing import NamedTuple
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import mmvram_torch as mm
from mmvram_bench.survey.estimate_cases import backward_pass
from mmvram_bench.survey.estimates import ESTIMATES
from mmvram_torch.dispatch.backends import as_on_gpu
from mmvram_torch.samples.draws import Draws

pytest.importorskip("triton")
import launches
from mmvram_kernels.gpu.debug import machine_code
from mmvram_kernels.gpu.runtime import launch as launching
from mmvram_kernels.gpu.runtime import tuning_file

CPU, TARGET = torch.device("cpu"), "sm_90"
MOST_SPILLS = 16
"""Loads and stores of local memory, in one kernel's code."""
LONGEST_BLOCK_SORT = 4096
"""Past this, torch sorts by radix: a kernel for each byte of the keys, and two to prepare them."""


class TorchKernels(TorchDispatchMode):
    """Names the kernels that torch itself would launch, inside our ops too."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        with self:
            if op.namespace == "mmvram":
                return op.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *args, **kwargs)
            if (result := op.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        if name == "_assert_async":  # its condition may come from a kernel that has not run
            return self.names.append(name)
        result = op(*args, **kwargs)
        if name.removeprefix("new_").startswith("empty"):
            return result if result.is_floating_point() else result.zero_()  # torch may index by it
        if name == "sort" and args[0].size(kwargs.get("dim", (*args, -1)[1])) > LONGEST_BLOCK_SORT:
            self.names += [name] * (args[0].element_size() + 2)
        elif writes(op, (args, kwargs), result):
            self.names.append(name)
        return result


def storages(tree):
    """The addresses of those that hold any elements."""
    tensors = (leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor) and leaf.numel())
    return {tensor.untyped_storage().data_ptr() for tensor in tensors if tensor.layout == torch.strided}


def writes(op, inputs, result):
    if op.is_view or torch.Tag.inplace_view in op.tags or op is torch.ops.aten.scalar_tensor.default:
        return False
    return bool(storages(result) - (set() if op._schema.is_mutable else storages(inputs)))


def record(call, target=TARGET):
    """Our launches, and the names of torch's."""
    torch.use_deterministic_algorithms(False)  # which fills what is allocated
    with as_on_gpu(), launching.recording(target) as ours, TorchKernels() as theirs:
        call()
    return ours, theirs.names


def count(call, target=TARGET):
    return sum(map(len, record(call, target)))


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda x: (x.new_empty(5), x[1:].view(-1, 1).contiguous().float(), x[:0] + 1), 0),
        (lambda x: (x.new_zeros(5), x[::2].contiguous(), x.double(), x.add_(1)), 4),
        (lambda x: torch._assert_async(x[0] > 0), 2),
        (lambda x: x.view(2, -1).sort(), 1),
        (lambda x: x.argsort(stable=True), 6),
    ],
    ids=["views", "copies", "an assertion", "a short sort", "a long sort"],
)
def test_torchs_kernels_are_counted(call, expected):
    assert count(partial(call, torch.zeros(2 * LONGEST_BLOCK_SORT))) == expected


class Recorded(NamedTuple):
    ours: list[str]
    theirs: list[str]
    compiled: list[tuple[str, object]]


@functools.cache
def recorded(title):
    """A second call at the real size, since a pattern is analysed only in the first."""
    timed = next(each.timed for each in ESTIMATES if each.title == title)
    torch.use_deterministic_algorithms(False)
    with mock.patch.object(
        Draws, "normal", lambda draws, shape: torch.empty(shape, dtype=draws.sample.dtype)
    ):
        call = timed.call(CPU)
    call = call.differentiable() if timed.backward else call
    run = call.through_mm()
    if timed.backward:
        with as_on_gpu(), launching.recording(TARGET), TorchKernels():
            run = backward_pass(run, call, torch.empty_like(call.operands[0]))
    record(run)
    ours, theirs = record(run)
    names = [launch.kernel.fn.__name__ for launch in ours]
    compiled = (machine_code.compile_launch(launch, TARGET) for launch in ours)
    return Recorded(names, theirs, list(zip(names, compiled, strict=True)))


def each_of(estimates):
    return pytest.mark.parametrize("estimate", estimates, ids=lambda estimate: estimate.title)


@each_of(ESTIMATES)
def test_an_estimated_call_keeps_to_its_launches(estimate):
    ours, theirs, _ = recorded(estimate.title)
    assert 0 < len(ours + theirs) <= estimate.launches, f"ours: {ours}, torch's: {theirs}"


@each_of(ESTIMATES)
def test_an_estimated_call_hardly_spills(estimate):
    spills = [(name, machine_code.read(code).spills) for name, code in recorded(estimate.title).compiled]
    assert [(name, count) for name, count in spills if count > MOST_SPILLS] == []


@each_of([estimate for estimate in ESTIMATES if estimate.products])
def test_promised_products_are_on_tensor_cores(estimate):
    """In machine code, `wgmma` is HGMMA. Where it is promised, no kernel may multiply in another way."""
    used = {
        instruction
        for _, code in recorded(estimate.title).compiled
        for instruction in machine_code.read(code).whole.tensor_instructions
    }
    assert used == {"HGMMA"} if estimate.products == "wgmma" else used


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
        expected = dict.fromkeys(counts, most)
        if inner:  # walkers of rows need no partition
            expected["segmented_sum offsets"] = min(most, 2)
        assert counts == expected, n


@pytest.mark.parametrize(("target", "expected"), [("sm_90", [2, 2, 3]), ("gfx942", [3, 3, 3])])
def test_on_nvidia_a_scan_takes_a_fill_and_one_kernel(target, expected):
    assert [count(call, target) for name, call in launches.calls(2**24).items() if "scan" in name] == expected


def test_sums_by_ids_take_three_launches():
    ids = torch.empty(2**24, dtype=torch.int32)
    assert count(partial(mm.segmented_sum, torch.empty(2**24), ids=ids, num_segments=9)) == 3
