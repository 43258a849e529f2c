"""Inputs that are rare but valid, and that once gave a wrong answer or none."""

import math
import random

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch import compat
from mmvram_torch.compat import torch_scatter
from support import csr, flags

T, INF, NAN = torch.tensor, math.inf, math.nan

OF_BOOLS = {
    "scan": lambda x, s: mm.scan(x),
    "float scan": lambda x, s: mm.scan(x, out_dtype=torch.float32, reverse=True),
    **{
        f"scan {op}": lambda x, s, op=op: mm.segmented_scan(x, offsets=s, op=op)
        for op in ("prod", "max", "min")
    },
    "sum": lambda x, s: mm.segmented_sum(x, offsets=s),
    "sum by index": lambda x, s: mm.segmented_sum(x, index=torch.arange(len(x)) % 5),
    "weighted sum": lambda x, s: mm.segmented_sum(x, offsets=s, weights=x),
    **{
        name: lambda x, s, name=name: mm.segmented_reduce(x, name, offsets=s)
        for name in ("prod", "max", "min", "argmax", "argmin")
    },
    "expand": lambda x, s: mm.segmented_expand(x, offsets=s, out_dtype=torch.int32),
    "dot": lambda x, s: mm.segmented_dot(x.view(len(x), -1), x.view(len(x), -1), offsets=s),
    "recurrence": lambda x, s: mm.linear_recurrence(x, x),
    "diff": lambda x, s: mm.diff(x, 0),
    "sort": lambda x, s: mm.sort(x, 0),
    "segmented sort": lambda x, s: mm.sort(x, offsets=s, descending=True),
    "topk": lambda x, s: (*mm.topk(x, 3, 0), *mm.topk(x, 40, 0), *mm.topk(x, 2, offsets=s)),
    "cumsum": lambda x, s: compat.cumsum(x, 0),
    "scatter_max": lambda x, s: torch_scatter.scatter_max(x, torch.arange(len(x)) % 5, 0),
    "spmm": lambda x, s: mm.spmm(
        csr(s, torch.arange(len(x)), x.flatten()[: len(x)], len(x)), x.view(len(x), -1)
    ),
    "spmv": lambda x, s: mm.spmv(
        csr(s, torch.arange(len(x)), x.flatten()[: len(x)], len(x)), x.flatten()[: len(x)]
    ),
}
BY_BOOLS = {
    **{
        name: lambda marks, x, name=name: getattr(mm, name)(flags=marks)
        for name in ("to_ids", "to_offsets", "to_lengths", "to_flags", "segment_positions")
    },
    **{
        name: lambda marks, x, name=name: getattr(mm, name)(x, flags=marks)
        for name in ("segmented_scan", "segmented_sum", "segmented_softmax", "segmented_expand", "sort")
    },
    "compress": lambda marks, x: mm.compress(x, marks),
    "split": lambda marks, x: mm.split(x, marks),
    **{
        f"paper.{name}": lambda marks, x, name=name: getattr(mm.paper, name)(x, marks)
        for name in ("scd", "sscr", "compress", "block_segmented_scan")
    },
    "paper.scan": lambda marks, x: mm.paper.scan(marks),
    "attention": lambda marks, x: mm.sparse_attention(
        *[x[:, None]] * 3, mm.patterns.full(len(x)), attn_mask=marks
    ),
    "pattern": lambda marks, x: mm.patterns.from_mask(marks.view(10, -1)).to_dense(),
}


def odd_bytes(marks):
    """Pillow's pictures of one bit hold 255 for true, and a view of any bytes may hold others."""
    return (marks * T([255, 2, 128, 1], dtype=torch.uint8)[torch.randint(4, marks.shape)]).view(torch.bool)


def as_numbers(results):
    results = results if isinstance(results, tuple) else (results,)
    return [(each.view(torch.uint8) != 0 if each.dtype == torch.bool else each).tolist() for each in results]


@pytest.mark.parametrize("shape", [(150,), (150, 20)])
@pytest.mark.parametrize("name", OF_BOOLS)
def test_any_byte_but_zero_is_one_in_data(either_backend, name, shape):
    x, offsets = (
        flags(shape, 1.3).to(either_backend.device),
        T([0, 2, 5, 5, 70, 150], device=either_backend.device),
    )
    assert as_numbers(OF_BOOLS[name](odd_bytes(x), offsets)) == as_numbers(OF_BOOLS[name](x, offsets))


@pytest.mark.parametrize("name", BY_BOOLS)
def test_any_byte_but_zero_is_one_in_flags(either_backend, name):
    marks, x = flags(150, 3).to(either_backend.device), torch.randn(150).to(either_backend.device)
    assert as_numbers(BY_BOOLS[name](odd_bytes(marks), x)) == as_numbers(BY_BOOLS[name](marks, x))


@pytest.mark.parametrize(
    "op", [mm.sort, mm.diff, lambda x, **dim: mm.topk(x, 2, **dim)], ids=["sort", "diff", "topk"]
)
def test_several_dimensions_need_dim(op):
    for _ in range(3):
        with pytest.raises(ValueError, match=r"shape \(3, 4\): give dim=-1 .* or dim=0"):
            op(torch.randn(3, 4))
        op(torch.randn(3, 4), dim=0)
    x = torch.randn(5)
    torch.testing.assert_close(op(x), op(x, dim=0))


def test_saved_programs_leave_dim_out_and_mean_the_first():
    def program(x):
        return torch.ops.mmvram.sort(x)[0], torch.ops.mmvram.topk(x, 2)[0], torch.ops.mmvram.diff(x)

    x = torch.randn(3, 4)
    expected = x.sort(0)[0], x.topk(2, 0)[0], x.diff(dim=0, prepend=torch.zeros(1, 4))
    torch.testing.assert_close(torch.jit.script(program)(x), expected)


