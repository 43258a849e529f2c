"""Like a plain loop's, a running sum moves only in the direction of its term, and never across a zero."""

import itertools
import random

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch import compat
from support import DIRECTIONS, FLOATS, flags

KINDS = ("skewed", "sparse", "negligible", "signed", "negative")


def terms(kind, shape, dtype):
    x = (3 * torch.randn(shape, dtype=torch.float64)).exp() / 2000
    chance = torch.rand(shape)
    if kind == "negligible":  # long runs that are too small to move the sum
        x = x.where(chance < 0.002, x * torch.finfo(dtype).eps ** 2)
    elif kind == "signed":
        x = x * torch.randn(shape).sign()
    x = x.where(torch.rand(shape) < (0.002 if kind == "sparse" else 0.5), 0)
    return (-x if kind == "negative" else x).to(dtype)


def wrong_moves(x, y, heads, dim, exclusive=False, reverse=False):
    x, y, heads = (tensor.cpu().movedim(dim, 0) for tensor in (x, y, heads.expand(x.shape)))
    before, after = (y[1:], y[:-1]) if reverse else (y[:-1], y[1:])
    term = x[1:] if exclusive == reverse else x[:-1]
    return int(((((term >= 0) & (after < before)) | ((term <= 0) & (after > before))) & ~heads[1:]).sum())


def check(backend, x, dim=0, mean_length=None, descriptor="flags", **options):
    heads = flags(x.shape[dim], mean_length or float("inf"))
    if mean_length is None:
        y = backend.check("scan", x, dim=dim, **options)
    else:
        given = heads if descriptor == "flags" else getattr(mm, f"to_{descriptor}")(flags=heads)
        y = backend.check("segmented_scan", x, dim=dim, **{descriptor: given}, **options)
    direction = {name: options[name] for name in ("exclusive", "reverse") if name in options}
    assert wrong_moves(x, y, heads.view(-1, *[1] * (x.dim() - 1 - dim)), dim, **direction) == 0


def test_a_search_of_the_running_mass_draws_no_banned_token(backend):
    mass = mm.top_p(3 * torch.randn(50257), 0.9).softmax(0)
    for running in (backend("scan", mass).cpu(), compat.cumsum(backend.place(mass), 0).cpu()):
        assert wrong_moves(mass, running, torch.tensor(False), 0) == 0
        assert mass[torch.searchsorted(running, running[running < running[-1]], right=True)].min() > 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_lines(backend, kind, dtype):
    x = terms(kind, (backend.size(17_000, 400_000),), dtype)
    check(backend, x, **random.Random(kind).choice(DIRECTIONS))
    check(backend, x, mean_length=len(x) / 5, reverse=kind in KINDS[::2])


@pytest.mark.parametrize("kind", KINDS)
def test_columns(backend, kind):
    x = terms(kind, (backend.size(1300, 30_000), 16), torch.float32)
    check(backend, x, **random.Random(kind).choice(DIRECTIONS))
    check(backend, x, mean_length=len(x) / 4, reverse=kind in KINDS[1::2])


def random_case(backend, seed):
    torch.manual_seed(seed)
    pick = random.Random(seed).choice
    width, dtype = pick([(), (), (2,), (3,), (9,), (40,)]), pick(FLOATS)
    n = pick([3, 5, 9]) * backend.size(1100 if width < (9,) else 150, 9000)
    batch = pick([(), (), (2,)])
    x = terms(pick(KINDS), (*batch, n, *width), dtype)
    options = pick(DIRECTIONS) | pick([{}, {}, {"out_dtype": torch.float32}, {"s": pick([16, 32, 64])}])
    descriptor = pick(["flags", "offsets", "ids"])
    check(backend, x, len(batch), pick([None, 3, 40, n / 3]), descriptor, **options)


@pytest.mark.parametrize("seed", range(4))
def test_random_calls(backend, seed):
    random_case(backend, seed)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(4, 200))
def test_many_random_calls(backend, seed):
    random_case(backend, seed)


@pytest.mark.parametrize(("reverse", "dim"), [*itertools.product([False, True], [0, 1])])
def test_segments_by_an_index(cpu, reverse, dim):
    x, index = terms("sparse", (120_000, 5), torch.float32), torch.randint(2, (120_000,))
    x = x if dim == 0 else x.T.contiguous()
    y = cpu.check("segmented_scan", x, index=index, dim=dim, reverse=reverse)
    for places in ((index == segment).nonzero()[:, 0] for segment in range(2)):
        own = (tensor.index_select(dim, places) for tensor in (x, y))
        assert wrong_moves(*own, torch.tensor(False), dim, reverse=reverse) == 0


def test_the_carries_of_a_long_narrow_input(triton_backend):
    """They are scanned in several tiles of their own."""
    x = terms("skewed", (34_000, 8), torch.float64)
    check(triton_backend, x)
