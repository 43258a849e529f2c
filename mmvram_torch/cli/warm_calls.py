"""The calls of `mmvram warm`. Their shapes reach the kernels that ordinary use of each op reaches."""

import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_torch.samples import DESCRIPTORS, Call, Sample, build

Samples = Callable[[torch.dtype], Iterator[Sample]]

# A short line, one that threads share, narrow rows, wide rows, and enough rows to be cut into chunks.
_SHAPES = (100,), (100_000,), (100, 3), (100, 16), (10_000, 16)
_SEGMENT_LENGTH, _TABLE_ROWS = 10, 50
_FLOATS = ("float16", "bfloat16", "float32", "float64")
_FORMS = (*((name, torch.int64) for name in DESCRIPTORS), ("offsets", torch.int32))
# Scattered rows, enough of them for several threads, and dense blocks.
_MATRICES: tuple[tuple[tuple[int, ...], dict[str, int]], ...] = (
    ((16,), {"offsets": 1, "columns": 16}),
    ((76_800,), {"offsets": 150, "columns": 512}),
    ((64, 64), {"window": 64}),
)


def _on_data(op: str, **settings: Any) -> Samples:
    return lambda dtype: (Sample(op, shape, dtype, settings) for shape in _SHAPES)


def _on_segments(op: str, *variants: dict[str, Any], least_rank: int = 1) -> Samples:
    return lambda dtype: (
        Sample(op, shape, dtype, {descriptor: _SEGMENT_LENGTH, **settings}, "equal", index_dtype)
        for shape in _SHAPES
        if len(shape) >= least_rank
        for descriptor, index_dtype in _FORMS
        for settings in variants or ({},)
    )


def _on_matrices(op: str, **settings: int) -> Samples:
    return lambda dtype: (
        Sample(op, shape, dtype, {**structure, **settings, "planned": planned}, "equal")
        for shape, structure in _MATRICES
        for planned in (False, True)
    )


def _reductions(dtype: torch.dtype, **settings: int) -> Iterator[Sample]:
    names = ["sum", *["mean"] * (dtype.is_floating_point or dtype.is_complex)]
    names += [] if dtype.is_complex else ["max", "min"]
    return _on_segments("segmented_reduce", *({"reduce": name, **settings} for name in names))(dtype)


def _positions(dtype: torch.dtype) -> Iterator[Sample]:
    yield from _on_segments("segment_positions")(dtype)
    yield from _on_segments("segmented_sum")(torch.bool)


def _gathered(dtype: torch.dtype) -> Iterator[Sample]:
    yield from _reductions(dtype, gather=_TABLE_ROWS)
    yield from _on_segments("segmented_sum", {"gather": _TABLE_ROWS, "weights": 1})(dtype)


def _weighted(dtype: torch.dtype) -> Iterator[Sample]:
    for op in ("segmented_sum", "segmented_expand"):
        yield from _on_segments(op, {"weights": 1})(dtype)


def _exact(dtype: torch.dtype) -> Iterator[Sample]:
    for op in ("segmented_scan", "segmented_sum"):
        yield from _on_segments(op, {"exact": True})(dtype)


def _attention(dtype: torch.dtype) -> Iterator[Sample]:
    for window in (1, 64):  # by the unfused ops, and by the fused kernels
        yield Sample("sparse_attention", (1, 1, 256, 64), dtype, {"window": window})


OPS: dict[str, Samples] = {
    "segmented_reduce": _reductions,
    "spmv": _on_matrices("spmv"),
    "segmented_scan": _on_segments("segmented_scan"),
    "segmented_sum": _on_segments("segmented_sum"),
    "segmented_softmax": _on_segments("segmented_softmax"),
    "segmented_normalize": _on_segments("segmented_normalize"),
    "segmented_expand": _on_segments("segmented_expand"),
    "weights": _weighted,
    "segmented_dot": _on_segments("segmented_dot", {}, {"gather": _TABLE_ROWS}, least_rank=2),
    "segment_positions": _positions,
    "compress": _on_data("compress", mask=2),
    "scan": _on_data("scan"),
    "gather": _gathered,
    "diff": _on_data("diff"),
    "linear_recurrence": _on_segments("linear_recurrence"),
    "segmented_conv": _on_segments("segmented_conv", {"taps": 4}, least_rank=2),
    "spmm": _on_matrices("spmm", width=16),
    "sddmm": _on_matrices("sddmm", width=16),
    "sparse_attention": _attention,
    "sort": _on_segments("sort"),
    "topk": _on_segments("topk", {"k": 2}),
    "top_p": _on_data("top_p", p=0.9, k=2),
    "sample": _on_data("sample", top_p=0.9, top_k=2),
    "exact": _exact,
}
"""The slowest to compile come first, so that no process is left with one at the end."""
COMMON = list(OPS)[: list(OPS).index("scan") + 1]


def takes(op: str, dtype: str) -> bool:
    if op in ("sort", "topk"):
        return not dtype.startswith("complex")
    return dtype in _FLOATS or op not in (
        "segmented_softmax",
        "segmented_conv",
        "sparse_attention",
        "top_p",
        "sample",
    )


def _result(call: Call) -> Tensor:
    """The first, if there are several. A planned matrix's values need a gradient too."""
    bound = call.differentiable().through_mm()
    operands = list(bound.args)
    if operands and isinstance(M := operands[0], mm.SparseMatrix):
        operands[0] = M.with_values(M.values.detach().requires_grad_(operands[1].requires_grad))
    result = bound.func(*operands, **bound.keywords)
    return result if isinstance(result, Tensor) else result[0]


def run(op: str, dtype: str, device: str) -> None:
    """Makes an op's calls and their backward passes, in a process of its own."""
    os.environ["MMVRAM_QUIET"] = "1"
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Sparse (.* tensor support is in beta|invariant checks)")
    for sample in OPS[op](getattr(torch, dtype)):
        result = _result(build(sample, torch.device(device)))
        if result.requires_grad:
            result.backward(torch.ones_like(result), retain_graph=True)
            result.sum().abs().backward()  # whose gradient is expanded
