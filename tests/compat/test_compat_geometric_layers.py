"""Each of PyG's layers, accelerated, in both flows and with pairs, against the stock layer."""

import copy
import itertools
from unittest import mock

import pytest
import torch
from torch.nn import Linear

pyg = pytest.importorskip("torch_geometric")
from mmvram_torch.compat import torch_geometric as ours  # noqa: E402
from mmvram_torch.compat.torch_geometric import graphs  # noqa: E402
from mmvram_torch.compat.torch_geometric.sizes import LEAST  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore")

nn, NODES, EDGES, W = pyg.nn, 12, 60, 4
PNA = W, W, ["mean", "max", "std"], ["identity", "attenuation"], torch.ones(5)
# By name: the class's arguments, its keywords, and what it is called with.
QUICK = {
    "GCNConv": ((W, W), {}, "x edges weights"),
    "SAGEConv": ((W, W), {}, "x edges"),
    "SAGEConv max": ((W, W), {"aggr": "max"}, "x edges"),
    "SAGEConv several": ((W, W), {"aggr": ["sum", "max"]}, "x edges"),
    "GraphConv": ((W, W), {}, "x edges weights"),
    "GINConv": ((Linear(W, W),), {}, "x edges"),
    "GATConv": ((W, 2), {"heads": 2}, "x edges"),
    "GATConv no loops": ((W, 2), {"add_self_loops": False}, "x edges"),
    "GATConv attributes": ((W, 2), {"edge_dim": W}, "x edges attributes"),
    "GATv2Conv": ((W, 2), {"heads": 2}, "x edges"),
    "SimpleConv": ((), {}, "x edges weights"),
    "TransformerConv": ((W, 2), {"heads": 2}, "x edges"),
    "TransformerConv attributes": ((W, 2), {"heads": 2, "edge_dim": W, "dropout": 0.3}, "x edges attributes"),
    "GATv2Conv no loops": ((W, 2), {"heads": 2, "add_self_loops": False, "dropout": 0.3}, "x edges"),
    "GATv2Conv attributes": ((W, 2), {"edge_dim": W}, "x edges attributes"),
    "GINEConv": ((Linear(W, W),), {}, "x edges attributes"),
    "GINEConv summed": ((Linear(W, W),), {"edge_dim": W}, "x edges attributes"),
    "GINEConv projected": ((Linear(W, W),), {"edge_dim": W, "aggr": "max"}, "x edges attributes"),
    "PNAConv": (PNA, {"towers": 2, "divide_input": True}, "x edges"),
    "PNAConv attributes": (PNA, {"towers": 2, "edge_dim": W}, "x edges attributes"),
    "PNAConv deep": (PNA, {"pre_layers": 2, "act_kwargs": {"inplace": True}}, "x edges"),
    "GraphConv std": ((W, W), {"aggr": "std"}, "x edges weights"),
    "AGNNConv": ((), {}, "x edges"),
    "FastRGCNConv": ((W, W, 3), {}, "x edges types"),
    "RGCNConv": ((W, W, 3), {}, "x edges types"),
}
PLAIN = "ResGatedGraphConv TAGConv ARMAConv SGConv MFConv FeaStConv LEConv ClusterGCNConv GENConv FiLMConv "
PLAIN += "SuperGATConv EGConv GeneralConv MixHopConv HypergraphConv"
OTHERS = {name: ((W, W), {}, "x edges") for name in PLAIN.split()} | {
    "EGConv": ((W, 8), {}, "x edges"),
    "ChebConv": ((W, W, 3), {}, "x edges weights"),
    "GatedGraphConv": ((W, 2), {}, "x edges weights"),
    "SSGConv": ((W, W, 0.1), {}, "x edges weights"),
    "APPNP": ((2, 0.1), {}, "x edges weights"),
    "LGConv": ((), {}, "x edges weights"),
    "RGATConv": ((W, W, 3), {}, "x edges types"),
    "SignedConv": ((W, W, True), {}, "x edges edges"),
    "DNAConv": ((W,), {}, "history edges"),
    "PointNetConv": ((), {}, "x positions edges"),
    "PPFConv": ((), {}, "x positions positions edges"),
    "PointTransformerConv": ((W, W), {}, "x positions edges"),
    "PointGNNConv": ((Linear(W, 3), Linear(W + 3, W), Linear(W, W)), {}, "x positions edges"),
    "GMMConv": ((W, W, W, 2), {}, "x edges attributes"),
    "NNConv": ((W, W, Linear(W, W * W)), {}, "x edges attributes"),
    "CGConv": ((W, W), {}, "x edges attributes"),
    "EdgeConv": ((Linear(2 * W, W),), {}, "x edges"),
    "GCN2Conv": ((W, 0.1), {}, "x x edges"),
    "WLConvContinuous": ((), {}, "x edges weights"),
    "FAConv": ((W,), {}, "x x edges"),
    "PDNConv": ((W, W, W, W), {}, "x edges attributes"),
    "HEATConv": ((W, W, 3, 3, 2, W, 2), {}, "x edges kinds types attributes"),
    **{
        f"SAGEConv {aggr}": ((W, W), {"aggr": aggr}, "x edges")
        for aggr in ("min", "mul", "var", "softmax", "powermean", "median", "variance_preserving")
    },
    **{f"GraphConv {aggr}": ((W, W), {"aggr": aggr}, "x edges weights") for aggr in ("mean", "max")},
}
LAYERS = QUICK | OTHERS
TARGETS = {"one": ..., "equal": NODES, "more": NODES + 3, "fewer": NODES - 3, "none": None}
FORMS = {
    "plain": lambda edges, sizes: edges,
    "sorted": lambda edges, sizes: pyg.EdgeIndex(edges, sparse_size=sizes).sort_by("col")[0],
}


