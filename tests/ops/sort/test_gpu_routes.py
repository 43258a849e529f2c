"""Each route of the GPU's sorts and selections, on data that strains it, and how many launches each takes."""

import random

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch import reference
from mmvram_torch.dispatch.backends import as_on_gpu

pytest.importorskip("triton")
from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime import launch as launching
from mmvram_kernels.gpu.sort import sort, topk

T = torch.tensor
KINDS = ("normal", "ties", "equal", "rising", "falling", "special")
TYPES = (torch.float32, torch.bfloat16, torch.float64, torch.int64, torch.uint8)


def line(kind, n, dtype):
    """Special values are mostly those whose keys are the first and the last."""
    if kind == "special" and not dtype.is_floating_point:
        return T([torch.iinfo(dtype).min, torch.iinfo(dtype).max, 1], dtype=dtype)[torch.randint(3, (n,))]
    specials = T([torch.nan, -torch.nan, torch.inf, -torch.inf, 0.0, -0.0])
    x = {
        "normal": torch.randn(n, dtype=torch.float64) * (3 if dtype.is_floating_point else 2**40),
        "ties": torch.randint(-3, 4, (n,)),
        "equal": torch.ones(n),
        "rising": torch.arange(n) / 7,
        "falling": torch.arange(n) / -7,
        "special": specials[torch.randint(6, (n,))],
    }[kind]
    return (x if dtype.is_floating_point else x.long()).to(dtype)


def bounds(draw, n):
    """Some lie on the edges of tiles or beside them, and some repeat."""
    edges = [min(draw.randrange(0, n, 1024) + draw.choice([0, 0, 1]), n) for _ in range(3)]
    return T(sorted([*edges, *(draw.randrange(n + 1) for _ in range(4)), draw.choice([0, 9]), n - 1]))


def seeds(quick, all_of_them):
    later = (pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(quick, all_of_them))
    return pytest.mark.parametrize("seed", [*range(quick), *later])


vector = pytest.mark.parametrize(
    "triton_backend", ["interpreter-vector", *["cuda-vector"] * torch.cuda.is_available()], indirect=True
)


@vector
@seeds(6, 90)
def test_segments_that_cross_tiles(triton_backend, seed):
    draw = random.Random(seed)
    x = line(KINDS[seed % 6], draw.choice([2048, 5000, 9001]), TYPES[seed % 5])
    triton_backend.check("sort", x, offsets=bounds(draw, len(x)), descending=seed % 2 == 0)


@vector
def test_a_long_segment_among_short_ones(triton_backend):
    offsets = torch.cat([torch.arange(0, 1500, 5), torch.arange(5200, 6000, 5)])
    triton_backend.check("sort", line("ties", 6000, torch.float32), offsets=offsets)


@seeds(6, 180)
def test_descents_of_the_tree(triton_backend, seed):
    draw = random.Random(seed)
    x, k = line(KINDS[seed % 6], 20_011, TYPES[seed % 5]), [1, 50, 3, 1024, 1100, 7, 300][seed % 7]
    triton_backend.check("topk", x, k, largest=draw.random() < 0.5)
    offsets = bounds(draw, len(x))[:: 4 if k > 300 else 1].contiguous()
    triton_backend.check("topk", x, k, offsets=offsets, largest=draw.random() < 0.5)


@vector
@pytest.mark.parametrize("k", [3, 600])
def test_a_descent_of_several_levels(triton_backend, k):
    triton_backend.check("topk", line("normal", 170_000, torch.float32), k)


@vector
@pytest.mark.parametrize("dtype", TYPES, ids=str)
def test_the_first_few_of_short_rows(triton_backend, dtype):
    x = torch.stack([line(kind, 130, dtype) for kind in KINDS])
    triton_backend.check("topk", x, 16, 1, largest=dtype.is_floating_point)


@vector
def test_routes_for_huge_inputs(triton_backend, monkeypatch):
    monkeypatch.setattr(sort, "_SHORTEST_FOR_TORCH", 1500)
    monkeypatch.setattr(topk, "_MOST_CANDIDATES", 1500)
    x = line("special", 2000, torch.float32)
    result = triton_backend("sort", x, descending=True, unit="auto")
    assert reference.mismatch(result, reference.sort(x, descending=True)) is None
    triton_backend.check("topk", x.repeat(2, 1), 100, 1)


