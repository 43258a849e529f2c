"""Totals of lines by an unsorted index, which the CPU does not group, and by an index for each element."""

import random

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch.compat import torch_scatter
from support import bits, values

REDUCTIONS = ["sum", "mean", "prod", "max", "min", "argmax", "argmin"]


@pytest.mark.parametrize("reduce", REDUCTIONS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16], ids=str)
def test_lines_of_any_length_and_number(cpu, reduce, dtype):
    """They make one chunk or four, one block or many, and totals that fill several tiles."""
    for shape, dim, count in [
        ((70_001,), 0, 50),
        ((9_000,), 0, 140_000),
        ((700, 9), 1, 4),
        ((3, 5_000), 1, 4_500),
        ((2, 4_100, 3), 1, 7),
        ((5, 1), 1, 2),
    ]:
        x, index = torch.randn(shape, dtype=torch.float64), torch.randint(-1, count, (shape[dim],))
        x = (1 + x / 64 if reduce == "prod" else x.round() if "arg" in reduce else x).to(dtype)
        cpu.check("segmented_reduce", x, reduce=reduce, index=index, num_segments=count, dim=dim)


def test_the_first_nan_wins_across_chunks(cpu):
    x, index = torch.randn(70_000), torch.arange(70_000) % 2
    x[[30_000, 60_000, 69_999]] = torch.nan
    assert mm.segmented_reduce(x, "argmax", index=index).tolist() == [30_000, 69_999]
    assert mm.segmented_reduce(x, "min", index=index).isnan().all()


def test_threads_do_not_change_the_bits(cpu):
    line, table = values(200_000, torch.float64), values((3_000, 90), torch.float64)
    index, by_element = torch.randint(9, line.shape), torch.randint(9, table.shape)
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            sums = mm.segmented_sum(line, index=index), torch_scatter.scatter_sum(table, by_element, 0)
            results.append(bits(torch.cat([each.flatten() for each in sums])))
    finally:
        torch.set_num_threads(threads)
    assert results[0] == results[1] == results[2]


def random_call(seed, largest):
    dice = random.Random(seed)
    shape = [dice.choice([1, 2, 3, 5, 17]) for _ in range(dice.randint(1, 3))]
    shape[dice.randrange(len(shape))] = dice.randint(1, largest)
    x, count = torch.randn(shape).mul(4).round(), dice.choice([1, 3, 40])
    index = torch.randint(count, shape, dtype=dice.choice([torch.int32, torch.int64]))
    if len(shape) > 1 and dice.random() < 0.3:
        x = x.transpose(0, -1).contiguous().transpose(0, -1)
    return x, index, dice.randrange(len(shape)), count


def test_an_index_for_each_element(backend):
    for seed in range(60 if backend.name == "cpu" else 3):
        x, index, dim, count = random_call(seed, 5_000 if backend.name == "cpu" else 20)
        given, zeros = (
            (x.to(backend.device), index.to(backend.device), dim),
            x.new_zeros(x.shape).narrow(dim, 0, 1),
        )
        zeros, index = zeros.repeat_interleave(count, dim), index.long()
        for name in ("sum", "mean"):
            wanted = zeros.double().scatter_reduce(dim, index, x.double(), name, include_self=False)
            got = torch_scatter.scatter(*given, dim_size=count, reduce=name)
            torch.testing.assert_close(got.cpu(), wanted.float())
        peaks = zeros.scatter_reduce(dim, index, x, "amax", include_self=False)
        places = torch.ones_like(index).cumsum(dim).sub(1).where(x == peaks.gather(dim, index), x.shape[dim])
        firsts = torch.full_like(zeros, x.shape[dim], dtype=torch.int64).scatter_reduce(
            dim, index, places, "amin"
        )
        got, positions = torch_scatter.scatter_max(*given, dim_size=count)
        assert torch.equal(got.cpu(), peaks)
        assert torch.equal(positions.cpu(), firsts)


@pytest.mark.parametrize("name", ["sum", "mean", "std", "logsumexp", "log_softmax"])
@pytest.mark.parametrize("shape", [(8,), (8, 5)])
def test_derivatives_by_an_index_for_each_element(cpu, name, shape):
    x, index = torch.randn(shape, dtype=torch.float64, requires_grad=True), torch.randint(2, shape)

    def call(x):
        return getattr(torch_scatter, f"scatter_{name}")(x, index, 0, dim_size=3)

    assert torch.autograd.gradcheck(call, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(call, x)


@pytest.mark.parametrize("function", [torch_scatter.scatter_sum, torch_scatter.scatter_max])
@pytest.mark.parametrize("bad", [-1, 3])
def test_a_bad_entry_is_named(backend, function, bad):
    index = torch.zeros(6, 5, dtype=torch.int64)
    index[4, 2] = bad
    if backend.name in ("cpu", "interpreter"):
        with pytest.raises(IndexError, match=rf"index must be in \[0, 3\), got index\[4, 2\] = {bad}"):
            function(torch.ones(6, 5), index, 0, dim_size=3)
    else:
        pytest.skip("a GPU reports it by an assertion")
