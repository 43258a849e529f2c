"""Attention layers, PNA, GINE, softmax, aggregations and norms, accelerated, against PyG's own."""

import copy
import pickle

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

pyg = pytest.importorskip("torch_geometric")
from torch_geometric.utils import softmax  # noqa: E402

from mmvram_torch.compat import torch_geometric as ours  # noqa: E402
from mmvram_torch.compat.torch_geometric import sizes  # noqa: E402

nn, NODES, EDGES, W = pyg.nn, 20, 300, 8
LEAST = sizes.LEAST


def pna(**options):
    return nn.PNAConv(W, W, ["mean", "min", "max", "std"], ["identity", "linear"], torch.ones(9), **options)


LAYERS = {
    "transformer": lambda: nn.TransformerConv(W, W // 2, heads=2, dropout=0.25),
    "gat v2": lambda: nn.GATv2Conv(W, W // 2, heads=2, dropout=0.25, add_self_loops=False),
    "pna": pna,
}
WITH_ATTRIBUTES = {
    "transformer attributes": lambda: nn.TransformerConv(W, W // 2, heads=2, edge_dim=3),
    "gine": lambda: nn.GINEConv(torch.nn.Linear(W, W), edge_dim=3),
    "pna attributes": lambda: pna(edge_dim=3, pre_layers=2),
}
NORMS = {
    "graph": lambda: nn.GraphNorm(W),
    "instance": lambda: nn.InstanceNorm(W),
    "instance, affine": lambda: nn.InstanceNorm(W, affine=True),
    "instance, tracked": lambda: nn.InstanceNorm(W, affine=True, track_running_stats=True),
    "layer": lambda: nn.LayerNorm(W),
    "layer, bare": lambda: nn.LayerNorm(W, affine=False),
    "pair": lambda: nn.PairNorm(2.0),
    "pair, by node": lambda: nn.PairNorm(2.0, scale_individually=True),
    "mean": nn.MeanSubtractionNorm,
}
POOLINGS = {
    "several": lambda: nn.MultiAggregation(["sum", "mean", "max", "var", "std", "softmax"]),
    "scaled": lambda: nn.DegreeScalerAggregation(["min", "std"], ["attenuation"], torch.ones(9)),
    "softmax": lambda: nn.SoftmaxAggregation(learn=True),
    "attention": lambda: nn.AttentionalAggregation(torch.nn.Linear(W, 1)),
    "set2set": lambda: nn.Set2Set(W, 2),
}


@pytest.fixture(autouse=True)
def _at_any_size(monkeypatch):
    monkeypatch.setattr(sizes, "LEAST", dict.fromkeys(sizes.LEAST, 0))


def floats(*shape):
    return torch.randn(*shape, dtype=torch.float64, requires_grad=True)


def graph(name=""):
    """The last node has no edge."""
    attributes = [floats(EDGES, 3)] if name in WITH_ATTRIBUTES else []
    return floats(NODES, W), torch.randint(NODES - 1, (2, EDGES)), *attributes


def batch():
    """Unsorted, with an empty graph and a graph of one node."""
    return torch.cat([torch.randint(3, (NODES - 1,)), torch.tensor([4])])


def both(name):
    stock = (LAYERS | WITH_ATTRIBUTES | NORMS | POOLINGS)[name]().double()
    for parameter in stock.parameters():
        parameter.data.add_(0.1 * torch.randn_like(parameter))
    return stock, ours.accelerate(copy.deepcopy(stock))


def results(model, *arguments, **keywords):
    torch.manual_seed(1)
    outputs = tree_leaves(model(*arguments, **keywords))
    loss = sum(y.sin().sum() for y in outputs if y.requires_grad)
    inputs = [x for x in (*arguments, *model.parameters()) if getattr(x, "requires_grad", False)]
    gradients = torch.autograd.grad(loss, inputs, materialize_grads=True)
    return outputs, gradients, [buffer.detach_().clone() for buffer in model.buffers()]


def assert_alike(stock, fast, *arguments, **keywords):
    found, expected = (results(model, *arguments, **keywords) for model in (fast, stock))
    torch.testing.assert_close(found, expected, equal_nan=True)


class Seen(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.ops, self.longest_rows = set(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.ops.add(str(function))
        if isinstance(result, torch.Tensor) and result.shape[:1] == (EDGES,):
            self.longest_rows = max(self.longest_rows, result.numel() // EDGES)
        return result

    def has(self, word):
        return any(word in op for op in self.ops)


def seen(model, *arguments):
    with Seen() as mode:
        model(*arguments).sum().backward()
    return mode


@pytest.mark.parametrize("name", LAYERS)
def test_no_pass_makes_a_row_for_each_edge(name):
    stock, fast = both(name)
    assert seen(fast, *graph()).longest_rows <= 2 < W <= seen(stock, *graph()).longest_rows


@pytest.mark.parametrize("name", ["transformer", "gat v2", "transformer attributes"])
@pytest.mark.parametrize("is_training", [True, False])
def test_returned_attention_weights(name, is_training):
    stock, fast = (layer.train(is_training) for layer in both(name))
    assert_alike(stock, fast, *graph(name), return_attention_weights=True)
    given, gradients = graph(name), []
    for layer in (stock, fast):
        torch.manual_seed(1)
        y, (_, weights) = layer(*given, return_attention_weights=True)
        gradients.append(torch.autograd.grad(y.sin().sum(), weights))
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("name", [*LAYERS, *WITH_ATTRIBUTES])
@pytest.mark.filterwarnings("ignore:There is a performance drop", "ignore:.*torch.jit.script")
def test_second_and_forward_derivatives_and_vmap(name):
    (x, *others), direction = graph(name), floats(NODES, W)

    def derived(layer):
        def loss(x):
            return layer(x, *others).sin().sum()

        (slope,) = torch.autograd.grad(loss(x), x, create_graph=True)
        second = torch.autograd.grad(slope.square().sum(), [x, *layer.parameters()], materialize_grads=True)
        return second, torch.func.jvp(loss, (x,), (direction,)), torch.vmap(loss)(torch.stack([x, direction]))

    torch.testing.assert_close(*(derived(layer.eval()) for layer in both(name)))


@pytest.mark.parametrize("name", [*LAYERS, *WITH_ATTRIBUTES])
def test_compiled_layers(name):
    torch.compiler.reset()
    stock, fast = (layer.eval() for layer in both(name))
    assert_alike(stock, torch.compile(fast, backend="aot_eager", fullgraph=True), *graph(name))


@pytest.mark.parametrize("name", [*LAYERS, *WITH_ATTRIBUTES])
def test_autocast_keeps_the_type(name):
    given = [each.detach().float() if each.is_floating_point() else each for each in graph(name)]
    stock, fast = (layer.float().eval() for layer in both(name))
    exact = stock(*given)
    with torch.autocast("cpu"):
        expected, found = stock(*given), fast(*given)
    found.sum().backward()
    assert found.dtype == expected.dtype
    assert (found - exact).norm() <= 2 * (expected - exact).norm()


@pytest.mark.parametrize("name", LAYERS)
def test_an_explanation(name):
    (stock, fast), mask, given = both(name), floats(EDGES), graph()
    for layer in (stock, fast):
        pyg.explain.algorithm.utils.set_masks(layer, mask, given[1])
    assert_alike(stock, fast, *given)
    assert ours.report(fast)[""].startswith("aggregation")
    for layer in (stock, fast):
        pyg.explain.algorithm.utils.clear_masks(layer)
    assert_alike(stock, fast, *given)
    assert ours.report(fast) == {"": "fused"}


def test_an_extreme_of_zero_shares_its_gradient_in_pna():
    (stock, fast), (x, edges) = both("pna"), graph()
    for layer in (stock, fast):
        layer.pre_nns[0][0].bias.data.zero_()
    assert_alike(stock, fast, (x * (torch.arange(NODES) % 5 == 0)[:, None]).detach().requires_grad_(), edges)


@pytest.mark.parametrize(
    ("name", "part"), [("pna", "pre_nns.0.0"), ("pna", "aggr_module.aggr.aggrs.2"), ("gine", "lin")]
)
def test_a_hook_on_a_part_is_called(name, part):
    stock, fast = both(name)
    for layer in (stock, fast):
        layer.get_submodule(part).register_forward_hook(lambda _, __, y: 2 * y)
    assert_alike(stock, fast, *graph(name))
    assert ours.report(fast)[""] != "fused"


@pytest.mark.parametrize("name", [*NORMS, *POOLINGS])
def test_norms_and_poolings(name):
    (stock, fast), x, index = both(name), floats(NODES, W), batch()
    word = "fused" if name in NORMS else "aggregation"
    assert ours.report(fast) == {}
    assert ours.report(fast, everything=True) == {"": word}
    assert_alike(stock, fast, x)
    assert_alike(stock, fast, x, index)
    assert ours.report(fast, everything=True) == {"": word}
    size = "batch_size" if name in NORMS and name != "mean" else "dim_size"
    assert_alike(stock, fast, x, index.sort().values, **{size: 7})
    assert_alike(stock.eval(), fast.eval(), x, index)
    assert not seen(fast.train(), x, index).has("scatter_reduce")
    assert seen(fast, x, index).has("mmvram")
    assert not seen(stock, x, index).has("mmvram")


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("name", ["graph", "layer", "attention"])
def test_copies_scripts_and_hooks_of_norms_and_poolings(name):
    (stock, fast), given = both(name), (floats(NODES, W), batch())
    fast(*given)
    assert "forward" not in vars(fast)
    loaded = pickle.loads(pickle.dumps(fast))
    assert seen(loaded, *given).has("mmvram")
    for model in (loaded, torch.jit.script(fast), torch.compile(fast, backend="aot_eager")):
        assert_alike(stock, model, *given)
    for model in (stock, fast):
        model.register_forward_hook(lambda _, __, y: 2 * y)
    assert_alike(stock, fast, *given)


def test_a_norm_tells_what_it_left_and_refuses_a_bad_batch():
    (_, fast), x, index = both("graph"), floats(NODES, W), batch()
    fast(x)
    assert ours.report(fast, everything=True) == {"": "unchanged: its inputs were left to PyG"}
    index[3] = -1
    with pytest.raises(IndexError, match="-1"):
        fast(x, index)
    assert "forward" not in vars(fast)


@pytest.mark.parametrize("name", ["pna", *WITH_ATTRIBUTES, "graph", "several", "attention"])
def test_a_small_input_is_left_to_pyg(monkeypatch, name):
    monkeypatch.setattr(sizes, "LEAST", LEAST)
    stock, fast = both(name)
    given = (floats(NODES, W), batch()) if name in NORMS | POOLINGS else graph(name)
    assert torch.equal(fast(*given), stock(*given))
    assert ours.report(fast, everything=True) == {"": "unchanged: PyG is quicker on so small an input"}


class Gated(nn.MessagePassing):
    def forward(self, x, edge_index):
        return self.propagate(edge_index, x=x)

    def message(self, x_j, index, ptr, size_i):
        return softmax(x_j, index, ptr, size_i)


def test_softmax_in_a_layer_of_ones_own():
    stock, fast, (x, edges) = Gated(), ours.accelerate(Gated()), graph()
    assert seen(fast, x, edges).has("segmented_softmax")
    assert not seen(stock, x, edges).has("mmvram")
    assert pyg.utils.softmax is softmax
    in_order = pyg.EdgeIndex(edges, sparse_size=(NODES, NODES)).sort_by("col")[0]
    assert_alike(stock, fast, x, in_order)
    x.data[:, 0], x.data[:9, 1], x.data[0, 2], x.data[1, 3] = -torch.inf, -torch.inf, torch.inf, torch.nan
    for given in (edges, in_order):
        torch.testing.assert_close(fast(x, given), stock(x, given), equal_nan=True)
