"""Totals, expansions and dots of rows that may be gathered and weighted."""

import functools
import itertools
import random

import pytest
import torch
import torch.nn.functional as F
from torch.profiler import ProfilerActivity, profile

import mmvram_torch as mm
from mmvram_torch import reference
from support import KINDS, bits, segments, values, whole_numbers

T = torch.tensor
DESCRIPTORS = [*KINDS, "index", "groups"]
# Each side of every length of vector, of a strip, and of a block.
WIDTHS = [1, 2, 3, 4, 5, 8, 9, 15, 16, 17, 31, 33, 64, 65, 127, 128, 129, 257, 1024, 1025, 4099]


def described(kind, n, mean_length):
    """The descriptor, and the number of segments."""
    if kind in KINDS:
        given = segments(kind, n, mean_length)
        return given, len(reference.to_offsets(**given)) - 1
    index = torch.randint(-1, max(n // mean_length, 1), (n,))
    return {"index": index if kind == "index" else mm.group(index)}, int(index.max()) + 1


def picks(n, rows, dtype=torch.int64):
    return torch.randint(-1, rows, (n,), dtype=dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.int64], ids=str)
def test_every_width(cpu, dtype):
    for width in WIDTHS:
        n = 90 if width > 200 else 700
        x, (given, m) = values((n, width), dtype), described("offsets", n, 20)
        gather, weights, q = picks(n, n), values(n, dtype), values((m, width), dtype)
        cpu.check("segmented_sum", x, **given)
        cpu.check("segmented_sum", x, **given, gather=gather, weights=weights)
        cpu.check("segmented_sum", x, **given, weights=x)
        cpu.check("segmented_reduce", x, "argmax", **given, gather=gather)
        cpu.check("segmented_expand", q, **given, size=n)
        cpu.check("segmented_expand", q, **given, weights=weights)
        cpu.check("segmented_expand", q, **given, weights=x)
        cpu.check("segmented_dot", x, q, **given, gather=gather)


def random_case(seed, largest, dtypes):
    """Data with any rank, `dim` and layout, and what goes with it."""
    draw = random.Random(seed)
    torch.manual_seed(seed)
    shape = [draw.choice([1, 2, 3, 7, 20]) for _ in range(draw.randrange(1, 5))]
    dim = draw.randrange(len(shape))
    shape[dim] = 1
    n = draw.choice([1, 5, 40, max(largest // torch.Size(shape).numel(), 1)])
    gather = picks(n, rows := draw.choice([1, 9, n]), draw.choice([torch.int32, torch.int64]))
    gather, shape[dim] = (gather, rows) if draw.random() < 0.6 else (None, n)
    order = draw.sample(range(len(shape)), len(shape)) if draw.random() < 0.3 else range(len(shape))
    x = values([shape[axis] for axis in order], draw.choice(dtypes)).permute(*torch.tensor(order).argsort())
    shape[dim] = n
    leading = [size if axis == dim else draw.choice([size, size, 1]) for axis, size in enumerate(shape)]
    weights = values(
        leading[: draw.randrange(dim, len(shape)) + 1] if draw.random() < 0.6 else n, draw.choice(dtypes)
    )
    return draw, x, dim, gather, weights, *described(draw.choice(DESCRIPTORS), n, draw.choice([1, 4, 50, n]))


def check_random_case(backend, seed, largest, dtypes):
    draw, x, dim, gather, weights, given, m = random_case(seed, largest, dtypes)
    gathering = {} if gather is None else {"gather": gather}
    backend.check(
        "segmented_sum", x, **given, **gathering, weights=weights, dim=dim, num_segments=m + seed % 2
    )
    names = ["sum"] if x.is_complex() else ["sum", "max", "min", "argmax", "argmin"]
    reduce = draw.choice(names + ["mean"] * x.is_complex() + ["mean", "logsumexp"] * x.is_floating_point())
    backend.check("segmented_reduce", x, reduce, **given, **gathering, dim=dim, empty=draw.choice([None, 1]))
    q = values([m + 1 if axis == dim else size for axis, size in enumerate(x.shape)], weights.dtype)
    backend.check(
        "segmented_expand",
        q,
        **given,
        weights=weights.to(x.dtype if not weights.is_complex() else weights.dtype),
        dim=dim,
    )
    if x.dim() > 1:
        backend.check("segmented_dot", x.movedim(dim, 0), q.movedim(dim, 0), **given, **gathering)


@pytest.mark.parametrize("seed", range(0, 240, 40))
def test_random_calls(cpu, seed):
    for own in range(seed, seed + 40):
        check_random_case(cpu, own, 100_000, [torch.float32])


@pytest.mark.parametrize(
    "dtypes",
    [
        (torch.float16, torch.float32),
        (torch.float64, torch.complex128),
        (torch.int8, torch.int32),
        (torch.int64, torch.float32),
    ],
    ids=str,
)
def test_random_calls_with_mixed_types(cpu, dtypes):
    for seed in range(12):
        check_random_case(cpu, seed, 30_000, dtypes)


@pytest.mark.parametrize("seed", range(12))
def test_random_calls_on_the_triton_kernels(triton_backend, seed):
    dtypes = [[torch.float32], [torch.bfloat16, torch.float32], [torch.int32], [torch.complex64]][seed % 4]
    check_random_case(triton_backend, 1000 + seed, triton_backend.size(3000, 100_000), dtypes)


def test_skipped_elements_are_not_counted_and_leak_nothing(either_backend):
    x = T([[torch.nan] * 2, [1.0, 2], [3, 6]])
    given = {"lengths": T([3, 2, 1]), "gather": T([1, -1, 2, -1, -1, 2])}
    weights = T([1, torch.nan, 2, torch.inf, 1, 1])
    assert either_backend("segmented_sum", x, weights=weights, **given).tolist() == [[7, 14], [0, 0], [3, 6]]
    assert either_backend("segmented_sum", x, exact=True, **given).tolist() == [[4, 8], [0, 0], [3, 6]]
    assert either_backend("segmented_reduce", x, "mean", empty=9, **given).tolist() == [
        [2, 4],
        [9, 9],
        [3, 6],
    ]
    assert either_backend("segmented_reduce", x, "prod", **given).tolist() == [[3, 12], [1, 1], [3, 6]]
    assert either_backend("segmented_reduce", x, "argmax", **given).tolist() == [[2, 2], [6, 6], [5, 5]]
    q = T([[1.0, 1], [torch.nan, 1], [1, 0]])
    assert either_backend("segmented_dot", x, q, **given).tolist() == [3, 0, 9, 0, 0, 3]
    products = either_backend("segmented_reduce", x.cfloat(), "prod", empty=5, **given)
    assert products.tolist() == [[3, 12], [5, 5], [3, 6]]


@pytest.mark.parametrize("reduce", ["argmax", "argmin"])
def test_the_first_tie_or_nan_wins_across_chunks(cpu, reduce):
    x = whole_numbers((60_000, 6), torch.float32)
    x[:, 0], x[:, 1] = -torch.inf, torch.inf
    x[[20_000, 41_000], 2] = torch.nan
    cpu.check("segmented_reduce", x, reduce, offsets=T([1, 1, 59_000, 60_000]))
    cpu.check("segmented_reduce", x, reduce, index=torch.randint(2, (60_000,)))


@pytest.mark.parametrize("width", [4, 100])
def test_the_error_bound_holds_at_any_length(cpu, width):
    n = 3_000_000 // width
    x, given = torch.full((n, width), 0.1), {"lengths": T([3, n - 3])}
    cpu.check("segmented_sum", x, **given, weights=torch.full((n,), 1.1))
    cpu.check("segmented_reduce", x[:1], "mean", **given, gather=torch.zeros(n, dtype=torch.int32))
    cpu.check("segmented_dot", x.view(2, -1), x.view(2, -1) * 11, lengths=T([1, 1]))


def test_the_bits_do_not_depend_on_the_threads(cpu):
    x, gather, weights = (
        values((5000, 48)).requires_grad_(),
        picks(40_000, 5000),
        values(40_000).requires_grad_(),
    )
    offsets, threads = T([0, 5, 30_000, 30_001, 40_000]), torch.get_num_threads()

    def results(count):
        torch.set_num_threads(count)
        y = mm.segmented_sum(x, offsets=offsets, gather=gather, weights=weights)
        return [bits(each) for each in (y, *torch.autograd.grad(y.square().sum(), (x, weights)))]

    try:
        assert results(1) == results(3)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("shape", [(0, 3), (4, 0), (4, 3)])
@pytest.mark.parametrize("n", [0, 2])
def test_nothing_to_read(either_backend, shape, n):
    x, given = values(shape), {"lengths": T([n, 0]), "gather": torch.full((n,), -1)}
    assert torch.equal(
        either_backend("segmented_sum", x, weights=values(n), **given), torch.zeros(2, shape[1])
    )
    assert torch.equal(either_backend("segmented_reduce", x, "argmin", **given), torch.full((2, shape[1]), n))
    assert torch.equal(either_backend("segmented_dot", x, values((2, shape[1])), **given), torch.zeros(n))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_sparse_gradient_is_embedding_bags(either_backend, dtype):
    table, gather, weights = values((50, 6), dtype).requires_grad_(), picks(30, 50), values(30, dtype)
    offsets, grad = T([0, 7, 7, 30]), values((3, 6), dtype)
    y = either_backend(
        "segmented_sum", table, offsets=offsets, gather=gather, weights=weights, sparse_grad=True
    )
    (got,) = torch.autograd.grad(y.cpu(), table, grad)
    kept = (weights * (gather >= 0)).double()
    bags = F.embedding_bag(
        gather.clamp(min=0), table.double(), offsets[:-1], mode="sum", per_sample_weights=kept
    )
    assert (got.is_sparse, got.coalesce().indices()[0].tolist()) == (
        True,
        gather[gather >= 0].unique().tolist(),
    )
    torch.testing.assert_close(got.to_dense(), torch.autograd.grad(bags, table, grad.double())[0])


def test_a_sparse_gradient_trains_in_compiled_code():
    table, gather = torch.nn.Parameter(torch.zeros(9, 2)), T([3, 3, 5])
    step = torch.compile(
        lambda: (2 * mm.segmented_sum(table, lengths=T([3]), gather=gather, sparse_grad=True)).sum(),
        backend="aot_eager",
    )
    step().backward()
    torch.optim.SparseAdam([table], lr=1).step()
    assert table.round()[:, 0].tolist() == [0, 0, 0, -1, 0, -1, 0, 0, 0]


def largest_allocation(call):
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        call()
    events = profiler.profiler.kineto_results.events()
    return max(event.nbytes() for event in events if event.name() == "[memory]")


@pytest.mark.parametrize("name", ["sum", "mean", "max", "logsumexp", "dot"])
@pytest.mark.parametrize("kind", ["offsets", "index"])
def test_no_gathered_row_is_written_out(name, kind):
    n, (given, m) = 20_000, described(kind, 20_000, 200)
    x, q = values((100, 4, 32)).requires_grad_(), values((m, 4, 32)).requires_grad_()
    given, weights = given | {"gather": picks(n, 100)}, values((n, 4)).requires_grad_()
    call = {
        "sum": lambda: mm.segmented_sum(x, weights=weights, **given),
        "dot": lambda: mm.segmented_dot(x, q, **given),
    }.get(name, lambda: mm.segmented_reduce(x, name, **given))
    assert largest_allocation(lambda: call().sum().backward()) <= weights.nbytes


def test_a_weighted_sum_keeps_x_only_for_the_gradient_of_its_weights():
    def kept(weights):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
            mm.segmented_sum(x, lengths=T([5]), weights=weights)
        return any(tensor is x for tensor in saved)

    x = values((5, 3)).requires_grad_()
    assert [kept(None), kept(values(5)), kept(values(5).requires_grad_())] == [False, False, True]


def test_jagged_rows():
    x = torch.nested.nested_tensor_from_jagged(values((9, 4)), T([0, 2, 9]))
    q = values((2, 4))
    scores = mm.segmented_dot(x, q)
    pooled = mm.segmented_sum(x, weights=mm.segmented_softmax(scores))
    expected = [(rows @ own).softmax(0) @ rows for rows, own in zip(x.unbind(), q, strict=True)]
    torch.testing.assert_close(pooled, torch.stack(expected))


X, TWO = torch.ones(4, 3), {"lengths": T([1, 3])}
BAD = [
    (lambda: mm.segmented_sum(X, **TWO, gather=T([0, 1, 4, 2])), IndexError, r"below 4.*gather\[2\] = 4"),
    (lambda: mm.segmented_sum(X[:, 0], **TWO, gather=T([0, -2, 1, 2])), IndexError, r"gather\[1\] = -2"),
    (lambda: mm.segmented_sum(X, **TWO, gather=T([0, 9, 1, 2]), exact=True), IndexError, r"gather\[1\] = 9"),
    (lambda: mm.segmented_sum(X[:0], **TWO, gather=T([-1, 0, -1, -1])), IndexError, "gather must be below 0"),
    (lambda: mm.segmented_reduce(X.T, "logsumexp", **TWO, gather=T([0, 1, 3, 2])), IndexError, "below 3"),
    (lambda: mm.segmented_dot(X, X, **TWO, gather=T([0, 1, 4, 2])), IndexError, r"gather\[2\] = 4"),
    (lambda: mm.segmented_sum(X, **TWO, gather=T([0, 1])), ValueError, "lengths must sum to at most"),
    (lambda: mm.segmented_sum(X, ids=T([0, 0, 1, 1]), gather=T([0])), ValueError, "1 entries, like gather"),
    (lambda: mm.segmented_sum(X, **TWO, gather=X[:, 0]), TypeError, "gather must be int32 or int64"),
    (lambda: mm.segmented_sum(X, **TWO, weights=X[0]), ValueError, r"weights must lie along dim 0.*\(3,\)"),
    (lambda: mm.segmented_sum(X, **TWO, weights=X[:, :2]), ValueError, r"got shape \(4, 2\)"),
    (lambda: mm.segmented_sum(X, **TWO, weights=T(1.0)), ValueError, r"got shape \(\)"),
    (lambda: mm.segmented_sum(X, **TWO, weights=X, exact=True), ValueError, "exact must be False"),
    (lambda: mm.segmented_sum(X, **TWO, sparse_grad=True), ValueError, "got no gather"),
    (lambda: mm.segmented_expand(X, **TWO, weights=X[:3]), ValueError, "lengths must sum to at most"),
    (lambda: mm.segmented_expand(X, **TWO, weights=X, size=5), ValueError, "weights must lie along"),
    (lambda: mm.segmented_dot(X, X[:1], **TWO), ValueError, "the length of q must be at least 2"),
    (lambda: mm.segmented_dot(X, X[:1], index=T([0, 0, 1, 0])), IndexError, "below 1, the length of q"),
    (lambda: mm.segmented_dot(X, X[:, :2], **TWO), ValueError, r"q must have shape \(4, 3\)"),
    (lambda: mm.segmented_dot(X[0], X[0], **TWO), ValueError, "x and q must have shapes"),
]


@pytest.mark.parametrize(("call", "error", "message"), BAD, ids=itertools.count())
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("dim", [0, 1])
def test_the_gradient_of_weights_of_every_shape(cpu, dim):
    elements = [2, 3, 2]
    elements[dim], lengths = 5, T([2, 0, 3])
    leading = (
        shape for rank in (2, 3) for shape in itertools.product(*({1, size} for size in elements[:rank]))
    )
    for shape in [(5,), *(shape for shape in leading if shape[dim] == 5)]:
        x, weights = (
            torch.randn(each, dtype=torch.float64, requires_grad=True) for each in (elements, shape)
        )
        for op, options in [
            (mm.segmented_sum, {}),
            (mm.segmented_sum, {"gather": picks(5, 5)}),
            (mm.segmented_expand, {}),
        ]:
            call = functools.partial(op, lengths=lengths, dim=dim, **options)
            assert torch.autograd.gradcheck(lambda x, w, call=call: call(x, weights=w), (x, weights))
