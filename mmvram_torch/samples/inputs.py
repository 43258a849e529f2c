"""The inputs of each public op and drop-in."""

from collections.abc import Callable
from typing import Any

import torch

from mmvram_torch.samples.call import Call
from mmvram_torch.samples.draws import Draws
from mmvram_torch.samples.sample import Sample

_CPU = torch.device("cpu")
_ONE_KEPT_IN, _REVERTED_LENGTH = 3, 10
_LOGIT_SCALE = 3
_UNIFORM_STEPS = 256  # no float type rounds the last one up to 1


def _described(draws: Draws) -> dict[str, Any]:
    return draws.segments.described() if draws.sample.descriptor else {}


def _descriptor(draws: Draws) -> Any:
    (given,) = draws.segments.described().values()
    return given


def _same_shape(draws: Draws) -> Call:
    return draws.call(draws.data(), **_described(draws))


def _per_segment(draws: Draws) -> Call:
    x = draws.data(draws.settings.get("gather"))
    count = draws.sized(num_segments=draws.segments.count) if draws.sample.descriptor else {}
    return draws.call(x, **_described(draws), **count, **draws.gather(), **draws.weights())


def _expansion(draws: Draws) -> Call:
    values, size = draws.data(draws.segments.count), draws.sized(size=draws.sample.length)
    return draws.call(values, **_described(draws), **size, **draws.weights())


def _dot(draws: Draws) -> Call:
    x = draws.data(draws.settings.get("gather"))
    q = draws.values(draws.sample.shape_with(draws.segments.count))
    return draws.call(x, q, **_described(draws), **draws.gather())


def _convolution(draws: Draws) -> Call:
    x, channels = draws.data(), draws.sample.shape[-1]
    bias = {"bias": draws.values((channels,))} if draws.settings.get("biased") else {}
    return draws.call(x, draws.values((channels, draws.settings["taps"])), **_described(draws), **bias)


def _recurrence(draws: Draws) -> Call:
    b = draws.data()
    a = draws.values(draws.sample.shape)
    if a.is_floating_point() or a.is_complex():  # no factor is over 1 in size, so the state stays in range
        a = a.cos() / a.cos().abs().max()
    return draws.call(a, b, **_described(draws))


def _converted_per_segment(draws: Draws) -> Call:
    return draws.call(**_described(draws), **draws.sized(num_segments=draws.segments.count))


def _converted_per_element(draws: Draws) -> Call:
    return draws.call(**_described(draws), **draws.sized(size=draws.sample.length))


def _group(draws: Draws) -> Call:
    index = draws.segments.index.to(draws.sample.dtype)
    return draws.call(index, **draws.sized(num_segments=draws.segments.count))


def _masked(draws: Draws) -> Call:
    return draws.call(draws.data(), draws.mask(draws.settings.get("mask", _ONE_KEPT_IN)))


def _revert(draws: Draws) -> Call:
    f_hat = draws.mask(draws.settings.get("mask", _REVERTED_LENGTH)).cumsum(0)
    return draws.call(draws.data(), f_hat, draws.values(draws.sample.shape_with(int(f_hat[-1]))))


def _top_p(draws: Draws) -> Call:
    return draws.call((_LOGIT_SCALE * draws.normal(draws.sample.shape)).to(draws.sample.dtype))


def _sample(draws: Draws) -> Call:
    uniform = draws.integers(0, _UNIFORM_STEPS, draws.sample.shape[:-1]) / _UNIFORM_STEPS
    return draws.call(*_top_p(draws).operands, uniform=uniform)


