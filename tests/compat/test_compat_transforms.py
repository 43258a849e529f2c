"""The drop-ins under TorchScript, the compiler and autograd's transforms."""

import importlib
import inspect
import io

import pytest
import torch
from torch import tensor
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from mmvram_torch import compat
from mmvram_torch.compat import torch_scatter as ts
from support import python

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.*deprecated")

FUNCTIONS = [name for name in ts.__all__ if name.startswith(("scatter", "segment", "gather"))]
DISTINCT = [name for name in FUNCTIONS if "add" not in name]
BATCHING = pytest.mark.parametrize("batched", [False, True], ids=["shared", "batched"])


def source():
    return torch.randn(2, 4, 2, dtype=torch.float64, requires_grad=True)


def caller(name, batched, function=None):
    """A function of `source()` alone, which needs no size that depends on values."""
    function = function or getattr(ts, name)
    if name.startswith("scatter"):
        rows, options = [[2, 0, 2, 2], [1, 3, 3, 1]], {"dim": 1, "dim_size": 4}
    elif name.endswith("coo"):
        rows, options = [[0, 2, 2, 2], [1, 1, 3, 3]], {"dim_size": 4} if name != "gather_coo" else {}
    else:
        rows, options = [[0, 1, 1, 1, 4], [1, 1, 3, 3, 3]], {}
    index = tensor(rows if batched else rows[:1])
    if name == "gather_csr":
        return lambda src: function(src, index, src.new_zeros(2, 4, 2))
    return lambda src: function(src, index, **options)


def values_of(result):
    return result[0] if isinstance(result, tuple) else result


def assert_same_with_gradients(actual, expected):
    src = source()
    results = actual(src), expected(src)
    assert_close(*results)
    assert_close(*(torch.autograd.grad(values_of(result).sin().sum(), src) for result in results))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_torchscript(name):
    scripted = torch.jit.script(getattr(ts, name))
    for batched in (False, True):
        assert_same_with_gradients(caller(name, batched, scripted), caller(name, batched))


def test_a_scripted_module_survives_saving():
    class Pool(torch.nn.Module):
        def forward(self, x, index):
            return ts.scatter(x, ts.broadcast(index, x, 0), dim=0, reduce="max")

    file = io.BytesIO()
    torch.jit.save(torch.jit.script(Pool()), file)
    loaded = torch.jit.load(io.BytesIO(file.getvalue()))
    assert loaded(tensor([[1.0, 4], [3, 2]]), tensor([1, 1])).tolist() == [[0, 0], [3, 4]]
    with pytest.raises(RuntimeError, match="index must be in"):
        loaded(torch.ones(2, 2), tensor([1, -1]))


@BATCHING
@pytest.mark.parametrize("name", DISTINCT)
def test_gradcheck(name, batched):
    call = caller(name, batched)

    def function(src):
        return values_of(call(src))

    assert torch.autograd.gradcheck(function, [source()], fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, [source()], fast_mode=True)


def test_transforms_send_the_derivative_to_the_first_tie():
    def peaks(src):
        return ts.scatter(src, tensor([1, 0, 1]), reduce="max")

    src = tensor([5.0, 1, 5])
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert jacobian(peaks)(src).tolist() == [[0, 1, 0], [1, 0, 0]]
    gradient = torch.func.grad(lambda x: torch.vmap(peaks)(x).sum())(src.expand(2, 3))
    assert gradient.tolist() == [[1, 1, 0]] * 2


def assert_compiles(name, batched, **options):
    torch.compiler.reset()
    compiled = torch.compile(getattr(ts, name), fullgraph=True, **options)
    assert_same_with_gradients(caller(name, batched, compiled), caller(name, batched))


@pytest.mark.parametrize(
    ("name", "batched"), [("scatter_max", True), ("segment_mean_coo", False), ("gather_csr", True)]
)
def test_tracing_in_one_graph(name, batched):
    assert_compiles(name, batched, backend="aot_eager")


@pytest.mark.exhaustive
@BATCHING
@pytest.mark.parametrize("name", DISTINCT)
def test_tracing_with_dynamic_shapes(name, batched):
    assert_compiles(name, batched, backend="aot_eager", dynamic=True)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["scatter_max", "scatter_softmax", "segment_mean_csr"])
def test_inductor(name):
    assert_compiles(name, True)


