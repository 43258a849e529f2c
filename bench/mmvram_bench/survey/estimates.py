"""The calls whose time on an H100 has been estimated.

`mmvram qualify` times each beside its estimate, and the tests hold each to its launches.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_torch.samples import OPS, Call, Sample
from mmvram_torch.samples.draws import Draws

_CLASSES, _LOGIT_SCALE = 1024, 3


class _NormalDraws(Draws):
    """The estimates are for standard normal data. Some kernels choose their route by the values."""

    def values(self, shape: tuple[int, ...]) -> Tensor:
        return self.normal(shape).to(self.sample.dtype)


def _usual(draws: Draws) -> Call:
    return OPS[draws.sample.op](draws)


def _changed(change: Callable[[Tensor], Tensor], draws: Draws) -> Call:
    call = _usual(draws)
    return call._replace(operands=tuple(map(change, call.operands)))


def _as_probabilities(x: Tensor) -> Tensor:
    return (_LOGIT_SCALE * x).view(-1, _CLASSES).softmax(1).flatten()


def _one_element_on(x: Tensor) -> Tensor:
    return x.new_empty(len(x) + 1)[1:].copy_(x)


def _data_alone(draws: Draws) -> Call:
    return draws.call(draws.data())


def _full_attention(draws: Draws, queries: int | None = None) -> Call:
    batch, heads, keys, width = draws.sample.shape
    queries, key_heads = queries or keys, draws.settings.get("key_heads", heads)
    q = draws.values((batch, heads, queries, width))
    k, v = (draws.values((batch, key_heads, keys, width)) for _ in range(2))
    return draws.call(q, k, v, mm.patterns.full(queries, keys), enable_gqa=key_heads != heads)


class Timed(NamedTuple):
    """A call whose time is estimated."""

    family: str
    """The survey's family, which gives the oracle and the peers."""
    sample: Sample
    make_call: Callable[[Draws], Call] = _usual
    backward: bool = False
    """Whether it is the backward pass alone."""
    case: str | None = None
    """The case of `mmvram bench` that makes the same call, if there is one."""

    def call(self, device: torch.device) -> Call:
        return self.make_call(_NormalDraws(self.sample, device))

    def shrunk(self, elements: int) -> "Timed":
        """The same call on at most this many elements, for a rehearsal."""
        shape, settings = list(self.sample.shape), dict(self.sample.settings)
        while math.prod(shape) * settings.get("width", 1) > elements:
            shape[shape.index(max(shape))] //= 2
        if "columns" in settings:
            settings["columns"] = min(settings["columns"], shape[0])
        return self._replace(sample=self.sample._replace(shape=tuple(shape), settings=settings))


class Estimate(NamedTuple):
    title: str
    microseconds: float
    """The device's time on an H100, with `unit="auto"`, by a model that is known to be optimistic."""
    launches: int
    """The most that a call may take on sm_90, with torch's own kernels."""
    timed: Timed
    products: Literal["mma", "wgmma"] | None = None
    """The tensor-core instruction that it promises. `wgmma` does for `mma` too."""


_FP32, _BF16 = torch.float32, torch.bfloat16
_LINE, _VOCABULARY = (1 << 24,), 128_256


def _segmented(family: str, op: str, case: str | None = None, **options: Any) -> Timed:
    return Timed(family, Sample(op, _LINE, _FP32, {"offsets": 10, **options}), case=case)


def _sum_of(change: Callable[[Tensor], Tensor]) -> Timed:
    return _segmented("sum", "segmented_sum")._replace(make_call=partial(_changed, change))


def _sum_of_rows(rows: int, width: int) -> Timed:
    return Timed("sum", Sample("segmented_sum", (rows, width), _BF16, {"offsets": 10}))


def _product(op: str, entries: int, **settings: int) -> Timed:
    settings |= {"offsets": 16, "columns": 1 << 16}
    return Timed(op, Sample(op, (entries,), _FP32, settings, index_dtype=torch.int32))


def _recurrence(dtype: torch.dtype) -> Timed:
    return Timed("recurrence", Sample("linear_recurrence", (8, 4096, 1024), dtype, {"dim": 1}))


def _convolution(backward: bool) -> Timed:
    settings = {"offsets": 256, "taps": 4, "biased": True}
    return Timed("conv", Sample("segmented_conv", (4096, 1024), _BF16, settings), backward=backward)


def _topk(k: int, rows: int, width: int = _VOCABULARY) -> Timed:
    return Timed("topk", Sample("topk", (rows, width), _FP32, {"k": k, "dim": -1}))


def _top_p(rows: int, **options: int) -> Timed:
    return Timed("top_p", Sample("top_p", (rows, _VOCABULARY), _FP32, {"p": 0.9, **options}), _data_alone)


def _logits_and_uniform(draws: Draws) -> Call:
    return _usual(draws)._replace(operands=(draws.data(),))


def _sample(rows: int, **options: int) -> Timed:
    settings = {"temperature": 0.8, "top_p": 0.9, **options}
    return Timed("sample", Sample("sample", (rows, _VOCABULARY), _FP32, settings), _logits_and_uniform)


def _decode(keys: int) -> Timed:
    sample = Sample("sparse_attention", (1, 32, keys, 128), _BF16, {"key_heads": 8})
    return Timed("attention", sample, partial(_full_attention, queries=1))


