"""Small inputs on which other libraries have failed, with the right answers written out."""

import math

import pytest
import torch

from support import bits, csr

T = torch.tensor


def test_prefixes_are_not_subtracted(backend):
    x, flags = T([1e8, 1, 1, 1]), T([1, 1, 0, 0])
    assert backend("segmented_scan", x, flags=flags).tolist() == [1e8, 1, 2, 3]
    assert backend("segmented_sum", x, flags=flags).tolist() == [1e8, 3]


def test_reverse_and_exclusive_are_not_differences(backend):
    assert backend("scan", T([1e9, 1, 1]), reverse=True).tolist()[1:] == [2, 1]
    assert backend("scan", T([1, 1, 1e9]), exclusive=True).tolist() == [0, 1, 2]


def test_infinity_is_not_multiplied_by_zero(backend):
    assert backend("scan", T([1, math.inf, 2])).tolist() == [1, math.inf, math.inf]
    assert backend("diff", T([1, 3, math.inf, 2, 7])).tolist() == [1, 2, math.inf, -math.inf, 5]


def test_nan_stays_in_its_segment(backend):
    first, second = backend("segmented_sum", T([math.nan, 2, 3]), lengths=T([1, 2])).tolist()
    assert math.isnan(first)
    assert second == 5


def test_fp32_is_not_rounded_to_tf32(backend):
    assert backend("segmented_sum", T([2049.0, 1]), lengths=T([2])).tolist() == [2050]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_halves_accumulate_in_fp32(backend, dtype):
    ones = torch.ones(4096, dtype=dtype)
    assert backend("scan", ones)[-1] == 4096
    assert backend("segmented_sum", ones, lengths=T([4096])).tolist() == [4096]


def test_narrow_integers_widen(backend):
    assert backend("scan", T([200, 100], dtype=torch.uint8)).tolist() == [200, 300]


def test_more_than_2_to_the_31_elements(backend):
    if backend.name == "interpreter":
        pytest.skip("too slow to interpret; test_far_apart_elements covers 64-bit addresses there")
    n = 2**31 + 5
    ones = torch.ones(1, dtype=torch.int8).expand(n)
    assert backend("segmented_sum", ones, lengths=T([n])).tolist() == [n]
    wrapped = backend("scan", ones, out_dtype=torch.uint8)
    assert wrapped[-7:].tolist() == [255, 0, 1, 2, 3, 4, 5]


@pytest.mark.exhaustive
def test_a_scan_past_2_to_the_31_ends_at_the_count(cpu):
    n = 2**31 + 5  # the result takes 16 GiB
    assert cpu("scan", torch.ones(1, dtype=torch.int8).expand(n))[-1] == n


def test_more_sequences_than_a_grid_dimension(backend):
    assert (backend("scan", torch.ones(2, 70000))[1] == 2).all()


def test_a_trailing_empty_segment(backend):
    assert backend("segmented_sum", T([3.0, 4]), lengths=T([2, 0])).tolist() == [7, 0]


def test_partial_offsets(backend):
    assert backend("segmented_sum", T([2.0, 4, 9]), offsets=T([0, 2])).tolist() == [6]
    assert backend("segmented_scan", T([math.nan, 2, 4, math.inf]), offsets=T([1, 3])).tolist() == [
        0,
        2,
        6,
        0,
    ]


def test_no_segments(backend):
    assert backend("segmented_sum", T([1.0, 2]), offsets=T([0])).shape == (0,)
    assert backend("segmented_scan", T([1.0, 2]), offsets=T([0])).tolist() == [0, 0]


def test_the_output_is_not_read(backend):
    A = csr(T([0, 1, 1]), T([0]), T([2.0]), 2)
    assert backend("spmv", A, T([3.0, 4]), out=torch.full((2,), math.nan)).tolist() == [6, 0]


def test_the_order_of_summation_is_fixed(backend):
    n = backend.size(50_000, 10**6)
    first, second = (backend.check("segmented_sum", torch.full((n,), 0.3), lengths=T([n])) for _ in range(2))
    assert bits(first) == bits(second)
