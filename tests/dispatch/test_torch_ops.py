"""`torch.ops.mmvram` as PyTorch sees it."""

import contextlib
from unittest import mock

import pytest
import torch

import mmvram_torch as mm
from calls import CALLS
from support import flags, values

T = torch.tensor
_SEGMENTS = "Tensor? flags=None, Tensor? offsets=None, Tensor? lengths=None, Tensor? ids=None"
_KERNEL = 'str unit="auto", int? s=None'
_SCAN = f'str op="sum", bool exclusive=False, bool reverse=False, ScalarType? out_dtype=None, {_KERNEL}'
_PRODUCT = 'Tensor x, int? s=None, *, ScalarType? out_dtype=None, str unit="auto"'
_RECURRENCE = f"Tensor b, {_SEGMENTS}, Tensor? initial=None, *, int dim=0, bool reverse=False"
_PIPELINE = f"ScalarType? out_dtype=None, {_KERNEL}"

# Programs are written against these. Add to them; never change one.
SCHEMAS = {
    "scan": f"Tensor x, int dim=0, *, {_SCAN}",
    "segmented_scan": f"Tensor x, {_SEGMENTS}, *, int dim=0, {_SCAN}",
    "segmented_sum": f"Tensor x, {_SEGMENTS}, *, SymInt? num_segments=None, int dim=0, "
    f"ScalarType? out_dtype=None, {_KERNEL}",
    "spmv": f"Tensor crow, Tensor col, Tensor values, Tensor x, *, ScalarType? out_dtype=None, {_KERNEL}",
    "compress": f"Tensor x, Tensor mask, *, int dim=0, SymInt? size=None, {_KERNEL}",
    "diff": f"Tensor x, int dim=0, *, {_KERNEL}",
    "revert": "Tensor x_hat, Tensor f_hat, Tensor w",
    "segmented_reduce": f"Tensor x, str reduce, {_SEGMENTS}, *, SymInt? num_segments=None, int dim=0, "
    f"Scalar? empty=None, {_KERNEL}",
    "segmented_softmax": f"Tensor x, {_SEGMENTS}, *, int dim=0, bool log=False",
    "segmented_expand": f"Tensor values, {_SEGMENTS}, *, int dim=0, SymInt? size=None",
    "linear_recurrence": f"Tensor a, {_RECURRENCE}",
    "linear_recurrence.scalar": f"Scalar a, {_RECURRENCE}",
    **dict.fromkeys(("to_offsets", "to_lengths"), f"{_SEGMENTS}, *, SymInt? num_segments=None"),
    **dict.fromkeys(("to_flags", "to_ids", "segment_positions"), f"{_SEGMENTS}, *, SymInt? size=None"),
    "spmm": f"Tensor crow, Tensor col, Tensor values, Tensor X, *, {_PIPELINE}",
    "sddmm": f"Tensor crow, Tensor col, Tensor P, Tensor Q, *, {_PIPELINE}",
    "paper_tile_scan": _PRODUCT,
    "paper_tile_diff": _PRODUCT,
    "paper_carry_add": _PRODUCT,
    "paper_revspec": 'Tensor x_bar, Tensor f_bar, int? s=None, *, str variant="vector"',
    "paper_diff_fix": "Tensor differences, Tensor x, int? s=None",
    "paper_update_first_segment": "Tensor z, Tensor flags, int? s=None",
    "paper_compress_gather": "Tensor x, Tensor mask_hat, *, SymInt? size=None",
    "paper_csr_gather": "Tensor values, Tensor col, Tensor x, *, ScalarType? out_dtype=None",
    "paper_gather_spmv": "Tensor z_hat, Tensor crow",
    "paper_scan": f"Tensor x, *, {_PIPELINE}",
    "paper_diff": f"Tensor x, *, {_PIPELINE}",
    "paper_compress": f"Tensor x, Tensor mask, *, SymInt? size=None, {_KERNEL}",
    "paper_scd": f"Tensor x, Tensor flags, *, {_PIPELINE}",
    "paper_sscr": f"Tensor x, Tensor flags, *, {_PIPELINE}",
    "paper_block_segmented_scan": f'Tensor x, Tensor flags, *, {_PIPELINE}, str variant="vector"',
    "paper_spmv": f"Tensor crow, Tensor col, Tensor values, Tensor x, *, {_PIPELINE}",
}
WITH_OUT = ["scan", "segmented_scan", "segmented_sum", "spmv"]
_GROUPS = "Tensor? index=None, Tensor? order=None"
EXTENDED = {
    "scan": "bool exact=False",
    **dict.fromkeys(("segmented_scan", "segmented_sum"), f"{_GROUPS}, bool exact=False"),
    **dict.fromkeys(("segmented_reduce", "segmented_softmax", "segmented_expand"), _GROUPS),
    **dict.fromkeys(("linear_recurrence", "linear_recurrence.scalar"), _GROUPS),
    **dict.fromkeys(("to_offsets", "to_lengths", "to_flags", "to_ids", "segment_positions"), _GROUPS),
}
OTHERS = {
    f"group(Tensor index, SymInt? num_segments=None, *, {_KERNEL}) -> (Tensor, Tensor)",
    f"split(Tensor x, Tensor mask, int dim=0, *, {_KERNEL}) -> (Tensor, Tensor)",
    f"sort(Tensor x, int dim=0, *, {_SEGMENTS}, {_GROUPS}, bool descending=False, {_KERNEL})"
    " -> (Tensor, Tensor)",
    f"topk(Tensor x, SymInt k, int dim=0, *, {_SEGMENTS}, {_GROUPS}, SymInt? num_segments=None, "
    f"bool largest=True, {_KERNEL}) -> (Tensor, Tensor)",
    "top_p(Tensor logits, Tensor p, Tensor? k=None) -> Tensor",
    "top_p.scalar(Tensor logits, float p, SymInt? k=None) -> Tensor",
    f"spmm.reduce(Tensor crow, Tensor col, Tensor values, Tensor X, *, str reduce, {_PIPELINE}) -> Tensor",
}