def _attention(width: int, backward: bool = False) -> Timed:
    sample = Sample("sparse_attention", (1, 128, 1024, width), _BF16)
    return Timed("attention", sample, _full_attention, backward)


_SCAN = Timed("scan", Sample("scan", _LINE, _FP32), case="scan")
_SEGMENTED_SCAN = _segmented("segmented_scan", "segmented_scan", "segmented_scan-10%")
_SUM = _segmented("sum", "segmented_sum", "segmented_sum-10%")
_EXACT_SUM = _segmented("sum", "segmented_sum", exact=True)
_MAX = _segmented("max", "segmented_reduce", "max-10", reduce="max")
_SOFTMAX = _segmented("softmax", "segmented_softmax", "softmax-10")
_NORMALIZE = Timed("normalize", Sample("segmented_normalize", (10_000, 256), _FP32, {"offsets": 30}))
_VARIANCE = Timed(
    "variance",
    Sample(
        "segmented_reduce",
        (10_000, 256),
        _FP32,
        {"offsets": 30, "reduce": "var", "correction": 0, "empty": 0},
    ),
)
_SUM_BY_INDEX = Timed(
    "sum_by_index", Sample("segmented_sum", (500_000, 128), _FP32, {"index": 5, "sized": True})
)
_GROUP = Timed("group", Sample("group", (1 << 16,), torch.int64, {"index": 256, "sized": True}, "equal"))
_SORT = Timed("sort", Sample("sort", (1 << 20,), _FP32))
_SORT_ROWS = Timed("sort", Sample("sort", (4096, 1000), _FP32, {"dim": -1}))
_SORT_SEGMENTS = Timed("segmented_sort", Sample("sort", (1 << 22,), _FP32, {"offsets": 16}, "equal"))

ESTIMATES = (
    Estimate("scan", 49, 2, _SCAN),
    Estimate("segmented scan", 66, 3, _SEGMENTED_SCAN),
    # The same call, if its programs start in no order and so wait for one another.
    Estimate("segmented scan, shuffled blocks", 66, 3, _SEGMENTED_SCAN),
    Estimate("segmented sum", 40, 3, _SUM),
    Estimate("segmented sum, squares", 40, 3, _sum_of(torch.square)),
    Estimate("segmented sum, probabilities", 41, 3, _sum_of(_as_probabilities)),
    Estimate("segmented sum, unaligned", 40, 3, _sum_of(_one_element_on)),
    Estimate("segmented sum, exact", 75, 4, _EXACT_SUM),
    Estimate("segmented max", 43, 3, _MAX),
    Estimate("segmented softmax", 93, 4, _SOFTMAX),
    Estimate("variance of rows", 31, 6, _VARIANCE),
    Estimate("normalize rows", 42, 8, _NORMALIZE),
    Estimate("normalize rows, backward", 98, 18, _NORMALIZE._replace(backward=True)),
    Estimate("sum of wide rows, bf16", 17, 2, _sum_of_rows(21_845, 768)),
    Estimate("sum of narrow rows, bf16", 22, 2, _sum_of_rows(167_772, 100)),
    Estimate("sum by index", 152, 9, _SUM_BY_INDEX),
    Estimate("spmv", 123, 3, _product("spmv", 1 << 24)),
    Estimate("spmm", 120, 2, _product("spmm", 1 << 20, width=128)),
    Estimate("recurrence, fp32", 136, 1, _recurrence(_FP32)),
    Estimate("recurrence, bf16", 86, 1, _recurrence(_BF16)),
    Estimate("convolution, bf16", 11, 2, _convolution(False)),
    Estimate("convolution backward, bf16", 26, 4, _convolution(True)),
    Estimate("group", 13, 3, _GROUP),
    Estimate("sort rows", 76, 1, _SORT_ROWS),
    Estimate("sort short segments", 126, 3, _SORT_SEGMENTS),
    Estimate("sort", 112, 8, _SORT),
    Estimate("top-k 50, one row", 16, 3, _topk(50, 1)),
    Estimate("top-k 50, many rows", 65, 3, _topk(50, 256)),
    Estimate("top-p, one row", 19, 5, _top_p(1)),
    Estimate("top-p, many rows", 396, 5, _top_p(256)),
    Estimate("top-p with k 50, one row", 19, 3, _top_p(1, k=50)),
    Estimate("top-p with k 50, many rows", 115, 3, _top_p(256, k=50)),
    Estimate("sample, one row", 25, 5, _sample(1)),
    Estimate("sample, many rows", 430, 5, _sample(256)),
    Estimate("sample with k 50, one row", 18, 2, _sample(1, top_k=50)),
    Estimate("sample with k 50, many rows", 70, 2, _sample(256, top_k=50)),
    Estimate("top-k 8, short rows", 10, 1, _topk(8, 8192, 256)),
    Estimate("decode, short cache", 10, 2, _decode(4096), "mma"),
    Estimate("decode, long cache", 50, 2, _decode(32_768), "mma"),
    Estimate("attention forward, narrow heads", 90, 2, _attention(64), "mma"),
    Estimate("attention forward, wide heads", 123, 2, _attention(128), "wgmma"),
    Estimate("attention backward, narrow heads", 224, 4, _attention(64, backward=True), "mma"),
    Estimate("attention backward, wide heads", 435, 4, _attention(128, backward=True), "wgmma"),
)
