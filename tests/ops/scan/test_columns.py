"""The CPU's scans of columns and of joined lines, on each side of a span, a slab and a column group."""

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch import compat
from support import DIRECTIONS, FLOATS, bits, flags, segments, values

SHAPES = [(70, 2), (9000, 2), (9000, 3), (130, 16), (67, 17), (4200, 33), (9, 1100), (40, 5, 20)]


def descriptors(shape, dim):
    return {}, segments("offsets", shape[dim], 30), {"flags": flags(shape, 30)}


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.int8], ids=str)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_scans_recurrences_and_diff(cpu, shape, dtype):
    x, dim = values(shape, dtype), len(shape) - 2
    for given, direction in zip(descriptors(shape, dim), DIRECTIONS, strict=False):
        cpu.check("segmented_scan" if given else "scan", x, dim=dim, **given, **direction)
        cpu.check("linear_recurrence", x.sgn(), x, dim=dim, reverse=direction["reverse"], **given)
    cpu.check("diff", x, dim)
    cpu.check("diff", x, -1)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("n", [1, 7, 32, 63, 64, 65, 200, 256, 257])
def test_short_lines_that_share_their_segments(cpu, n, exact):
    x, heads = values((20_000 // n, n)), flags(n, 5)
    partial = {"offsets": torch.tensor([n // 3, n // 2, n])}
    described = {"flags": heads}, {"ids": heads.cumsum(0)}, {"offsets": mm.to_offsets(flags=heads)}, partial
    for given in described:
        for direction in DIRECTIONS[::3]:
            cpu.check("segmented_scan", x, dim=1, exact=exact, **given, **direction)
    with pytest.raises(ValueError, match="offsets must be sorted"):
        mm.segmented_scan(x, dim=1, exact=exact, offsets=torch.tensor([0, n, 0, n]))


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("shape", [(300, 1000), (8300, 64), (3, 5000, 32)], ids=str)
def test_the_same_bits_on_any_threads(cpu, shape, exact):
    x, threads, results = values(shape), torch.get_num_threads(), set()
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            results.add(bits(mm.scan(x, -2, exact=exact)))
    finally:
        torch.set_num_threads(threads)
    assert len(results) == 1


def spread(shape, dtype, octaves):
    """Sums of these need one fp64, or two, or more, as the octaves rise."""
    return (values(shape, torch.float64) * 2.0 ** -torch.randint(octaves, shape)).to(dtype)


def one_by_one(x, **options):
    """Each column as a line of its own, whose exactness the other tests prove."""
    return torch.stack([mm.segmented_scan(line, exact=True, **options) for line in x.T.contiguous()], 1)


@pytest.mark.parametrize("dtype", FLOATS, ids=str)
@pytest.mark.parametrize("octaves", [1, 45, 120])
def test_exact_columns_and_short_rows_are_rounded_once(cpu, dtype, octaves):
    x = spread((150, 19), dtype, octaves)
    for direction in DIRECTIONS[::3]:
        given = segments("offsets", 150, 60) | direction
        assert bits(cpu.check("segmented_scan", x, exact=True, **given)) == bits(one_by_one(x, **given))
        rows = cpu.check("scan", x, 1, exact=True, **direction)
        assert bits(rows.T) == bits(one_by_one(x.T, lengths=torch.tensor([19]), **direction))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32], ids=str)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("nudge", [2.0**-40, 2.0**-80])
def test_a_tiny_term_breaks_a_tie(cpu, dtype, sign, nudge):
    eps = torch.finfo(dtype).eps
    x = sign * torch.tensor([1, eps / 2, nudge, -2 * nudge], dtype=torch.float64)[:, None].repeat(1, 20)
    expected = sign * torch.tensor([1, 1, 1 + eps, 1], dtype=dtype)[:, None].expand(4, 20)
    assert torch.equal(mm.scan(x, exact=True, out_dtype=dtype), expected)
    assert torch.equal(mm.scan(x.T.contiguous(), 1, exact=True, out_dtype=dtype), expected.T)


def test_exact_columns_keep_inf_and_nan_to_themselves(cpu):
    x = values((80, 20))
    x[5, 1], x[9, 1], x[70, 18] = torch.inf, -torch.inf, torch.nan
    cpu.check("segmented_scan", x, flags=flags(80, 20), exact=True)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32], ids=str)
@pytest.mark.parametrize("shape", [(20_000, 7), (300, 5, 40)], ids=str)
def test_cumsum_never_falls_along_any_dimension(cpu, shape, dtype):
    x = spread(shape, dtype, 30).abs() * flags(shape, 2)
    for dim in range(len(shape)):
        assert (compat.cumsum(x, dim).diff(dim=dim) >= 0).all()
        cpu.check("scan", x, dim, exact=True)


@pytest.mark.parametrize(("op", "centre"), [("max", -5.0), ("min", 5.0), ("prod", 1.0), ("sum", 0.0)])
def test_a_chunk_passes_on_nothing_from_past_its_rows(cpu, op, centre):
    """A zero from a spare lane would win each of these."""
    for width in (2, 3, 5, 15, 16, 17):
        cpu.check("scan", centre + torch.randn(9_001, width) / 1000, op=op)