def _product(draws: Draws) -> Call:
    A = draws.matrix()
    width = (draws.settings["width"],) if "width" in draws.settings else ()
    lengths = A.shape if draws.sample.op == "sddmm" else A.shape[1:]
    dense = [draws.values((length, *width)) for length in lengths]
    if draws.settings.get("nonfinite"):
        dense[-1].view(-1)[A.shape[1] // 2] = torch.inf
    return draws.call(A, *dense)


def _attention(draws: Draws) -> Call:
    *batch, heads, tokens, width = draws.sample.shape
    key_heads = draws.settings.get("key_heads", heads)
    q, k, v = (
        draws.normal((*batch, count, tokens, width)).to(draws.sample.dtype)
        for count in (heads, key_heads, key_heads)
    )
    return draws.call(q, k, v, draws.pattern(tokens), enable_gqa=key_heads != heads)


def _with_descriptor(draws: Draws) -> Call:
    return draws.call(draws.data(), _descriptor(draws))


def _scatter(draws: Draws) -> Call:
    size = draws.sized(dim_size=draws.segments.count)
    return draws.call(draws.data(), _descriptor(draws), dim=draws.sample.dim, **size)


def _along_last_dimension(draws: Draws) -> Call:
    """torch_scatter's CSR and COO forms take no `dim`: they run along their index's last dimension."""
    sample, count = draws.sample, draws.segments.count
    is_gather = ".gather_" in sample.op
    index = _descriptor(draws).view(*[1] * sample.dim, -1)
    size = draws.sized(dim_size=count) if sample.op.endswith("_coo") and not is_gather else {}
    return _without_dim(draws.call(draws.data(count if is_gather else None), index, **size))


def _segment_reduce(draws: Draws) -> Call:
    sample = draws.sample
    batched = _descriptor(draws).expand(*sample.shape[: sample.dim], -1).contiguous()
    return _without_dim(draws.call(draws.data(), **{draws.segments.kind: batched}, axis=sample.dim))


def _cumsum(draws: Draws) -> Call:
    return draws.call(draws.data(), dim=draws.sample.dim)


def _pool(draws: Draws) -> Call:
    """PyG pools along the last dimension but one."""
    return _without_dim(
        draws.call(draws.data(), _descriptor(draws), **draws.sized(size=draws.segments.count))
    )


def _with_dim(call: Call) -> Call:
    return call._replace(keywords=call.keywords | {"dim": call.sample.settings.get("dim", 0)})


def _without_dim(call: Call) -> Call:
    return call._replace(keywords={name: value for name, value in call.keywords.items() if name != "dim"})


_SEGMENT_FORMS = ("segment", *(f"segment_{name}" for name in ("sum", "add", "mean", "min", "max")), "gather")
_SCATTERS = ("sum", "add", "mul", "mean", "min", "max", "softmax", "log_softmax", "logsumexp", "std")

OPS: dict[str, Callable[[Draws], Call]] = {
    **dict.fromkeys(("scan", "segmented_scan", "segmented_softmax", "segmented_normalize"), _same_shape),
    **dict.fromkeys(("diff", "sort"), lambda draws: _with_dim(_same_shape(draws))),
    **dict.fromkeys(("segmented_sum", "segmented_reduce"), _per_segment),
    "topk": lambda draws: _with_dim(_per_segment(draws)),
    "segmented_expand": _expansion,
    "segmented_dot": _dot,
    "segmented_conv": _convolution,
    "linear_recurrence": _recurrence,
    **dict.fromkeys(("to_offsets", "to_lengths"), _converted_per_segment),
    **dict.fromkeys(("to_flags", "to_ids", "segment_positions"), _converted_per_element),
    "group": _group,
    **dict.fromkeys(("compress", "split"), _masked),
    "revert": _revert,
    "top_p": _top_p,
    "sample": _sample,
    **dict.fromkeys(("spmv", "spmm", "sddmm", "paper.spmv"), _product),
    "sparse_attention": _attention,
    **dict.fromkeys(("paper.scd", "paper.sscr", "paper.block_segmented_scan"), _with_descriptor),
    "torch_scatter.scatter": _scatter,
    **{f"torch_scatter.scatter_{name}": _scatter for name in _SCATTERS},
    **{
        f"torch_scatter.{name}_{layout}": _along_last_dimension
        for name in _SEGMENT_FORMS
        for layout in ("csr", "coo")
    },
    "compat.segment_reduce": _segment_reduce,
    "compat.cumsum": _cumsum,
    **{f"torch_geometric.global_{name}_pool": _pool for name in ("add", "mean", "max")},
}


def build(sample: Sample, device: torch.device = _CPU) -> Call:
    """The same sample gives the same inputs on any device. Torch's own generator is left alone."""
    if sample.op not in OPS:
        raise ValueError(f"op must be one of {', '.join(OPS)}, got {sample.op!r}")
    return OPS[sample.op](Draws(sample, device))
