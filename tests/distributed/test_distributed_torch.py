"""The distributed ops with DTensor and the compiler, what they send, and how they fail."""

import contextlib
import functools
import os
import re
import runpy
import socket
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor
from torch.testing import assert_close

import mmvram_torch as mm
import mmvram_torch.distributed as md
from ranks import LOOPBACK, Pool, on_ranks, without_reading_on_the_host
from scaling import traffic
from support import ROOT, flags, python, values

F64 = torch.float64
EXAMPLE = ROOT / "examples" / "distributed" / "document_loss.py"
_THE_REST = """
import doctest, runpy
from unittest import mock

for module in (md.api, md.sparse):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed
with mock.patch.multiple(dist, init_process_group=mock.DEFAULT, destroy_process_group=mock.DEFAULT):
    for path in {}:
        runpy.run_path(path, run_name="__main__")
dist.destroy_process_group()
"""


def spread(tensor, mesh, placements):
    return distribute_tensor(tensor.detach(), mesh, placements, src_data_rank=None).requires_grad_(
        tensor.requires_grad
    )


@functools.cache
def mesh_of(group):
    """Torch's compiler confuses two meshes that are equal."""
    return DeviceMesh.from_group(group, "cpu")


def model(ops, a, x, initial, **segments):
    sums = ops.segmented_scan(x, reverse=True, **segments)
    peaks = ops.scan(x, op="max", **{name: value for name, value in segments.items() if name != "flags"})
    return ops.linear_recurrence(a, sums + peaks, initial=initial, **segments)


def model_inputs(n):
    return [values(shape, F64).requires_grad_() for shape in ((n, 1), (n, 3), 3)]


def check_dtensors(run, mesh, placements, n, as_flags=lambda heads: heads):
    inputs, heads, grad = model_inputs(n), flags(n, 4), values((n, 3), F64)
    expected, whole = model(mm, *inputs, flags=heads), [Replicate()] * mesh.ndim
    sharded = [spread(t, mesh, where) for t, where in zip(inputs, (whole, placements, whole), strict=True)]
    result = run(*sharded, flags=as_flags(heads))
    assert (result.shape, result.placements) == (expected.shape, tuple(placements))
    assert_close(result.full_tensor(), expected)
    found = torch.autograd.grad(result, sharded, spread(grad, mesh, placements))
    assert_close([t.full_tensor() for t in found], list(torch.autograd.grad(expected, inputs, grad)))


def sharded_model(*inputs, **segments):
    return model(md, *inputs, **segments)


@on_ranks(4)
def test_dtensors(world):
    line, grid = DeviceMesh("cpu", range(4)), DeviceMesh("cpu", [[0, 1], [2, 3]])
    for n in (13, 5):  # uneven, and with an empty rank
        check_dtensors(sharded_model, line, [Shard(0)], n, lambda heads: spread(heads, line, [Shard(0)]))
    check_dtensors(sharded_model, line, [Shard(0)], 13, lambda heads: heads.chunk(4)[world.rank])
    check_dtensors(sharded_model, line, [Shard(1)], 13)
    for placements in ([Shard(0), Shard(1)], [Replicate(), Shard(0)], [Shard(0), Shard(0)]):
        check_dtensors(sharded_model, grid, placements, 13)

    x, heads = values((2, 9), torch.int64), flags((2, 9), 3)
    out = spread(torch.empty_like(x), grid, [Shard(0), Shard(1)])
    assert md.segmented_scan(spread(x, grid, out.placements), flags=heads, dim=-1, out=out) is out
    assert torch.equal(out.full_tensor(), mm.segmented_scan(x, flags=heads, dim=-1))
    assert torch.equal(md.scan(DTensor.from_local(x, line, [Partial()])).full_tensor(), (4 * x).cumsum(0))

    by_features = spread(x, line, [Shard(1)])
    with traffic() as messages:
        running, sums = md.scan(by_features), md.segmented_sum(by_features, flags=torch.tensor([1, 0]))
    assert messages == []
    assert torch.equal(running.full_tensor(), x.cumsum(0))
    assert torch.equal(sums.full_tensor(), x.sum(0, keepdim=True))

    with pytest.raises(ValueError, match="sharded along dim 1"):
        md.segmented_sum(by_features, flags=heads[0], dim=1)
    with pytest.raises(ValueError, match="group must be None with a DTensor"):
        md.scan(by_features, group=dist.group.WORLD)
    with pytest.raises(ValueError, match="out must be on the data's mesh"):
        md.scan(by_features, out=out)
    with pytest.raises(ValueError, match="out must have the placements"):
        md.scan(by_features, out=spread(x, line, [Shard(0)]))
    with pytest.raises(TypeError, match="flags must be a plain tensor"):
        md.segmented_scan(x, flags=by_features)


