"""Seeded random combinations of shape, layout, dtype, segments and options."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import mmvram_torch as mm
from calls import CALLS
from mmvram_torch import reference
from support import DTYPES, KINDS, flags, matrix, segments, values


def check_a_random_call(backend, draw):
    torch.manual_seed(draw(st.integers(0, 2**16)))
    n = draw(st.integers(1, 70) | st.integers(1, backend.size(2600, 80_000)))
    sequences = draw(st.lists(st.integers(1, 9 if n < 600 else 2), max_size=2))
    dim = draw(st.integers(0, len(sequences)))
    x = values((n, *sequences), draw(st.sampled_from(DTYPES))).movedim(0, dim)
    x = x.contiguous() if draw(st.booleans()) else x
    mean_length = draw(st.sampled_from([1, 2, 7, 100, 5000]))
    described = segments(draw(st.sampled_from(KINDS)), n, mean_length)
    direction = {"exclusive": draw(st.booleans()), "reverse": draw(st.booleans())}
    kernel = {"s": draw(st.sampled_from([None, 16, 32, 64, 128]))}
    op = draw(st.sampled_from(["scan", "segmented_scan", "segmented_sum", "compress", "diff", "spmv"]))
    if op == "spmv":
        A = matrix(segments("lengths", n, mean_length)["lengths"], n, x.dtype)
        backend.check(op, A, values(n, x.dtype), **kernel)
    elif op == "compress":
        backend.check(
            op, x, flags(n, mean_length), dim=dim, size=draw(st.none() | st.integers(0, 2 * n)), **kernel
        )
    else:
        options = {
            "scan": direction,
            "segmented_scan": direction | described,
            "segmented_sum": described,
        }.get(op, {})
        backend.check(op, x, dim=dim, **options, **kernel)


@settings(max_examples=60)
@given(data=st.data())
def test_random_calls(backend, data):
    check_a_random_call(backend, data.draw)


@pytest.mark.exhaustive
@settings(max_examples=1500)
@given(data=st.data())
def test_many_random_calls(backend, data):
    check_a_random_call(backend, data.draw)


def check_a_random_call_of_the_family(backend, draw):
    torch.manual_seed(draw(st.integers(0, 2**16)))
    n = draw(st.integers(1, 70) | st.integers(1, backend.size(2600, 20_000)))
    sequences = draw(
        st.lists(st.sampled_from([1, 2, 5, 9, backend.size(20, 70)] if n < 300 else [1, 2]), max_size=2)
    )
    dim = draw(st.integers(0, len(sequences)))
    x = values((n, *sequences), draw(st.sampled_from([torch.float16, torch.float32]))).movedim(0, dim)
    x = x.contiguous() if draw(st.booleans()) else x
    given = segments(draw(st.sampled_from(KINDS)), n, draw(st.sampled_from([1, 2, 7, 100, 5000]))) | {
        "dim": dim
    }
    op = draw(
        st.sampled_from(["scan", "softmax", "expand", "recurrence", "mean", "min", "argmax", "logsumexp"])
    )
    if op == "scan":
        direction = {"exclusive": draw(st.booleans()), "reverse": draw(st.booleans())}
        backend.check("segmented_scan", x, op=draw(st.sampled_from(["max", "min"])), **direction, **given)
    elif op == "softmax":
        backend.check("segmented_softmax", x, log=draw(st.booleans()), **given)
    elif op == "expand":
        backend.check("segmented_expand", backend("segmented_sum", x, **given), size=n, **given)
    elif op == "recurrence":
        backend.check("linear_recurrence", x.cos(), x, reverse=draw(st.booleans()), **given)
    else:
        backend.check("segmented_reduce", x, op, empty=draw(st.sampled_from([None, 7])), **given)


@settings(max_examples=25)
@given(data=st.data())
def test_random_calls_of_the_family(either_backend, data):
    check_a_random_call_of_the_family(either_backend, data.draw)


@pytest.mark.exhaustive
@settings(max_examples=1500)
@given(data=st.data())
def test_many_random_calls_of_the_family(either_backend, data):
    check_a_random_call_of_the_family(either_backend, data.draw)


@settings(max_examples=25)
@given(lengths=st.lists(st.integers(1, 40), min_size=1, max_size=12))
def test_the_four_descriptors_agree(backend, lengths):
    lengths = torch.tensor(lengths)
    ids = torch.repeat_interleave(lengths)
    forms = {
        "lengths": lengths,
        "ids": ids,
        "offsets": torch.cat([lengths.new_zeros(1), lengths.cumsum(0)]),
        "flags": ids.diff(prepend=ids[:1]),
    }
    x = values(len(ids), torch.int32)
    for op in ("segmented_scan", "segmented_sum"):
        first, *others = (backend(op, x, **{kind: data}) for kind, data in forms.items())
        assert all(torch.equal(first, other) for other in others)


def overlapping(shape, dtype):
    """A view in which every dimension moves one element, as `unfold` makes."""
    return values(sum(shape) + 1, dtype).as_strided(shape, [1] * len(shape))


@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=2)
@given(dtypes=st.permutations([torch.float16, torch.float32, torch.float32]))
def test_overlapping_views_of_mixed_types_give_what_their_copies_give(name, dtypes):
    call = CALLS[name]
    shapes = [tuple(arg) for arg in (*call.args, *call.kwargs.values()) if isinstance(arg, list)]
    if name in ("revert", "paper_diff_fix"):  # which take one type
        dtypes = dtypes[:1] * 2
    views = [
        overlapping(shape, dtype) if shape else values((), dtype)
        for shape, dtype in zip(shapes, dtypes, strict=False)
    ]
    results = []
    for inputs in (views, [view.clone(memory_format=torch.contiguous_format) for view in views]):
        result = call(*(tensor.requires_grad_() for tensor in inputs))
        results.append(
            [result, *torch.autograd.grad(result, inputs, overlapping(result.shape, result.dtype).fill_(0.5))]
        )
    assert_close(*results, equal_nan=True)


@settings(max_examples=8)
@given(data=st.data())
def test_planned_products_of_overlapping_views_of_mixed_types(either_backend, data):
    types = st.sampled_from([torch.float16, torch.float32, torch.float64][data.draw(st.integers(0, 1)) :][:2])
    A = mm.patterns.bigbird(48, 16, random_blocks=0, global_blocks=0, window_blocks=1).to_csr(
        data.draw(types)
    )
    width = 40
    M = mm.SparseMatrix(either_backend.place(A))
    (P, X) = (overlapping((48, width), data.draw(types)) for _ in range(2))
    assert reference.mismatch(M @ either_backend.place(X), reference.spmm(A, X)) is None
    assert (
        reference.mismatch(mm.sddmm(M, *map(either_backend.place, (P, X))), reference.sddmm(A, P, X)) is None
    )


@pytest.mark.parametrize("queries", [1, 20])
def test_attention_of_overlapping_views(queries, either_backend):
    q, k, v = (overlapping((1, 2, length, 8), torch.float16) for length in (queries, 20, 20))
    bias, pattern = overlapping((queries, 20), torch.float32), mm.patterns.causal(queries, 20)
    out = either_backend("sparse_attention", q, k, v, pattern, attn_mask=bias)
    assert_close(
        out.cpu().double(), reference.attention(q, k, v, pattern.to_dense(), bias), atol=4e-3, rtol=4e-3
    )
