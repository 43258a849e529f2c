"""The error bound, and where NaN and Inf may go, on inputs chosen to strain them."""

import pytest
import torch

from support import FLOATS, KINDS, csr, flags, segments, values

T = torch.tensor


def check_sums(backend, x, **kernel):
    n = len(x)
    backend.check("scan", x, **kernel)
    backend.check("segmented_scan", x, lengths=T([n - 3, 3]), **kernel)
    backend.check("segmented_sum", x, lengths=T([n]), **kernel)
    if x.dim() == 1:
        backend.check(
            "spmv", csr(T([0, n]), torch.zeros(n, dtype=torch.int64), x, 1), x.new_ones(1), **kernel
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("sequences", [(), (8,)])
def test_constants_do_not_drift(backend, dtype, sequences):
    n = backend.size(3000, 300_000) if sequences else backend.size(20_000, 2**21 + 1)
    check_sums(backend, torch.full((n, *sequences), 0.1, dtype=dtype))


def one_then_crumbs(shape, dtype):
    """Adding one crumb to the 1 loses it, so the error is the length of the longest chain of additions."""
    x = torch.full(shape, 0.99 * torch.finfo(dtype).eps / 2, dtype=dtype)
    x[0] = 1
    return x


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("divisor", [1, 2, 8, 64])
@pytest.mark.parametrize("sequences", [(), (8,)])
def test_small_terms_after_a_large_one(backend, dtype, divisor, sequences):
    x = one_then_crumbs((backend.size(600 if sequences else 4200, 70_000), *sequences), dtype)
    x[1:] /= divisor  # so that whole vectors, rows or tiles are crumbs too
    check_sums(backend, x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("sequences", [(), (8,)])
def test_small_terms_in_the_longest_products(mmu, dtype, sequences):
    check_sums(mmu, one_then_crumbs((300, *sequences), dtype), s=128)


@pytest.mark.parametrize("mean_length", [2, 10, 300])
@pytest.mark.parametrize("sequences", [(), (8,)])
def test_a_segments_error_ignores_its_neighbours(backend, mean_length, sequences):
    n = backend.size(600 if sequences else 4200, 70_000)
    heads = flags(n, mean_length)
    scale = (10 ** (40 * torch.rand(n + 1) - 20))[heads.cumsum(0)]
    x = values((n, *sequences)) * (scale[:, None] if sequences else scale)
    backend.check("segmented_scan", x, flags=heads)
    backend.check("segmented_sum", x, flags=heads)


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        (torch.float32, 1e-34),
        (torch.float32, 1e-41),
        (torch.bfloat16, 1e-39),
        (torch.float16, 1e-6),
        (torch.float64, 1e-310),
    ],
)
def test_tiny_values(backend, dtype, scale):
    x = ((torch.rand(600, dtype=torch.float64) + 1) * scale).to(dtype)
    check_sums(backend, x)
    backend.check("diff", x, 0)


@pytest.mark.parametrize("dtype", FLOATS, ids=str)
@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("sequences", [(), (8,)])
def test_nan_and_inf_go_where_a_loop_takes_them(backend, dtype, kind, sequences):
    n = backend.size(600 if sequences else 6200, 70_000)
    x = values((n, *sequences), dtype)
    spoilt = x[:, 0] if sequences else x
    spoilt[[1, n // 5, n // 5 + 1, n - 1]] = T([torch.inf, torch.inf, -torch.inf, torch.nan], dtype=dtype)
    for mean_length in (6, n // 4):
        described = segments(kind, n, mean_length)
        backend.check("segmented_scan", x, exclusive=True, **described)
        backend.check("segmented_sum", x, **described)
    backend.check("scan", x[n // 5 + 1 :])
    backend.check("diff", x, 0)


def test_overflow_stays_in_its_segment(backend):
    x = torch.cat([torch.full((2100,), 3e38), torch.ones(2100)])
    assert backend("segmented_sum", x, lengths=T([2100, 2100])).tolist() == [torch.inf, 2100]
    assert backend("segmented_scan", x, lengths=T([2100, 2100]))[2100:].tolist() == list(range(1, 2101))


@pytest.mark.parametrize("dtype", [torch.int8, torch.uint8, torch.int16, torch.int32, torch.int64], ids=str)
def test_extreme_integers(backend, dtype):
    for extreme in (torch.iinfo(dtype).min, torch.iinfo(dtype).max):
        check_sums(backend, torch.full((300,), extreme, dtype=dtype), s=128)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_cpu_conversions_of_every_half(cpu, dtype):
    """A scan of one element per sequence only converts."""
    halves = torch.arange(-(2**15), 2**15, dtype=torch.int16).view(dtype)[None]
    torch.testing.assert_close(
        cpu("scan", halves, out_dtype=torch.float32), halves.float(), rtol=0, atol=0, equal_nan=True
    )
    ties = (halves[:, :-1].double() + halves[:, 1:].double()).div(2).float()
    singles = torch.cat(
        [halves.float(), ties, T([[65519.0, 65520]]), values((1, 200_000), torch.int32).view(torch.float32)],
        1,
    )
    torch.testing.assert_close(
        cpu("scan", singles, out_dtype=dtype), singles.to(dtype), rtol=0, atol=0, equal_nan=True
    )
