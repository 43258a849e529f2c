"""A prepared launch must be the one that Triton would make."""

import gc
import json
import random
import types
import weakref
from functools import partial

import pytest
import torch

import mmvram_torch as mm
from support import python, structured

pytest.importorskip("triton")
import triton

import launches as host
from mmvram_kernels.gpu.debug import machine_code, stub_driver
from mmvram_kernels.gpu.runtime import launch as launching
from mmvram_kernels.gpu.runtime import prepared, tuning_file
from mmvram_kernels.interface import VECTOR, Operator, Prologue, ScanMode, view_of
from mmvram_torch.cli import inspection
from mmvram_torch.dispatch.backends import backend_for


def variant_of(kernel, arguments):
    """By Triton's own binder."""
    return kernel.device_caches[triton.runtime.driver.active.get_current_device()][-1](*arguments)[1]


def any_layout(draw, shape, dtype):
    """Uninitialised, with any alignment and strides."""
    step, skip = draw([1, 1, 2, 16]), draw([0, 0, 1, 16])
    order = draw([list(range(len(shape))), list(reversed(range(len(shape))))])
    tensor = torch.empty(skip + step * torch.Size(shape).numel(), dtype=dtype)[skip::step]
    return tensor.view([shape[axis] for axis in order]).permute(order)


def random_calls(seed):
    draw = random.Random(seed).choice
    n, dtype = draw([1, 16, 100, 2049, 4096, 34_817]), draw([torch.float32, torch.float16])
    outer, inner = draw([(1, 1), (1, 1), (1, 16), (1, 3), (16, 1), (2, 17)])
    x, m = any_layout(draw, (outer, n, inner), dtype), draw([1, 15, 16, 3000])
    flags, offsets = any_layout(draw, (n,), torch.bool), any_layout(draw, (m + 1,), torch.int32).zero_()
    A = mm.SparseMatrix(structured("blocks", dtype))
    X, q = torch.empty(A.shape[1], inner, dtype=dtype), any_layout(draw, (outer, 64, 16), dtype)
    for given in ({"flags": flags}, {"offsets": offsets}):
        yield partial(mm.segmented_scan, x, dim=1, reverse=draw([False, True]), **given)
        yield partial(mm.segmented_sum, x, dim=1, num_segments=m, **given)
        yield partial(mm.segmented_reduce, x, "argmax", dim=1, num_segments=m, **given)
        yield partial(mm.segmented_softmax, x, dim=1, **given)
        yield partial(mm.linear_recurrence, 0.5, x, dim=1, **given)
    groups = mm.Groups(torch.arange(n), torch.zeros(m + 1, dtype=torch.int64))
    for given in ({"index": groups}, {"offsets": groups.offsets}):  # one launcher gets two kinds of tuple
        yield partial(mm.segmented_reduce, x, "mean", dim=1, **given)
    yield from (partial(op, x, 1) for op in (mm.scan, mm.diff))
    yield partial(mm.compress, x, flags, dim=1, size=m)
    yield partial(mm.paper.scan, x.movedim(1, 0))
    yield from (partial(mm.spmm, A, X), partial(mm.sddmm, A, X[: A.shape[0]], X))
    yield partial(mm.sparse_attention, q, q, q, mm.patterns.causal(64), scale=draw([0.5, 1.0]))


@pytest.mark.parametrize("target", ["sm_90", "gfx942"])
def test_every_launch_gets_the_variant_that_triton_would_choose(target, monkeypatch):
    """Nothing is compiled: a variant stands for itself."""
    counts = {"first": 0, "prepared": 0}

    def first_launch(_, launch):
        def run(*handed):
            (first, *arguments, config), function = handed[9:], handed[4]
            named = map(launching._as_triton_takes, arguments, prepared.annotations(launch.kernel))
            assert variant_of(launch.kernel, (first, *named, config)) == function
            counts["prepared"] += 1

        counts["first"] += 1
        function = variant_of(launch.kernel, launch.arguments)
        return types.SimpleNamespace(run=run, function=function, packed_metadata=None)

    monkeypatch.setattr(launching, "_send", first_launch)
    monkeypatch.setenv("MMVRAM_BACKEND", "driver")
    torch.use_deterministic_algorithms(False)  # which fills what is allocated
    with stub_driver.installed(target):
        for seed in range(60):
            for call in random_calls(seed):
                call()
                before = counts["first"]
                call()
                assert counts["first"] == before, "a repeated call must need no new variant"
    assert counts["prepared"] > 1.5 * counts["first"] > 0


def handed(call):
    """What the driver gets in each launch, with each address as its alignment."""

    def plain(value):
        if isinstance(value, tuple):
            return tuple(map(plain, value))
        value = getattr(value, "base", value)
        return (value.dtype, value.shape, value.data_ptr() % 16) if isinstance(value, torch.Tensor) else value

    launches = triton.runtime.driver.active.launches = []
    call()
    return [(*launch[:6], *plain(launch[9:])) for launch in launches]