@vector
@pytest.mark.parametrize(
    ("k", "has_quick_fp64"),
    [(None, True), (None, False), (50, False), (T([0, 2000, 9, 0, 600, 0]), True)],
    ids=str,
)
def test_top_p_of_long_rows(triton_backend, k, has_quick_fp64, monkeypatch):
    """Equal logits overflow the list of the cut's bin, and a k of 2,000 that of the best."""
    if not has_quick_fp64:
        monkeypatch.setattr(heuristics, "_QUICK_FP64", ())
    logits = torch.stack([line(kind, 4500, torch.float32) for kind in KINDS])
    triton_backend.check("top_p", logits, 0.8137, k=k)


@vector
@pytest.mark.parametrize("n", [50, 4200])
def test_sample_with_masses_in_fp32(triton_backend, n, monkeypatch):
    """The inverses of these temperatures are beyond fp32's range."""
    monkeypatch.setattr(heuristics, "_QUICK_FP64", ())
    logits, temperature = (
        line("normal", 3 * n, torch.float32).view(3, n),
        T([0.7, 1e-60, 1e60], dtype=torch.float64),
    )
    logits[:, ::2] = -torch.inf
    triton_backend.check("sample", logits, temperature=temperature, top_p=0.8137, uniform=0.6173)


@vector
@pytest.mark.parametrize(("n", "count"), [(3000, 1), (1024, 1023), (2500, 1024), (1500, 3000)])
@pytest.mark.parametrize("dtype", [torch.int32, torch.int64], ids=str)
def test_groups_of_one_digit_and_of_several(triton_backend, n, count, dtype):
    triton_backend.check("group", torch.randint(-1, count, (n,), dtype=dtype), count)


LOGITS = torch.empty(4, 128_256)
LAUNCHES = {
    "top-k": (lambda: mm.topk(LOGITS, 1024, 1), 3),
    "top-k of segments": (lambda: mm.topk(LOGITS, 5, 1, offsets=torch.empty(99, dtype=torch.int64)), 3),
    "top-k of short rows": (lambda: mm.topk(LOGITS.view(-1, 256), 8, 1), 1),
    "top-p": (lambda: mm.top_p(LOGITS, 0.9), 5),
    "top-p with k": (lambda: mm.top_p(LOGITS, 0.9, k=50), 3),
    "top-p by row": (lambda: mm.top_p(LOGITS, torch.empty(4), k=torch.empty(4, dtype=torch.int32)), 5),
    "sample": (lambda: mm.sample(LOGITS, top_p=0.9, uniform=torch.empty(4)), 5),
    "sample with k": (lambda: mm.sample(LOGITS, top_k=50, top_p=0.9, uniform=0.5), 2),
    "sample with no cut": (lambda: mm.sample(LOGITS, temperature=0.7, min_p=0.1, uniform=0.5), 3),
    "sample of short rows": (lambda: mm.sample(LOGITS.view(-1, 256), top_p=0.9, uniform=0.5), 1),
    "sort of rows": (lambda: mm.sort(LOGITS.view(-1, 1002), 1), 1),
    "sort of segments": (
        lambda: mm.sort(torch.empty(2**22), offsets=torch.empty(2**18, dtype=torch.int64)),
        3,
    ),
    "group": (lambda: mm.group(torch.empty(65_536, dtype=torch.int64), 256), 3),
    "large group": (lambda: mm.group(torch.empty(500_000, dtype=torch.int64), 100_000), 7),
}
WITHOUT_A_KERNEL = {
    *("empty", "new_empty", "empty_like", "empty_strided", "detach", "alias", "to"),  # a copy is _to_copy
    *("view", "reshape", "expand", "slice", "as_strided", "_unpack_dual", "_fw_primal"),
}


@pytest.mark.parametrize("name", LAUNCHES)
def test_launches(name):
    call, expected = LAUNCHES[name]
    torch.use_deterministic_algorithms(False)  # which fills what is allocated
    with as_on_gpu(), launching.recording("sm_90"):
        call()  # which plans
    with as_on_gpu(), launching.recording("sm_90") as ours, torch.profiler.profile() as seen:
        call()
    theirs = {event.name.removeprefix("aten::") for event in seen.events() if event.name.startswith("aten::")}
    assert (len(ours), theirs - WITHOUT_A_KERNEL) == (expected, set())
