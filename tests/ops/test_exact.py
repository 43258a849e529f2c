"""`exact=True` against Python's fractions. Equal bits follow, for any order, unit and back end."""

import itertools
import math
from fractions import Fraction

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch import reference
from support import DIRECTIONS, FLOATS, KINDS, bits, flags, segments, values

T = torch.tensor


def nearest(total, dtype):
    """Ties go to even."""
    info = torch.finfo(dtype)
    if total == 0:
        return 0.0
    binade = Fraction(2) ** (abs(total.numerator).bit_length() - total.denominator.bit_length())
    binade /= 2 if binade > abs(total) else 1
    step = max(binade, Fraction(info.smallest_normal)) * Fraction(info.eps)
    size = round(abs(total) / step) * step
    return (math.inf if size > Fraction(info.max) else float(size)) * (1 if total > 0 else -1)


def true_scan(terms, dtype):
    total, infinite, sums = Fraction(0), 0.0, []
    for term in terms:
        total, infinite = (
            (total + Fraction(term), infinite) if math.isfinite(term) else (total, infinite + term)
        )
        sums.append(
            nearest(total, dtype) if infinite == 0 else math.nan if math.isnan(infinite) else infinite
        )
    return sums


def expected(x, offsets, dtype, exclusive=False, reverse=False):
    """The scan, and the sums."""
    scan, sums, step = [0.0] * len(x), [], -1 if reverse else 1
    for start, stop in itertools.pairwise(offsets):
        own = [0.0, *true_scan(x[start:stop].tolist()[::step], dtype)]
        scan[start:stop] = (own[:-1] if exclusive else own[1:])[::step]
        sums.append(own[-1])
    rounded = (T(each, dtype=torch.float64).to(dtype) for each in (scan, sums))
    return (each.masked_fill(each.isnan(), math.nan) for each in rounded)  # conversion may give another NaN


