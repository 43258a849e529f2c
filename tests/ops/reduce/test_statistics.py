"""Variances and normalization."""

import math
from functools import partial

import pytest
import torch

import mmvram_torch as mm
from mmvram_kernels.cpu.rows.moments import LONGEST_SEGMENT
from support import KINDS, bits, segments

T = torch.tensor
# Each type's spread is then a few units in its last place.
FAR = {torch.float16: 500, torch.bfloat16: 60, torch.float32: 4e6, torch.float64: 1e12}


def check_all(backend, x, correction=0, **given):
    for reduce in ("var", "std"):
        backend.check("segmented_reduce", x, reduce, correction=correction, **given)
    backend.check("segmented_normalize", x, correction=correction, **given)


def gradient(function, x, upstream=None):
    y = function(x := x.detach().requires_grad_())
    upstream = (
        torch.linspace(-1, 2, y.numel()).sin().view(y.shape).bfloat16() if upstream is None else upstream
    )
    return torch.autograd.grad(y, x, upstream.to(y))[0].cpu()


def standardized(part, correction=0):
    return (part - part.mean(0)) / (part.var(0, correction=correction) + 1e-5).sqrt()


def rarely(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


@pytest.mark.parametrize("dtype", [rarely(torch.float16), torch.bfloat16, torch.float32, torch.float64])
def test_data_far_from_zero(either_backend, dtype):
    n = either_backend.size(150, 3000)
    for shape, kind in (((n,), "offsets"), ((n, 19), "ids")):
        x = (torch.randn(shape, dtype=torch.float64) + FAR[dtype]).to(dtype)
        check_all(either_backend, x, 1, **segments(kind, n, 12))


@pytest.mark.parametrize(
    "kind", ["flags", rarely("offsets"), "lengths", rarely("ids"), "index", rarely("groups")]
)
def test_each_descriptor(either_backend, kind):
    x, index = torch.randn(2, 90, 5), torch.randint(-1, 12, (90,))
    if kind == "groups":
        given = {"index": mm.group(either_backend.place(index))}
    else:
        given = {"index": index.int()} if kind == "index" else segments(kind, 90, 8)
    check_all(either_backend, x, dim=1, **given)
    gather = torch.randint(-1, 7, (90,), dtype=torch.int32)
    either_backend.check("segmented_reduce", x[:, :7], "var", dim=1, gather=gather, empty=-1, **given)


def test_random_calls(cpu):
    for width in (1, 2, 3, 7, 16, 31, 33, 64, 100, 1030):
        for length in (1, 9, 700):
            n = int(torch.randint(1, 4 * length + 40, ()))
            x = torch.randn(n, width) * 10 ** (8 * torch.rand(n, 1) - 4) + 100 * torch.randn(width)
            x[torch.rand(n, width) < 0.1 / length] = (math.nan, math.inf, -math.inf)[width % 3]
            x = x.T.contiguous().T if torch.rand(()) < 0.3 else x
            check_all(cpu, x, (0, 1, 2.5)[n % 3], **segments(KINDS[n % 4], n, length))


@pytest.mark.parametrize("extra", [0, 1])
def test_long_segments_that_start_with_an_outlier(cpu, extra):
    x = torch.randn(LONGEST_SEGMENT + 50, 3) / 8 + 1e6
    x[4] = -3e6
    check_all(cpu, x, lengths=T([4, LONGEST_SEGMENT + extra, 0, 20]))


def test_segments_that_cross_chunks(either_backend):
    for shape in ((either_backend.size(9000, 200_000),), (either_backend.size(1100, 20_000), 16)):
        offsets = T([2, 2, 5, *[shape[0] - 9] * 30, shape[0] - 1])
        check_all(either_backend, torch.randn(shape) + 1e4, offsets=offsets)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_constant_segments_give_exact_zeros(either_backend, dtype):
    x, lengths = T([0.1] * 77 + [1e30 / 3] * 13, dtype=dtype), T([77, 13])
    assert not either_backend("segmented_normalize", x, lengths=lengths).any()
    assert not either_backend("segmented_reduce", x, "std", lengths=lengths).any()
    assert not gradient(lambda x: either_backend("segmented_reduce", x, "std", lengths=lengths), x).any()


def test_a_deviation_may_be_too_large_to_square(either_backend):
    x, lengths = T([3e38, -3e38, 1e-30, -1e-30]), T([2, 2])
    result = either_backend("segmented_reduce", x, "std", lengths=lengths, correction=0)
    torch.testing.assert_close(result.cpu(), x[::2], atol=0, rtol=1e-6)


@pytest.mark.parametrize("reduce", ["var", "std"])
def test_too_few_elements(either_backend, reduce):
    x, lengths = T([5.0, 1, 2, 3, 5, 7]), T([1, 0, 2, 3])

    def run(x, **options):
        return either_backend("segmented_reduce", x, reduce, lengths=lengths, **options).cpu()

    assert run(x).isnan().tolist() == [True, True, False, False]
    assert run(x, correction=0).isnan().tolist() == [False, True, False, False]
    assert run(x, correction=2, empty=-1, num_segments=5)[[0, 1, 2, 4]].tolist() == [-1] * 4
    assert gradient(run, x, T([math.nan, 1, 0, 0])).tolist() == [0] * 6
    assert either_backend("segmented_reduce", x[:0], reduce, lengths=T([0, 0])).isnan().tolist() == [True] * 2


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((60,), torch.bfloat16),
        ((60, 19), torch.float32),
        rarely((60,), torch.float32),
        rarely((60, 19), torch.bfloat16),
    ],
)
def test_gradients_far_from_zero(either_backend, shape, dtype):
    x, lengths = (4 * torch.randn(shape) + FAR[dtype]).to(dtype), [7, 40, 13]
    gather, order = torch.randint(60, (60,)), torch.randperm(60)
    given = {"lengths": T(lengths)}
    index = torch.repeat_interleave(T(lengths))[order]

    def each(function, x, join=torch.stack):
        return join([function(part) for part in x.split(lengths)])

    pairs = [
        (
            lambda x: either_backend("segmented_normalize", x, **given),
            lambda x: each(standardized, x, torch.cat),
        ),
        (
            lambda x: either_backend("segmented_normalize", x[order], index=index, correction=1),
            lambda x: each(lambda part: standardized(part, 1), x, torch.cat)[order],
        ),
        (
            lambda x: either_backend("segmented_reduce", x, "std", **given),
            lambda x: each(lambda part: part.std(0), x),
        ),
        (
            lambda x: either_backend("segmented_reduce", x, "var", gather=gather, **given),
            lambda x: each(lambda part: part.var(0), x[gather]),
        ),
    ]
    for ours, plain in pairs:
        expected = gradient(plain, x.double())
        tolerance = 4 * torch.finfo(dtype).eps * expected.abs().max()
        torch.testing.assert_close(gradient(ours, x).double(), expected, atol=tolerance, rtol=0)


