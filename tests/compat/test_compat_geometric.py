"""An accelerated model gives stock PyG's results and gradients."""

import copy
import io

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

pyg = pytest.importorskip("torch_geometric")
from mmvram_torch.compat import torch_geometric as ours  # noqa: E402
from mmvram_torch.compat.torch_geometric import graphs  # noqa: E402

nn, NODES, EDGES, WIDTH = pyg.nn, 30, 200, 6


class Squaring(nn.SAGEConv):
    def message(self, x_j):
        return x_j.square()


FUSED = {
    "gcn": lambda: nn.GCNConv(WIDTH, WIDTH),
    "gcn backwards": lambda: nn.GCNConv(WIDTH, WIDTH, flow="target_to_source", improved=True),
    "sage": lambda: nn.SAGEConv(WIDTH, WIDTH),
    "sage max": lambda: nn.SAGEConv(WIDTH, WIDTH, aggr="max"),
    "gin": lambda: nn.GINConv(torch.nn.Linear(WIDTH, WIDTH), train_eps=True),
    "gat": lambda: nn.GATConv(WIDTH, 2, heads=3, dropout=0.3),
    "gat v2": lambda: nn.GATv2Conv(WIDTH, WIDTH, heads=2, concat=False, add_self_loops=False),
    "graph min": lambda: nn.GraphConv(WIDTH, WIDTH, aggr="min"),
    "sg": lambda: nn.SGConv(WIDTH, WIDTH, K=2),
    "tag": lambda: nn.TAGConv(WIDTH, WIDTH),
    "appnp": lambda: nn.APPNP(2, 0.1),
    "light": nn.LGConv,
}
OTHERS = {
    "edge": (lambda: nn.EdgeConv(torch.nn.Linear(2 * WIDTH, WIDTH)), "aggregation: it has its own message"),
    "subclass": (lambda: Squaring(WIDTH, WIDTH, aggr="max"), "aggregation: it has its own message"),
    "std": (lambda: nn.SAGEConv(WIDTH, WIDTH, aggr="std"), "aggregation: it aggregates by StdAggregation"),
    "median": (
        lambda: nn.SAGEConv(WIDTH, WIDTH, aggr="median"),
        "unchanged: it aggregates by MedianAggregation",
    ),
}


def features(nodes=NODES):
    """With zeros, which tie."""
    return torch.randn(nodes, WIDTH, dtype=torch.float64).relu().requires_grad_()


def edges(count=EDGES):
    """With repeats, self-loops, and a last node that has none."""
    return torch.randint(NODES - 1, (2, count))


def both(layer):
    return (stock := layer.double()), ours.accelerate(copy.deepcopy(stock))


def assert_alike(stock, fast, *arguments, **keywords):
    inputs, results = [t for t in torch.utils._pytree.tree_leaves(arguments) if t.requires_grad], []
    for model in (stock, fast):
        torch.manual_seed(1)
        y = model(*arguments, **keywords)
        results.append(
            [y, *torch.autograd.grad(y.sin().sum(), [*inputs, *model.parameters()], materialize_grads=True)]
        )
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("name", FUSED)
def test_fused_layers(name):
    stock, fast = both(FUSED[name]())
    assert ours.report(fast) == {"": "fused"}
    assert fast.state_dict().keys() == stock.state_dict().keys()
    for count in (EDGES, 0):
        assert_alike(stock, fast, features(), edges(count))


@pytest.mark.parametrize("name", OTHERS)
def test_other_layers(name):
    stock, fast = both(OTHERS[name][0]())
    assert ours.report(fast) == {"": OTHERS[name][1]}
    assert_alike(stock, fast, features(), edges())


@pytest.mark.parametrize("name", ["gcn", "graph min"])
@pytest.mark.parametrize("learnt", [False, True])
def test_edge_weights(name, learnt):
    weights = (torch.rand(EDGES, dtype=torch.float64) + 0.1).requires_grad_(learnt)
    assert_alike(*both(FUSED[name]()), features(), edges(), weights)