def test_the_driver_is_handed_what_triton_would_hand_it():
    x, offsets = torch.empty(9001), torch.empty(50, dtype=torch.int32)
    calls = [
        *(partial(mm.scan, view) for view in (x, x[1:101], x[:200:2])),
        partial(mm.segmented_sum, x, offsets=offsets),
    ]
    with host.stubbed(prepared=False):
        expected = list(map(handed, calls))
    assert [len(launches) for launches in expected] == [1, 1, 1, 3]
    with host.stubbed():
        for _ in range(2):
            assert list(map(handed, calls)) == expected


def test_a_change_of_tuning_or_of_driver_is_heeded(monkeypatch):
    call = partial(mm.scan, torch.empty(1000))
    with host.stubbed():
        (usual,) = handed(call)
        with tuning_file.trying(tuning_file.Setting("vector", tile=1024)):
            assert (usual[-1].rows, handed(call)[0][-1].rows) == (2048, 1024)
        with stub_driver.installed("sm_80"):
            assert handed(call)[0][4] != usual[4]
        assert handed(call) == [usual]


@pytest.mark.parametrize(("name", "place"), [("launch_enter_hook", 7), ("launch_exit_hook", 8)])
def test_a_profiler_of_tritons_sees_every_launch(name, place):
    call, seen, hooks = partial(mm.scan, torch.empty(1000)), [], getattr(triton.knobs.runtime, name)
    with host.stubbed():
        call()
        hooks.add(seen.append)
        try:
            launches = triton.runtime.driver.active.launches = []
            call(), call()
        finally:
            hooks.remove(seen.append)
    assert [launch[place] for launch in launches] == [hooks] * 2


def test_every_kernel_can_be_described_to_a_hook_of_the_compiler(monkeypatch):
    """Triton hands a hook the kernel's constants as JSON. This one then skips the compilation."""
    described = []
    monkeypatch.setattr(
        triton.knobs.runtime, "jit_cache_hook", lambda compile, **_: described.append(compile) or True
    )
    launches = [
        launch
        for scenario in inspection.SCENARIOS
        for launch in inspection.launches(scenario, "sm_90", "auto")
    ]
    for launch in launches:
        machine_code.compile_launch(launch, "sm_89")  # for which nothing else compiles
    assert len(described) == len(launches) > 50
    assert all(json.loads(each["specialization_data"])["constant_vals"][-1]["rows"] for each in described)


def test_a_launch_under_a_hook_outlives_tritons_cache(monkeypatch):
    compiled, call = [], partial(mm.diff, torch.empty(1000, dtype=torch.int16))
    monkeypatch.setattr(triton.knobs.runtime, "jit_post_compile_hook", lambda fn, **_: compiled.append(fn))
    monkeypatch.setenv("MMVRAM_BACKEND", "driver")
    with stub_driver.installed("sm_86") as driver:
        unloaded = []
        driver.utils.unload_module = unloaded.append
        expected = handed(call)
        (kernel,) = (each.jit_function for each in compiled)
        (variant,) = map(weakref.ref, kernel.device_caches["sm_86"][0].values())
        del kernel.device_caches["sm_86"]
        gc.collect()
        assert (handed(call), variant() is not None, unloaded) == (expected, True, [])


def test_preparing_saves_host_work():
    def work(prepared):
        with host.stubbed(prepared):
            call = partial(mm.segmented_sum, x, offsets=offsets)
            for _ in range(100):  # until its matcher has come before those that other tests have left
                call()
            return host.function_calls(call)

    x, offsets = torch.empty(100_001), torch.empty(9, dtype=torch.int32)
    assert work(prepared=True) < 0.3 * work(prepared=False)


def test_the_interpreter_leaves_the_compiler_as_it_was():
    code = """
import torch, triton.language as tl, mmvram_torch as mm
mm.segmented_sum(torch.ones(5000), offsets=torch.tensor([0, 5]), unit="mmu")
from triton.compiler.code_generator import CodeGenerator
assert tl.static_assert in CodeGenerator.statically_implemented_functions
"""
    python("-c", code, MMVRAM_BACKEND="interpreter")


def test_an_unknown_operator_or_formula_does_not_compile():
    def cause(error):
        return str(error) if error.__cause__ is None else cause(error.__cause__)

    x, offsets = view_of(torch.empty(5)), torch.tensor([0, 5])
    with host.stubbed():
        plan = backend_for(torch.device("cpu")).plan
        scan = plan(
            "scan.scan.plan_scan", torch.float32, torch.float32, None, ScanMode(Operator("median", 0)), VECTOR
        )
        expand = plan(
            "reduce.expand.plan_expand",
            Prologue("x / p", torch.float32, p=torch.float32),
            torch.float32,
            torch.int64,
        )
        with pytest.raises(triton.CompilationError) as by_operator:
            scan(x, x, None)
        with pytest.raises(triton.CompilationError) as by_formula:
            expand(x, offsets, x, None, x, None)
    assert "unknown operator" in cause(by_operator.value)
    assert "unknown formula" in cause(by_formula.value)
