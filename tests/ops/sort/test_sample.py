"""`sample`, against the oracle, the frequencies that it should have, and `top_p`."""

import contextlib
import random

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch import reference
from mmvram_torch.dispatch.backends import as_on_gpu
from support import FLOATS, needs_triton

T, INF = torch.tensor, torch.inf
BELOW_ONE = 1 - 2**-53
# A GPU has a route for each of these lengths, and the CPU sorts only the first.
LENGTHS = (37, 1100, 4500)
CHOICES = {
    "temperature": (0, 0.05, 0.7, 1, 1, 3),
    "top_k": (0, 0, 1, 7, 300, 2500, 10**9),
    "top_p": (0, 0.5317, 0.9137, 1, 1),
    "min_p": (0, 0, 0, 0.013, 1),
}


def doubles(numbers):
    return T(numbers, dtype=torch.float64)


def hard_rows(n, dtype):
    """Plain, tied, equal, masked, with two infinite peaks, and far from zero."""
    logits = 3 * torch.randn(6, n, dtype=torch.float64)
    logits[1], logits[2], logits[3, ::2], logits[4, [n // 3, n - 1]] = logits[1].round(), 1, -INF, INF
    logits[5] -= 100
    return logits.to(dtype)


def random_settings(draw, rows):
    settings = {name: doubles(draw.choices(each, k=rows)) for name, each in CHOICES.items()}
    return settings | {"top_k": settings["top_k"].long(), "uniform": torch.rand(rows, dtype=torch.float64)}


@pytest.mark.parametrize("dtype", FLOATS, ids=str)
@pytest.mark.parametrize("n", LENGTHS)
def test_settings_by_row(cpu, n, dtype):
    logits = hard_rows(n, dtype).repeat(40, 1)
    cpu.check("sample", logits, **random_settings(random.Random(n), len(logits)))


@pytest.mark.parametrize(
    ("n", "dtype"),
    [(37, torch.float16), (1100, torch.bfloat16), (4500, torch.float32), (4200, torch.float64)],
    ids=str,
)
def test_settings_by_row_on_each_route(either_backend, n, dtype):
    either_backend.check(
        "sample",
        hard_rows(n, dtype),
        temperature=doubles([0.7, 0, 1, 3, 1, 0.5]),
        top_k=T([0, 0, 2000, 9, 0, 0]),
        top_p=doubles([0.9137, 0.5, 0.5317, 0.8, 1, 1]),
        min_p=doubles([0, 0, 1, 0.1, 0, 0.013]),
        uniform=doubles([0.83, 0.9, 0.77, 0.4, 0.6, 0.31]),
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(24))
def test_random_settings(either_backend, seed):
    draw = random.Random(seed)
    logits = hard_rows(draw.choice((1, 2, 1024, 1025, 4096, 4097, 9000, 70_000)), draw.choice(FLOATS))
    settings = random_settings(draw, len(logits))
    numbers = {name: settings[name][0].item() for name in draw.sample(sorted(settings), draw.randrange(6))}
    either_backend.check("sample", logits, **settings | numbers)


@pytest.mark.parametrize(
    "settings",
    [{}, {"temperature": 0}, {"temperature": 0.8, "top_k": 50, "top_p": 0.9, "min_p": 0.02}],
    ids=str,
)
def test_numbers_on_rows_that_lie_apart(either_backend, settings):
    logits = (3 * torch.randn(2, 3, either_backend.size(4500, 140_000)))[:, -1]
    either_backend.check("sample", logits, **settings, uniform=0.71)


@pytest.mark.parametrize("n", LENGTHS)
def test_a_row_with_no_token_gives_minus_one(either_backend, n):
    logits = torch.full((5, n), -INF)
    logits[2:, n - 2], logits[2:4, 1] = 0, torch.nan
    tokens = either_backend("sample", logits, top_k=T([0, 3, 0, 3, 0]), top_p=0.9)
    assert tokens.tolist() == [-1, -1, -1, -1, n - 2]


@pytest.mark.parametrize("n", LENGTHS)
def test_the_ends_of_uniform_take_the_first_and_the_last_kept(either_backend, n):
    row = torch.randn(n)
    row[:2], row[-2:], row[2] = -INF, torch.finfo().min, -60
    k, uniform = T([0, 0, 5, 5]), doubles([0, BELOW_ONE] * 2)
    tokens = either_backend("sample", row.expand(4, n), top_k=k, uniform=uniform)
    best = row.topk(5).indices
    assert tokens.tolist() == [2, n - 3, best.min(), best.max()]


def test_a_running_mass_must_exceed_its_share(either_backend):
    tokens = either_backend("sample", torch.zeros(4, 4), uniform=T([0, 0.25, 0.5, 0.75]))
    assert tokens.tolist() == [0, 1, 2, 3]


def test_extreme_temperatures(either_backend):
    logits, temperature = T([-INF, 1, 2, 2, 0]).expand(4, 5), doubles([-0.0, 1e-300, 1e300, 1e300])
    tokens = either_backend("sample", logits, temperature=temperature, uniform=T([0.9, 0.9, 0, 0.9]))
    assert tokens.tolist() == [2, 3, 1, 4]


@pytest.mark.parametrize("n", [12, 3000])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"temperature": 0.6, "top_p": 0.9},
        {"temperature": 2.0, "top_k": 8},
        {"min_p": 0.05, "top_k": 2500},
    ],
    ids=str,
)
def test_frequencies(cpu, n, settings):
    row, draws = 2 * torch.randn(n, dtype=torch.float64), 20_000
    kept = mm.top_p(row / settings.get("temperature", 1), settings.get("top_p", 1), k=settings.get("top_k"))
    chances = kept.softmax(0)
    chances[chances < settings.get("min_p", 0) * chances.max()] = 0
    expected = draws * chances / chances.sum()
    counts = mm.sample(row.expand(draws, n), **settings).bincount(minlength=n)
    assert counts[expected == 0].sum() == 0
    # Pearson's statistic, with the rare tokens as one, lies within five deviations of its mean.
    classes = torch.where(expected >= 10, torch.arange(1, n + 1), 0)
    seen, wanted = (classes.bincount(each.double()) for each in (counts, expected))
    terms = ((seen - wanted) ** 2 / wanted)[wanted > 0]
    assert terms.sum() < len(terms) + 5 * (2 * len(terms)) ** 0.5