def test_other_kinds_of_call():
    stock, fast = both(FUSED["sage"]())
    assert_alike(stock, fast, (features(), features(40)), edges())
    assert_alike(stock, fast, features()[None].expand(2, -1, -1), edges())
    x, index = features().detach(), pyg.EdgeIndex(edges(), sparse_size=(NODES, NODES))
    for graph in (
        index,
        index.sort_by("col")[0],
        pyg.utils.to_torch_csr_tensor(edges(), size=NODES).double(),
    ):
        torch.testing.assert_close(fast(x, graph), stock(x, graph))


class Sizes(TorchDispatchMode):
    largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.largest = max(self.largest, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


@pytest.mark.parametrize("name", ["gcn", "sage", "sage max", "gin", "gat"])
def test_no_message_is_stored_for_each_edge(name):
    for model, stores in zip(both(FUSED[name]()), (True, False), strict=True):
        with Sizes() as sizes:
            model(features(), edges(1000)).sum().backward()
        assert (sizes.largest >= 900 * WIDTH) == stores


def test_edges_are_grouped_once_and_never_stale(monkeypatch):
    stock, fast = both(nn.GCN(WIDTH, WIDTH, 3))
    made, original = [], graphs.Graph.__init__
    monkeypatch.setattr(graphs.Graph, "__init__", lambda *given: made.append(1) or original(*given))
    index = edges()
    assert_alike(stock, fast, features(), index)
    assert len(made) == 1
    for row in range(2):
        index.numpy()[row, :50] = 3  # which torch does not see
        assert_alike(stock, fast, features(), index)
    with torch.inference_mode():
        fast(features(), index := edges())
    assert_alike(stock, fast, features(), index.clone())


def test_hooks_still_see_messages():
    stock, fast = both(FUSED["sage"]())
    for layer in (stock, fast):
        layer.register_message_forward_hook(lambda _, __, messages: 2 * messages)
    assert ours.report(fast) == {"": "aggregation: it has hooks"}
    assert_alike(stock, fast, features(), edges())


@pytest.mark.parametrize("row", [0, 1])
@pytest.mark.parametrize("node", [-1, NODES])
def test_a_bad_node_is_refused(row, node):
    index = edges()
    index[row, 5] = node
    with pytest.raises(IndexError, match=str(node)):
        both(FUSED["gin"]())[1](features(), index)


def test_copies_pickles_compiling_and_second_derivatives():
    stock, fast = both(nn.GraphSAGE(WIDTH, WIDTH, 2, aggr="max"))
    x, index, file = features(), edges(), io.BytesIO()
    fast(x, index)
    torch.save(fast, file)
    file.seek(0)
    for model in (copy.deepcopy(fast), torch.load(file, weights_only=False)):
        assert set(ours.report(model).values()) == {"fused"}
        assert_alike(stock, model, x, index)
    assert_alike(stock, torch.compile(fast, backend="aot_eager", fullgraph=True), x, index)
    slopes = [torch.autograd.grad(m(x, index).square().sum(), x, create_graph=True)[0] for m in (stock, fast)]
    torch.testing.assert_close(*(torch.autograd.grad(slope.square().sum(), x) for slope in slopes))


@pytest.mark.parametrize("name", ["add", "mean", "max"])
def test_pooling_and_aggregations(name):
    x, batch = features(), torch.randint(20, (NODES,))
    pools = (getattr(module, f"global_{name}_pool") for module in (nn, ours))
    assert_alike(*(nn.Sequential("x, batch", [(pool, "x, batch -> x")]) for pool in pools), x, batch)
    kind = f"{name.replace('add', 'sum').title()}Aggregation"
    assert_alike(getattr(nn, kind)(), getattr(ours, kind)(), x, batch, dim_size=25)
