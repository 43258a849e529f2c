"""Recurrences of many sequences, which a GPU's threads walk, against a plain loop in fp64."""

import math
from functools import partial

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch.dispatch.backends import as_on_gpu
from support import flags, segments, values

pytest.importorskip("triton")
from mmvram_kernels.gpu.runtime import launch as launching
from mmvram_kernels.gpu.scan import walk

both_ways = pytest.mark.parametrize("reverse", [False, True])
N = 150


@pytest.fixture(params=["whole", "in chunks"])
def gpu(request, mmu, monkeypatch):
    """In chunks, each has two tiles."""
    if request.param == "in chunks":
        monkeypatch.setattr(walk, "tiles_in_chunk", lambda *_: 2)
    return mmu


def operands(shape, dtype=torch.float32):
    return (1 - torch.rand(shape) / 9).mul(values(shape).sign()).to(dtype), values(shape, dtype)


def looped(a, b, heads, initial, reverse):
    """`heads` marks where the walk starts afresh."""
    states, state = [], initial
    for i in range(len(b))[:: -1 if reverse else 1]:
        state = a[i] * torch.where(heads[i], initial, state) + b[i]
        states.append(state)
    return torch.stack(states[:: -1 if reverse else 1])


@both_ways
def test_many_empty_segments_and_uncovered_ends(gpu, reverse):
    offsets = torch.tensor([3, 32, *[40] * 50, 41, 64, *range(65, 99), N - 7])
    gpu.check("linear_recurrence", *operands((N, 9)), offsets=offsets, reverse=reverse)


@both_ways
def test_infinite_and_extreme_factors(gpu, reverse):
    a, b = operands((N, 8))
    a[70, 0], a[[40, 45, 100], 1], a[75, 2], b[20, 3] = math.inf, -math.inf, math.nan, math.inf
    a[:, 4], b[:, 4] = -1e30, 0
    a[:, 5], b[[5, -5], 5] = -1e-30, math.inf
    a[80, 6], a[66, 7], b[66, 7] = 0, math.inf, math.inf
    gpu.check("linear_recurrence", a, b, reverse=reverse)
    gpu.check("linear_recurrence", a, b, flags=torch.arange(N) == 43, initial=values((1, 8)), reverse=reverse)


@pytest.mark.parametrize(
    ("kind", "dtype", "reverse"),
    [(None, torch.bfloat16, True), ("offsets", torch.float64, False), ("index", torch.float16, False)],
    ids=str,
)
def test_a_shared_initial_state(gpu, kind, dtype, reverse):
    given = (
        {"index": torch.randint(-1, 3, (N,))} if kind == "index" else segments(kind, N, 40) if kind else {}
    )
    initial = values((1, 40), dtype)
    gpu.check("linear_recurrence", *operands((N, 40), dtype), initial=initial, reverse=reverse, **given)


@pytest.mark.parametrize(("has_flags", "reverse"), [(False, False), (False, True), (True, False)])
def test_gradients(gpu, has_flags, reverse):
    inputs, grad = [*operands((N, 9)), values((1, 9))], values((N, 9))
    heads = flags((N, 9), 50) if has_flags else torch.zeros(N, 1, dtype=torch.bool)
    wide = [x.double().requires_grad_() for x in inputs]
    expected = torch.autograd.grad(looped(*wide[:2], heads, wide[2][0], reverse), wide, grad.double())
    a, b, initial = leaves = [gpu.place(x).requires_grad_() for x in inputs]
    given = {"flags": heads} if has_flags else {}
    result = gpu("linear_recurrence", a, b, initial=initial, reverse=reverse, **given)
    for found, exact in zip(torch.autograd.grad(result, leaves, gpu.place(grad)), expected, strict=True):
        torch.testing.assert_close(found.cpu().double(), exact, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("n", [48, 37])
def test_sequences_along_the_last_dimension(mmu, monkeypatch, n):
    monkeypatch.setattr(walk, "ENOUGH_SEQUENCES", 32)
    for reverse in (False, True):
        mmu.check("linear_recurrence", *operands((40, n * 6), torch.bfloat16), dim=1, reverse=reverse)


def kernels(call, target="sm_90"):
    with as_on_gpu(), launching.recording(target) as launches:
        call()
    return [launch.kernel.fn.__name__ for launch in launches]


@pytest.mark.parametrize("dim", [1, 2])
def test_thousands_of_sequences_take_one_launch_each_way(dim):
    a, b = (torch.empty(4, 1024, 1024, dtype=torch.bfloat16, requires_grad=True) for _ in range(2))
    assert kernels(partial(mm.linear_recurrence, a, b, dim=dim, initial=1.0)) == ["walk_kernel"]
    both = kernels(lambda: torch.autograd.grad(mm.linear_recurrence(a, b, dim=dim), (a, b), b))
    assert both == ["walk_kernel"] * 2


def test_a_card_with_slow_fp64_walks_only_fp64_data():
    x = torch.empty(100, 64)
    assert kernels(partial(mm.linear_recurrence, x, x), "sm_120") == ["recurrence_kernel"]
    assert kernels(partial(mm.linear_recurrence, x.double(), x), "sm_120") == ["walk_kernel"]
