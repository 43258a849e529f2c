"""Each way through a tile, on data that takes it and on data that it must refuse.

`make test-simulator` runs these on compiled code. Compiling is most of that time, so they share few variants.
"""

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch import reference
from support import bits, flags, matrix, segments, structured, values

N = 3 * 4096 + 77


def hard_values(kind, n=N, dtype=torch.float32):
    x = values(n)
    if kind == "large neighbours":  # subtracting rounded prefixes would wipe out the small segments
        x[::97] *= 1e5
    elif kind == "too wide for a grid":
        x *= (60 * torch.rand(n) - 30).exp()
    elif kind == "subnormal":
        x *= 1e-39
    elif kind == "not finite":
        x[[5, 4095, 4096, 9000]] = torch.tensor([torch.inf, torch.nan, -torch.inf, torch.inf])
    elif kind == "zeros":
        x[: n // 2] = 0
    return x.to(dtype)


HARD = ["normal", "large neighbours", "too wide for a grid", "subnormal", "not finite", "zeros"]


@pytest.mark.parametrize("values_are", HARD)
@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("offsets", torch.float32),
        ("offsets", torch.bfloat16),
        ("flags", torch.float16),
        ("ids", torch.float32),
    ],
    ids=str,
)
def test_sums_and_scans_by_subtraction(triton_backend, kind, dtype, values_are):
    x = hard_values(values_are, dtype=dtype)
    for mean_length in (1.5, 3000) if values_are == "normal" else (12,):
        triton_backend.check("segmented_sum", x, **segments(kind, N, mean_length))
    if kind == "offsets":
        triton_backend.check("segmented_scan", x, **segments(kind, N, 12), reverse=dtype == torch.bfloat16)


@pytest.mark.parametrize("values_are", ["large neighbours", "not finite"])
def test_spmv_by_subtraction(triton_backend, values_are):
    A = matrix([0, 5000, 0, *[3, 0, 40, 1] * 100], N)
    triton_backend.check("spmv", A, hard_values(values_are))


@pytest.mark.parametrize(
    "heads", [[], [0], [4095], [4096], [1, 31, 32, 33, 8191, 8192, 8193], [N - 1]], ids=str
)
def test_segments_that_end_on_the_edges_of_words_and_tiles(triton_backend, heads):
    x, marks = values(N, torch.float16), torch.zeros(N, dtype=torch.bool)
    marks[heads] = True
    triton_backend.check("segmented_sum", x, flags=marks)
    triton_backend.check("segmented_sum", x.float(), ids=marks.cumsum(0))


@pytest.mark.parametrize("layout", ["any byte", "unaligned", "strided"])
def test_flags_in_any_layout(mmu, layout):
    marks = (flags(2 * N, 9) * torch.randint(1, 256, (2 * N,))).to(torch.uint8)
    marks = {"any byte": marks[:N], "unaligned": marks[1 : N + 1], "strided": marks[::2]}[layout]
    mmu.check("segmented_sum", values(N, torch.float16), flags=marks)


# Segments that end around the edges of a walker's rows and of a chunk, and one that spans chunks.
WALKED = torch.tensor([2, 2, 3, 31, 32, 33, 64, 64, 64, 255, 256, 257, 511, 512, 1700, 1701, 1790])


@pytest.mark.parametrize(
    ("width", "dtype"), [(100, torch.bfloat16), (64, torch.float32), (9, torch.int8)], ids=str
)
def test_rows_by_walkers(triton_backend, width, dtype):
    x = values((1800, width), dtype)
    if dtype.is_floating_point:
        x[[0, 31, 256, 1000, 1795], [0, 1, 2, 3, 4]] = torch.nan
    triton_backend.check("segmented_sum", x, offsets=WALKED)


def test_gathered_and_weighted_rows_by_walkers(triton_backend):
    x, gather = values((50, 24)), torch.randint(-1, 49, (1800,))
    gather[gather == 0], x[0] = -1, torch.nan  # the row that a skipped entry must not read
    triton_backend.check("segmented_sum", x, offsets=WALKED, gather=gather, weights=values(1800))


@pytest.mark.parametrize(
    "heads",
    [[0, N], [1, 15, 16, 17, 2047, 2048, 2048, 2049, 4096, 6144, N - 1], [2048, 10_000], range(0, N, 3)],
    ids=["one", "edges", "uncovered", "short"],
)
@pytest.mark.parametrize("values_are", ["large neighbours", "not finite", "masked"])
def test_softmax_across_words_and_tiles(mmu, heads, values_are):
    x = hard_values(values_are)
    if values_are == "masked":
        x[:4200], x[6144:] = -torch.inf, torch.finfo(x.dtype).min
    mmu.check("segmented_softmax", x, offsets=torch.tensor(heads))


