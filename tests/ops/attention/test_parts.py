"""Lists of keys that a GPU shares among several programs, and tiles that join two blocks of queries."""

import random

import pytest
import torch
from torch.testing import assert_close

import mmvram_torch as mm
from attending import check, operands, with_gradients
from mmvram_torch import patterns, reference
from mmvram_torch.ops.attention import schedules
from mmvram_torch.ops.attention.forms import Pairs
from support import bits, values

CPU = torch.device("cpu")


def schedules_of(*each_row, rows=128):
    pairs = Pairs([pattern.runs.numpy() for pattern in each_row], each_row[0].shape, CPU)
    return [blocks.schedule(max(rows, pairs.side)) for blocks in pairs.blocks], pairs.side


def pairs_in(schedule, tasks, side, shape):
    """How many times the tasks visit each pair."""
    counts = torch.zeros(shape[0], shape[1] + 128, shape[2] + 64, dtype=torch.int64)
    for row, tile, first, middle, stop, *_ in tasks.tolist():
        for pair in range(first, stop):
            block, mask = schedule.others[pair].tolist()
            visited = 1 if pair < middle else schedule.masks[mask][:, None] >> torch.arange(side) & 1
            counts[row, tile * schedule.height :, block * side :][: schedule.height, :side] += visited
    return counts


@pytest.fixture
def short_parts(monkeypatch):
    """So that a pattern which the interpreter can afford has lists to cut."""
    monkeypatch.setattr(schedules, "_SHORTEST_PART", 16)
    monkeypatch.setattr(schedules, "_UNEVEN", 1)


@pytest.mark.parametrize("seed", range(20))
def test_a_schedule_visits_each_pair_once(seed, short_parts):
    draw, n = random.Random(seed).choice, 200 + 37 * seed
    kinds = [
        patterns.bigbird(n, draw([16, 32, 64]), random_blocks=1),
        patterns.longformer(n, draw([20, 150]), draw([0, 3])),
        patterns.causal(n),
        patterns.block_diagonal([5, 90, n - 70], n),
    ]
    each_row = [draw(kinds) for _ in range(draw([1, 3]))]
    (by_query, by_key), side = schedules_of(*each_row, rows=draw([64, 128]))
    dense = torch.stack([pattern.to_dense() for pattern in each_row]).long()
    for schedule, expected in ((by_query, dense), (by_key, dense.mT)):
        for tasks in (schedule.tasks, schedule.wholes):
            counts = pairs_in(schedule, tasks, side, expected.shape)
            assert torch.equal(counts[:, :n, :n], expected)
            assert counts.sum() == expected.sum()
        slots = schedule.tasks[:, 5]
        assert sorted(slots[slots >= 0].tolist()) == list(range(schedule.slots))


def test_only_uneven_lists_are_cut_and_only_like_ones_joined():
    for schedule in schedules_of(patterns.bigbird(4096, 64, random_blocks=3))[0]:
        lengths = (schedule.tasks[:, 4] - schedule.tasks[:, 2]).float()
        assert schedule.height == 64
        assert lengths.max() <= 2 * lengths.mean()
    for pattern in (patterns.causal(4096), patterns.full(1024), patterns.sliding_window(4096, 512)):
        assert [(each.height, each.slots) for each in schedules_of(pattern)[0]] == [(128, 0)] * 2
    assert len(schedules_of(patterns.full(64, 32768))[0][0].tasks) == 8


def uneven():
    pattern = patterns.bigbird(60, 16, random_blocks=0, window_blocks=1, global_blocks=1)
    assert all(schedule.slots for schedule in schedules_of(pattern)[0])
    return pattern


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_cut_lists(dtype, mmu, short_parts):
    bias = values((2, 1, 60)).requires_grad_() if dtype == torch.float32 else None
    check(mmu, uneven(), operands((60, 60), (2, 1), (8, 20), dtype, batch=1 if bias is not None else 2), bias)


def test_a_cut_list_may_exclude_anything(mmu, short_parts):
    pattern, inputs, present = uneven(), operands((60, 60)), torch.arange(60) != 40
    grad = values((1, 1, 60, 8))
    expected = with_gradients(reference.attention(*inputs, pattern.to_dense() & present), inputs, grad)
    q, k, v = (mmu.place(tensor.detach().clone()) for tensor in inputs)
    k[..., 40, :], v[..., 40, :] = torch.nan, torch.inf
    leaves = [tensor.requires_grad_() for tensor in (q, k, v)]
    out = mm.sparse_attention(*leaves, pattern, attn_mask=mmu.place(present))
    assert_close(
        [each.cpu() for each in with_gradients(out, leaves, grad)],
        expected,
        check_dtype=False,
        atol=1e-5,
        rtol=1e-5,
    )


@pytest.mark.parametrize("width", [40, 128])
def test_joined_blocks(width, mmu):
    pattern = patterns.causal(250, 300)
    assert schedules_of(pattern)[0][0].height == 128
    check(mmu, pattern, operands(pattern.shape, widths=(width, width), dtype=torch.float16))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16], ids=str)
def test_huge_scores_pick_one_key(dtype, mmu):
    q, k, v = (tensor.detach() for tensor in operands((20, 20), dtype=dtype))
    best = (q.double() @ k.double().mT).argmax(3)[0, 0]
    for queries in (20, 1):
        out = mmu("sparse_attention", q[:, :, :queries], k, v, patterns.full(queries, 20), scale=1.2345e12)
        assert_close(out.cpu(), v[:, :, best[:queries]])


@pytest.mark.parametrize("seed", range(6))
def test_decoding_in_parts(seed, mmu):
    """With many ranges, more heads than a product has rows, and a mask for each head."""
    draw, keys = random.Random(seed).choice, 130 + 60 * seed
    dtype = (torch.bfloat16, torch.float32)[seed % 2]
    heads = (18, 1) if seed == 0 else draw([(1, 1), (4, 2), (3, 1)])
    stripes = (torch.arange(keys) + torch.tensor([[0], [5]])) % draw([9, 150]) < draw([6, 100])
    pattern, mask = patterns.from_mask(stripes[: 1 + seed % 2]), torch.rand(heads[0], 1, keys) < 0.7
    q, k, v = (tensor.detach() for tensor in operands(pattern.shape, heads, (24, 7), dtype))
    mask[..., 1] = False
    mask[0, :, 2] = False
    expected = reference.attention(q, k, v, pattern.to_dense() & mask)[:, :1]
    whole = mmu("sparse_attention", q, k, v, pattern, attn_mask=mask, enable_gqa=True).cpu()
    tolerance = 1e-5 if dtype == torch.float32 else 3e-2
    assert_close(
        whole.double(), reference.attention(q, k, v, pattern.to_dense() & mask), atol=tolerance, rtol=0
    )
    k[..., 1, :], v[..., 1:3, :] = torch.nan, torch.inf
    out = mmu("sparse_attention", q, k, v, pattern, attn_mask=mask, enable_gqa=True).cpu()
    assert_close(out[:, :1].double(), expected, atol=tolerance, rtol=0)


def test_a_decoded_row_does_not_depend_on_its_batch(mmu):
    pattern = patterns.full(1, 300)
    inputs = [tensor.detach() for tensor in operands(pattern.shape, (2, 1), batch=3)]
    together, alone = (
        mmu("sparse_attention", *(tensor[:rows] for tensor in inputs), pattern, enable_gqa=True)
        for rows in (3, 1)
    )
    assert bits(together[:1]) == bits(alone)
