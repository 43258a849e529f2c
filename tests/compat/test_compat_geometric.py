"""An accelerated model gives stock PyG's results and gradients."""

import copy
import gc
import io
import weakref

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode

pyg = pytest.importorskip("torch_geometric")
from mmvram_torch.compat import torch_geometric as ours  # noqa: E402
from mmvram_torch.compat.torch_geometric import graphs, sizes  # noqa: E402

nn, NODES, EDGES, WIDTH = pyg.nn, 30, 200, 6
AGGREGATORS = ["sum", "mean", "min", "max", "var", "std"]
SCALERS = ["identity", "amplification", "attenuation", "linear", "inverse_linear"]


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
    "gat v2 shared": lambda: nn.GATv2Conv(WIDTH, 3, heads=2, dropout=0.3, share_weights=True, residual=True),
    "transformer": lambda: nn.TransformerConv(WIDTH, 3, heads=2, dropout=0.3, beta=True),
    "transformer max": lambda: nn.TransformerConv(WIDTH, WIDTH, heads=2, concat=False, aggr="max"),
    "std": lambda: nn.SAGEConv(WIDTH, WIDTH, aggr="std"),
    "several": lambda: nn.SAGEConv(WIDTH, WIDTH, aggr=["sum", "min", "var", "std"]),
    "pna": lambda: nn.PNAConv(WIDTH, WIDTH, AGGREGATORS, SCALERS, torch.ones(9), towers=2, train_norm=True),
}
OTHERS = {
    "edge": (lambda: nn.EdgeConv(torch.nn.Linear(2 * WIDTH, WIDTH)), "aggregation: it has its own message"),
    "subclass": (lambda: Squaring(WIDTH, WIDTH, aggr="max"), "aggregation: it has its own message"),
    "half a gradient": (
        lambda: nn.SAGEConv(WIDTH, WIDTH, aggr="std", aggr_kwargs={"semi_grad": True}),
        "aggregation: it aggregates by VarAggregation",
    ),
    "repeats": (
        lambda: nn.SAGEConv(WIDTH, WIDTH, aggr=["mean", "mean", "max"]),
        "aggregation: it aggregates by FusedAggregation",
    ),
    "median": (
        lambda: nn.SAGEConv(WIDTH, WIDTH, aggr="median"),
        "unchanged: it aggregates by MedianAggregation",
    ),
}


@pytest.fixture(autouse=True)
def _at_any_size(monkeypatch):
    monkeypatch.setattr(sizes, "LEAST", dict.fromkeys(sizes.LEAST, 0))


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


@pytest.mark.parametrize("name", ["gcn", "sage", "sage max", "gin", "gat", "transformer", "std"])
def test_no_message_is_stored_for_each_edge(name):
    for model, stores in zip(both(FUSED[name]()), (True, False), strict=True):
        with Sizes() as seen:
            model(features(), edges(1000)).sum().backward()
        assert (seen.largest >= 900 * WIDTH) == stores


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


@pytest.fixture
def groupings(monkeypatch):
    """Weak references to all that are made. Only counting references may free them."""
    made, original = [], graphs.Targets.__init__
    monkeypatch.setattr(
        graphs.Targets, "__init__", lambda *given: made.append(weakref.ref(given[0])) or original(*given)
    )
    gc.disable()
    yield made
    gc.enable()


def alive(references):
    return sum(each() is not None for each in references)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize("kind", [nn.GCN, nn.GAT, nn.GraphSAGE, nn.EdgeCNN])
def test_a_grouping_is_shared_and_goes_with_its_graph(groupings, kind, mode):
    model = ours.accelerate(kind(WIDTH, WIDTH, 3).double())
    for step in range(1, 4):
        with mode():
            model(features(), index := edges())
        assert (len(groupings), alive(groupings)) == (step, 1)
    del index
    assert alive(groupings) == 0


def test_overwritten_edges_and_a_pooling_leave_nothing_behind(groupings):
    model = ours.accelerate(torch.nn.ModuleList([nn.GCNConv(WIDTH, WIDTH), nn.SumAggregation()]).double())
    index = edges()
    for _ in range(3):
        model[1](model[0](features(), index.copy_(edges())), torch.randint(4, (NODES,)))
        assert alive(groupings) == 1


