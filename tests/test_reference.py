"""The oracle against plain loops, and its comparison against results that are slightly wrong."""

import itertools
import math

import numpy as np
import pytest
import torch

from mmvram_torch import reference
from support import DIRECTIONS, KINDS, matrix, segments


def members(kind, data):
    """Each segment's element numbers."""
    if kind == "ids":
        return [[i for i, label in enumerate(data) if label == k] for k in range(data[-1] + 1)]
    if kind == "flags":
        data = [0, *(i for i in range(1, len(data)) if data[i]), len(data)]
    elif kind == "lengths":
        data = [0, *itertools.accumulate(data)]
    return [list(range(a, b)) for a, b in itertools.pairwise(data)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("direction", DIRECTIONS)
def test_segment_ops_match_loops(kind, direction):
    x, described = torch.randint(-9, 9, (200,)), segments(kind, 200, 5)
    groups, scanned = members(kind, described[kind].tolist()), [0] * 200
    for group in groups:
        total = 0
        for i in reversed(group) if direction["reverse"] else group:
            scanned[i] = total if direction["exclusive"] else total + int(x[i])
            total += int(x[i])
    assert reference.segmented_scan(x, **described, **direction).value.tolist() == scanned
    assert reference.segmented_sum(x, **described).value.tolist() == [
        sum(x[group].tolist()) for group in groups
    ]


def test_long_float_sums_are_accurate():
    x = torch.rand(300_000, dtype=torch.float64)
    assert float(reference.scan(x).value[-1]) == pytest.approx(math.fsum(x.tolist()), rel=2**-51)


def test_spmv_matches_a_loop():
    A, x = matrix([3, 0, 2], 4, torch.int8), torch.tensor([1, 10, 100, 1000])
    terms = [int(value) * int(x[column]) for value, column in zip(A.values(), A.col_indices(), strict=True)]
    assert reference.spmv(A, x).value.tolist() == [sum(terms[:3]), 0, sum(terms[3:])]


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 2**-18), (torch.float64, 2**-47)])
def test_the_bound_is_the_contracts(dtype, bound):
    expected = reference.scan(torch.ones(1, dtype=dtype))
    assert reference.mismatch(torch.tensor([1 + bound], dtype=dtype), expected) is None
    assert reference.mismatch(torch.tensor([1 + 1.125 * bound], dtype=dtype), expected)


@pytest.mark.parametrize(
    ("x", "wrong"),
    [
        ([1.0], [math.nan]),
        ([1.0], [math.inf]),
        ([math.inf], [math.nan]),
        ([math.inf], [-math.inf]),
        ([math.nan], [0.0]),
        ([1], [2]),
        ([1], [1, 1]),
        ([1j], [1 + 1j]),
    ],
)
def test_wrong_results_are_noticed(x, wrong):
    assert reference.mismatch(torch.tensor(wrong), reference.scan(torch.tensor(x)))


def test_the_oracle_needs_no_long_double(monkeypatch):
    """Each small term is half a unit in the last place, so a plain running sum would drop them all."""
    monkeypatch.setattr(np, "longdouble", np.float64)
    monkeypatch.setattr(np, "clongdouble", np.complex128)
    x = torch.tensor([1.0] + [2.0**-53] * 1000, dtype=torch.float64)
    assert reference.scan(x).value[-1] == 1 + 1000 * 2.0**-53
    assert reference.scan(x * 1j).value[-1] == (1 + 1000 * 2.0**-53) * 1j
    assert reference.scan(torch.tensor([1, torch.inf, 1], dtype=torch.float64)).value.tolist() == [
        1,
        np.inf,
        np.inf,
    ]
    assert reference.mismatch(x.cumsum(0), reference.scan(x)) is not None


# Descriptors of six elements, each with the segment that it gives to every element.
ROW_SEGMENTS = [
    ({"offsets": torch.tensor([0, 3, 3, 4])}, [0, 0, 0, 2, -1, -1]),
    ({"ids": torch.tensor([-1, 0, 0, 0, 2, -1])}, [-1, 0, 0, 0, 2, -1]),
    ({"index": torch.tensor([0, -1, 0, 0, 2, -1])}, [0, -1, 0, 0, 2, -1]),
]
GATHER = [3, 1, -1, -1, -1, 0]


@pytest.mark.parametrize(("described", "owners"), ROW_SEGMENTS)
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_gathered_and_weighted_rows_match_loops(described, owners, rank):
    x, q = torch.randint(-9, 9, (4, 2, 5)), torch.randint(-9, 9, (3, 2, 5))
    weights, gather = torch.randint(-9, 9, (6, 2, 5)[:rank]), torch.tensor(GATHER)
    factors = weights.reshape(*weights.shape, *[1] * (3 - rank))
    sums, spread, dots = torch.zeros_like(q), torch.zeros(6, 2, 5), torch.zeros(6, 2)
    for i, (owner, source) in enumerate(zip(owners, GATHER, strict=True)):
        if owner >= 0:
            spread[i] = factors[i] * q[owner]
        if owner >= 0 and source >= 0:
            sums[owner] += factors[i] * x[source]
            dots[i] = (x[source] * q[owner]).sum(-1)
    total = reference.segmented_sum(x, gather=gather, weights=weights, **described)
    assert total.value.tolist() == sums.tolist()
    assert reference.segmented_expand(q, weights=weights, **described).value.tolist() == spread.tolist()
    assert reference.segmented_dot(x, q, gather=gather, **described).value.tolist() == dots.tolist()


@pytest.mark.parametrize(
    ("reduce", "wanted"), [("mean", [3, math.nan]), ("max", [4, -math.inf]), ("argmax", [2, 5])]
)
def test_a_gather_of_minus_one_is_no_element(reduce, wanted):
    x, gather = torch.tensor([4.0, 2, math.nan]), torch.tensor([1, -1, 0, -1, -1])
    got = reference.segmented_reduce(x, reduce, gather=gather, lengths=torch.tensor([3, 2]))
    np.testing.assert_array_equal(got.value, wanted)


def test_one_dimensional_weights_lie_along_dim_and_count_only_in_segments():
    x, weights, offsets = torch.ones(2, 3), torch.tensor([2, 3, math.nan]), torch.tensor([0, 2])
    assert reference.segmented_sum(x, dim=1, weights=weights, offsets=offsets).value.tolist() == [[5], [5]]
    spread = reference.segmented_expand(x[:, :1], dim=-1, weights=weights, offsets=offsets)
    assert spread.value.tolist() == [[2, 3, 0]] * 2
