"""Operators, reductions, softmax and expansion, against the oracle."""

import math

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch import reference
from mmvram_torch.dispatch.backends import as_on_gpu
from support import DIRECTIONS, DTYPES, FLOATS, KINDS, flags, needs_triton, segments, values

T, INF, NAN = torch.tensor, math.inf, math.nan
REDUCTIONS = ["sum", "mean", "prod", "min", "max", "argmin", "argmax", "logsumexp"]
# Each accumulator and operator is another CPU kernel to compile.
COMMON = {
    "prod": (torch.float32, torch.int8, torch.complex64),
    "max": (torch.float32, torch.float16, torch.int64, torch.bool),
    "min": (torch.float32, torch.int8),
}


def typed_cases(names):
    for name in names:
        common = COMMON.get(name.removeprefix("arg"), (torch.float32, torch.float16, torch.float64))
        for dtype in DTYPES:
            takes = dtype in FLOATS or name in ("sum", "prod")
            if takes or (name == "mean" if dtype.is_complex else name not in ("mean", "logsumexp")):
                marks = [] if dtype in common or name == "mean" else pytest.mark.exhaustive
                yield pytest.param(name, dtype, marks=marks, id=f"{name}-{dtype}")


def operands(op, shape, dtype=torch.float32):
    """Products neither vanish nor overflow, and extremes often tie."""
    x = values(shape, dtype)
    if op == "prod":
        return x | 1 if dtype in DTYPES[1:6] else x if dtype == torch.bool else x.sgn() * (1 + x / 64)
    return (4 * x).round() - 9 if dtype in FLOATS and op[-3:] in ("min", "max") else x