def test_a_token_ignores_the_batch(cpu):
    logits = hard_rows(50_000, torch.float32).repeat(3, 1)
    settings = random_settings(random.Random(0), len(logits))
    alone = [
        mm.sample(row, **{name: each[i].item() for name, each in settings.items()})
        for i, row in enumerate(logits)
    ]
    assert torch.equal(torch.stack(alone), mm.sample(logits, **settings))


def test_only_a_missing_uniform_is_drawn(cpu):
    logits, before = torch.randn(64, 50), torch.get_rng_state()
    uniform = torch.rand(64, dtype=torch.float64, generator=torch.Generator().manual_seed(5))
    tokens = mm.sample(logits, generator=torch.Generator().manual_seed(5))
    assert torch.equal(tokens, mm.sample(logits, uniform=uniform))
    assert torch.equal(before, torch.get_rng_state())
    torch.manual_seed(5)
    assert torch.equal(tokens, mm.sample(logits))


def test_shapes_and_layouts(cpu):
    logits = torch.randn(9, 3, 2, requires_grad=True).permute(2, 1, 0)
    tokens = cpu.check(
        "sample", logits, top_k=T([1, 0, 4]).int(), top_p=T([[0.3], [0.9]]).half(), uniform=T(0.4)
    )
    assert (tokens.dtype, tokens.shape) == (torch.int64, (2, 3))
    assert torch.equal(mm.sample(logits, temperature=torch.zeros(2, 3, 1)), logits.argmax(-1))
    assert mm.sample(torch.ones(0, 5)).shape == (0,)
    assert mm.sample(torch.ones(4, 5, device="meta")).shape == (4,)


