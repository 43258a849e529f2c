"""Every op and drop-in as a function of tensors. A new op is here as soon as it has a sample call."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.utils._pytree import tree_leaves

from calls import CALLS
from mmvram_torch.dispatch import backends
from mmvram_torch.dispatch.library import ROUTES
from mmvram_torch.samples import OPS, Sample, build

_BY_OFFSETS, _BY_IDS, _BY_INDEX = ({name: 4, "sized": True} for name in ("offsets", "ids", "index"))
_PLANNED = {"offsets": 3, "planned": True}
# The first name that is a part of an op's name gives its settings.
_SETTINGS = {
    "sparse_attention": {"window": 3},
    "paper.spmv": {"offsets": 3},
    "revert": {},
    "spmv": _PLANNED,
    **dict.fromkeys(("spmm", "sddmm"), _PLANNED | {"width": 2}),
    "segmented_reduce": _BY_OFFSETS | {"reduce": "mean"},
    "segment_reduce": _BY_OFFSETS | {"reduce": "max"},
    "segmented_conv": _BY_OFFSETS | {"taps": 3, "biased": True},
    "topk": _BY_OFFSETS | {"k": 2},
    "top_p": {"p": 0.7},
    "sample": {"top_p": 0.7},
    "compress": {"size": 5},
    "paper.": {"flags": 4},
    **dict.fromkeys(("_coo", "_pool"), _BY_IDS),
    **dict.fromkeys(("_csr", "segment", "to_", "sort", "recurrence"), _BY_OFFSETS),
    **dict.fromkeys(("scatter", "group"), _BY_INDEX),
    "": {"dim": 0},
}
_SHAPES = {"sparse_attention": (1, 2, 24, 4), **dict.fromkeys(("spmv", "spmm", "sddmm", "paper.spmv"), (24,))}


class Use(NamedTuple):
    function: Callable[..., list[torch.Tensor]]
    tensors: list[torch.Tensor]
    others: list[torch.Tensor]
    """Like `tensors`, with other values."""

    def with_gradients(self, *tensors):
        results = self.function(*tensors)
        return results + gradients(results, tensors)


def loss_of(results):
    terms = [result.nan_to_num(0, 0, 0).sin().sum() for result in results if result.requires_grad]
    return functools.reduce(torch.add, terms) if terms else None


def gradients(results, tensors):
    if (loss := loss_of(results)) is None:
        return []
    return [*torch.autograd.grad(loss, [tensor for tensor in tensors if tensor.requires_grad])]


def _leaves(tensors):
    return [tensor.detach().requires_grad_(tensor.is_floating_point()) for tensor in tensors]


def _of_call(call):
    return Use(lambda *inputs: [call(*inputs)], *(_leaves(call.inputs(torch.float32)) for _ in range(2)))


def _of_sample(op, other_length=None):
    """With `other_length`, the op is told no size, and the other tensors have that length."""
    settings = next(settings for part, settings in _SETTINGS.items() if part in op)
    settings = settings if other_length is None else settings | {"sized": False}
    sample = Sample(op, _SHAPES.get(op, (24, 2)), torch.int64 if op == "group" else torch.float32, settings)
    first = build(sample)
    bound = first.through_mm()

    def dense(call):
        return [tensor for tensor in call.tensors() if tensor.layout == torch.strided]

    def outline(call):
        return [tensor.shape for tensor in dense(call)], call.segments and call.segments.count

    def function(*tensors):
        given = iter(tensors)
        call = first._replace(operands=bound.args).mapped(
            lambda tensor: next(given) if tensor.layout == torch.strided else tensor
        )
        results = tree_leaves(bound.func(*call.operands, **call.keywords))
        return [result if result.layout == torch.strided else result.values() for result in results]

    others = (build(sample._replace(seed=seed)) for seed in itertools.count(1))
    if other_length is None:
        second = next(call for call in others if outline(call) == outline(first))
    else:
        second = build(sample._replace(shape=(other_length, 2), seed=1))
    return Use(function, _leaves(dense(first)), _leaves(dense(second)))


USES = {
    **{f"torch.ops {name}": functools.partial(_of_call, call) for name, call in CALLS.items()},
    **{f"mm {op}": functools.partial(_of_sample, op) for op in OPS if op != "paper.spmv"},
}
"""The paper's SpMV is among the calls. Its function takes a sparse tensor, which torch's tracers refuse."""
RESIZED_USES = {op: functools.partial(_of_sample, op, 53) for op in OPS if op not in _SHAPES}


def forget_plans():
    """The next call of each op is then like a process's first, though its kernels stay compiled."""
    backends._backend.cache_clear()
    for name, route in ROUTES.items():
        route.__init__(route.op, route.name, name.partition(".")[2])
