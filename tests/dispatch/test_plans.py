"""A call goes straight to a cached plan, whatever its shape. That must change nothing but its speed."""

import gc
import importlib
import inspect
import re
import sys
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import mmvram_torch as mm
from calls import CALLS
from mmvram_kernels.interface import VECTOR, Operator, Prologue, ScanMode, operator_for, view_of
from mmvram_torch import reference
from mmvram_torch.dispatch import library, plans, shortcut
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import ROUTES
from support import KINDS, ROOT, bits, flags, matrix, needs_triton, segments, values

T = torch.tensor


def warm(call):
    """The first call makes a plan and its matcher, and the second uses them."""
    call(), call()


class Passing(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return function(*args, **kwargs or {})


@needs_triton
def test_both_back_ends_have_every_planner_with_the_same_parameters():
    source = "".join(path.read_text() for path in (ROOT / "mmvram_torch/ops").rglob("*.py"))
    names = set(re.findall(r'"(\w+\.\w+\.plan_\w+)"', source))
    names |= {f"paper.{name}" for name in re.findall(r'_run\(\s*"(\w+\.plan_\w+)"', source)}
    assert len(names) > 25
    for module, _, name in (name.rpartition(".") for name in names):
        cpu, gpu = (
            list(
                inspect.signature(
                    getattr(importlib.import_module(f"mmvram_kernels.{package}.{module}"), name)
                ).parameters
            )
            for package in ("cpu", "gpu")
        )
        assert gpu == ["gpu", *cpu], name


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_shortcut_and_the_dispatcher_give_the_same_bits(call):
    def results():
        result = call(*inputs)
        return [
            result.shape,
            bits(result),
            *map(bits, torch.autograd.grad(result, inputs, torch.ones_like(result))),
        ]

    inputs = [tensor.requires_grad_() for tensor in call.inputs()]
    warm(results)
    inputs = [tensor.requires_grad_() for tensor in call.inputs()]
    with Passing():
        expected = results()
    assert results() == expected


def common_calls(n, kind, sequences):
    x, marks, given = values((n, *sequences)).requires_grad_(), flags(n, 3), segments(kind, n, 9)
    A, q = matrix([3] * 50, n), values((1, n, 8)).requires_grad_()
    product = mm.spmm if sequences else mm.spmv
    return [
        *(partial(op, x, **given) for op in (mm.segmented_scan, mm.segmented_sum, mm.segmented_softmax)),
        *(partial(mm.segmented_reduce, x, name, **given) for name in ("mean", "max", "argmax", "logsumexp")),
        lambda: mm.segmented_expand(mm.segmented_sum(x, **given), **given),
        partial(mm.linear_recurrence, 1 / n, x, **given),
        *(partial(op, **given) for op in (mm.to_ids, mm.to_lengths)),
        *(
            partial(op, x)
            for op in (mm.scan, partial(mm.diff, dim=0), mm.paper.scan, partial(mm.linear_recurrence, x))
        ),
        *(partial(product, each, x) for each in (A, mm.SparseMatrix(A))),
        partial(mm.compress, x, marks),
        partial(mm.sparse_attention, q, q, q, mm.patterns.causal(n)),
        partial(mm.compat.torch_scatter.scatter_max, x, torch.randint(9, (n,)), 0),
    ]


@pytest.mark.parametrize(("kind", "sequences"), [*((kind, ()) for kind in KINDS), ("offsets", (5,))])
def test_new_shapes_need_no_new_plan_and_no_dispatcher(kind, sequences, monkeypatch):
    def train(n):
        for call in common_calls(n, kind, sequences):
            result = call()
            result = result[0] if isinstance(result, tuple) else result
            if result.requires_grad:
                result.backward(torch.ones_like(result))
            with torch.inference_mode():
                call()

    train(200)
    monkeypatch.setattr(plans, "_plan", None)
    for route in ROUTES.values():
        monkeypatch.setattr(route, "overload", None)
    for n in (117, 256, 301):
        train(n)


def test_a_small_call_enters_few_python_functions():
    def entered(n):
        x, offsets, names = values(n), T([0, 3, n]), []
        sys.setprofile(
            lambda frame, event, _: names.append(frame.f_code.co_name) if event == "call" else None
        )
        mm.segmented_sum(x, offsets=offsets)
        sys.setprofile(None)
        return [name for name in names if name != "matcher"]

    torch.use_deterministic_algorithms(False)
    for n in range(
        10, 80
    ):  # where other kinds of call have taken all the matchers, it takes this long to get one
        entered(n)
    assert len(entered(11)) <= 10


def test_memory_stays_bounded_under_changing_shapes_and_numbers():
    def step(n):
        x, offsets = values(n).requires_grad_(), T([0, n // 2, n])
        mm.segmented_reduce(x, "max", offsets=offsets, num_segments=n, empty=1 / n).sum().backward()
        mm.linear_recurrence(1 / n, x.detach(), offsets=offsets)
        mm.compress(x, x > 0, size=n)

    def held_after(lengths):
        for n in lengths:
            step(n)
        gc.collect()
        # Python keeps up to 4,096 of the attribute names that torch's C++ makes, chosen by their addresses.
        (sys._clear_internal_caches if sys.version_info >= (3, 13) else sys._clear_type_cache)()
        return tracemalloc.get_traced_memory()[0]

    for n in (7, 3000):  # a long input compiles a kernel that a short one does not need
        warm(partial(step, n))
    tracemalloc.start()
    try:
        grown = -held_after(range(8, 3000, 2)) + held_after(range(9, 3000, 2))
    finally:
        tracemalloc.stop()
    assert grown < 20_000


def test_options_that_never_repeat_are_forgotten(monkeypatch):
    monkeypatch.setattr(plans, "MOST_PLANS", 8)
    x = values(5)
    for shift in range(4 * shortcut.MOST_MATCHERS):
        assert torch.equal(library.OPS._roll(x, shift=shift, dim=0), x.roll(shift))
    assert len(ROUTES["_roll"].plans) <= 8


def test_a_call_that_repeats_is_soon_the_first_to_be_tried():
    x, roll = values(5), ROUTES["_roll"].shortcut
    for shift in range(1, 9):
        for _ in range(200):  # a full list takes a new matcher only so often
            roll((x, shift, 0, None))

    def matchers_tried():
        names = []
        sys.setprofile(lambda frame, event, _: event == "call" and names.append(frame.f_code.co_name))
        try:
            roll((x, 1, 0, None))
        finally:
            sys.setprofile(None)
        return names.count("matcher")

    assert matchers_tried() > 1
    for _ in range(200):
        roll((x, 1, 0, None))
    assert matchers_tried() == 1


def test_a_plan_keeps_no_tensor_alive():
    x = values((2, 3, 4, 5, 6), torch.float64).requires_grad_()
    alive = weakref.ref(x)
    mm.diff(x, 3)
    del x
    assert alive() is None


def test_small_results_are_ordinary_tensors():
    """Without deterministic mode they come from another allocator."""
    torch.use_deterministic_algorithms(False)
    for shape in ((0,), (5,), (5, 3), (5, 1), (0, 3)):
        x = values(shape)
        result = mm.scan(x)
        torch.testing.assert_close(result, x.cumsum(0), check_stride=True)
        assert result.resize_(100).add_(1)._version
        with torch.inference_mode():
            assert mm.scan(x).is_inference()


def test_values_that_shape_a_call_may_change(cpu):
    """Descriptors keep their length, while the count of segments and the elements that they cover vary."""
    for _ in range(150):
        x, marks = values((6, 2)), flags(6, 2)
        offsets, ids = (torch.randint(7, (length,)).sort()[0] for length in (3, 6))
        cpu.check("compress", x, marks)
        cpu.check("compress", x, marks, size=3)
        for given in ({"flags": marks}, {"offsets": offsets}, {"ids": ids}, {"lengths": offsets.diff()}):
            cpu.check("segmented_scan", x, reverse=True, **given)
            cpu.check("segmented_sum", x, **given)
            cpu.check("segmented_softmax", x, **given)
            cpu.check("segmented_expand", values(8), **given)


def test_inputs_that_shared_memory_need_not_next_time(cpu):
    both, marks = values(40), flags(32, 2)
    warm(lambda: mm.linear_recurrence(both[:20], both[20:], reverse=True))
    warm(lambda: mm.linear_recurrence(both, both, reverse=True))
    warm(lambda: mm.segmented_scan(marks[16:].view(8, 2), flags=marks[:16].view(8, 2), reverse=True))
    cpu.check("segmented_scan", flags((8, 2), 2), flags=flags((8, 2), 2), reverse=True)
    for n in (20, 40):
        cpu.check("linear_recurrence", values(n), values(n), reverse=True)


def test_numbers_that_are_equal_but_differ_in_type():
    x = T([1, 2])
    warm(lambda: mm.linear_recurrence(1, x))
    warm(lambda: mm.linear_recurrence(0.5, x))
    assert mm.linear_recurrence(1.0, x).dtype == torch.float32
    assert mm.linear_recurrence(0.25, x).tolist() == [1, 2.25]
    torch.set_default_dtype(torch.float64)
    try:
        assert mm.linear_recurrence(1.0, x).dtype == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("offsets", [[0, 5, 3, 8], [0, 3, 5, 9], [-1, 3, 5, 8]])
def test_bad_indices_are_still_named(offsets):
    x = values(8)
    warm(lambda: mm.segmented_softmax(x, offsets=T([0, 3, 5, 8])))
    for _ in range(3):
        with pytest.raises(ValueError, match="offsets must"):
            mm.segmented_softmax(x, offsets=T(offsets))


def test_whatever_watches_ops_still_sees_them():
    x, seen = values(13), []

    class Dispatches(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.append(function)
            return function(*args, **kwargs or {})

    class Functions(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            seen.append(function)
            return function(*args, **kwargs or {})

    class Subclass(torch.Tensor):
        pass

    warm(lambda: mm.scan(x))
    for mode in (Dispatches, Functions):
        with mode():
            mm.scan(x)
        assert seen.pop() == torch.ops.mmvram.scan.default
    with torch.profiler.profile() as profiler:
        mm.scan(x)
    assert "mmvram::scan" in {event.name for event in profiler.events()}
    assert "mmvram::scan" in str(torch.jit.trace(lambda x: mm.scan(x), x).graph)
    assert type(mm.scan(x.as_subclass(Subclass))) is Subclass
    assert mm.scan(x.clone().requires_grad_()).requires_grad
    assert mm.scan(x.to("meta")).is_meta
    assert torch.equal(mm.scan(x._neg_view()), -mm.scan(x))
    assert torch.equal(torch.func.jvp(mm.scan, (x,), (x,))[1], mm.scan(x))
    assert torch.equal(torch.func.vmap(mm.scan)(x[None])[0], mm.scan(x))
    with forward_ad.dual_level():
        assert forward_ad.unpack_dual(mm.scan(forward_ad.make_dual(x, x))).tangent is not None
    with pytest.raises(TypeError, match="dim must be an integer"):
        mm.scan(x, False)


def test_out_is_always_written():
    for _ in range(3):
        x, out = values(13), torch.empty(13)
        assert mm.scan(x, out=out) is out
        assert torch.equal(out, mm.scan(x))


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.to_sparse_csr,
        torch.Tensor.to_sparse_csc,
        torch.Tensor.to_sparse,
        lambda x: x.to_sparse_bsr((2, 2)),
        lambda x: torch.nested.nested_tensor([x[0], x[1, :2]]),
    ],
)
def test_a_tensor_without_strides_is_refused_after_a_plain_one(convert):
    x = values((4, 4))
    warm(lambda: mm.scan(x))
    with pytest.raises(TypeError, match=r"dense|jagged"):
        mm.scan(convert(x))


def test_out_is_checked_on_every_call_and_its_write_is_counted():
    memory, offsets = values(20), T([0, 4, 9])
    call = partial(mm.segmented_sum, memory[:9], offsets=offsets)
    warm(partial(call, out=memory[9:11]))
    with pytest.raises(ValueError, match="out must not overlap x"):
        call(out=memory[8:10])
    with pytest.raises(ValueError, match=r"out must have shape \(2,\)"):
        call(out=memory[9:12])
    saved = (values(2).requires_grad_() * (out := torch.empty(2))).sum()
    call(out=out)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        saved.backward()


def test_grad_mode_is_heeded_on_every_call():
    x = values(6).requires_grad_()
    for enabled in (True, False, True, False):
        with torch.set_grad_enabled(enabled):
            assert mm.scan(x).requires_grad == enabled


@needs_triton
def test_a_change_of_settings_is_a_change_of_plan(monkeypatch):
    from mmvram_kernels.gpu.runtime import launch as launching

    call = partial(mm.segmented_sum, values(5), offsets=T([0, 4, 2, 5]))
    warm(lambda: mm.segmented_sum(values(5), offsets=T([0, 5])))
    monkeypatch.setenv("MMVRAM_BACKEND", "driver")
    with launching.recording("sm_90") as launches:
        warm(call)  # as on a GPU, the host does not look at the offsets
        assert len(launches) == 2
        monkeypatch.setenv("MMVRAM_CHECK", "1")
        with pytest.raises(ValueError, match="offsets must be sorted"):
            call()
    monkeypatch.setenv("MMVRAM_BACKEND", "gpu")
    with pytest.raises(ValueError, match="MMVRAM_BACKEND must be"):
        call()


def test_threads_may_plan_and_call_at_once():
    rows, lengths = values((400, 333)), T([100, 233])
    with ThreadPoolExecutor(4) as threads:
        results = list(threads.map(partial(mm.segmented_softmax, lengths=lengths), rows))
    expected = reference.segmented_softmax(rows, lengths=lengths, dim=1)
    assert reference.mismatch(torch.stack(results), expected) is None


def test_the_cpu_has_no_kernel_for_an_unknown_operator_or_formula():
    backend, x = backend_for(torch.device("cpu")), values(5)
    with pytest.raises(ValueError, match="'median'"):
        operator_for("median", x.dtype)
    scan = backend.plan(
        "scan.scan.plan_scan", x.dtype, x.dtype, None, ScanMode(Operator("median", 0)), VECTOR
    )
    with pytest.raises(KeyError, match="median"):
        scan(view_of(x), view_of(torch.empty(5)), None)
    with pytest.raises(ValueError, match="'x / p'"):
        backend.plan("reduce.expand.plan_expand", Prologue("x / p", x.dtype, p=x.dtype), x.dtype, torch.int64)
