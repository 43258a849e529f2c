"""Programs that a user might have saved. The files beside this one were saved from them with commit 864c8b2.

Run it to save them. The tests compare each saved program with the same source on today's code.
"""

import pickle
from pathlib import Path

import torch
from torch import Tensor, nn
from torch_geometric import nn as gnn

import mmvram_torch as mm
from mmvram_torch.compat import torch_scatter as ts
from mmvram_torch.compat.torch_geometric import MeanAggregation, accelerate, global_max_pool

FOLDER = Path(__file__).parent
X = (torch.arange(28.0).view(7, 4) * 1.7).sin()
INDEX = torch.tensor([2, 0, 3, 2, 0, 2, 2])
OFFSETS = torch.tensor([0, 2, 2, 6, 7])
EDGES = torch.tensor([[0, 1, 2, 3, 4, 5, 6, 6, 2], [1, 0, 1, 5, 5, 5, 0, 3, 6]])


class Ops(nn.Module):
    def forward(self, x: Tensor, index: Tensor, offsets: Tensor) -> list[Tensor]:
        order, bounds = torch.ops.mmvram.group(index, 4)
        return [
            torch.ops.mmvram.scan(x, exact=True),
            torch.ops.mmvram.segmented_scan(x, index=index, reverse=True),
            torch.ops.mmvram.segmented_scan(x, offsets=offsets, exact=True),
            torch.ops.mmvram.segmented_sum(x, index=index, num_segments=5),
            torch.ops.mmvram.segmented_sum(x, offsets=bounds, order=order, exact=True),
            torch.ops.mmvram.segmented_reduce(x, "max", index=index, num_segments=4, empty=0),
            torch.ops.mmvram.segmented_softmax(x, index=index, log=True),
            torch.ops.mmvram.segmented_expand(x, index=index),
            torch.ops.mmvram.linear_recurrence(x, x, index=index),
            torch.ops.mmvram.linear_recurrence(0.5, x, index=index),
            torch.ops.mmvram.to_offsets(index=index, num_segments=4),
            torch.ops.mmvram.to_lengths(index=index, num_segments=4),
            torch.ops.mmvram.to_flags(index=index),
            torch.ops.mmvram.to_ids(offsets=bounds, order=order),
            torch.ops.mmvram.segment_positions(index=index),
            torch.ops.mmvram.sort(x, 0, index=index)[0],
            torch.ops.mmvram.topk(x, 2, 0, offsets=offsets)[1],
        ]


class Outs(nn.Module):
    def forward(self, x: Tensor, index: Tensor, offsets: Tensor) -> list[Tensor]:
        scans, grouped, sums, exact = (
            torch.empty(7, 4),
            torch.empty(7, 4),
            torch.empty(4, 4),
            torch.empty(4, 4),
        )
        torch.ops.mmvram.scan(x, exact=True, out=scans)
        torch.ops.mmvram.segmented_scan(x, index=index, out=grouped)
        torch.ops.mmvram.segmented_sum(x, offsets=offsets, out=sums)
        torch.ops.mmvram.segmented_sum(x, offsets=offsets, exact=True, out=exact)
        return [scans, grouped, sums, exact]


class Scatters(nn.Module):
    def forward(self, x: Tensor, index: Tensor, offsets: Tensor) -> list[Tensor]:
        ids, wide = index.sort()[0], (index[:, None] + torch.arange(4)) % 4
        values, positions = ts.scatter_max(x, index, 0, None, 4)
        return [
            values,
            positions,
            ts.scatter_sum(x, index, 0, None, 4),
            ts.scatter_sum(x, wide, 0, None, 4),
            ts.scatter_mul(x, index, 0, None, 4),
            ts.scatter_mean(x, index, 0, None, 4),
            ts.scatter(x, index, 0, None, 4, "min"),
            ts.scatter_softmax(x, index, 0, 4),
            ts.scatter_log_softmax(x, index, 0, 1e-12, 4),
            ts.scatter_logsumexp(x, index, 0, None, 4),
            ts.scatter_std(x, index, 0, None, 4),
            ts.segment_coo(x, ids, None, 4, "max"),
            ts.segment_csr(x, offsets, None, "mean"),
            ts.segment_min_csr(x, offsets)[1],
            ts.gather_coo(x[:4], ids),
            ts.gather_csr(x[:4], offsets, torch.zeros(7, 4)),
        ]


class Functions(nn.Module):
    """These can be exported, but not scripted."""

    def __init__(self):
        super().__init__()
        self.matrix = mm.SparseMatrix((X @ X.T).relu().to_sparse_csr())

    def forward(self, x, index, offsets):
        groups = mm.group(index, 4)
        return [
            mm.segmented_sum(x, index=groups, out=torch.empty(4, 4)),
            mm.segmented_softmax(x, index=groups),
            *mm.sort(x, 0),  # saved with no dim, as is the diff
            *mm.sort(x, 1, descending=True),
            *mm.topk(x, 2, index=index, num_segments=4),
            *mm.split(x, index > 1),
            mm.top_p(x, 0.6).exp(),
            mm.diff(x, 0),
            mm.compat.cumsum(x, 1),
            mm.compat.segment_reduce(x, "max", lengths=offsets.diff(), initial=0.5),
            self.matrix @ x[:, 0],
            self.matrix.T @ x,
            mm.spmm(self.matrix, x, reduce="max"),
            mm.sddmm(self.matrix, x, x),
        ]


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(
            [gnn.SAGEConv(4, 4, "max"), gnn.GATConv(4, 2, heads=2, add_self_loops=False), gnn.GraphConv(4, 4)]
        )
        self.pool = MeanAggregation()

    def forward(self, x, index, edges):
        for layer in self.layers:
            x = layer(x, edges).tanh()
        return [x, global_max_pool(x, index, 4)]


def network():
    torch.manual_seed(0)
    return Network()


SCRIPTED = {"ops": Ops, "outs": Outs, "scatters": Scatters}
EXPORTED = {**SCRIPTED, "functions": Functions}


def _export(module, arguments, name):
    exported = torch.export.export(module, arguments)
    for node in exported.graph.nodes:
        node.meta.pop("stack_trace", None)
    torch.export.save(exported, FOLDER / f"{name}.pt2")


def save():
    for name, kind in SCRIPTED.items():
        torch.jit.script(kind()).save(FOLDER / f"{name}.pt")
    for name, kind in EXPORTED.items():
        _export(kind(), (X, INDEX, OFFSETS), name)
    model = accelerate(network())
    _export(model, (X, INDEX, EDGES), "network")
    torch.save(nn.ModuleList([*model.layers, model.pool]), FOLDER / "network.pt")
    stored = mm.group(INDEX), mm.sort(X, 0), mm.compat.transformers.TopPLogitsProcessor(0.6)
    (FOLDER / "objects.pickle").write_bytes(pickle.dumps(stored))
    schemas = torch._C._jit_get_all_schemas()
    lines = sorted(str(schema) for schema in schemas if schema.name.startswith("mmvram::"))
    (FOLDER / "schemas.txt").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    import mmvram_torch.distributed  # for its schemas

    save()
