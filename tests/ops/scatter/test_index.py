"""Segments in any order, padding, flags that broadcast, and the scan by logsumexp."""

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch import reference
from support import DIRECTIONS, bits, flags, values

T = torch.tensor


def numbers(n, segments, dtype=torch.int64):
    """With padding, and with empty segments if there are many."""
    return torch.randint(-1, segments, (n,), dtype=dtype)


def described(backend, form, n, segments):
    index = numbers(n, segments, torch.int32 if form == "int32" else torch.int64)
    if form == "groups":
        return {"index": mm.group(backend.place(index))}
    if form == "ids":
        ids = index[index >= 0].sort().values
        return {
            "ids": torch.nn.functional.pad(ids, (lead := (n - len(ids)) // 2, n - len(ids) - lead), value=-1)
        }
    return {"index": index}


@pytest.mark.parametrize(("n", "segments"), [(0, 3), (1, 1), (700, 2), (5000, 64), (2500, 9000)])
@pytest.mark.parametrize("dtype", [torch.int32, torch.int64], ids=str)
def test_group(backend, dtype, n, segments):
    index = numbers(n, segments, dtype)
    backend.check("group", index, segments)
    backend.check("group", index[::2])


@pytest.mark.parametrize("segments", [2, 1000, 3_000_000])
def test_a_large_group_on_any_number_of_threads(cpu, segments):
    index, threads = numbers(300_001, segments), torch.get_num_threads()
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            cpu.check("group", index, segments)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("form", ["int32", "groups", "ids"])
@pytest.mark.parametrize(("shape", "dim"), [((2300,), 0), ((300, 20), 0), ((2, 90, 3), 1)], ids=str)
def test_every_op(backend, form, shape, dim):
    x, given = values(shape), described(backend, form, shape[dim], 7) | {"dim": dim}
    backend.check("segmented_sum", x, **given, num_segments=9)
    backend.check("segmented_scan", x, **given, reverse=form == "groups", exclusive=form == "ids")
    if backend.unit == "mmu":  # the rest have no tile products
        return
    for reduce in ("mean", "max", "argmin", "logsumexp"):
        backend.check("segmented_reduce", x, reduce, **given, empty=5)
    backend.check("segmented_softmax", x, **given)
    backend.check("segmented_expand", x.narrow(dim, 0, 8), **given)
    backend.check(
        "linear_recurrence", x / 2, x, **given, reverse=form != "groups", initial=x.narrow(dim, 0, 7)
    )


@pytest.mark.parametrize(
    "dtype", [torch.bool, torch.int16, torch.bfloat16, torch.float64, torch.complex64], ids=str
)
@pytest.mark.parametrize("width", [1, 600])
def test_types_and_strides(cpu, dtype, width):
    n = 70_000 // width
    x, index = values((width, n, 2), dtype)[..., 0].T, numbers(2 * n, n // 9)[::2]
    cpu.check("segmented_sum", x, index=index)
    cpu.check("segmented_scan", x, index=index, reverse=True)
    cpu.check("segmented_expand", x, index=index)
    cpu.check("segmented_reduce", x[:99], "prod", index=index[:99])


def test_sparse_numbers_need_no_room_for_the_empty_segments(either_backend):
    index, x = T([2**60, 5, -1, 2**60, 5]), T([1, 2, 3, 4, 5])
    assert either_backend("segmented_scan", x, index=index).tolist() == [1, 2, 0, 5, 7]
    ids = T([-1, 5, 5, 2**60, -1])
    assert either_backend("segmented_softmax", x * 0.0, ids=ids).tolist() == [0, 0.5, 0.5, 1, 0]


@pytest.mark.parametrize("name", ["index", "ids"])
@pytest.mark.parametrize("n", [0, 3])
def test_nothing_but_padding(either_backend, name, n):
    given, x = {name: torch.full((n,), -1)}, torch.ones(n)
    assert either_backend("segmented_sum", x, **given).tolist() == []
    assert either_backend("segmented_reduce", x, "max", **given).tolist() == []
    assert either_backend("segmented_sum", x, **given, num_segments=2).tolist() == [0, 0]
    for op in ("segmented_scan", "segmented_softmax"):
        assert either_backend(op, x, **given).tolist() == [0] * n
    assert either_backend("segmented_expand", x[:0], **given).tolist() == [0] * n


def test_conversions(either_backend):
    index = T([2, 0, -1, 2, 2])
    for given in (index, mm.group(either_backend.place(index))):
        assert either_backend("to_offsets", index=given, num_segments=4).tolist() == [0, 1, 1, 4, 4]
        assert either_backend("to_lengths", index=given).tolist() == [1, 0, 3]
        assert either_backend("to_flags", index=given).tolist() == [True, True, False, False, False]
        assert either_backend("to_ids", index=given).tolist() == index.tolist()
        assert either_backend("segment_positions", index=given).tolist() == [0, 0, 0, 1, 2]
    ids = T([-1, 0, 2, 2, -1])
    assert either_backend("to_offsets", ids=ids).tolist() == [1, 2, 2, 4]
    assert either_backend("to_ids", ids=ids).tolist() == ids.tolist()


def test_an_index_and_its_groups_give_the_same_bits(cpu):
    x, index = values((50_000, 8)), numbers(50_000, 30)
    assert bits(mm.segmented_sum(x, index=index)) == bits(mm.segmented_sum(x, index=mm.group(index)))


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (
            {"index": T([0, 3, 1]), "num_segments": 3},
            IndexError,
            r"below 3, num_segments, got index\[1\] = 3",
        ),
        ({"index": T([0, -2, 1])}, IndexError, r"index\[1\] = -2"),
        ({"index": T([0, 1])}, ValueError, "index must have 3 entries"),
        ({"index": T([0.0, 1, 1])}, TypeError, "index must be int32 or int64"),
        ({"index": [0, 1, 1]}, TypeError, "index must be a tensor or an mm.Groups"),
        ({"index": T([0, 1, 1]), "ids": T([0, 1, 1])}, ValueError, "exactly one.*ids and index"),
        ({"index": mm.Groups(T([0, 1]), T([0, 2]))}, ValueError, "order must have 3 entries"),
        ({"index": mm.Groups(T([0, 1, 3]), T([0, 3]))}, IndexError, r"order\[2\] = 3"),
        ({"index": mm.Groups(T([0, 1, 1]), T([0, 3]))}, ValueError, "each position once"),
        ({"index": mm.Groups(T([0, 1, 2]), T([0, 4]))}, ValueError, "offsets must not pass"),
        ({"ids": T([0, -1, 1])}, ValueError, "ids must be sorted"),
        ({"ids": T([-2, 0, 1])}, ValueError, "ids must not be negative"),
    ],
)
def test_bad_segments(cpu, given, error, message):
    with pytest.raises(error, match=message):
        mm.segmented_sum(torch.ones(3), **given)


@pytest.mark.parametrize("shape", [(40, 6), (40, 6, 1), (40, 1, 3), (40, 1)], ids=str)
def test_flags_that_broadcast(either_backend, shape):
    x, done = values((40, 6, 3)), flags(shape, 5)
    either_backend.check("segmented_scan", x, flags=done, reverse=True)
    either_backend.check("segmented_softmax", x, flags=done)
    either_backend.check("linear_recurrence", 0.5, x, flags=done)


def test_flags_may_stand_for_the_last_dimensions_unless_that_is_ambiguous(cpu):
    x, done = values((2, 5, 3)), flags((5, 3), 2)
    assert torch.equal(mm.segmented_scan(x, flags=done, dim=1), mm.segmented_scan(x, flags=done[None], dim=1))
    with pytest.raises(ValueError, match=r"give them the shape \(3, 3, 1\) or \(1, 3, 3\)"):
        mm.segmented_scan(values((3, 3, 3)), flags=done[:3])


@pytest.mark.parametrize("direction", DIRECTIONS, ids=str)
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64], ids=str)
def test_the_scan_by_logsumexp(either_backend, dtype, direction):
    x = values((700, 2), dtype) * 50
    x[[0, 1, 300, 500, 650], 0] = T([-torch.inf, -torch.inf, torch.inf, -torch.inf, torch.nan], dtype=dtype)
    for given in ({"offsets": T([0, 2, 400, 600, 690])}, {"index": numbers(700, 5)}):
        either_backend.check("segmented_scan", x, op="logsumexp", **given, **direction)


def test_logsumexp_of_a_long_rise(cpu):
    x = torch.linspace(0, 3, 200_000)
    assert reference.mismatch(mm.scan(x, op="logsumexp"), reference.scan(x, op="logsumexp")) is None
