"""The backward pass of `linear_recurrence` in one step, against the one that is written with ops in fp64."""

import pytest
import torch
from torch.profiler import ProfilerActivity, profile

import mmvram_torch as mm
from support import KINDS, bits, flags, segments, values


def gradients(backend, inputs, grad, create_graph=False, **options):
    leaves = {name: backend.place(x).detach().requires_grad_(x.requires_grad) for name, x in inputs.items()}
    result = backend("linear_recurrence", **leaves, **options)
    wanted = [x for x in leaves.values() if x.requires_grad]
    found = torch.autograd.grad(result, wanted, backend.place(grad), create_graph=create_graph)
    return [x.detach().cpu() for x in found]


def check(backend, inputs, grad, **options):
    wide = {name: x.double() for name, x in inputs.items()}
    expected = gradients(backend, wide, grad.double(), create_graph=True, **options)
    for found, exact in zip(gradients(backend, inputs, grad, **options), expected, strict=True):
        tolerance = 4 * torch.finfo(grad.dtype).eps
        torch.testing.assert_close(found.double(), exact, rtol=tolerance, atol=tolerance, equal_nan=True)


def operands(shape, dtype=torch.float32):
    return {"a": torch.rand(shape).to(dtype).requires_grad_(), "b": values(shape, dtype).requires_grad_()}


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("kind", [None, *KINDS, "sequences"])
@pytest.mark.parametrize(("shape", "dim"), [((300,), 0), ((2, 70, 19), 1), ((30, 6), 1)])
def test_layouts_and_segments(either_backend, shape, dim, kind, reverse):
    given = segments(kind, shape[dim], 9) if kind in KINDS else {"flags": flags(shape, 9)} if kind else {}
    check(either_backend, operands(shape), values(shape), dim=dim, reverse=reverse, **given)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("shape", [(1,), (90,), (1, 40), (50, 35)], ids=str)
def test_16_bits(either_backend, shape, dtype):
    check(either_backend, operands(shape, dtype), values(shape, dtype), flags=flags(shape[0], 9))


@pytest.mark.parametrize("a_shape", [(), (20,), (40, 1)], ids=str)
@pytest.mark.parametrize("learns", [False, True])
def test_a_broadcast_factor_and_gradient(either_backend, a_shape, learns):
    inputs = operands((40, 20), torch.bfloat16) | {"a": torch.rand(a_shape).bfloat16().requires_grad_(learns)}
    check(either_backend, inputs, torch.ones((), dtype=torch.bfloat16).expand(40, 20))


@pytest.mark.parametrize("reverse", [False, True])
def test_initial(either_backend, reverse):
    inputs = operands((30, 5)) | {"initial": values((3, 5)).requires_grad_()}
    check(either_backend, inputs, values((30, 5)), offsets=torch.tensor([2, 9, 9, 28]), reverse=reverse)


@pytest.mark.parametrize("shape", [(100,), (100, 20)], ids=str)
def test_nan_stays_in_its_segment(either_backend, shape):
    inputs, grad = operands(shape), values(shape)
    with torch.no_grad():
        inputs["a"][[0, 20, 50]] = inputs["b"][39] = grad[60] = torch.nan
    check(either_backend, inputs, grad, flags=torch.arange(100) % 20 == 0)


@pytest.mark.parametrize("shape", [(140_000,), (9000, 20), (70, 2100)], ids=str)
def test_many_tasks_give_the_same_bits_on_any_threads(cpu, shape):
    inputs, grad, given = operands(shape), values(shape), segments("offsets", shape[0], shape[0] // 20)
    check(cpu, inputs, grad, **given)
    threads, results = torch.get_num_threads(), set()
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            results.add(tuple(map(bits, gradients(cpu, inputs, grad, **given))))
    finally:
        torch.set_num_threads(threads)
    assert len(results) == 1


def test_the_cpu_allocates_only_the_gradients():
    a, b = operands((256, 64), torch.bfloat16).values()
    result = mm.linear_recurrence(a, b)
    grad = torch.ones_like(result)
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        torch.autograd.grad(result, (a, b), grad)
    events = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    assert sum(max(event.nbytes(), 0) for event in events) == a.nbytes + b.nbytes