def test_elements_outside_get_no_gradient_even_if_they_are_nan():
    x = T([math.nan, 1, 2, 4, math.inf])

    def loss(x):
        return mm.segmented_normalize(x, offsets=T([1, 4]), eps=0)[1]

    for found in (gradient(loss, x, T(1.0)), torch.func.grad(loss)(x)):
        assert found[[0, 4]].tolist() == [0, 0]
        assert found[1:4].isfinite().all()


def test_the_bits_do_not_depend_on_the_threads():
    x, given, before = torch.randn(5000, 70), segments("offsets", 5000, 600), torch.get_num_threads()
    found = set()
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            found.add(bits(gradient(lambda x: mm.segmented_normalize(x, **given), x, x.cos())))
    finally:
        torch.set_num_threads(before)
    assert len(found) == 1


def test_one_graph_serves_any_size():
    def loss(x, offsets):
        y = mm.segmented_normalize(x, offsets=offsets, eps=1e-3, correction=0.5)
        return mm.segmented_reduce(y * x, "std", offsets=offsets, empty=0)

    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True, dynamic=True)
    for stance, n, offsets in (
        ("default", 9, T([0, 3, 3, 9])),
        ("fail_on_recompile", 20, T([1, 2, 8, 15, 20])),
    ):
        x = torch.randn(n, 5)
        with torch.compiler.set_stance(stance):
            found = gradient(partial(compiled, offsets=offsets), x)
        torch.testing.assert_close(found, gradient(partial(loss, offsets=offsets), x))


def test_jagged_components_are_the_segments():
    parts = [torch.randn(3, 2), torch.randn(5, 2)]
    x = torch.nested.nested_tensor(parts, layout=torch.jagged)
    torch.testing.assert_close(mm.segmented_normalize(x).values(), torch.cat(list(map(standardized, parts))))
    torch.testing.assert_close(mm.segmented_reduce(x, "var"), torch.stack([part.var(0) for part in parts]))


def test_bad_arguments_are_named():
    x, lengths = torch.ones(4, 2), T([1, 3])
    for function in (mm.segmented_normalize, lambda x, **given: mm.segmented_reduce(x, "var", **given)):
        function(x, lengths=lengths, correction=1)
        for bad in (-1, math.nan, math.inf):
            with pytest.raises(ValueError, match="correction must be finite and at least 0"):
                function(x, lengths=lengths, correction=bad)
        for bad in (1j, "1", None):
            with pytest.raises(TypeError, match="correction must be"):
                function(x, lengths=lengths, correction=bad)
        with pytest.raises(TypeError, match="must be a float"):
            function(x.long(), lengths=lengths)
        for offsets in ([0, 3, 2, 4], [0, 9, 4], [0, -1, 4], [0, 5]):
            with pytest.raises(ValueError, match="offsets"):
                function(x, offsets=T(offsets))
    with pytest.raises(ValueError, match="eps must be finite and at least 0, got -1"):
        mm.segmented_normalize(x, lengths=lengths, eps=-1.0)
    for bad in (4, -2):
        with pytest.raises(IndexError, match="gather"):
            mm.segmented_reduce(x, "std", lengths=lengths, gather=T([0, 1, bad, 2]))