def check_compiled(world, backend, all_cuts):
    torch.compiler.reset()

    @torch.compile(fullgraph=True, backend=backend, dynamic=True)
    def compiled(a, x, initial, heads):
        y = model(md, a, x, initial, flags=heads, group=world.group)
        return y, md.segmented_sum(y, flags=heads, num_segments=9, group=world.group)

    for cuts in all_cuts:
        n = cuts[-1]
        inputs, heads, grad = model_inputs(n), torch.arange(n) % 4 == 1, values((n, 3), F64)
        expected = model(mm, *inputs, flags=heads)
        a, x, initial = inputs
        y, sums = compiled(
            *(world.part(t, cuts).clone() for t in (a, x)), initial, world.part(heads, cuts).clone()
        )
        assert_close(world.join(y), expected)
        found = torch.autograd.grad((y * world.part(grad, cuts)).sum() + sums.square().sum(), inputs)
        loss = (expected * grad).sum() + mm.segmented_sum(expected, flags=heads).square().sum()
        assert_close(world.totals(found), list(torch.autograd.grad(loss, inputs)))


@on_ranks(2)
def test_one_graph_forward_and_backward(world):
    check_compiled(world, "aot_eager", [[0, 7, 12], [0, 5, 15]])


@pytest.mark.exhaustive
@on_ranks(2)
def test_inductor_keeps_the_collectives_of_an_empty_shard(world):
    x = values(6, F64).requires_grad_()
    compiled = torch.compile(lambda x: md.scan(x, group=world.group), fullgraph=True)
    result = compiled(world.part(x, [0, 0, 6]).clone())
    assert_close(world.join(result), x.cumsum(0))
    assert world.totals(torch.autograd.grad(result.sum(), x))[0].tolist() == [6, 5, 4, 3, 2, 1]


@pytest.mark.exhaustive
@on_ranks(3)
def test_inductor(world):
    check_compiled(world, "inductor", [[0, 5, 5, 12], [0, 1, 7, 15]])


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.exhaustive)])
@on_ranks(2)
def test_compiling_dtensors(world, backend):
    torch.compiler.reset()
    compiled = torch.compile(sharded_model, fullgraph=True, backend=backend)
    mesh = mesh_of(world.group)
    for n in (13,) if backend == "aot_eager" else (13, 18, 20):  # the second length is compiled as any
        check_dtensors(compiled, mesh, [Shard(0)], n, lambda heads: spread(heads, mesh, [Shard(0)]))


@on_ranks(2, 4)
def test_the_traffic_does_not_grow_with_n(world):
    def messages(n, width):
        x, own = values((n, width), F64).requires_grad_(), {"flags": flags(n, 30), "group": world.group}
        with traffic() as forward:
            results = md.segmented_scan(x, **own), md.segmented_sum(x, **own)
            md.linear_recurrence(x, x, initial=1.0, **own)
        with traffic() as backward:
            sum(result.sum() for result in results).backward()
        return forward, backward

    sequences, others = 100 * 8, world.size - 1
    frame = others * 512
    assert messages(10, 5) == messages(1000, 5) == ([frame] * 3, [frame] * 2)
    forward = [sequences + 1, sequences + 2, 3 * sequences + 3]
    assert messages(10, 100) == tuple(
        [size for each in sizes for size in (frame, others * each)]
        for sizes in (forward, [2 * sequences + 2, sequences + 1])
    )


@on_ranks(3)
def test_the_path_of_a_gpu_reads_no_value(world):
    x, own = values((8, 3), F64).requires_grad_(), {"flags": flags(8, 3), "group": world.group}
    with without_reading_on_the_host(), contextlib.ExitStack() as patches:
        for name in ("__bool__", "__int__", "__index__", "item", "tolist", "numpy", "nonzero"):
            patches.enter_context(mock.patch.object(torch.Tensor, name, side_effect=AssertionError(name)))
        y = md.linear_recurrence(x, md.segmented_scan(x, op="max", **own), initial=x[0], **own)
        md.segmented_sum(y, num_segments=8, **own).sum().backward()
    assert x.grad.isfinite().all()


@on_ranks(3)
def test_ranks_that_disagree_all_get_an_error(world):
    odd = world.rank == 2
    x = torch.ones(4, 2)
    own = {"flags": torch.ones(4, dtype=torch.bool), "group": world.group}
    calls = [
        lambda x: md.segmented_scan(x, **own),
        lambda x: md.segmented_sum(x, **own),
        lambda x: md.linear_recurrence(0.5, x, **own),
    ]
    for call in calls:
        with pytest.raises(
            ValueError, match=r"dtype, got torch\.float32 on rank 0 and torch\.float64 on rank 2"
        ):
            call(x.double() if odd else x)
        with pytest.raises(ValueError, match=r"feature shape, got \(2,\) on rank 0 and \(2, 1\) on rank 2"):
            call(x[..., None] if odd else x)
        with pytest.raises(ValueError, match="agree on dtype"):  # messages of one size
            call(x.long() if odd else x.double())
        with pytest.raises(ValueError, match="agree on feature shape"):  # a short message and a long one
            call(x.repeat(1, 500) if odd else x)
    with pytest.raises(ValueError, match="agree on reverse"):
        md.scan(x, reverse=odd, group=world.group)
    with pytest.raises(ValueError, match="agree on the call, got scan on rank 0 and segmented_sum"):
        calls[odd](x)
    assert md.scan(x[: world.rank], group=world.group)[:, 0].tolist() == [[], [1], [2, 3]][world.rank]
    with without_reading_on_the_host(), pytest.raises(RuntimeError, match="mmvram: ranks must agree"):
        calls[0](x.long() if odd else x.double())


