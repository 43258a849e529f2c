import pickle
import tracemalloc

import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mmvram_torch as mm
from mmvram_torch import patterns
from mmvram_torch.ops.attention import runs

I, J = torch.arange(37)[:, None], torch.arange(37)  # noqa: E741
DOCUMENT = torch.tensor([-1] * 2 + [0] * 8 + [1] * 20 + [-1] * 7)
GLOBAL = torch.tensor([0, 20, 21])
DEFINITIONS = {
    "full": (patterns.full(37, 5), torch.ones(37, 5, dtype=torch.bool)),
    "causal": (patterns.causal(37), J <= I),
    "causal with a cache": (patterns.causal(3, 37), (J <= I)[-3:]),
    "window": (patterns.sliding_window(37, 4), (I - J).abs() <= 4),
    "window with a cache": (patterns.sliding_window(2, 4, keys=37), ((I - J).abs() <= 4)[-2:]),
    "longformer": (
        patterns.longformer(37, 2, [21, 0, 20, 0]),
        ((I - J).abs() <= 2) | torch.isin(I, GLOBAL) | torch.isin(J, GLOBAL),
    ),
    "leading tokens": (patterns.longformer(37, 0, 2), (I == J) | (I < 2) | (J < 2)),
    "documents": (
        patterns.block_diagonal(torch.tensor([2, 10, 10, 30]), 37),
        (DOCUMENT[I] == DOCUMENT[J]) & (DOCUMENT[I] >= 0),
    ),
    "bigbird": (
        patterns.bigbird(37, 5, random_blocks=0),
        ((I // 5 - J // 5).abs() <= 1) | (I < 10) | (J < 10),
    ),
    "no window": (
        patterns.bigbird(37, 5, random_blocks=0, window_blocks=0, global_blocks=1),
        (I < 5) | (J < 5),
    ),
    "too many random blocks": (patterns.bigbird(37, 5, random_blocks=99), (I >= 0) & (J >= 0)),
    "nothing": (patterns.bigbird(0, 5, random_blocks=1), torch.ones(0, 0, dtype=torch.bool)),
}


@pytest.mark.parametrize(("pattern", "mask"), DEFINITIONS.values(), ids=DEFINITIONS)
def test_definitions(pattern, mask):
    assert torch.equal(pattern.to_dense(), mask)
    assert torch.equal(pattern.to_csr().to_dense(), mask.float())
    assert pattern.nnz == mask.sum()
    sources = mask, mask.numpy(), mask.to_sparse(), pattern.to_csr(), scipy.sparse.coo_array(mask.numpy())
    assert all(patterns.from_mask(source) == pattern for source in sources)
    assert pickle.loads(pickle.dumps(pattern)) == pattern


@pytest.mark.parametrize(("n", "b", "r"), [(64, 2, 3), (4096, 64, 2), (65536, 64, 2), (65536, 2, 8)])
def test_bigbirds_count(n, b, r):
    blocks = n // b
    assert patterns.bigbird(n, b, random_blocks=r).nnz == b * b * (2 * blocks + (blocks - 2) * (5 + r) - 2)


def test_random_blocks_are_seeded_and_even():
    def drawn(seed):
        return patterns.bigbird(12, 1, random_blocks=2, seed=seed)

    assert drawn(0) == drawn(0) != drawn(1)
    shares = sum(drawn(seed).to_dense()[6].double() for seed in range(400)) / 400
    assert (shares[[2, 3, 4, 8, 9, 10, 11]] - 2 / 7).abs().max() < 0.08


@settings(max_examples=40)
@given(st.integers(1, 150), st.integers(1, 150), st.sampled_from([1, 7, 40]), st.sampled_from([16, 32, 64]))
def test_set_algebra_and_blocks(rows, keys, grain, side):
    def mask():
        coarse = torch.rand(rows // grain + 1, keys // grain + 1) < 0.7
        return coarse.repeat_interleave(grain, 0).repeat_interleave(grain, 1)[:rows, :keys]

    a, b, c = mask(), mask(), mask()
    A, B, C = map(patterns.from_mask, (a, b, c))
    assert patterns.from_mask(a | b) == A | B
    assert patterns.from_mask(a & b & c) == A.intersection(B, C) == A & B & C
    assert torch.equal(A.last_rows(rows // 2).to_dense(), a[rows - rows // 2 :])
    for blocks, expected in zip(runs.as_blocks(A.runs.numpy(), A.shape, side), (a, a.T), strict=True):
        dense = torch.zeros([-(-size // side) * side for size in expected.shape], dtype=torch.bool)
        owners = torch.repeat_interleave(blocks.starts.diff())
        for own, (other, bits) in zip(owners.tolist(), blocks.others.tolist(), strict=True):
            block = bits < 0 or blocks.masks[bits, :, None] >> torch.arange(side) & 1
            dense[own * side : (own + 1) * side, other * side : (other + 1) * side] = block
        assert torch.equal(dense[: len(expected), : expected.shape[1]], expected)
        assert dense.sum() == expected.sum()


def test_no_square_array_is_made():
    n = 1 << 16
    tracemalloc.start()
    pattern = patterns.causal(n) & (
        patterns.bigbird(n, 64, random_blocks=2) | patterns.longformer(n, 256, [9])
    )
    assert len(pattern.draw().splitlines()) == 64
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n / 50


def test_density():
    pattern, mask = DEFINITIONS["longformer"]
    expected = torch.nn.functional.avg_pool2d(mask.double()[None], 5, ceil_mode=True)[0]
    torch.testing.assert_close(pattern.density(8), expected)
    assert patterns.causal(4).draw(2) == "▓·\n█▓"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: patterns.causal(-1), ValueError, "n must be at least 0, got -1"),
        (lambda: patterns.sliding_window(4, 1.5), TypeError, "window must be an integer"),
        (lambda: patterns.bigbird(8, 0, random_blocks=1), ValueError, "block_size must be at least 1"),
        (lambda: patterns.bigbird(8, 2, random_blocks=1, window_blocks=2), ValueError, "must be odd"),
        (lambda: patterns.longformer(8, 1, [8]), IndexError, r"global_tokens must be in \[0, 8\), got 8"),
        (lambda: patterns.block_diagonal([0, 5, 3]), ValueError, "offsets must be sorted"),
        (lambda: patterns.block_diagonal([0, 5], 3), ValueError, "n must be at least 5"),
        (lambda: patterns.block_diagonal([0.5]), TypeError, "offsets must be a 1-D sequence of integers"),
        (lambda: patterns.from_mask(torch.ones(2, 2)), TypeError, "mask must be bool"),
        (lambda: patterns.from_mask(torch.ones(2).bool()), ValueError, r"mask must be \[queries, keys\]"),
        (lambda: patterns.from_mask("causal"), TypeError, "mask must be a pattern"),
        (lambda: patterns.full(2) | patterns.full(3), ValueError, "one shape"),
        (lambda: mm.patterns.full(2).last_rows(3), ValueError, "at most"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
