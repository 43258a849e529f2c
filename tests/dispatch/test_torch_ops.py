"""`torch.ops.mmvram` as PyTorch sees it."""

import contextlib
import inspect
from unittest import mock

import pytest
import torch

import mmvram_torch as mm
from calls import CALLS
from mmvram_torch.dispatch.library import ROUTES
from support import flags, values

T = torch.tensor


@pytest.mark.parametrize(
    "name", [name for name in mm.__all__ if name in ROUTES and name[:2] not in ("sp", "sd")]
)
def test_a_function_and_its_op_take_the_same_keywords_with_the_same_defaults(name):
    parameters = inspect.signature(getattr(mm, name)).parameters
    arguments = {each.name: each for each in getattr(torch.ops.mmvram, name).default._schema.arguments}
    assert set(parameters) - {"out"} == set(arguments) - {"order"}
    for key in set(parameters) - {"out"}:
        default = (
            arguments[key].default_value if arguments[key].has_default_value() else inspect.Parameter.empty
        )
        must_be_given = key == "dim" and name in ("sort", "topk", "diff")  # saved programs leave it out
        assert parameters[key].default == (None if must_be_given else default), key


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_opcheck(call):
    inputs = [tensor.requires_grad_() for tensor in call.inputs(torch.float32)]
    assert set(torch.library.opcheck(call.op, call.arguments(*inputs), call.keywords(*inputs)).values()) == {
        "SUCCESS"
    }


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
