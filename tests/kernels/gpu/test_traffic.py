"""Bytes that the Triton kernels move, counted in the interpreter, against the least possible.

A program's repeated access to one address counts once, since its cache serves the others. SpMV's x counts
once in all, as if it stayed in the L2 cache.
"""

import collections
from functools import partial

import numpy as np
import pytest
import torch

from support import Backend, matrix, values

pytest.importorskip("triton")
from mmvram_kernels.gpu.debug import interpreter
from mmvram_kernels.gpu.runtime import heuristics, tuning_file

N = 8 * heuristics.LINE_TILE
TARGET = 1.2


@pytest.fixture
def excess(monkeypatch):
    """Checks a call against the oracle. Gives the bytes moved, over those of its inputs and its result."""
    monkeypatch.setenv("MMVRAM_BACKEND", "interpreter")

    def measure(op, *operands, **options):
        accesses = []
        monkeypatch.setattr(interpreter, "observer", accesses.append)
        result = Backend("interpreter", "cpu", "auto").check(op, *operands, **options)
        tensors = [result, *(t for t in (*operands, *options.values()) if isinstance(t, torch.Tensor))]
        cached = range(0)
        if op == "spmv":
            A, x = operands
            tensors[1:2] = A.crow_indices(), A.col_indices(), A.values()
            cached = range(x.data_ptr(), x.data_ptr() + x.nbytes)
        groups = collections.defaultdict(list)
        for launch, program, writes, addresses, size in accesses:
            who = None if int(addresses[0]) in cached else (id(launch), program)
            groups[who, writes, size].append(addresses)
        moved = sum(len(np.unique(np.concatenate(group))) * size for (*_, size), group in groups.items())
        ratio = moved / sum(tensor.nbytes for tensor in tensors)
        assert ratio >= 1
        return ratio

    return measure


def uniform(length, n=N):
    return torch.arange(0, n + length, length).clamp(max=n)


def power_law(n=N):
    lengths = (torch.rand(n) ** -1.2).long() - 1
    return torch.cat([torch.zeros(1, dtype=torch.int64), lengths.cumsum(0).clamp(max=n)])[: n // 8 + 1]


def one_giant(empties, n=N):
    return torch.tensor([0, 5, n - 5, n]).repeat_interleave(torch.tensor([1, empties, empties, 1]))


SHAPES = {
    "length 1": partial(uniform, 1, N // 2),
    "length 10": partial(uniform, 10),
    "length 1000": partial(uniform, 1000),
    "one segment": partial(uniform, N),
    "power law": power_law,
    "some empty": partial(one_giant, 3000),
    "mostly empty": partial(one_giant, 17 * heuristics.LINE_TILE),
}


def described(kind, offsets):
    n = int(offsets[-1])
    if kind == "offsets":
        return values(n), {"offsets": offsets.int()}
    return values(n), {"flags": torch.zeros(n + 1, dtype=torch.bool).index_fill(0, offsets, True)[:n]}


@pytest.mark.parametrize("shape", SHAPES)
def test_sums_by_offsets(excess, shape):
    x, segments = described("offsets", SHAPES[shape]())
    assert excess("segmented_sum", x, **segments) <= TARGET


@pytest.mark.parametrize(
    ("shape", "most"),
    [("length 1", TARGET), ("length 10", TARGET), ("one segment", TARGET), ("length 1000", 1.21)],
)
def test_sums_by_flags(excess, shape, most):
    """Flags are read twice wherever a tile has one. That is 6 bytes for 5, so the carries pass the target."""
    x, segments = described("flags", SHAPES[shape]())
    assert excess("segmented_sum", x, **segments) <= most


def test_sums_of_rows(excess):
    assert excess("segmented_sum", values((520, 16)), offsets=uniform(3, 520)) <= TARGET


@pytest.mark.parametrize("shape", ["length 1", "power law", "one segment", "some empty"])
def test_spmv(excess, shape):
    assert excess("spmv", matrix(SHAPES[shape]().diff(), 100), values(100)) <= TARGET


@pytest.mark.parametrize("kind", ["flags", "offsets"])
@pytest.mark.parametrize("length", [1, 100, 1000])
def test_segmented_scans(excess, kind, length):
    # Tails of every length: in a few tiles, a uniform length would leave only short or only long ones.
    offsets = uniform(length)
    if length == 1000:
        offsets = uniform(length, 21 * heuristics.LINE_TILE)
    x, segments = described(kind, offsets)
    assert excess("segmented_scan", x, **segments) <= TARGET


@pytest.mark.parametrize(
    ("kind", "shape"), [("flags", "one segment"), ("flags", "length 10"), ("offsets", "some empty")]
)
def test_segmented_scans_in_a_single_pass(excess, kind, shape):
    x, segments = described(kind, SHAPES[shape]())
    with tuning_file.trying(tuning_file.Setting("vector", single_pass=True)):
        assert excess("segmented_scan", x, **segments) <= (1.02 if kind == "flags" else TARGET)


def test_a_scan_moves_12_bytes_an_element_or_8_in_a_single_pass(excess):
    with tuning_file.trying(tuning_file.Setting("vector")):  # the last tile has no total
        assert 8 * excess("scan", values(N)) == pytest.approx(12 - 4 / 8, abs=0.05)
    assert 8 * excess("scan", values(N)) == pytest.approx(8, abs=0.05)


@pytest.mark.parametrize("kind", ["flags", "offsets"])
def test_short_segments_of_rows_are_not_read_twice(excess, kind):
    _, segments = described(kind, uniform(10, 1030))
    assert excess("segmented_scan", values((1030, 16)), **segments) <= TARGET