def test_every_public_schema_is_pinned():
    registered = {
        str(schema) for schema in torch._C._jit_get_all_schemas() if schema.name.startswith("mmvram::")
    }
    pinned = {f"mmvram::{op}({arguments}) -> Tensor" for op, arguments in SCHEMAS.items()}
    pinned |= {f"mmvram::{op}.out({SCHEMAS[op]}, Tensor(a!) out) -> Tensor(a!)" for op in WITH_OUT}
    for op, further in EXTENDED.items():
        name, arguments = f"mmvram::{op}{'_' if '.' in op else '.'}extended", f"{SCHEMAS[op]}, {further}"
        pinned.add(f"{name}({arguments}) -> Tensor")
        if op in WITH_OUT:
            pinned.add(f"{name}_out({arguments}, Tensor(a!) out) -> Tensor(a!)")
    pinned |= {f"mmvram::{schema}" for schema in OTHERS}
    assert {schema for schema in registered if not schema.startswith("mmvram::_")} == pinned


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_opcheck(call):
    inputs = [tensor.requires_grad_() for tensor in call.inputs(torch.float32)]
    assert set(torch.library.opcheck(call.op, call.arguments(*inputs), call.kwargs).values()) == {"SUCCESS"}


@pytest.mark.parametrize("op", ["to_offsets", "to_lengths", "to_flags", "to_ids", "segment_positions"])
def test_opcheck_of_conversions(op):
    for given in ({"flags": T([0, 1, 0])}, {"offsets": T([0, 2, 3], dtype=torch.int32)}):
        results = torch.library.opcheck(getattr(torch.ops.mmvram, op).default, (), given)
        assert set(results.values()) == {"SUCCESS"}