def shapes(backend):
    """A line of several tiles, columns with a ragged edge, a middle dimension, and many short lines."""
    n = backend.size(2500, 70_001)
    return [((n,), 0), ((n // 8, backend.size(19, 75)), 0), ((2, 300, 3), 1), ((40, 5), -1)]


@pytest.mark.parametrize(("op", "dtype"), list(typed_cases(["prod", "max", "min"])))
def test_scan_operators(either_backend, op, dtype):
    for (shape, dim), kind, direction in zip(shapes(either_backend), KINDS, DIRECTIONS[::-1], strict=True):
        x = operands(op, shape, dtype)
        result = either_backend.check("scan", x, dim=dim, op=op, **direction)
        assert result.dtype == (torch.cumprod(x, 0) if op == "prod" else x).dtype
        either_backend.check(
            "segmented_scan", x, dim=dim, op=op, **direction, **segments(kind, shape[dim], 30)
        )


@pytest.mark.parametrize("direction", DIRECTIONS, ids=str)
@pytest.mark.parametrize("op", ["prod", "max"])
def test_scan_operators_in_each_direction(either_backend, op, direction):
    x, wide = operands(op, either_backend.size(4500, 40_000)), operands(op, (300, 9))
    for kind, length in (("offsets", 3000), ("ids", 4)):
        either_backend.check("segmented_scan", x, op=op, **direction, **segments(kind, len(x), length))
    either_backend.check("segmented_scan", wide, op=op, **direction, flags=flags(wide.shape, 50))


def test_scan_operators_match_torch(either_backend):
    x = T([2.0, -INF, 0, 5, NAN, 7])
    for op, peer in (("max", x.cummax(0)[0]), ("min", x.cummin(0)[0]), ("prod", x.cumprod(0))):
        torch.testing.assert_close(either_backend("scan", x, op=op).cpu(), peer, equal_nan=True)
    narrowed = either_backend("scan", T([1, 2**40 + 2, 3]), op="max", out_dtype=torch.int32)
    assert narrowed.tolist() == [1, 2, 2]  # compared before they wrap


def test_a_product_may_leave_fp32_on_the_way(either_backend):
    x = T([1e30, 1e-30] * 8)
    either_backend.check("scan", x, op="prod")
    either_backend.check("segmented_reduce", x, "prod", lengths=T([16]))


@pytest.mark.parametrize(("reduce", "dtype"), list(typed_cases(REDUCTIONS)))
def test_reductions(either_backend, reduce, dtype):
    for (shape, dim), kind in zip(
        shapes(either_backend), ("offsets", "ids", "flags", "lengths"), strict=True
    ):
        x = operands(reduce, shape, dtype)
        result = either_backend.check(
            "segmented_reduce", x, reduce, dim=dim, **segments(kind, shape[dim], 20)
        )
    widens = reduce[:3] == "arg" or (reduce in ("sum", "prod") and dtype in DTYPES[:6])
    assert result.dtype == (torch.int64 if widens else dtype)


@pytest.mark.parametrize("reduce", REDUCTIONS)
def test_giant_and_empty_segments(either_backend, reduce):
    for shape in ((either_backend.size(7000, 300_000),), (either_backend.size(900, 20_000), 16)):
        n = shape[0]
        offsets = T([2, 2, 5, *[n - 9] * 300, n - 1, n - 1])
        x = operands(reduce, shape)
        either_backend.check("segmented_reduce", x, reduce, offsets=offsets)
        either_backend.check("segmented_reduce", x, reduce, offsets=offsets, num_segments=310, empty=-3)


@pytest.mark.parametrize("reduce", ["sum", "mean", "prod", "min", "max"])
@pytest.mark.parametrize(("x", "lengths"), [([1.0, NAN, 3, 4], [0, 2, 0, 2, 0]), ([], [0, 0])])
def test_empty_segments_and_nan_match_torch(either_backend, reduce, x, lengths):
    expected = torch.segment_reduce(T(x), reduce, lengths=T(lengths), unsafe=True)
    result = either_backend("segmented_reduce", T(x), reduce, lengths=T(lengths))
    torch.testing.assert_close(result.cpu(), expected, equal_nan=True)


@pytest.mark.parametrize(
    ("x", "reduce", "options", "expected"),
    [
        (T([3, 4], dtype=torch.int8), "max", {"lengths": T([0, 2])}, [-128, 4]),
        (T([3, 4], dtype=torch.int8), "min", {"lengths": T([0, 2])}, [127, 3]),
        (T([3, 4]), "max", {"lengths": T([0, 2]), "empty": 2**62 + 1}, [2**62 + 1, 4]),
        (T([3.0, 4], dtype=torch.float64), "max", {"lengths": T([0, 2]), "empty": 0.1}, [0.1, 4]),
        (T([1j, 2j]), "mean", {"lengths": T([0, 2]), "empty": 5}, [5, 1.5j]),
        (T([2.0, 4, 9]), "mean", {"offsets": T([0, 2])}, [3]),
        (torch.full((4096,), 6e4).half(), "mean", {"lengths": T([4096])}, [6e4]),
        (T([5.0, 1, NAN, NAN, 7, 7]), "argmax", {"lengths": T([4, 0, 2])}, [2, 6, 4]),
        (T([-INF, -INF]), "argmax", {"lengths": T([0, 2])}, [2, 0]),
        (
            T([-INF, -INF, INF, 1, 1e30]),
            "logsumexp",
            {"lengths": T([2, 2, 0, 1])},
            T([-INF, INF, -INF, 1e30]).tolist(),
        ),
        (T([1.0]), "max", {"offsets": T([1])}, []),
        (T([1.0]), "max", {"lengths": T([], dtype=torch.int64), "num_segments": 1}, [-INF]),
        (T([]), "argmin", {"ids": T([], dtype=torch.int64), "num_segments": 2}, [0, 0]),
    ],
)
def test_known_reductions(either_backend, x, reduce, options, expected):
    assert either_backend("segmented_reduce", x, reduce, **options).tolist() == expected


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("dtype", FLOATS, ids=str)
def test_softmax(either_backend, dtype, log):
    for (shape, dim), kind in zip(
        shapes(either_backend), ("offsets", "ids", "flags", "lengths"), strict=True
    ):
        x = 10 * values(shape, dtype)
        result = either_backend.check(
            "segmented_softmax", x, dim=dim, log=log, **segments(kind, shape[dim], 20)
        )
        assert result.dtype == dtype


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_softmax_over_the_whole_range_of_exp(either_backend, dtype):
    x = torch.linspace(0, -800, either_backend.size(5000, 200_000), dtype=dtype)
    either_backend.check("segmented_softmax", x, lengths=T([len(x)]))


@pytest.mark.parametrize("log", [False, True])
def test_softmax_of_special_values_matches_torch(either_backend, log):
    rows = T([[0, -INF], [-200, -200], [-INF, -INF], [INF, 1], [NAN, 1], [3e38, -3e38], [1, 2]])
    result = either_backend("segmented_softmax", rows.flatten(), lengths=T([2] * 7), log=log)
    expected = rows.log_softmax(1) if log else rows.softmax(1)
    torch.testing.assert_close(result.cpu(), expected.flatten(), equal_nan=True)


def test_softmax_needs_no_room_for_the_ids_that_are_skipped(either_backend):
    assert either_backend("segmented_softmax", T([1.0, 1, 1]), ids=T([5, 5, 2**50])).tolist() == [0.5, 0.5, 1]


@needs_triton
@pytest.mark.parametrize("kind", KINDS)
def test_no_value_is_read_on_the_host_when_sizes_are_known(monkeypatch, kind):
    x, given = values(50).requires_grad_(), segments(kind, 50, 5)
    for name in ("__int__", "__bool__", "__index__", "item", "tolist"):
        monkeypatch.setattr(torch.Tensor, name, None)
    with as_on_gpu():
        results = [
            mm.segmented_reduce(x, reduce, **given, num_segments=60)
            for reduce in ("mean", "max", "logsumexp")
        ]
        results += mm.segmented_softmax(x, **given), mm.segmented_expand(results[0], **given, size=50)
        results += [mm.linear_recurrence(x, x, **given, initial=results[1])]
        torch.autograd.backward(results, [torch.ones_like(result) for result in results])
    monkeypatch.undo()
    assert x.grad.shape == (50,)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_expand(either_backend, dtype):
    for (shape, dim), kind in zip(
        shapes(either_backend), ("offsets", "ids", "flags", "lengths"), strict=True
    ):
        given, shape = segments(kind, shape[dim], 20), list(shape)
        n, shape[dim] = shape[dim], len(reference.to_offsets(**given)) + 1  # two to spare
        assert (
            either_backend.check("segmented_expand", values(shape, dtype), dim=dim, size=n, **given).dtype
            == dtype
        )


@pytest.mark.parametrize(
    "lengths", [[2, 0, 3], [0, 0, 0], [0, 9000, 1], [*[0] * 9000, 2]], ids=["3", "none", "giant", "empties"]
)
def test_expand_matches_repeat_interleave(either_backend, lengths):
    x, lengths = values((len(lengths), 2)), T(lengths)
    for given in ({"lengths": lengths}, {"offsets": torch.cat([T([0]), lengths.cumsum(0)])}):
        assert torch.equal(
            either_backend("segmented_expand", x, **given).cpu(), x.repeat_interleave(lengths, 0)
        )


@pytest.mark.parametrize("layout", ["transposed", "stepped", "expanded", "four-d"])
def test_strided_operands(either_backend, layout):
    x = {
        "transposed": values((10, 200)).T,
        "stepped": values((400, 21))[::2, 1::2],
        "expanded": values((200, 1)).expand(200, 10),
        "four-d": values((3, 200, 4, 4, 4))[:, :, 1:, ::2, 1:].transpose(0, 1),
    }[layout]
    given = segments("offsets", 200, 9)
    for reduce in ("mean", "argmax", "logsumexp"):
        either_backend.check("segmented_reduce", x, reduce, **given)
    either_backend.check("segmented_softmax", x, **given)
    either_backend.check("segmented_expand", x, **given)
    either_backend.check("linear_recurrence", x, x, **given)


@pytest.mark.parametrize("kind", KINDS)
def test_a_nan_or_inf_stays_in_its_segment(either_backend, kind):
    x, given = values(3000), segments(kind, 3000, 10)
    x[[100, 900, 2047]] = T([NAN, INF, -INF])
    for op in ("prod", "max", "min"):
        either_backend.check("segmented_scan", x, op=op, **given)
    for reduce in REDUCTIONS:
        either_backend.check("segmented_reduce", x, reduce, **given)
    assert 0 < either_backend.check("segmented_softmax", x, **given).isnan().sum() < 200


@pytest.mark.parametrize("n", [0, 1, 9, 70_000])
@pytest.mark.parametrize("kind", KINDS)
def test_conversions(either_backend, kind, n):
    n = min(n, either_backend.size(2500, n))
    given = segments(kind, n, 4)
    offsets = reference.to_offsets(**given).tolist()
    ids, positions = [-1] * n, [0] * n
    for segment in range(len(offsets) - 1):
        for position, i in enumerate(range(offsets[segment], offsets[segment + 1])):
            ids[i], positions[i] = segment, position
    assert either_backend("to_offsets", **given).tolist() == offsets
    lengths = either_backend("to_lengths", **given, num_segments=len(offsets) + 1)
    assert (lengths.dtype, lengths.tolist()) == (torch.int64, [*T(offsets).diff().tolist(), 0, 0])
    assert either_backend("to_ids", **given, size=n).tolist() == ids
    assert either_backend("segment_positions", **given, size=n).tolist() == positions
    heads = [segment >= 0 and position == 0 for segment, position in zip(ids, positions, strict=True)]
    assert either_backend("to_flags", **given).tolist() == heads[: offsets[-1]]


@pytest.mark.parametrize("op", ["sum", "max"])
@pytest.mark.parametrize("width", [2, 3])
def test_long_scans_of_narrow_rows(cpu, width, op):
    x = values((2, 70_003, width)) + 1
    for given in ({"offsets": torch.tensor([3, 70_001])}, {"flags": flags(70_003, 7)}):
        for exclusive in (False, True):
            cpu.check("segmented_scan", x, dim=1, op=op, exclusive=exclusive, **given)