@pytest.mark.parametrize("log", [False, True])
def test_the_gradient_of_a_softmax_across_tiles(mmu, log):
    x, grad, lengths = values(N).requires_grad_(), values(N), [5, 0, 2043, 1, 7000, 17, N - 9066]
    plain = torch.log_softmax if log else torch.softmax
    expected = torch.cat([plain(part, 0) for part in x.double().split(lengths)])
    got = mmu(
        "segmented_softmax", x.to(mmu.device), offsets=torch.tensor([0, *lengths]).cumsum(0), log=log
    ).cpu()
    torch.testing.assert_close(got, expected.float())
    slopes = (torch.autograd.grad(each, x, grad.to(each))[0] for each in (got, expected))
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("op", ["sum", "min"])
def test_a_reverse_scan_of_three_columns(mmu, op):
    mmu.check("scan", values((4097, 3)), reverse=True, op=op)


FACTORS = {
    "all alike": lambda shape: torch.full(shape, 1 - 3e-7),  # whose roundings in fp32 would all lean one way
    "gates": lambda shape: torch.rand(shape) * (torch.rand(shape) < 0.99),
    "out of range and back": lambda shape: (
        torch.tensor([1e30, 1e-30, 1e-30, 1e30]).repeat(shape[0])[: shape[0], None].expand(shape).clone()
    ),
    "not finite": lambda shape: torch.rand(shape).index_fill(0, torch.tensor([700]), torch.nan),
}


@pytest.mark.parametrize("factors", FACTORS)
@pytest.mark.parametrize("shape", [(9001, 1), (1100, 16)], ids=str)
def test_products_and_recurrences_by_strands(mmu, factors, shape):
    a, offsets = FACTORS[factors](shape), torch.tensor([0, 3, 3, 40, 650, shape[0]])
    mmu.check("segmented_scan", a, offsets=offsets, op="prod")
    mmu.check("segmented_reduce", a, "prod", offsets=offsets)
    b = (
        torch.zeros(shape).index_fill(0, offsets[:-1], 1)
        if factors == "out of range and back"
        else torch.rand(shape)
    )
    mmu.check("linear_recurrence", a, b, offsets=offsets)


def test_a_product_comes_back_from_beyond_the_range_of_fp32(mmu):
    factors = torch.tensor([1.0, 2.0, 0.5, 1.0]).repeat_interleave(torch.tensor([500, 900, 900, 3000]))[
        :, None
    ]
    assert mmu("segmented_reduce", factors, "prod", offsets=torch.tensor([0, 2300, 5300])).tolist() == [
        [1],
        [1],
    ]


@pytest.mark.parametrize("place", [5, 1021, 1022, 1023, 1024])
@pytest.mark.parametrize("term", [complex(torch.inf, 1), complex(1, -torch.inf)], ids=str)
def test_a_complex_recurrence_loses_its_parts_as_a_loop_does(mmu, place, term):
    a, b = values(3100, torch.complex64) / 2, values(3100, torch.complex64)
    b[place] = term
    mmu.check("linear_recurrence", a, b)


@pytest.mark.parametrize("size", [None, 100, N])
@pytest.mark.parametrize("shape", [(N,), (600, 20)], ids=str)
def test_the_gradient_of_compress(mmu, shape, size):
    x, mask = values(shape).to(mmu.device).requires_grad_(), flags(shape[0], 3)
    kept = mmu("compress", x, mask, size=size)
    grad, places = values(kept.shape), mask.nonzero()[:size, 0]
    expected = torch.zeros(shape).index_copy(0, places, grad[: len(places)])
    assert bits(torch.autograd.grad(kept, x, grad.to(mmu.device))[0]) == bits(expected)


def test_panels_of_64_rows(mmu):
    A = mm.patterns.bigbird(256, 64, random_blocks=0).to_csr()
    A = torch.sparse_csr_tensor(
        A.crow_indices(), A.col_indices(), values(A._nnz()), A.shape, check_invariants=False
    )
    X = values((256, 64))
    got = mmu("spmm", mm.SparseMatrix(A.to(mmu.device)), X)
    assert reference.mismatch(got, reference.spmm(A, X)) is None


def test_a_band(triton_backend):
    A, x = structured("band"), values(150)
    got = triton_backend("spmv", mm.SparseMatrix(A.to(triton_backend.device)), x)
    assert reference.mismatch(got, reference.spmv(A, x)) is None


@pytest.mark.parametrize("queries", [1, 70])
def test_attention_with_a_pattern_for_each_row_and_a_bias(mmu, queries):
    keys = 70
    inputs = [
        values(shape).requires_grad_() for shape in ((2, 1, queries, 16), *[(2, 1, keys, 16)] * 2, (keys,))
    ]
    patterns = [mm.patterns.sliding_window(keys, width) for width in (11, 20)]
    allowed = torch.stack([pattern.to_dense()[-queries:] for pattern in patterns])[:, None]
    placed = [mm.patterns.from_mask(mask[0]) for mask in allowed]
    q, k, v, bias = (tensor.to(mmu.device) for tensor in inputs)
    ours, grad = mm.sparse_attention(q, k, v, placed, attn_mask=bias).cpu(), values(q.shape)
    got, expected = (
        [out.float(), *torch.autograd.grad(out, inputs, grad.to(out))]
        for out in (ours, reference.attention(*inputs[:3], allowed, inputs[3].double()))
    )
    torch.testing.assert_close(got, expected, atol=2e-5, rtol=2e-5)