def test_meta_tensors():
    x = torch.empty(5, 3, dtype=torch.int8, device="meta")
    mask = torch.empty(5, dtype=torch.bool, device="meta")
    result = mm.segmented_sum(x, flags=mask, num_segments=2)
    assert (result.shape, result.dtype, result.is_meta) == ((2, 3), torch.int64, True)
    with pytest.raises(ValueError, match="size is needed for meta tensors"):
        mm.compress(x, mask)
    assert mm.segmented_reduce(x, "argmin", flags=mask, num_segments=2).shape == (2, 3)
    assert (
        mm.linear_recurrence(0.5, x).dtype
        == mm.segmented_softmax(x.float(), flags=mask).dtype
        == torch.float32
    )
    assert mm.segmented_expand(x, lengths=mask.long(), size=9).shape == (9, 3)
    assert mm.paper.sscr(x, mask).dtype == torch.int32
    with pytest.raises(ValueError, match="x must not be a meta tensor"):
        mm.paper.scd(x, mask)


def test_the_default_device_and_dtype_do_not_matter():
    x, ids = torch.ones(100_000), torch.zeros(100_000, dtype=torch.int64)
    with torch.device("meta"):
        assert mm.segmented_sum(x, ids=ids).tolist() == [100_000]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("unit", ["mmu", "vector"])
def test_calls_of_known_size_can_be_captured_in_a_cuda_graph(unit):
    x, marks, lengths = values(10_000).cuda(), flags(10_000, 9).cuda(), torch.full((100,), 100, device="cuda")

    def model():
        return (
            mm.segmented_scan(x, lengths=lengths, unit=unit),
            mm.segmented_sum(x, flags=marks, num_segments=5000, unit=unit),
            mm.compress(mm.diff(x, unit=unit), marks, size=99, unit=unit),
            mm.segmented_reduce(x, "logsumexp", flags=marks, num_segments=5000, unit=unit),
            mm.segmented_softmax(x, flags=marks),
            mm.linear_recurrence(0.9, x, lengths=lengths, initial=1),
            mm.paper.sscr(x, marks, unit=unit),
            mm.paper.block_segmented_scan(x, marks, unit=unit),
        )

    model()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        captured = model()
    x.normal_()
    graph.replay()
    torch.testing.assert_close(captured, model(), rtol=0, atol=0)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_the_current_stream_of_a_device_that_is_not_current():
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    x, stream = torch.zeros(100_000, device=device, requires_grad=True), torch.cuda.Stream(device)
    torch.cuda.synchronize(device)
    with torch.cuda.stream(stream), torch.cuda.device(0):
        with torch.cuda.device(device):
            torch.cuda._sleep(10**8)  # a kernel on any other stream would run before x + 1
        result = mm.scan(x + 1)
        (grad,) = torch.autograd.grad(result.sum(), x)
    stream.synchronize()
    assert (result[-1].item(), grad[0].item()) == (100_000, 100_000)


def test_a_launch_enters_its_tensors_device(monkeypatch):
    """Triton launches on the current device's current stream."""
    from mmvram_kernels.gpu.debug import stub_driver
    from mmvram_kernels.gpu.runtime import launch as launching
    from mmvram_kernels.gpu.runtime.config import Config

    current, launched_on, kernel = [0], [], mock.MagicMock(params=[None, mock.Mock(is_constexpr=True), None])
    kernel.signature.parameters = dict.fromkeys("abc", mock.Mock())
    compiled = mock.Mock(run=lambda *_: launched_on.append(("prepared", current[-1])))
    kernel.__getitem__.return_value = lambda *_, **__: launched_on.append(("first", current[-1])) or compiled

    @contextlib.contextmanager
    def entered(device):
        current.append(device.index)
        yield
        current.pop()

    monkeypatch.setattr(torch.cuda, "device", entered)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: current[-1])
    monkeypatch.setattr(launching, "_architecture", lambda _: "sm_90")
    with stub_driver.installed("sm_90") as driver:
        driver.get_current_device = torch.cuda.current_device
        launch = launching.launcher(launching.Gpu(torch.device("cuda:1")), kernel)
        for _ in range(2):
            launch(Config(16, 1, 1, 0), 1, "constant")
    assert (launched_on, current) == ([("first", 1), ("prepared", 1)], [0])
