"""What users stored with an earlier release, or wrote against it, still works."""

import pickle
import runpy

import pytest
import torch

import mmvram_torch as mm
import mmvram_torch.distributed
from support import ROOT

SAVED = ROOT / "tests/data/release-1"
SECOND = ROOT / "tests/data/release-2"
DENSE = torch.tensor([[2.0, 0, 1], [0, 0, 0], [4, 3, 0]])


def test_a_saved_module():
    x = torch.randn(3, 2)
    torch.testing.assert_close(torch.load(SAVED / "module.pt", weights_only=False)(x), DENSE @ x)


def test_a_state_dict():
    module = torch.nn.Sequential(mm.SparseMatrix(torch.eye(3).to_sparse_csr()))
    module.load_state_dict(torch.load(SAVED / "state-dict.pt"))
    assert torch.equal(module[0].to_dense(), DENSE)


def test_a_pickled_pattern():
    pattern = pickle.loads((SAVED / "pattern.pickle").read_bytes())
    assert torch.equal(pattern.to_dense(), torch.ones(6, 6).triu(-1).tril(1).bool())


def test_pickled_functions():
    expected = [mm.scan, mm.segmented_sum, mm.to_ids, mm.spmv, mm.sparse_attention, mm.paper.scd]
    assert pickle.loads((SAVED / "functions.pickle").read_bytes()) == expected


@pytest.mark.filterwarnings("ignore:.*torch.jit.load")
def test_a_scripted_program():
    x = torch.randn(5, 2)
    expected = torch.stack([(part.softmax(0) * part).sum(0) for part in x.split([2, 3])]).cumsum(1)
    torch.testing.assert_close(torch.jit.load(SAVED / "scripted.pt")(x, torch.tensor([0, 2, 5])), expected)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch opens no export from a later torch")
def test_an_exported_program():
    x = torch.randn(3, 2)
    y = (DENSE @ x)[None]
    attended = torch.nn.functional.scaled_dot_product_attention(y, y, y, is_causal=True)[0]
    expected = torch.stack([attended[1], attended[[0, 2]].amax(0)])
    program = torch.export.load(SAVED / "exported.pt2").module()
    torch.testing.assert_close(program(x, torch.tensor([1, 0, 1])), expected)


@pytest.mark.parametrize("folder", [SAVED, SECOND], ids=lambda folder: folder.name)
def test_every_released_schema_takes_the_same_calls(folder):
    """Any argument that it has since gained is a keyword with a default."""

    def described(argument):
        default = argument.default_value if argument.has_default_value() else ...
        return argument.name, str(argument.real_type), argument.kwarg_only, argument.is_write, default

    today = {(each.name, each.overload_name): each for each in torch._C._jit_get_all_schemas()}
    for old in map(torch._C.parse_schema, (folder / "schemas.txt").read_text().splitlines()):
        new, released = today[old.name, old.overload_name], [*map(described, old.arguments)]
        assert [each for each in map(described, new.arguments) if each in released] == released, old
        assert all(
            each.kwarg_only and each.has_default_value()
            for each in new.arguments
            if described(each) not in released
        ), old
        assert [str(each.type) for each in new.returns] == [str(each.type) for each in old.returns]


@pytest.fixture(scope="module")
def programs():
    pytest.importorskip("torch_geometric")
    return runpy.run_path(str(SECOND / "programs.py"))


def assert_same_program(saved, source, x, *others, differentiable=True):
    def results(program):
        leaf = x.clone().requires_grad_(differentiable)
        outputs = program(leaf, *others)
        floats = [output for output in outputs if output.requires_grad]
        return outputs, [
            torch.autograd.grad(output.sin().sum(), leaf, retain_graph=True) for output in floats
        ]

    torch.testing.assert_close(results(saved), results(source))


@pytest.mark.filterwarnings("ignore:.*torch.jit.load")
@pytest.mark.parametrize("name", ["ops", "outs", "scatters"])
def test_scripts_of_the_second_release(programs, name):
    arguments = programs["X"], programs["INDEX"], programs["OFFSETS"]
    saved = torch.jit.load(SECOND / f"{name}.pt")
    assert_same_program(saved, programs["SCRIPTED"][name](), *arguments, differentiable=name != "outs")


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch opens no export from a later torch")
@pytest.mark.parametrize("name", ["ops", "outs", "scatters", "functions"])
def test_exports_of_the_second_release(programs, name):
    arguments = programs["X"], programs["INDEX"], programs["OFFSETS"]
    saved = torch.export.load(SECOND / f"{name}.pt2").module()
    differentiable = name in ("ops", "scatters")  # the others use `out`
    assert_same_program(saved, programs["EXPORTED"][name](), *arguments, differentiable=differentiable)


def test_an_accelerated_network_of_the_second_release(programs):
    from mmvram_torch.compat.torch_geometric import report

    arguments = programs["X"], programs["INDEX"], programs["EDGES"]
    stock, loaded = programs["network"](), programs["network"]()
    *layers, loaded.pool = torch.load(SECOND / "network.pt", weights_only=False)
    loaded.layers = torch.nn.ModuleList(layers)
    stock.load_state_dict(loaded.state_dict())
    assert set(report(loaded).values()) == {"fused"}
    assert_same_program(loaded, stock, *arguments)
    if torch.__version__ >= "2.13":
        assert_same_program(torch.export.load(SECOND / "network.pt2").module(), stock, *arguments)


def test_pickled_objects_of_the_second_release(programs):
    x, index = programs["X"], programs["INDEX"]
    groups, chosen, processor = pickle.loads((SECOND / "objects.pickle").read_bytes())
    torch.testing.assert_close(mm.segmented_sum(x, index=groups), x.new_zeros(4, 4).index_add_(0, index, x))
    assert torch.equal(chosen.indices, x.argsort(dim=0))
    assert torch.equal(processor(None, x), mm.top_p(x, 0.6))
