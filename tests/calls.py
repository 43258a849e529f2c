"""A small call of every differentiable op, straight to `torch.ops.mmvram`."""

from typing import NamedTuple

import torch

import mmvram_torch  # noqa: F401  (registers the ops)

T, OPS = torch.tensor, torch.ops.mmvram
FLAGS, IDS = T([0, 0, 1, 1, 0, 0, 1]), T([1, 1, 3, 4, 4, 4, 4])
OFFSETS, LENGTHS = T([1, 3, 3, 6]), T([2, 0, 4])
SEQUENCE_FLAGS = T([[0, 1], [1, 0], [0, 0], [0, 1], [1, 1], [0, 0], [0, 1]])
CROW, COL = T([0, 3, 3, 7]), T([2, 0, 2, 1, 0, 4, 2])
INDEX = T([2, 0, -1, 2, 0, 2, 2])
GROUPS = {"order": T([1, 4, 0, 3, 5, 6, 2]), "offsets": T([0, 2, 2, 6])}
GATHER = T([4, 0, -1, 4, 2, 1, 2])
BLOCK_FLAGS = torch.arange(19) % 5 == 2


class Call(NamedTuple):
    op: object
    args: tuple
    """A list stands for a float input of that shape, here or as `weights`."""
    kwargs: dict = {}  # noqa: RUF012

    def inputs(self, dtype=torch.float64, device="cpu", batch=()):
        shapes = (arg for arg in (*self.args, *self.kwargs.values()) if isinstance(arg, list))
        return tuple(torch.randn((*batch, *shape), dtype=dtype).to(device) for shape in shapes)

    def arguments(self, *inputs):
        remaining = iter(inputs)
        placed = (arg.to(inputs[0].device) if isinstance(arg, torch.Tensor) else arg for arg in self.args)
        return tuple(next(remaining) if isinstance(arg, list) else arg for arg in placed)

    def keywords(self, *inputs):
        placed = {k: v.to(inputs[0].device) if torch.is_tensor(v) else v for k, v in self.kwargs.items()}
        return placed | ({"weights": inputs[-1]} if "weights" in placed else {})

    def __call__(self, *inputs):
        return self.op(*self.arguments(*inputs), **self.keywords(*inputs))