def test_vmap(cpu):
    logits, uniform, k = torch.randn(3, 4, 20), torch.rand(3, 4), T([2, 0, 9])
    tokens = torch.vmap(lambda x, u, k: mm.sample(x, top_k=k, top_p=0.9, uniform=u))(logits, uniform, k)
    expected = reference.sample(logits, top_k=k[:, None], top_p=0.9, uniform=uniform)
    assert reference.mismatch(tokens, expected) is None
    assert len(torch.vmap(mm.sample, randomness="different")(torch.zeros(200, 5)).unique()) == 5


def test_one_graph_serves_every_size_and_setting(cpu):
    def draw(logits, temperature, k):
        return mm.sample(logits, temperature=temperature, top_k=k, top_p=0.9)

    compiled = torch.compile(draw, backend="aot_eager", fullgraph=True, dynamic=True)
    for turn, (shape, *settings) in enumerate([((6, 40), 0.7, 5), ((9, 70), 1.3, 11)]):
        logits = torch.randn(shape)
        torch.manual_seed(turn)
        with torch.compiler.set_stance("fail_on_recompile" if turn else "default"):
            tokens = compiled(logits, *settings)
        torch.manual_seed(turn)
        assert torch.equal(tokens, draw(logits, *settings))


BAD = [
    ("temperature", -1.0, "temperature must be finite and not negative"),
    ("temperature", INF, "temperature must be finite and not negative"),
    ("top_k", -2, "k must not be negative"),
    ("top_p", 1.5, r"p must be in \[0, 1\]"),
    ("min_p", torch.nan, r"min_p must be in \[0, 1\]"),
    ("uniform", 1.0, r"uniform must be in \[0, 1\)"),
]


@pytest.mark.parametrize(("name", "value", "message"), BAD)
def test_a_setting_out_of_range(cpu, name, value, message):
    for given in (value, T([0, value])):
        with pytest.raises(ValueError, match=f"{message}, got {value}"):
            mm.sample(torch.ones(2, 4), **{name: given})


@needs_triton
@pytest.mark.parametrize("n", LENGTHS[:2])
@pytest.mark.parametrize(("name", "value", "message"), BAD)
def test_the_kernels_assert_what_the_host_cannot_read(name, value, message, n):
    with as_on_gpu(), pytest.raises(RuntimeError, match=f"mmvram: {message}"):
        mm.sample(torch.randn(1, n), **{name: T([value])})


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"logits": torch.ones(2, 0)}, ValueError, "logits must have a token"),
        ({"logits": T(1.0)}, (ValueError, IndexError), "logits"),
        ({"logits": T([1, 2])}, TypeError, "logits must be a float"),
        ({"top_k": 1.5}, TypeError, "top_k must be a tensor or an integer"),
        ({"top_k": T([1.0, 2])}, TypeError, "top_k must be int"),
        ({"min_p": torch.zeros(3)}, ValueError, "min_p must broadcast to a value for each row"),
        ({"generator": 3}, TypeError, "generator must be a torch.Generator"),
    ],
)
def test_bad_arguments(cpu, arguments, error, message):
    with pytest.raises(error, match=message):
        mm.sample(**{"logits": torch.ones(2, 4)} | arguments)


@pytest.mark.parametrize("path", ["cpu", pytest.param("gpu", marks=needs_triton)])
def test_no_temporary_has_the_size_of_the_logits(cpu, path):
    logits = torch.randn(4, 2, 100_000)[:, -1]
    with contextlib.ExitStack() as stack:
        if path == "gpu":
            from mmvram_kernels.gpu.runtime import launch as launching

            stack.enter_context(as_on_gpu())
            stack.enter_context(launching.recording("sm_90"))
        profiler = stack.enter_context(torch.profiler.profile(profile_memory=True))
        mm.sample(logits, top_k=T([0, 50, 0, 60_000]), top_p=0.9)
    allocated = sum(max(event.self_cpu_memory_usage, 0) for event in profiler.events())
    assert 0 < allocated < (1000 if path == "cpu" else 0.4 * logits.nbytes)
