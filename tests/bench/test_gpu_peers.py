"""The peers and cases that a GPU adds, on CPU tensors."""

import ctypes
import shutil
import types
from functools import partial

import numpy as np
import pytest
import scipy.sparse
import torch

from mmvram_bench.cases import matrices, segments, sparse_workloads, verification, workloads
from mmvram_bench.peers import cub, names
from mmvram_bench.peers.optional_peers import UnavailableError

CPU, NO_COMPILING = torch.device("cpu"), "this is a test"


@pytest.mark.parametrize(
    ("make", "side"),
    [
        (partial(matrices.bigbird, 256, 16, 2), 16),
        (partial(matrices.bigbird, 256, 2, 2), 2),
        (partial(matrices.power_law, 4096, 16), None),
        (partial(matrices.banded, 256, 2), None),
        (lambda: torch.tensor([[1.0, 1, 0, 0], [0, 0, 1, 1]]).to_sparse_csr(), None),
    ],
)
def test_blocks_are_built_only_if_they_are_full(monkeypatch, make, side):
    A, asked, tobsr = make(), [], scipy.sparse.csr_array.tobsr
    monkeypatch.setattr(scipy.sparse.csr_array, "tobsr", lambda M, size: asked.append(size) or tobsr(M, size))
    x = torch.randn(A.shape[1])
    if side is None:
        with pytest.raises(UnavailableError, match="full blocks"):
            sparse_workloads.block_peer(A, x)
    else:
        blocks = sparse_workloads.block_peer(A, x).args[0]
        assert torch.equal(blocks.to_dense(), A.to_dense())
    assert asked == ([(side, side)] if side else [])


def test_no_idiom_for_a_gpu_waits(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(torch.Tensor, "is_cpu", False)
        scan, compress = workloads.segmented_scan(5000, 0.1, CPU), workloads.compress(5000, 0.1, CPU)
    compress.enlist(NO_COMPILING)
    assert verification.our_fault(compress.ours["mmvram, sized"](), compress.expected) is None
    for workload, name in ((scan, names.IDIOM), (compress, names.STATIC_SELECT)):
        run = workload.peers[name]
        assert verification.peer_fault(run(), workload.expected) is None
        # A meta tensor has no values, so whatever would wait for them fails.
        on_meta = [each.to("meta") if isinstance(each, torch.Tensor) else each for each in run.args]
        assert run.func(*on_meta).shape == workload.expected.value.shape


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_16_bit_cases_agree_with_the_oracle(dtype):
    for workload in (
        sparse_workloads.spmm(matrices.bigbird(128, 16, 1), 8, CPU, dtype),
        sparse_workloads.attention(128, True, CPU, dtype),
    ):
        workload.enlist(NO_COMPILING)
        workload.verify()
        assert (workload.ours["mmvram"]().dtype, bool(workload.peers)) == (dtype, True)


def _array(pointer, kind, length):
    return np.ctypeslib.as_array(ctypes.cast(pointer, ctypes.POINTER(kind)), (length,))


def _in_numpy(compute, kind=ctypes.c_uint8):
    """A function with the signature of those in cub.cu."""

    def function(scratch, size, x, descriptor, out, spare, count, stream):
        assert stream.value == 7
        if scratch is None:
            size._obj.value = 10
            return 0
        described = _array(descriptor, kind, count + (kind is ctypes.c_int))
        result = compute(
            _array(x, ctypes.c_float, described[-1] if kind is ctypes.c_int else count), described
        )
        _array(out, ctypes.c_float, len(result))[:] = result
        return 0

    return function


def _by_key(x, keys):
    return np.split(x, np.flatnonzero(keys[1:] != keys[:-1]) + 1)


def test_cub_is_given_the_right_arrays(monkeypatch):
    library = types.SimpleNamespace(
        sum_by_offsets=_in_numpy(
            lambda x, ends: [each.sum() for each in np.split(x, ends[1:-1])], ctypes.c_int
        ),
        sum_by_key=_in_numpy(lambda x, keys: [each.sum() for each in _by_key(x, keys)]),
        scan_by_key=_in_numpy(lambda x, keys: np.concatenate([each.cumsum() for each in _by_key(x, keys)])),
        select_flagged=_in_numpy(lambda x, mask: x[mask != 0]),
    )
    monkeypatch.setattr(cub, "library", lambda device: library)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: types.SimpleNamespace(cuda_stream=7))
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    found = []
    for workload in (
        workloads.segmented_scan(5000, 0.1, CPU),
        workloads.segmented_sum(5000, 0.1, CPU),
        workloads.segmented_sum(5000, 0.1, CPU, segments.GIANT),
        workloads.compress(5000, 0.1, CPU),
    ):
        for name in (name for name in workload.optional if name.startswith("CUB")):
            assert verification.peer_fault(workload.optional[name]()(), workload.expected) is None
            found.append(name)
    assert found == [
        cub.SCAN_BY_KEY,
        cub.SEGMENTED_REDUCE,
        cub.REDUCE_BY_KEY,
        cub.SEGMENTED_REDUCE,
        cub.SELECT,
    ]


def test_a_wrong_optional_peer_is_skipped_and_costs_no_case():
    workload = workloads.scan(100, CPU)
    workload.optional = {cub.SCAN_BY_KEY: lambda: partial(torch.full, (100,), 1e6)}
    workload.enlist()
    workload.verify()
    assert workload.skipped[cub.SCAN_BY_KEY].startswith("it is off by")


def test_without_nvcc_cub_says_so(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    with pytest.raises(UnavailableError, match="need nvcc"):
        cub.build("sm_90")


@pytest.mark.exhaustive
@pytest.mark.skipif(shutil.which("nvcc") is None, reason="needs nvcc")
def test_cubs_kernels_compile(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    library = ctypes.CDLL(str(cub.build("sm_90")))
    assert all(
        hasattr(library, name) for name in ("sum_by_offsets", "sum_by_key", "scan_by_key", "select_flagged")
    )