def test_torchs_drop_ins_trace_in_one_graph():
    def function(src):
        lengths = tensor([[1, 3], [4, 0]])
        return compat.segment_reduce(compat.cumsum(src, 1), "mean", lengths=lengths, axis=1, initial=1)

    assert_same_with_gradients(torch.compile(function, fullgraph=True, backend="aot_eager"), function)


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.seen.append((op.overloadpacket.__name__, args))
        return op(*args, **kwargs or {})


@BATCHING
def test_nothing_adds_atomically_or_calls_what_it_replaces(batched):
    lengths = tensor([[1, 3], [4, 0]][: 1 + batched])
    calls = [caller(name, batched) for name in DISTINCT]
    calls += [
        lambda x: compat.cumsum(x, 1),
        lambda x: compat.segment_reduce(x, "max", lengths=lengths, axis=1),
    ]
    with Calls() as log:
        for call in calls:
            values_of(call(source())).sum().backward()
    names = {name.strip("_") for name, _ in log.seen}
    assert "segmented_sum" in names
    assert not names & {"index_add", "scatter_add", "scatter_reduce", "index_put", "cumsum", "segment_reduce"}


def test_an_index_expanded_over_features_is_taken_once():
    src = torch.randn(5, 8)
    with Calls() as log:
        ts.scatter_mean(src, ts.broadcast(tensor([1, 0, 1, 0, 1]), src, 0), 0)
    assert [args[0].shape for name, args in log.seen if name == "_join_index"] == [(5,)]


def test_importing_is_light():
    script = "import sys, mmvram_torch as mm, mmvram_torch.compat.torch_scatter as ts\n"
    script += "from mmvram_torch.compat.torch_scatter.composite import scatter_std\n"
    script += (
        "print(mm.compat.torch_scatter is ts, {'numba', 'torch._dynamo', 'triton'} & sys.modules.keys())"
    )
    assert python("-c", script).stdout.strip() == "True set()"


@pytest.mark.parametrize("fullgraph", [False, True])
def test_a_tensor_as_a_size(fullgraph):
    def pool(x, batch):
        size = batch.max() + 1
        return ts.scatter_add(x, batch, 0, dim_size=size), ts.segment_coo(x, batch, None, size, "mean")

    torch.compiler.reset()
    compiled = torch.compile(pool, backend="aot_eager", fullgraph=fullgraph)
    for batch in (tensor([0, 0, 2, 2]), tensor([1, 1, 1, 4])):
        x = torch.randn(4, 3)
        sums = x.new_zeros(int(batch.max()) + 1, 3).index_add(0, batch, x)
        assert_close(compiled(x, batch), (sums, sums / batch.bincount().clamp(min=1)[:, None]))


def test_the_module_paths_of_torch_scatter():
    paths = {
        **{"scatter": "scatter_max", "segment_csr": "gather_csr", "segment_coo": "segment_coo"},
        **{"composite.std": "scatter_std", "composite.softmax": "scatter_softmax", "utils": "broadcast"},
        **{"composite.logsumexp": "scatter_logsumexp", "composite": "scatter_log_softmax"},
    }
    for path, name in paths.items():
        assert getattr(importlib.import_module(f"{ts.__name__}.{path}"), name) is getattr(ts, name)
    assert all(map(inspect.isfunction, (ts.scatter, ts.segment_csr, ts.segment_coo)))
    assert (
        importlib.import_module(f"{ts.__name__}.testing").tensor([1], torch.half, "cpu").dtype == torch.half
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dynamo", [False, True], ids=["by tracing", "by torch.export"])
def test_export_to_onnx(dynamo, tmp_path):
    pytest.importorskip("onnxscript")
    from onnx.reference import ReferenceEvaluator

    class Pool(torch.nn.Module):
        def forward(self, x, index):
            return (
                ts.scatter_add(x, index, 0),
                ts.scatter(x, index, 0, dim_size=6, reduce="mean"),
                ts.scatter_std(x, index, dim=0, dim_size=6),
                ts.scatter_sum(x, index, 0, x.new_ones(6, 3)),
            )

    path, x = tmp_path / "pool.onnx", torch.randn(4, 3)
    torch.onnx.export(
        Pool().eval(), (x, tensor([2, 0, 2, 1])), path, input_names=["x", "index"], dynamo=dynamo
    )
    index = tensor([4, 4, 0, 4])
    found = ReferenceEvaluator(str(path)).run(None, {"x": x.numpy(), "index": index.numpy()})
    assert_close(tuple(map(torch.from_numpy, found)), Pool()(x, index))
