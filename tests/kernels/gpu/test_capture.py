"""A CUDA graph replays its launches on the addresses that they had, so our caches must not free those."""

import gc

import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._pytree import tree_leaves

import mmvram_torch as mm
from uses import USES, forget_plans

pytest.importorskip("triton")
from mmvram_kernels.gpu.debug import interpreter
from mmvram_kernels.gpu.runtime import launch as launching
from mmvram_torch.dispatch.backends import as_on_gpu


def touched(call):
    """The memory that a call's launches are given."""
    storages = set()

    def run(launch):
        tensors = (leaf for leaf in tree_leaves(launch.arguments) if isinstance(leaf, torch.Tensor))
        storages.update(StorageWeakRef(tensor.untyped_storage()) for tensor in tensors)
        interpreter.run(launch)

    with as_on_gpu(), launching.diverting("sm_90", run):
        call()
    return storages


def captured(call, monkeypatch):
    """What a graph would read from outside its own pool: that which the warm-up has left."""
    before = touched(call)
    with monkeypatch.context() as patch:
        patch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
        return before & touched(call)


@pytest.mark.parametrize("name", [name for name in USES if name.startswith("mm ")])
def test_what_a_graph_reads_outlives_the_plans(name, monkeypatch):
    use = USES[name]()
    read = captured(lambda: use.with_gradients(*use.tensors), monkeypatch)
    forget_plans()
    gc.collect(1)
    assert not any(storage.expired() for storage in read)


@pytest.mark.parametrize("queries", [1, 48])
def test_a_graphs_pattern_outlives_other_placements_and_the_pattern(queries, monkeypatch):
    def attend(shift):
        return mm.sparse_attention(q, k, k, patterns[0], shift=torch.tensor([shift]))

    q, k, patterns = torch.randn(1, 1, queries, 16), torch.randn(1, 1, 48, 16), [mm.patterns.causal(64)]
    read, dropped = captured(lambda: attend(0), monkeypatch), touched(lambda: attend(1))
    touched(lambda: [attend(shift) for shift in range(2, 12)])
    patterns.clear()
    gc.collect()
    assert len(read) > 2
    assert not any(storage.expired() for storage in read)
    assert all(storage.expired() for storage in dropped - read)
