"""Saves what a user might have stored with a release. The files beside this one are from commit e2733cc."""

import pickle
from pathlib import Path

import torch
from torch import nn

import mmvram_torch as mm
import mmvram_torch.distributed

FOLDER = Path(__file__).parent
DENSE = torch.tensor([[2.0, 0, 1], [0, 0, 0], [4, 3, 0]])
FUNCTIONS = [mm.scan, mm.segmented_sum, mm.to_ids, mm.spmv, mm.sparse_attention, mm.paper.scd]


class Pooling(nn.Module):
    def forward(self, x: torch.Tensor, offsets: torch.Tensor) -> torch.Tensor:
        weights = torch.ops.mmvram.segmented_softmax(x, offsets=offsets)
        return torch.ops.mmvram.scan(torch.ops.mmvram.segmented_sum(weights * x, offsets=offsets), 1)


class Layer(nn.Module):
    """Its exported program names private ops, and holds the matrix's analysis and the pattern's runs."""

    def __init__(self):
        super().__init__()
        self.matrix = mm.SparseMatrix(DENSE.to_sparse_csr())
        self.pattern = mm.patterns.causal(3)

    def forward(self, x, index):
        y = (self.matrix @ x)[None, None]
        attended = mm.sparse_attention(y, y, y, self.pattern)[0, 0]
        return mm.compat.torch_scatter.scatter_max(attended, index, 0, dim_size=2)[0]


if __name__ == "__main__":
    module = nn.Sequential(mm.SparseMatrix(DENSE.to_sparse_csr()))
    torch.save(module, FOLDER / "module.pt")
    torch.save(module.state_dict(), FOLDER / "state-dict.pt")
    (FOLDER / "pattern.pickle").write_bytes(pickle.dumps(mm.patterns.sliding_window(6, 1)))
    (FOLDER / "functions.pickle").write_bytes(pickle.dumps(FUNCTIONS))
    torch.jit.script(Pooling()).save(FOLDER / "scripted.pt")
    exported = torch.export.export(Layer(), (torch.ones(3, 2), torch.tensor([1, 0, 1])))
    for node in exported.graph.nodes:
        node.meta.pop("stack_trace", None)
    torch.export.save(exported, FOLDER / "exported.pt2")
    schemas = torch._C._jit_get_all_schemas()
    lines = sorted(str(schema) for schema in schemas if schema.name.startswith("mmvram::"))
    (FOLDER / "schemas.txt").write_text("\n".join(lines) + "\n")