_, X = None, [7, 2]
CALLS = {
    "scan": Call(OPS.scan.default, ([2, 4], -1), {"reverse": True, "exclusive": True}),
    "scan of 0-d": Call(OPS.scan.default, ([],), {"op": "max"}),
    "segmented_scan": Call(OPS.segmented_scan.default, (X, _, OFFSETS)),
    "scan prod": Call(OPS.scan.default, (X,), {"op": "prod"}),
    "scan min": Call(OPS.scan.default, (X,), {"op": "min", "reverse": True}),
    "segmented_scan prod": Call(
        OPS.segmented_scan.default, (X, _, OFFSETS), {"op": "prod", "exclusive": True, "reverse": True}
    ),
    "segmented_scan prod by sequence": Call(OPS.segmented_scan.default, (X, SEQUENCE_FLAGS), {"op": "prod"}),
    "segmented_scan max": Call(OPS.segmented_scan.default, (X, _, OFFSETS), {"op": "max"}),
    "segmented_scan max by sequence": Call(
        OPS.segmented_scan.default, (X, SEQUENCE_FLAGS), {"op": "max", "reverse": True}
    ),
    "segmented_sum": Call(OPS.segmented_sum.default, (X, FLAGS)),
    "segmented_sum with spares": Call(
        OPS.segmented_sum.default, ([2, 7], _, OFFSETS), {"num_segments": 5, "dim": 1}
    ),
    "sum": Call(OPS.segmented_reduce.default, (X, "sum", _, _, LENGTHS), {"empty": 2}),
    "mean": Call(OPS.segmented_reduce.default, (X, "mean", _, OFFSETS), {"empty": 0}),
    "prod": Call(OPS.segmented_reduce.default, (X, "prod", _, _, _, IDS), {"num_segments": 6}),
    "max": Call(OPS.segmented_reduce.default, (X, "max", _, OFFSETS), {"empty": 0}),
    "min": Call(OPS.segmented_reduce.default, ([2, 7], "min", FLAGS), {"dim": -1}),
    "logsumexp": Call(OPS.segmented_reduce.default, (X, "logsumexp", _, _, LENGTHS), {"empty": 0}),
    "softmax": Call(OPS.segmented_softmax.default, (X, _, OFFSETS)),
    "log softmax": Call(OPS.segmented_softmax.default, ([2, 7], _, _, LENGTHS), {"log": True, "dim": 1}),
    "softmax by ids": Call(OPS.segmented_softmax.default, ([7], _, _, _, IDS)),
    "var": Call(OPS.segmented_reduce.default, (X, "var", FLAGS), {"empty": 0}),
    "gathered std": Call(
        OPS.segmented_reduce.default,
        ([5, 2], "std"),
        GROUPS | {"gather": GATHER, "empty": 0, "correction": 0.5},
    ),
    "normalize": Call(OPS.segmented_normalize.default, (X, _, OFFSETS), {"eps": 0.1, "correction": 1}),
    "normalize by index": Call(
        OPS.segmented_normalize.default, ([2, 7],), {"index": INDEX, "dim": 1, "eps": 0.1}
    ),
    "expand": Call(OPS.segmented_expand.default, ([3, 2], _, OFFSETS)),
    "expand by ids": Call(OPS.segmented_expand.default, ([2, 6], _, _, _, IDS), {"dim": 1}),
    "recurrence": Call(OPS.linear_recurrence.default, (X, X)),
    "recurrence, broadcast": Call(
        OPS.linear_recurrence.default, ([2], X, _, _, _, _, [2]), {"reverse": True}
    ),
    "recurrence by offsets": Call(OPS.linear_recurrence.default, ([7, 1], X, _, OFFSETS, _, _, [3, 2])),
    "recurrence by sequence": Call(
        OPS.linear_recurrence.default, (X, [7, 1], SEQUENCE_FLAGS, _, _, _, []), {"reverse": True}
    ),
    "recurrence by a number": Call(OPS.linear_recurrence.scalar, (0.9, [7], _, _, LENGTHS, _, [1])),
    "scan logsumexp": Call(OPS.segmented_scan.default, (X, _, OFFSETS), {"op": "logsumexp", "reverse": True}),
    "exact scan": Call(OPS.scan.default, (X,), {"exact": True, "exclusive": True}),
    "exact sum": Call(OPS.segmented_sum.default, (X, FLAGS), {"exact": True}),
    "scan by index": Call(OPS.segmented_scan.default, (X,), {"index": INDEX, "exclusive": True}),
    "scan prod by groups": Call(OPS.segmented_scan.default, (X,), GROUPS | {"op": "prod", "exclusive": True}),
    "scan max by index": Call(OPS.segmented_scan.default, (X,), {"index": INDEX, "op": "max"}),
    "sum by index": Call(OPS.segmented_sum.default, (X,), {"index": INDEX, "num_segments": 4}),
    "mean by groups": Call(OPS.segmented_reduce.default, (X, "mean"), GROUPS | {"empty": 0}),
    "max by index": Call(OPS.segmented_reduce.default, (X, "max"), {"index": INDEX, "empty": 0}),
    "softmax by index": Call(OPS.segmented_softmax.default, (X,), {"index": INDEX}),
    "softmax by sequence": Call(OPS.segmented_softmax.default, ([7, 2, 3], SEQUENCE_FLAGS), {"log": True}),
    "expand by index": Call(OPS.segmented_expand.default, ([3, 2],), {"index": INDEX}),
    "recurrence by index": Call(OPS.linear_recurrence.default, (X, X, _, _, _, _, [3, 2]), {"index": INDEX}),
    "recurrence by padded ids": Call(
        OPS.linear_recurrence.default, (X, X, _, _, _, T([-1, 0, 0, 2, 2, 2, -1]))
    ),
    "weighted sum": Call(OPS.segmented_sum.default, (X,), {"weights": [7], "offsets": OFFSETS}),
    "weighted sum of heads": Call(
        OPS.segmented_sum.default, ([5, 2, 3],), {"weights": [7, 2], "index": INDEX, "gather": GATHER}
    ),
    "weighted sum along dim 1": Call(
        OPS.segmented_sum.default, ([2, 5],), {"weights": [7], "ids": IDS, "gather": GATHER, "dim": 1}
    ),
    "weighted sum by element": Call(
        OPS.segmented_sum.default, ([2, 7],), {"weights": [2, 7], "flags": FLAGS, "dim": 1}
    ),
    "weighted expansion": Call(
        OPS.segmented_expand.default, ([3, 2, 2],), {"weights": [7, 1, 2], "offsets": OFFSETS}
    ),
    "weighted expansion by index": Call(
        OPS.segmented_expand.default, ([3, 2],), {"weights": [7], "index": INDEX}
    ),
    "gathered mean": Call(
        OPS.segmented_reduce.default, ([5, 2], "mean", FLAGS), {"gather": GATHER, "empty": 0}
    ),
    "gathered max": Call(
        OPS.segmented_reduce.default, ([5, 2], "max"), GROUPS | {"gather": GATHER, "empty": 0}
    ),
    "gathered prod": Call(
        OPS.segmented_reduce.default, ([2, 5], "prod", FLAGS), {"gather": GATHER, "dim": 1}
    ),
    "gathered logsumexp": Call(
        OPS.segmented_reduce.default, ([5, 2], "logsumexp", _, OFFSETS), {"gather": GATHER, "empty": 0}
    ),
    "dot": Call(OPS.segmented_dot.default, ([7, 2, 3], [4, 2, 3], _, OFFSETS)),
    "gathered dot": Call(OPS.segmented_dot.default, ([5, 2], [3, 2]), GROUPS | {"gather": GATHER}),
    "conv": Call(OPS.segmented_conv.default, (X, [2, 3], _, OFFSETS, _, _, [2])),
    "conv by index": Call(OPS.segmented_conv.default, ([2, 7, 2], [2, 2]), {"index": INDEX, "dim": 1}),
    "spmm mean": Call(OPS.spmm.reduce, (CROW, COL, [7], [5, 2]), {"reduce": "mean"}),
    "spmm max": Call(OPS.spmm.reduce, (CROW, COL, [7], [2, 5, 2]), {"reduce": "max"}),
    "additive scores": Call(
        OPS._additive_scores.default, ([5, 2, 3], [3, 2, 3], [2, 3], CROW, COL), {"slope": 0.2}
    ),
    "compress": Call(OPS.compress.default, (X, FLAGS)),
    "compress, cut": Call(OPS.compress.default, ([2, 7], 1 - FLAGS), {"size": 2, "dim": 1}),
    "compress, padded": Call(OPS.compress.default, ([7], FLAGS), {"size": 5}),
    "diff": Call(OPS.diff.default, (X,)),
    "revert": Call(OPS.revert.default, (X, FLAGS.cumsum(0), [4, 2])),
    "spmv": Call(OPS.spmv.default, (CROW, COL, [7], [6])),
    "spmm": Call(OPS.spmm.default, (CROW, COL, [7], [2, 5, 2])),
    "sddmm": Call(OPS.sddmm.default, (CROW, COL, [2, 3, 2], [5, 2])),
    "paper_tile_scan": Call(OPS.paper_tile_scan.default, ([19], 16)),
    "paper_tile_diff": Call(OPS.paper_tile_diff.default, ([19], 16)),
    "paper_carry_add": Call(OPS.paper_carry_add.default, ([19], 16)),
    "paper_revspec": Call(OPS.paper_revspec.default, ([19], BLOCK_FLAGS.cumsum(0), 16)),
    "paper_diff_fix": Call(OPS.paper_diff_fix.default, ([19], [19], 16)),
    "paper_update_first_segment": Call(OPS.paper_update_first_segment.default, ([19], BLOCK_FLAGS, 16)),
    "paper_compress_gather": Call(OPS.paper_compress_gather.default, (X, FLAGS.cumsum(0))),
    "paper_csr_gather": Call(OPS.paper_csr_gather.default, ([7], COL, [6])),
    "paper_gather_spmv": Call(OPS.paper_gather_spmv.default, (X, T([0, 0, 3, 3, 7]))),
    "paper_scan": Call(OPS.paper_scan.default, (X,)),
    "paper_diff": Call(OPS.paper_diff.default, (X,)),
    "paper_compress": Call(OPS.paper_compress.default, (X, FLAGS)),
    "paper_scd": Call(OPS.paper_scd.default, (X, FLAGS)),
    "paper_sscr": Call(OPS.paper_sscr.default, (X, FLAGS)),
    "paper_block_segmented_scan": Call(OPS.paper_block_segmented_scan.default, (X, FLAGS)),
    "paper_spmv": Call(OPS.paper_spmv.default, (CROW, COL, [7], [6])),
}
_REAL_WORDS = "max", "min", "logsumexp", "0-d", "var", "std", "normalize", "additive"
REAL_ONLY = [name for name in CALLS if any(word in name for word in _REAL_WORDS)]
REAL_ONLY += ["conv", "conv by index"]
