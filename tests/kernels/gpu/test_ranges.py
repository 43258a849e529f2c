"""The work that the Triton kernels share out among programs: checking offsets, joining, and tallying."""

import pytest
import torch

from mmvram_torch.dispatch.backends import as_on_gpu
from support import Backend, flags, values

pytest.importorskip("triton")
import triton.language as tl

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.segments import counts

ROWS = 32
N = 4 * ROWS
# Runs of empty segments before x, in a light window, in a heavy one, and at a tile's end.
OFFSETS = torch.tensor([0, 9, 20, 40, 50, 64, 70, N]).repeat_interleave(
    torch.tensor([40, 1, 40, 1, 520, 3, 1, 2])
)


@pytest.fixture
def small(monkeypatch):
    def of_size(configs, *_):
        rows, tiles = (16, 4) if configs.family == "carry" else (ROWS, 1)
        return Config(rows, 1, tiles, s=0).combining(configs.operator)

    monkeypatch.setenv("MMVRAM_BACKEND", "interpreter")
    monkeypatch.setattr(heuristics.Configs, "of_size", of_size)
    return Backend("interpreter", "cpu", "vector")


def test_every_empty_segment_gets_the_identity(small):
    small.check("segmented_sum", values(N), offsets=OFFSETS)
    small.check("segmented_reduce", values(N), "prod", offsets=OFFSETS)


@pytest.mark.parametrize(
    ("op", "index"),
    [
        *(("segmented_sum", index) for index in (20, 50, 90, 300, 600)),
        ("segmented_scan", 50),
        ("segmented_scan", 300),
    ],
)
def test_one_offset_out_of_order_is_noticed_anywhere(small, op, index):
    offsets = OFFSETS.clone()
    offsets[index] -= 1
    with as_on_gpu(), pytest.raises(RuntimeError, match="offsets must be sorted"):
        small(op, values(N), offsets=offsets)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(200))
def test_any_disorder_is_noticed_in_bounds(small, seed):
    torch.manual_seed(seed)
    offsets = OFFSETS.clone()
    places = torch.randint(len(offsets), (1 + seed % 7,))
    while (offsets.diff() >= 0).all():
        offsets[places] = torch.randint(-N, 2 * N, places.shape)
    with as_on_gpu(), pytest.raises(RuntimeError, match="offsets must be sorted"):
        small("segmented_sum" if seed % 2 else "segmented_scan", values(N), offsets=offsets)


def test_a_join_walks_back_over_several_tiles_of_tails(small):
    n = 52 * ROWS
    small.check("segmented_sum", values(n), offsets=torch.tensor([3, 5 * ROWS + 1, 50 * ROWS, n]))


@pytest.mark.parametrize("first", [False, True])
def test_a_tally_of_several_groups_and_steps(small, monkeypatch, first):
    monkeypatch.setattr(counts, "_GROUPS", tl.constexpr(4))
    monkeypatch.setattr(counts, "_MARKS_AT_ONCE", tl.constexpr(2 * ROWS))
    monkeypatch.setattr(counts, "_COUNTING", Config(2 * ROWS, 1, tiles=1, s=0))
    x, heads = values(9 * ROWS + 1), flags(9 * ROWS + 1, 9)
    heads[0], heads[2 * ROWS : 5 * ROWS], heads[4 * ROWS] = first, False, True
    small.check("segmented_sum", x, flags=heads, num_segments=100 if first else None)
    small.check("compress", x, heads)