@on_ranks(2)
def test_bad_input(world):
    x, heads, group = torch.ones(4), torch.ones(4, dtype=torch.bool), world.group
    for error, message, call in [
        (TypeError, "x must be a tensor", lambda: md.scan([1], group=group)),
        (TypeError, "group must be a ProcessGroup", lambda: md.scan(x, group="all")),
        (
            ValueError,
            "group must include this rank",
            lambda: md.scan(x, group=dist.GroupMember.NON_GROUP_MEMBER),
        ),
        (ValueError, "at least one dimension", lambda: md.scan(x[0], group=group)),
        (IndexError, "dim must be in", lambda: md.scan(x, 1, group=group)),
        (ValueError, "op must be one of", lambda: md.scan(x, op="mean", group=group)),
        (ValueError, "out must not overlap x", lambda: md.scan(x, out=x, group=group)),
        (TypeError, "flags must be a tensor", lambda: md.segmented_scan(x, flags=None, group=group)),
        (ValueError, "flags must have 4 entries", lambda: md.segmented_sum(x, flags=heads[1:], group=group)),
        (ValueError, "at least 4", lambda: md.segmented_sum(x, flags=heads, num_segments=3, group=group)),
        (ValueError, "must broadcast", lambda: md.linear_recurrence(x[1:], x, group=group)),
        (
            ValueError,
            "length of initial",
            lambda: md.linear_recurrence(x, x, flags=heads, initial=x[:2], group=group),
        ),
    ]:
        with pytest.raises(error, match=message):
            call()
    with without_reading_on_the_host(), pytest.raises(RuntimeError, match="more segments start here"):
        md.segmented_sum(x, flags=heads, num_segments=3, group=group)


def test_a_call_outside_a_group_says_how_to_start_one():
    with pytest.raises(ValueError, match=r"torchrun.*init_process_group"):
        md.scan(torch.ones(3))


def lose_a_rank(world):
    md.scan(torch.ones(3))
    if world.rank == 1:
        os._exit(1)
    with pytest.raises(RuntimeError) as raised:
        md.scan(torch.ones(3))
    return str(raised.value)


def test_a_rank_that_dies_leaves_the_others_with_an_error(tmp_path):
    with contextlib.closing(Pool(tmp_path, size=3, timeout=5)) as pool:
        first, _, last = pool.run(lose_a_rank, 3, may_die=[1])
    assert first
    assert last


@on_ranks(3)
def test_the_example_agrees_with_one_process(world):
    example, cuts, lengths = runpy.run_path(EXAMPLE), [0, 4, 7, 16], [2, 1, 9, 4]
    starts = mm.to_flags(lengths=torch.tensor(lengths))
    logits, tokens = values((16, 5), F64).requires_grad_(), torch.randint(5, (16,))
    documents = zip(logits.split(lengths), tokens.split(lengths), strict=True)
    expected = torch.stack(
        [F.cross_entropy(p[:-1], t[1:], reduction="sum") / max(len(t) - 1, 1) for p, t in documents]
    )
    parts = (world.part(t, cuts) for t in (logits, example["next_tokens"](tokens, starts), starts))
    losses = example["document_losses"](*parts, world.group)
    assert_close(world.join(losses), expected)
    found, wanted = (torch.autograd.grad(t.square().sum(), logits) for t in (losses, expected))
    assert_close(world.totals(found), list(wanted))
    positions = example["position_ids"](world.part(starts, cuts), world.group)
    assert world.join(positions).tolist() == [i for length in lengths for i in range(length)]


def test_the_examples_and_the_manual_under_torchrun(tmp_path):
    """They share one launch and one group, which take seconds to start."""
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/distributed.md").read_text(), re.DOTALL)
    (script := tmp_path / "script.py").write_text(
        code + _THE_REST.format(sorted(map(str, EXAMPLE.parent.glob("*.py"))))
    )
    with socket.create_server(("127.0.0.1", 0)) as unused:
        address = "--master-addr=127.0.0.1", f"--master-port={unused.getsockname()[1]}"
    launch = "-m", "torch.distributed.run", "--nproc-per-node=2", *address, script
    printed = python(*launch, PYTHONPATH=str(ROOT), **LOOPBACK).stdout
    assert "rank 1: position ids [4, 5, 6, 7, 8, 0, 1, 2]" in printed
    assert "rank 0: losses of documents [0, 1]" in printed
    assert "rank 1: losses of documents [2]" in printed
    assert printed.count("exact=True: 0 of") == 2
    assert printed.count("exact=False: 0 of") < 2