def test_the_top_none_and_a_0_d_tensor_are_as_in_torch(either_backend):
    x, number = torch.randn(3, 4, requires_grad=True), T(2.5, requires_grad=True)
    for given, name, arguments in [
        *((x, "topk", (0, dim)) for dim in (0, 1)),
        (x[:0], "topk", (0, 0)),
        *((number, "topk", (k,)) for k in (0, 1)),
        (number, "sort", (-1,)),
    ]:
        ours, theirs = either_backend(name, given, *arguments), getattr(torch, name)(given, *arguments)
        torch.testing.assert_close([each.cpu() for each in ours], [*theirs])
        torch.testing.assert_close(
            *(torch.autograd.grad(each.values.sum(), given) for each in (ours, theirs))
        )
    for segments in ({"lengths": T([1, 2])}, {"index": T([1, 0, 1])}):
        assert either_backend("topk", x, 0, **segments).indices.shape == (2, 0, 4)
    assert torch.func.vmap(mm.sort)(T([3.0, 1])).indices.tolist() == [0, 0]
    with pytest.raises(ValueError, match="k must be at most"):
        mm.topk(number, 2)


def test_positions_in_a_jagged_tensor_count_within_each_component():
    x = torch.nested.nested_tensor([T([1.0, 9]), T([]), T([3.0, 8, 5])], layout=torch.jagged)
    assert mm.segmented_reduce(x, "argmax").tolist() == [1, 0, 1]
    assert mm.segmented_reduce(x, "argmin", empty=-1, num_segments=4).tolist() == [0, -1, 0, -1]
    assert mm.topk(x, 1, num_segments=4).indices.flatten().tolist() == [1, -1, 1, -1]
    parts = [torch.randn(n, 3, 2) for n in (4, 2, 5)]
    rows = torch.nested.nested_tensor(parts, layout=torch.jagged)
    expected = torch.stack([part.argmax(0) for part in parts])
    assert torch.equal(mm.segmented_reduce(rows, "argmax"), expected)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("width", [(), (20,)])
def test_an_exact_sum_that_overflows_is_infinite(backend, dtype, width):
    x = T([1.7e308, 1.3e308, 1e-3, -1.1e308, -1.7e308, 3e200], dtype=torch.float64)
    x = x.view(-1, *[1] * len(width)).expand(-1, *width).contiguous()
    options = {"lengths": T([3, 3]), "exact": True, "out_dtype": dtype}
    expected = T([INF, -INF], dtype=dtype).view(-1, *[1] * len(width)).expand(-1, *width)
    assert torch.equal(backend("segmented_sum", x, **options).cpu(), expected)
    assert torch.equal(backend("segmented_scan", x, **options)[2::3].cpu(), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(9000,), (1100, 16)])
@pytest.mark.parametrize("seed", range(3))
def test_an_infinite_factor_gives_what_a_loop_does(either_backend, shape, dtype, seed):
    torch.manual_seed(seed)
    a, b, n = torch.randn(shape, dtype=dtype).cos(), torch.randn(shape, dtype=dtype), shape[0]
    chance = torch.rand(shape) * n
    a = torch.where(chance < 5, INF * torch.randn(shape).sign(), a.where(chance < n - seed / 2, 0))
    b = torch.where((chance > 9) & (chance < 9 + seed), INF, b)
    segments = {"flags": flags(n, n / 3)} if seed else {}
    y = either_backend.check(
        "linear_recurrence", a, b, reverse=random.Random(seed).random() < 0.5, **segments
    )
    assert y.isposinf().any()
    assert y.isneginf().any()


@pytest.mark.parametrize("op", ["segmented_scan", "segmented_softmax", "segmented_sum", "sort"])
def test_an_order_with_a_repeat_is_refused_without_the_host(op):
    pytest.importorskip("triton")
    from mmvram_torch.dispatch.backends import as_on_gpu

    groups = mm.Groups(T([2, 0, 1]), T([0, 3]))
    with as_on_gpu():
        getattr(mm, op)(torch.ones(3), index=groups)
        groups.order[0] = 0
        with pytest.raises(RuntimeError, match="order must hold each position once"):
            getattr(mm, op)(torch.ones(3), index=groups)


@pytest.mark.parametrize("size", [2**63 - 1, 2**62])
def test_a_size_that_no_tensor_can_have_is_refused(size):
    x, marks, offsets = torch.ones(3, 2), T([1, 0, 1]), T([0, 1, 3])
    for call in (
        lambda: mm.compress(x, marks, size=size),
        lambda: mm.segmented_expand(x, offsets=offsets, size=size),
        *(
            lambda op=op: op(offsets=offsets, size=size)
            for op in (mm.to_flags, mm.to_ids, mm.segment_positions)
        ),
        *(lambda op=op: op(flags=marks, num_segments=size) for op in (mm.to_offsets, mm.to_lengths)),
        lambda: mm.segmented_sum(x, index=marks, num_segments=size),
        lambda: mm.segmented_reduce(x, "max", offsets=offsets, num_segments=size),
        lambda: mm.topk(x, size, offsets=offsets),
        lambda: mm.group(marks, size),
        lambda: torch_scatter.scatter_sum(x, marks, 0, dim_size=size),
        lambda: torch_scatter.scatter_max(x, marks[:, None].repeat(1, 2), 0, dim_size=size),
        lambda: torch_scatter.segment_coo(x, marks.sort()[0], dim_size=size),
    ):
        with pytest.raises(ValueError, match="at most"):
            call()