def data(kind, n, dtype):
    info, x = torch.finfo(dtype), torch.randn(n, dtype=torch.float64)
    if kind == "wide":
        x *= (3 * torch.randn(n)).exp().clamp(max=1000)
    elif kind == "every exponent":
        low, high = math.log2(info.smallest_normal) + math.log2(info.eps), math.log2(info.max)
        x = x.sign() * (low + (high - low) * torch.rand(n, dtype=torch.float64)).exp2()
    elif kind == "near ties":  # one, half of its last bit, and much less than that, in either direction
        x = (
            T([1, info.eps / 2, info.eps**2 / 4, info.smallest_normal], dtype=x.dtype)[torch.randint(4, (n,))]
            * x.sign()
        )
    elif kind == "cancelling":
        x[::3] = info.max * (-1) ** (torch.arange(len(x[::3])) // 2)
    elif kind == "not finite":
        x[[n // 2, n // 2 + 9, n - 20]] = T([torch.inf, -torch.inf, torch.nan], dtype=x.dtype)
    elif kind == "subnormal":
        x *= info.smallest_normal / 4
    return x.to(dtype)


HARD = ["normal", "wide", "every exponent", "near ties", "cancelling", "not finite", "subnormal"]


@pytest.mark.parametrize("dtype", FLOATS, ids=str)
@pytest.mark.parametrize("kind", HARD)
def test_against_fractions(either_backend, kind, dtype):
    n = either_backend.size(1200, 9000)
    x = data(kind, n, dtype)
    short = torch.randint(4, (100,)).cumsum(0).tolist()
    offsets = [*short, n - 5]
    scan, sums = expected(x, offsets, dtype)
    assert bits(either_backend("segmented_scan", x, offsets=T(offsets), exact=True)) == bits(scan)
    assert bits(either_backend("segmented_sum", x, offsets=T(offsets), exact=True)) == bits(sums)


@pytest.mark.parametrize(
    ("dtype", "out"),
    [
        (torch.float64, torch.bfloat16),
        (torch.float64, torch.float32),
        (torch.float32, torch.float16),
        (torch.float32, torch.float64),
    ],
    ids=str,
)
def test_another_type_is_rounded_to_once(either_backend, dtype, out):
    half = torch.finfo(out).eps / 2
    x = torch.cat(
        [T([1, half, 2.0**-100, -(2.0**-99), -1, -half], dtype=dtype), data("every exponent", 300, dtype)]
    )
    offsets = [0, *range(6, 307, 2)]
    scan, _ = expected(x, offsets, out)
    assert bits(either_backend("segmented_scan", x, offsets=T(offsets), exact=True, out_dtype=out)) == bits(
        scan
    )


@pytest.mark.parametrize(("kind", "direction"), list(zip(KINDS, DIRECTIONS, strict=True)), ids=str)
def test_descriptors_and_directions(backend, kind, direction):
    x, given = data("wide", 2100, torch.float32), segments(kind, 2100, 500)
    scan, sums = expected(x, reference.to_offsets(**given).tolist(), x.dtype, **direction)
    assert bits(backend("segmented_scan", x, **given, **direction, exact=True)) == bits(scan)
    assert bits(backend("segmented_sum", x, **given, exact=True)) == bits(sums)


def test_sequences_parts_and_an_index(either_backend):
    x, index, marks = values((2, 60, 3), torch.complex64), torch.randint(-1, 4, (60,)), flags((2, 60, 3), 9)
    sums = either_backend.check("segmented_sum", x, index=index, dim=1, exact=True)
    assert sums[1, 2, 1].imag == true_scan(x.imag[1, index == 2, 1].tolist(), torch.float32)[-1]
    scan = either_backend.check("segmented_scan", x, index=index, dim=1, exact=True).cpu()
    assert scan.real[0, index == 3, 2].tolist() == true_scan(x.real[0, index == 3, 2].tolist(), torch.float32)
    either_backend.check("segmented_scan", x, flags=marks, dim=1, reverse=True, exact=True)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("kind", ["normal", "wide", "near ties", "every exponent"])
def test_position_order_and_threads_change_no_bit(cpu, kind, dtype):
    x, threads = data(kind, 140_000, dtype), torch.get_num_threads()
    alone = mm.scan(x, exact=True)
    assert alone[-1] == nearest(sum(map(Fraction, x.tolist())), dtype)
    try:
        for count, lead in ((1, 1), (3, 70_001)):
            torch.set_num_threads(count)
            lengths, padded = T([lead, len(x)]), torch.cat([values(lead, dtype), x])
            assert bits(mm.segmented_scan(padded, lengths=lengths, exact=True)[lead:]) == bits(alone)
            padded[lead:] = x[torch.randperm(len(x))]
            assert bits(mm.segmented_sum(padded, lengths=lengths, exact=True)[1:]) == bits(alone[-1:])
    finally:
        torch.set_num_threads(threads)


def test_gradients_are_exact_sums(cpu):
    x, grad = values(500).requires_grad_(), data("every exponent", 500, torch.float64) * 1e-280
    (got,) = torch.autograd.grad(mm.scan(x, exact=True, out_dtype=torch.float64), x, grad)
    assert got.tolist() == true_scan(grad.flip(0).tolist(), torch.float32)[::-1]


def test_integers_and_other_operators(cpu):
    assert mm.scan(T([2**62, 1]), exact=True).tolist() == [2**62, 2**62 + 1]
    with pytest.raises(ValueError, match="exact must be False unless op is 'sum', got op='max'"):
        mm.scan(torch.ones(2), op="max", exact=True)
    with pytest.raises(TypeError, match="must have an integer type"):
        mm.scan(T([1]), exact=True, out_dtype=torch.float32)
    with pytest.raises(TypeError, match="exact must be a bool"):
        mm.scan(torch.ones(2), exact=1)


# What follows is for the seams of a GPU's tiles, and the limits of its slices.
TILE = 2048


@pytest.fixture
def vector(triton_backend):
    if triton_backend.unit == "mmu":
        pytest.skip("the matrix unit takes no slices")
    return triton_backend


def check_sums(backend, x, offsets, out=None):
    out, terms, sums = out or x.dtype, x.tolist(), []
    for start, stop in itertools.pairwise(offsets.tolist()):
        infinite = sum(filter(math.isinf, terms[start:stop]))
        sums.append(infinite or nearest(sum(map(Fraction, terms[start:stop]), Fraction(0)), out))
    poisoned = backend.place(torch.full((len(sums),), 7, dtype=out))
    found = backend("segmented_sum", x, offsets=offsets, exact=True, out=poisoned)
    assert bits(found) == bits(T(sums, dtype=torch.float64).to(out))


SEAMS = {
    "one segment": [0, 3 * TILE - 5],
    "on the seams": [0, 0, TILE, TILE, 2 * TILE, 2 * TILE + 1, 3 * TILE - 5, 3 * TILE - 5],
    "uncovered ends": [TILE + 3, TILE + 9, 2 * TILE - 1, 2 * TILE + 1],
    "only empty": [TILE, TILE, TILE],
    "several batches": [*range(TILE - 600, TILE + 300), 2 * TILE + 7],
    "mostly empty": [5, *[TILE + 1] * 3000, TILE + 4, TILE + 700, 2 * TILE + 7],
}


@pytest.mark.parametrize("name", SEAMS)
def test_seams_between_accepted_and_refused_tiles(vector, name):
    x = values(3 * TILE - 5)
    x[TILE - 2], x[2 * TILE + 5] = 1e-20, -1e-20
    check_sums(vector, x, T(SEAMS[name], dtype=torch.int32))


def test_refused_tiles_of_mostly_empty_segments(triton_backend):
    x = values(TILE + 90)
    x[3], x[7], x[TILE + 70] = 2.0**-70, math.inf, -math.inf
    check_sums(triton_backend, x, T([1, *[4] * 2100, 6, TILE + 60, TILE + 80]))


@pytest.mark.parametrize("out", FLOATS, ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_ties_are_broken_by_the_low_slice(vector, dtype, out):
    half, least = torch.finfo(out).eps / 2, 2.0 ** (-58 if dtype == torch.float32 else -29)
    terms = [
        [1, max(half, least), 0],
        [1, max(half, least), least],
        [1, max(3 * half, least), -least],
        [least, 1, -1],
    ]
    x = T(terms, dtype=dtype).view(-1)
    for scale in (
        1,
        2.0 ** (127 if dtype == torch.float32 else 1023),
        torch.finfo(dtype).smallest_normal / least * 2,
        2.0**-20,
    ):
        check_sums(vector, torch.cat([x, -x]) * scale, torch.arange(0, 25, 3), out)


@pytest.mark.parametrize("dtype", FLOATS, ids=str)
def test_a_full_tile_of_the_largest_slices(vector, dtype):
    info = torch.finfo(dtype)
    for depth in {torch.float32: (59, 60), torch.float64: (30, 31)}.get(dtype, (12,)):
        x = torch.full((TILE + 1,), -(2 - info.eps), dtype=dtype)
        x[1] = (1 + info.eps) * 2.0**-depth
        check_sums(vector, x, T([0, TILE + 1]), torch.float64)
        check_sums(vector, x, T([0, 1, 2, TILE]), torch.float64)
