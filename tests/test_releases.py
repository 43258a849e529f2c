"""What users stored with an earlier release, or wrote against it, still works."""

import pickle

import pytest
import torch

import mmvram_torch as mm
import mmvram_torch.distributed
from support import ROOT

SAVED = ROOT / "tests/data/release-1"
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


def test_every_schema_private_ones_too():
    registered = {str(schema) for schema in torch._C._jit_get_all_schemas()}
    assert set((SAVED / "schemas.txt").read_text().splitlines()) - registered == set()