@pytest.mark.parametrize("is_accelerated_first", [True, False])
def test_an_explanation_is_as_stock_and_fusion_comes_back(is_accelerated_first):
    stock = nn.GAT(WIDTH, WIDTH, 2).double()
    fast, x, index, masks = copy.deepcopy(stock), features().detach(), edges(1000), []
    config = {"mode": "regression", "task_level": "node", "return_type": "raw"}
    for model in (stock, ours.accelerate(fast) if is_accelerated_first else fast):
        torch.manual_seed(0)
        algorithm = pyg.explain.GNNExplainer(epochs=3)
        explainer = pyg.explain.Explainer(model, algorithm, "model", config, edge_mask_type="object")
        masks.append(explainer(x, index, index=3).edge_mask)
    torch.testing.assert_close(*masks)
    fast = fast if is_accelerated_first else ours.accelerate(fast)
    assert set(ours.report(fast).values()) == {"fused"}
    for model in (copy.deepcopy(fast), fast):
        with Sizes() as seen:
            model(x, index)
        assert seen.largest < 900 * WIDTH
    assert_alike(stock, fast, x, index)


def test_fusion_comes_back_in_compiled_code():
    stock, fast = both(FUSED["gat"]().eval())
    fast.explain = True
    fast.explain = None
    called = []

    def backend(graph, _):
        called.extend(str(node.target) for node in graph.graph.nodes)
        return graph

    assert_alike(stock, torch.compile(fast, backend=backend, fullgraph=True), features(), edges())
    assert any("mmvram._aggregate" in name for name in called)


def test_a_replica_uses_its_own_weights():
    def replicated(module):  # as DataParallel does, but with other weights
        replica = module._replicate_for_data_parallel()
        for name, child in module.named_children():
            setattr(replica, name, replicated(child))
        for name, parameter in module._parameters.items():
            setattr(replica, name, None if parameter is None else 2 * parameter)
        return replica

    attributes, x, index = torch.randn(EDGES, 3, dtype=torch.float64), features(), edges()
    for kind in (nn.GATConv, nn.GATv2Conv, nn.TransformerConv):
        stock, fast = both(kind(WIDTH, 2, edge_dim=3))
        torch.testing.assert_close(*(replicated(each)(x, index, attributes) for each in (fast, stock)))
        assert_alike(stock, fast, x, index, attributes)
    stock, fast = both(FUSED["gat"]())
    assert_alike(copy.copy(stock).eval(), copy.copy(fast).eval(), x, index)


@pytest.mark.parametrize("options", [{}, {"tracing_mode": "symbolic"}, {"pre_dispatch": True}], ids=str)
@pytest.mark.parametrize("name", ["sage max", "gin", "gat", "gat v2", "transformer"])
def test_a_traced_layer_takes_other_edges(name, options):
    stock, fast = both(FUSED[name]().eval())
    stock.add_self_loops = fast.add_self_loops = False
    x, index, weights = features(), edges(), dict(fast.named_parameters())
    fast(x, index)
    traced = make_fx(lambda w, *given: torch.func.functional_call(fast, w, given), **options)(
        weights, x, index
    )
    x, index = features(), edges()
    torch.testing.assert_close(traced(weights, x, index), stock(x, index))
    index[1, 5] = -1
    with pytest.raises(RuntimeError, match="the index of a node must be in range"):
        traced(weights, x, index)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_layer_can_still_be_scripted():
    stock, fast = both(FUSED["gcn"]())
    assert_alike(stock, torch.jit.script(fast), features(), edges())


def test_changes_after_accelerating_count():
    stock, fast = both(FUSED["sage"]())
    for layer in (stock, fast):
        layer.decomposed_layers = 2
    assert ours.report(fast) == {"": "aggregation: it has decomposed_layers"}
    for layer in (stock, fast):
        layer.decomposed_layers = 1
    assert_alike(stock, fast, features(), edges())
    assert ours.report(fast) == {"": "fused"}
    stock.message = fast.message = lambda x_j: x_j.square()
    assert_alike(stock, fast, features(), edges())
    assert ours.report(fast) == {"": "aggregation: its message has been replaced"}


def test_the_report_follows_the_last_call():
    _, fast = both(FUSED["sage"]())
    for x, graph, expected in (
        (features(), pyg.utils.to_torch_csr_tensor(edges(), size=NODES).double(), "unchanged"),
        (features().expand(2, -1, -1), edges(), "aggregation"),
        (features(), edges(), "fused"),
    ):
        fast(x, graph)
        assert ours.report(fast)[""].partition(":")[0] == expected


def test_a_layer_with_no_generated_propagate(monkeypatch):
    """PyG's other `propagate` reads a pair the other way round."""
    stock, fast = both(nn.SAGEConv(WIDTH, WIDTH, flow="target_to_source"))
    monkeypatch.setattr(nn.SAGEConv, "propagate", nn.MessagePassing.propagate)
    assert_alike(stock, fast, (features(), features()), edges())


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_vmap_over_graphs():
    stock, fast = both(FUSED["sage"]())
    given = torch.stack([features(), features()]), torch.stack([edges(), edges()])
    torch.testing.assert_close(torch.vmap(fast)(*given), torch.vmap(stock)(*given))
