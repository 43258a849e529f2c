"""Split, sort, top-k and top-p, against the oracle and against torch."""

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch.dispatch.backends import as_on_gpu
from support import FLOATS, INTEGERS, KINDS, bits, flags, needs_triton, segments, values

T = torch.tensor
REAL = [*INTEGERS, *FLOATS]


def with_ties(shape, dtype):
    """Half of them repeat. Floats include both zeros, both infinities, and NaN of either sign."""
    x = values(shape, dtype).flatten()
    if dtype.is_floating_point:
        x[:6] = T([0.0, -0.0, torch.inf, -torch.inf, torch.nan, -torch.nan], dtype=dtype)
    return torch.where(torch.rand(len(x)) < 0.5, x, x[torch.randint(9, (len(x),))]).view(shape)


def hostile(kind, n, dtype):
    steps = torch.arange(n)
    ones = torch.ones(n, dtype=dtype)
    last_bit = torch.where(
        torch.rand(n) < 0.5, ones, ones.nextafter(2 * ones) if dtype.is_floating_point else 0
    )
    return {"equal": ones, "rising": steps.to(dtype), "falling": (-steps).to(dtype), "last bit": last_bit}[
        kind
    ]


@pytest.mark.parametrize("dtype", REAL, ids=str)
def test_every_dtype(either_backend, dtype):
    x, descending = with_ties((either_backend.size(150, 9000),), dtype), dtype.itemsize % 4 == 0
    result = either_backend.check("sort", x, descending=descending)
    expected = torch.sort(x, stable=True, descending=descending)
    assert (bits(result.values), bits(result.indices)) == (bits(x[expected.indices]), bits(expected.indices))
    either_backend.check("topk", x, 30, largest=not descending)


@pytest.mark.parametrize("kind", [*KINDS, "index", "groups"])
@pytest.mark.parametrize(("n", "length"), [(300, 3), (2200, 700)])
def test_every_descriptor(backend, kind, n, length):
    if kind in KINDS:
        given = segments(kind, n, length)
    else:
        index = backend.place(torch.randint(-1, n // length, (n,)))
        given = {"index": index if kind == "index" else mm.group(index)}
    x = with_ties((n,), torch.float16)
    backend.check("sort", x, **given, descending=length == 3)
    backend.check("topk", x, 4, **given)


@pytest.mark.parametrize("dim", [0, 1, -1])
def test_any_dimension_and_layout(either_backend, dim):
    x = with_ties((9, 70, 2, 2), torch.int8)[..., 0].permute(2, 1, 0)
    lengths = T([1, 0, x.shape[dim] - 1])
    either_backend.check("sort", x, dim, lengths=lengths)
    either_backend.check("topk", x, 2, dim)
    either_backend.check("topk", x, 3, dim, lengths=lengths, num_segments=4, largest=False)
    either_backend.check("split", x, flags(x.shape[dim], 2), dim)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.int64], ids=str)
@pytest.mark.parametrize("kind", ["equal", "rising", "falling", "last bit", "random"])
def test_long_segments_of_hostile_keys(cpu, kind, dtype):
    n = 300_007
    x = with_ties((n,), dtype) if kind == "random" else hostile(kind, n, dtype)
    expected = torch.sort(x, stable=True).indices
    assert torch.equal(mm.sort(x).indices, expected)
    for k in (1, 50, 100_000):
        assert torch.equal(mm.topk(x, k, largest=False).indices, expected[:k])
    cpu.check("sort", x, offsets=T([5, 5, 140_000, 140_020, 146_000, n - 3]), descending=True)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.bfloat16, torch.float32, torch.int64], ids=str)
@pytest.mark.parametrize("k", [1, 8, 32, 33])
@pytest.mark.parametrize("shape", [(4200, 3), (70, 150), (300, 35), (9, 40, 5)], ids=str)
def test_topk_of_lines_and_columns(cpu, shape, k, dtype):
    x = with_ties(shape, dtype)
    for dim in range(len(shape)):
        cpu.check("topk", x, min(k, shape[dim]), dim, largest=k % 2 == 0)
    cpu.check("topk", x, k, -2, **segments("offsets", shape[-2], 25))


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64], ids=str)
@pytest.mark.parametrize("shape", [(5000,), (200, 20)], ids=str)
def test_topk_of_the_extreme_keys(cpu, shape, dtype):
    extremes = T([torch.iinfo(dtype).min, torch.iinfo(dtype).max], dtype=dtype)
    for share in (0, 0.001, 0.5, 1):
        cpu.check("topk", extremes[(torch.rand(shape) < share).long()], 6, 0)


