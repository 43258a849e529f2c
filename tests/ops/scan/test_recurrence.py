"""`linear_recurrence` against a plain loop."""

import math

import numpy as np
import pytest
import torch

from mmvram_torch import reference
from support import KINDS, flags, segments, values

T, INF, NAN = torch.tensor, math.inf, math.nan
both_ways = pytest.mark.parametrize("reverse", [False, True])


def factors(shape, dtype=torch.float32):
    x = values(shape, dtype)
    return x.sgn() * (1 - x.abs() / 50) if dtype.is_floating_point or dtype.is_complex else x | 1


@both_ways
@pytest.mark.parametrize("kind", [None, *KINDS, "sequences"])
@pytest.mark.parametrize(("shape", "dim"), [((4300,), 0), ((800, 19), 0), ((2, 1100, 2), 1), ((30, 6), 1)])
def test_layouts_and_segments(either_backend, shape, dim, kind, reverse):
    given = (
        {"flags": flags(shape, 300)}
        if kind == "sequences"
        else segments(kind, shape[dim], 300)
        if kind
        else {}
    )
    either_backend.check(
        "linear_recurrence", factors(shape), values(shape), dim=dim, reverse=reverse, **given
    )


@both_ways
@pytest.mark.parametrize("mean_length", [3, 100_000])
def test_segments_that_cross_tasks(cpu, mean_length, reverse):
    for shape in ((140_000,), (13_000, 16)):
        given = segments("offsets", shape[0], mean_length * shape[0] // 140_000 + 2)
        cpu.check("linear_recurrence", factors(shape), values(shape), reverse=reverse, **given)


@pytest.mark.parametrize(
    "dtype", [torch.bfloat16, torch.float64, torch.int32, torch.complex64, torch.complex128], ids=str
)
def test_dtypes(either_backend, dtype):
    for shape, marks in (((3200,), flags(3200, 2000)), ((600, 9), flags((600, 9), 400))):
        result = either_backend.check(
            "linear_recurrence", factors(shape, dtype), values(shape, dtype), flags=marks
        )
    assert result.dtype == (torch.int64 if dtype == torch.int32 else dtype)


@pytest.mark.parametrize(
    ("a", "dtype", "expected"),
    [
        (0.999, torch.bfloat16, torch.bfloat16),
        (0.9999, torch.float32, torch.float32),
        (3, torch.int8, torch.int64),
        (0.5, torch.bool, torch.float32),
        (0.6 + 0.7j, torch.float32, torch.complex64),
        (T([0.5, -0.9, 1]), torch.float16, torch.float32),
        (T(0.9, dtype=torch.float64), torch.float32, torch.float32),
    ],
    ids=str,
)
def test_a_number_or_a_broadcast_factor_keeps_its_digits(either_backend, a, dtype, expected):
    assert either_backend.check("linear_recurrence", a, torch.ones(3000, 3, dtype=dtype)).dtype == expected


@both_ways
@pytest.mark.parametrize("kind", [None, *KINDS, "sequences"])
def test_initial_enters_each_segment(either_backend, kind, reverse):
    a, b = factors((60, 5)), values((60, 5))
    given = {"flags": flags(b.shape, 6)} if kind == "sequences" else segments(kind, 60, 6) if kind else {}
    count = len(reference.to_offsets(**given)) - 1 if kind in KINDS else 1
    for shape in ((count, 5), (1, 5), (count, 1)):
        either_backend.check("linear_recurrence", a, b, initial=values(shape), reverse=reverse, **given)


def test_short_forms_of_initial(either_backend):
    b = torch.zeros(2, 3, 4)
    result = either_backend("linear_recurrence", 2, b, dim=1, initial=torch.arange(8.0).view(2, 4))
    assert torch.equal(result[:, -1].cpu(), 8 * torch.arange(8.0).view(2, 4))
    result = either_backend("linear_recurrence", 2, T([0, 0, 1]), lengths=T([2, 1]), initial=0.25)
    assert (result.dtype, result.tolist()) == (torch.float32, [0.5, 1, 1.5])


def test_numpy_numbers_and_all_their_digits(cpu):
    assert cpu("linear_recurrence", np.float32(2), torch.zeros(2), initial=np.float32(0.5)).tolist() == [1, 2]
    assert cpu("linear_recurrence", T([1.0]).double(), T([0]), initial=0.1).tolist() == [0.1]
    assert cpu("segmented_reduce", T([1.0]), "max", lengths=T([0, 1]), empty=np.float32(0.5)).tolist() == [
        0.5,
        1,
    ]


def test_initial_never_changes_its_meaning_with_the_sizes(cpu):
    column = T([[1.0], [2]])
    assert cpu("linear_recurrence", 1, torch.zeros(2, 2, 1), dim=2, initial=column)[0].tolist() == [[1], [2]]
    with pytest.raises(ValueError, match="initial must broadcast"):
        cpu("linear_recurrence", 1, torch.zeros(2, 3, 1), dim=2, initial=column)


@both_ways
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64], ids=str)
@pytest.mark.parametrize("shape", [(5000,), (1100, 8)])
def test_a_zero_state_stays_zero_under_huge_factors(either_backend, shape, dtype, reverse):
    b = torch.zeros(shape, dtype=dtype)
    b[0 if reverse else -1] = 1
    a = torch.full(shape, -1e30, dtype=dtype)
    a[len(a) // 2] = 0
    assert torch.equal(either_backend("linear_recurrence", a, b, reverse=reverse).cpu(), b)


@both_ways
def test_an_infinite_state_outlives_tiny_factors(either_backend, reverse):
    a, b = torch.full((5000,), -1e-30), torch.ones(5000)
    b[-9 if reverse else 9], a[100 if reverse else -100] = INF, 0
    assert either_backend.check("linear_recurrence", a, b, reverse=reverse).isinf().sum() > 4800


@both_ways
@pytest.mark.parametrize("shape", [(3000,), (600, 8)])
def test_nan_and_inf_reach_what_a_loop_gives_them(either_backend, shape, reverse):
    a, b, marks = factors(shape), values(shape), torch.arange(shape[0]) % 50 == 0
    a[[0, 70, 100, 149, -1]], b[[220, 330]] = NAN, T([INF, NAN]).view(2, *[1] * (len(shape) - 1))
    either_backend.check("linear_recurrence", a, b, flags=marks, reverse=reverse)
    a[420] = INF
    either_backend.check("linear_recurrence", a, b, flags=marks, reverse=reverse)


@pytest.mark.parametrize("shape", [(1500,), (530, 8)])
def test_an_infinite_factor_reaches_the_second_of_two_chunks(either_backend, shape):
    a, b = torch.full(shape, 0.5, dtype=torch.bfloat16), torch.ones(shape, dtype=torch.bfloat16)
    a[100] = INF
    assert either_backend.check("linear_recurrence", a, b)[100:].isinf().all()


def test_the_sign_of_a_zero_head_ignores_the_segment_before(cpu):
    result = cpu("linear_recurrence", 1, T([1, -0.0, -1, -0.0]), flags=torch.ones(4, dtype=torch.bool))
    assert result[1].signbit() == result[3].signbit()


@pytest.mark.parametrize("shape", [(0,), (0, 3), (3, 0)])
def test_no_elements(either_backend, shape):
    assert either_backend("linear_recurrence", 0.5, torch.ones(shape), initial=1).shape == shape
