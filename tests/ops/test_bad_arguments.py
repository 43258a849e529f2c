"""Every op, private ones too, and every function, given one spoilt argument at a time.

A call may work, or raise one of the contract's three errors. It may not crash, or raise any other.
"""

import functools
import inspect

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import mmvram_torch as mm
from calls import CALLS, COL, CROW, FLAGS, IDS, OFFSETS, T
from mmvram_torch import compat
from mmvram_torch.compat import torch_scatter
from mmvram_torch.dispatch.library import ROUTES
from mmvram_torch.dispatch.op import Tags
from support import values

ALLOWED = ValueError, TypeError, IndexError
NAMES = [name for name, route in ROUTES.items() if Tags.COLLECTIVE not in route.op.tags]


def every_private_op():
    def leaf(*shape):
        return values(shape).requires_grad_()

    M, x = mm.SparseMatrix(mm.patterns.sliding_window(24, 3).to_csr()), leaf(7, 2)
    index, rows, q = T([2, 0, 2, 1, 0, 4, 2]), T([[0, 0, 2], [1, 1, 1]]), leaf(1, 1, 20, 4)
    order = index.argsort()
    results = [
        *(
            call(*(tensor.requires_grad_() for tensor in call.inputs(torch.float32)))
            for call in CALLS.values()
        ),
        M.with_values(leaf(M.nnz)) @ leaf(24, 2),
        torch.ops.mmvram._spmv(CROW, COL, leaf(2, 7), leaf(2, 6)),
        mm.sparse_attention(q, q, q, mm.patterns.full(20), attn_mask=leaf(20), dropout_p=0.5),
        mm.sparse_attention(q[:, :, :1], q, q, q_offsets=T([0, 1]), k_offsets=T([3, 9])),
        torch_scatter.scatter_max(x, index, 0)[0],
        torch_scatter.segment_csr(x, OFFSETS, reduce="max"),
        mm.spmm(mm.patterns.causal(7).to_csr(), x, reduce="max"),
        mm.sort(x, offsets=OFFSETS).values,
        torch.ops.mmvram._take(x, order[:, None].repeat(1, 2), dim=0),
        mm.topk(x, 2, index=index).values,
        mm.top_p(x, 0.6).exp(),
        mm.top_p(x, T(0.6), k=T(2)).exp(),
        torch_scatter.scatter_log_softmax(x, index, 0, eps=0.1),
        torch_scatter.segment_coo(leaf(2, 3), rows),
        torch_scatter.segment_csr(leaf(2, 3), rows),
        compat.segment_reduce(leaf(2, 3), "sum", lengths=T([[1, 2], [3, 0]]), axis=1),
    ]
    for result in results:
        result.sum().backward()
    mm.sample(x, temperature=T(0.7), top_k=T(2), min_p=0.1)
    torch_scatter.segment_csr(x.detach(), OFFSETS, reduce="max")  # with no gradient it takes another op
    for convert in (mm.to_offsets, mm.to_lengths, mm.to_flags, mm.to_ids, mm.segment_positions):
        convert(offsets=OFFSETS)
        convert(index=index)


@functools.cache
def good_calls():
    """By each op's name: its overload, and the arguments of its first call."""
    found = {}

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if op.namespace == "mmvram":
                names = [argument.name for argument in op._schema.arguments]
                arguments = dict(zip(names, args, strict=False)) | (kwargs or {})
                found.setdefault(op.name().removeprefix("mmvram::"), (op, arguments))
            return op(*args, **kwargs or {})

    with Recorder():
        every_private_op()
    return found


def spoilt_tensors(tensor):
    tensor = tensor.detach()
    flat, is_index = tensor.flatten(), not tensor.is_floating_point()
    yield from (tensor[None], flat[:0], flat[:1].reshape(()) if len(flat) else flat, flat[1:], flat.repeat(2))
    yield from (tensor.to(torch.uint16), tensor.to("meta"), flat.to_sparse() if len(flat) else flat)
    if tensor.dim():
        yield from (tensor[..., :-1], tensor[:1].expand_as(tensor), tensor.repeat_interleave(2, -1)[..., ::2])
    if is_index:
        yield from (tensor.float(), tensor.int(), tensor.short(), tensor.flip(tuple(range(tensor.dim()))))
    if is_index and tensor.dtype != torch.bool:
        info = torch.iinfo(tensor.dtype)
        for junk in (-1, 30_000, info.min, info.max):
            yield flat.index_fill(0, T([len(flat) // 2]), junk).view_as(tensor) if len(flat) else flat


def spoilt_values(value, kind):
    if isinstance(value, torch.Tensor):
        return spoilt_tensors(value)
    return {"int": (-1, -7, 0, 1, 99), "str": ("junk",), "bool": (not value,), "float": (-1.0,)}.get(kind, ())


def faults_of(call, arguments, replacements):
    faults = []
    for name, value in replacements:
        try:
            with torch.no_grad():
                call(**arguments | {name: value})
        except ALLOWED:
            pass
        except Exception as error:
            shown = (
                (value.dtype, value.layout, value.device, value.shape) if torch.is_tensor(value) else value
            )
            faults.append(f"{name}={shown!s:.90}: {error!r:.110}")
    return faults


@pytest.mark.parametrize("name", NAMES)
def test_ops(name):
    op, arguments = good_calls()[name]
    kinds = {
        each.name: str(each.type).removeprefix("Optional[").removesuffix("]") for each in op._schema.arguments
    }
    kinds.pop("out_dtype", None)  # which torch calls an int, and crashes on
    replacements = [
        (key, bad) for key, kind in kinds.items() for bad in spoilt_values(arguments.get(key), kind)
    ]
    assert not faults_of(op, arguments, replacements)


X, A = values((7, 2)), mm.patterns.causal(7).to_csr()
GOOD = {
    **{"x": X, "b": X, "a": 0.5, "values": X, "reduce": "max", "mask": FLAGS, "offsets": OFFSETS, "A": A},
    **{
        "X": X,
        "P": X,
        "Q": X,
        "q": X,
        "k": X,
        "v": X,
        "pattern": A,
        "src": X,
        "input": X,
        "data": X,
        "dim": 0,
    },
    **{"index": IDS, "indptr": T([0, 1, 1, 3, 4, 5, 6, 7]), "other": X, "x_hat": X, "f_hat": IDS, "w": X},
    **{"logits": X, "p": 0.5},
}
FUNCTIONS = [
    *(getattr(mm, name) for name in mm.__all__ if name != "read_matrix"),
    *(getattr(torch_scatter, name) for name in torch_scatter.__all__),
    compat.cumsum,
    compat.segment_reduce,
]


def junk():
    """Made afresh, since a call may resize a tensor that it is given as `out`."""
    return None, "junk", [1], 1.5, 2**70, -(2**70), object(), T(1.5), X.clone(), X.numpy()


@pytest.mark.parametrize(
    "function", [f for f in FUNCTIONS if inspect.isfunction(f)], ids=lambda f: f.__name__
)
def test_functions(function):
    names = inspect.signature(function).parameters
    arguments = {name: GOOD[name] for name in names if name in GOOD}
    if "offsets" in names:
        arguments.pop("index", None)
    if function is mm.segmented_conv:
        arguments["weight"] = X.T
    if function in (mm.topk, mm.top_p):
        arguments["k"] = 2
    arguments |= (
        {"x": X[:, 0]} if function is mm.spmv else {"src": IDS} if function is torch_scatter.broadcast else {}
    )
    function(**arguments)
    assert not faults_of(function, arguments, [(name, value) for name in names for value in junk()])