@pytest.mark.parametrize("span", [1, 7, 2048, 2049, 2**17, 2**32, 2**32 + 1, 2**45, 2**63 - 1])
@pytest.mark.parametrize("n", [30, 900, 40_000])
def test_integers_of_any_range(cpu, n, span):
    lowest = -(2**62) + 12345
    x = lowest + torch.randint(span, (n,))
    x[: n // 2] = x[n // 2 :] // 8 * 8 + torch.randint(3, (n // 2,)) if span > 2**32 else x[n // 2 :]
    x[3], x[7] = lowest + span - 1, lowest
    for descending in (False, True):
        expected = torch.sort(x, stable=True, descending=descending).indices
        assert torch.equal(mm.sort(x, descending=descending).indices, expected)
        assert torch.equal(mm.topk(x, n // 10, largest=descending).indices, expected[: n // 10])


@pytest.mark.parametrize("n", [1, 256, 257, 2100])
def test_rows_on_each_side_of_the_short_ones(triton_backend, n):
    x = with_ties((3, max(n, 3)), torch.int8)[:, :n]
    triton_backend.check("sort", x, 1)
    for k in {1, min(n, 260)}:
        triton_backend.check("topk", x, k, 1, largest=k == 1)


@pytest.mark.parametrize("kind", ["equal", "random"])
@pytest.mark.parametrize("k", [3, 70])
def test_topk_of_short_and_long_segments_together(triton_backend, kind, k):
    """One segment fills a tile, and one starts where a tile does. All equal keys are the last possible."""
    offsets = T([5, 5, 69, 134, 135, 200, 1024, 4200, 4201, 4290], dtype=torch.int32)
    x = with_ties((2, 4300), torch.uint8) if kind == "random" else torch.zeros(2, 4300, dtype=torch.uint8)
    triton_backend.check("topk", x, k, 1, offsets=offsets)


def test_segments_that_cover_nothing(either_backend):
    x = values(300, torch.int8)
    for offsets in (T([7]), T([300, 300]), T([0, 0, 0])):
        either_backend.check("sort", x, offsets=offsets)
        either_backend.check("topk", x, 2, offsets=offsets)


def test_flags_for_each_sequence(either_backend):
    x, marks = with_ties((30, 3), torch.int8), flags((30, 3), 6)
    result = either_backend("sort", x, flags=marks)
    for sequence in range(3):
        assert torch.equal(
            result.indices[:, sequence].cpu(), mm.sort(x[:, sequence], flags=marks[:, sequence]).indices
        )


def test_a_jagged_tensor(cpu):
    x = torch.nested.nested_tensor([T([3.0, 1, 2]), T([5.0])], layout=torch.jagged)
    assert [part.tolist() for part in mm.sort(x).indices.unbind()] == [[1, 2, 0], [0]]
    assert mm.topk(x, 2).indices.tolist() == [[0, 2], [0, -1]]


@pytest.mark.parametrize("shape", [(0,), (0, 3), (3, 0)], ids=str)
def test_empty_data(either_backend, shape):
    x = torch.ones(shape)
    assert either_backend("sort", x, 0).indices.shape == either_backend("top_p", x, 0.5).shape == shape
    assert either_backend("topk", x, 2, lengths=T([0, 0])).values.shape == (2, 2, *shape[1:])
    assert either_backend("split", x, torch.ones(shape[0], dtype=torch.bool)).values.shape == shape


@pytest.mark.parametrize("dtype", FLOATS, ids=str)
@pytest.mark.parametrize(
    "k", [None, T([1, 7, 40, 10**9, 200, 3]), T([0, 0, 0, 2, 0, 0])], ids=["all", "k", "0"]
)
@pytest.mark.parametrize("n", [9, 210, 1100])
def test_top_p(either_backend, dtype, k, n):
    logits = (3 * torch.randn(6, either_backend.size(n, 30_000) if n > 1000 else n)).to(dtype)
    logits[1, ::2], logits[2, 5], logits[3], logits[5, 7:9] = -torch.inf, torch.nan, 1, torch.inf
    either_backend.check("top_p", logits, T([0.9, 1, 0.5, 0.25, 0, 0.75], dtype=torch.float64), k=k)


@pytest.mark.parametrize("n", [1024, 3000])
def test_top_p_keeps_the_first_of_equal_logits(either_backend, n):
    logits = torch.randint(3, (3, n)).half()
    logits[2] = -torch.inf
    either_backend.check("top_p", logits, T([0.8, 0.97, 0.5]), k=T([n * 5 // 6, n // 2, 4]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_top_p_after_a_large_k_counts_only_the_ties_that_it_kept(cpu, dtype):
    logits = (torch.randn(8, 9000, dtype=dtype) * T([0.4, 3]).repeat(4)[:, None]).round()
    logits[6:] = hostile("last bit", 9000, dtype)
    cpu.check("top_p", logits, T([0.3137, 0.9713, 0.9991, 1]).repeat_interleave(2), k=4000)


def test_top_p_takes_a_k_of_0_for_no_limit(cpu):
    logits = torch.randn(3, 50)
    assert torch.equal(mm.top_p(logits, 0.9, k=0), mm.top_p(logits, 0.9))


def test_top_p_of_a_row_ignores_the_batch(cpu):
    logits = torch.randn(9, 50_000)
    logits[3] = -torch.inf
    together = mm.top_p(logits, 0.9)
    assert all(torch.equal(mm.top_p(row, 0.9), kept) for row, kept in zip(logits, together, strict=True))
    assert together[3].isneginf().all()


X = torch.ones(2, 4)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mm.sort(X.cfloat(), 0), TypeError, "x must be bool"),
        (lambda: mm.sort(X, 2), IndexError, "dim must be in"),
        (lambda: mm.sort(X, offsets=T([0, 3])), ValueError, "offsets must not pass"),
        (lambda: mm.sort(X, 1, offsets=T([0, 3, 2, 4])), ValueError, "offsets must be sorted"),
        (lambda: mm.sort(X[0, 0].expand(2**31)), ValueError, "at most 2147483647 elements"),
        (lambda: mm.topk(X, -1, 0), ValueError, "k must not be negative, got -1"),
        (lambda: mm.topk(X, 3, 0), ValueError, "k must be at most x's 2 elements"),
        (lambda: mm.topk(X, 1.5, 0), TypeError, "k must be an integer"),
        (lambda: mm.split(X, T([1])), ValueError, "mask must have 2 entries"),
        (lambda: mm.top_p(X, 1.5), ValueError, r"p must be in \[0, 1\], got 1.5"),
        (lambda: mm.top_p(X, T([0.5, torch.nan])), ValueError, "got nan"),
        (lambda: mm.top_p(X, T([0.5, 0.5, 0.5])), ValueError, "p must broadcast to a value for each row"),
        (lambda: mm.top_p(X, 0.5, k=-1), ValueError, "k must not be negative"),
        (lambda: mm.top_p(X, 0.5, k=T([1, -4])), ValueError, "k must not be negative, got -4"),
        (lambda: mm.top_p(X.long(), 0.5), TypeError, "logits must be a float"),
    ],
)
def test_bad_arguments(cpu, call, error, message):
    with pytest.raises(error, match=message):
        call()


@needs_triton
@pytest.mark.parametrize("n", [9, 1100])
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: mm.top_p(x, T([0.5, 1.5])), "p must be in"),
        (lambda x: mm.top_p(x, T([0.5, torch.nan])), "p must be in"),
        (lambda x: mm.top_p(x, 0.5, k=T([1, -1])), "k must not be negative"),
        (lambda x: mm.sort(x, 1, offsets=T([0, 5, 3])), "offsets"),
        (lambda x: mm.topk(x, 1, 1, offsets=T([0, 5, 2000])), "offsets"),
    ],
)
def test_the_kernels_assert_what_the_host_cannot_read(call, message, n):
    with as_on_gpu(), pytest.raises(RuntimeError, match=f"mmvram: {message}"):
        call(values((2, n), torch.float16))


CALLS = {
    "sort": lambda x: mm.sort(x, index=torch.arange(x.shape[0]) % 3 - 1, descending=True).values,
    "topk": lambda x: mm.topk(x, 2, offsets=T([0, 1, 4])).values.exp(),
    "split": lambda x: mm.split(x, torch.arange(x.shape[0]) % 2).values,
    "top_p": lambda x: mm.top_p(x, 0.7, k=3).softmax(-1),
}


@pytest.mark.parametrize("name", CALLS)
def test_gradients_vmap_and_dynamic_shapes(cpu, name):
    call, x = CALLS[name], values((6, 4), torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(call, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(call, x)
    batch = values((3, 6, 4))
    assert torch.equal(torch.vmap(call)(batch), torch.stack([call(member) for member in batch]))
    compiled = torch.compile(call, backend="aot_eager", fullgraph=True, dynamic=True)
    for n in (7, 9):
        x = values((n, 5)).requires_grad_()
        with torch.compiler.set_stance("default" if n == 7 else "fail_on_recompile"):
            result = compiled(x)
        torch.testing.assert_close(
            *([y, *torch.autograd.grad(y.square().sum(), x)] for y in (result, call(x)))
        )