@pytest.fixture(autouse=True)
def _at_any_size():
    with mock.patch.dict(LEAST, dict.fromkeys(LEAST, 0)):
        yield


def inputs(names, targets, form):
    def floats(*shape):
        return (torch.rand(*shape, dtype=torch.float64) - 0.3).relu().requires_grad_()

    def by_node(*shape):
        first = floats(NODES, *shape)
        return first if targets is ... else (first, None if targets is None else floats(targets, *shape))

    sizes = NODES, targets if isinstance(targets, int) else NODES
    makers = {
        "x": lambda: by_node(W),
        "history": lambda: by_node(2, W),
        "positions": lambda: by_node(3),
        "edges": lambda: form(torch.randint(NODES - 3, (2, EDGES)), sizes),
        "weights": lambda: floats(EDGES) + 0.1,
        "attributes": lambda: floats(EDGES, W),
        "types": lambda: torch.randint(3, (EDGES,)),
        "kinds": lambda: torch.randint(3, (NODES,)),
    }
    return [makers[name]() for name in names.split()]


def results(layer, given):
    torch.manual_seed(1)
    y = torch.utils._pytree.tree_leaves(layer(*given))[0]
    leaves = [t for t in torch.utils._pytree.tree_leaves(given) if t is not None and t.requires_grad]
    return [y, *torch.autograd.grad(y.sin().sum(), [*leaves, *layer.parameters()], materialize_grads=True)]


def built(name):
    arguments, keywords, _ = LAYERS[name]
    stock = getattr(nn, name.split()[0])(*copy.deepcopy(arguments), **keywords).double()
    return stock, ours.accelerate(copy.deepcopy(stock))


every_layer = pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.exhaustive) for name in OTHERS)]
)


@every_layer
@pytest.mark.parametrize("is_deterministic", [False, True])
def test_every_flow_and_pair(name, is_deterministic):
    (stock, fast), compared = built(name), 0
    for module in (*stock.modules(), *fast.modules()):
        if isinstance(module, nn.Aggregation):  # it takes torch's setting when it is built
            module._deterministic = is_deterministic
    flows = "source_to_target", "target_to_source"
    for flow, targets, form in itertools.product(flows, TARGETS.values(), FORMS.values()):
        stock.flow = fast.flow = flow
        given = inputs(LAYERS[name][2], targets, form)
        try:
            expected = results(stock, given)
        except Exception:  # PyG takes no such call
            continue
        case = f"{flow}, {targets} targets, {type(given[-1]).__name__}"
        torch.testing.assert_close(
            results(fast, given), expected, equal_nan=True, msg=lambda text, case=case: f"{case}: {text}"
        )
        compared += 1
    assert compared


@every_layer
def test_the_report_says_what_runs(name):
    _, fast = built(name)
    before = ours.report(fast)[""]
    with (
        mock.patch.object(graphs.Cache, "graph", autospec=True, side_effect=graphs.Cache.graph) as fused,
        mock.patch.object(
            graphs.Cache, "targets", autospec=True, side_effect=graphs.Cache.targets
        ) as grouped,
    ):
        fast(*inputs(LAYERS[name][2], ..., FORMS["plain"]))
    word = "fused" if fused.called else "aggregation" if grouped.called else "unchanged"
    stores_rows = name.endswith((" attributes", " deep")) or name.startswith("GINE")
    assert before.partition(":")[0] == ("partly fused" if stores_rows else word)
    assert ours.report(fast)[""] == before
