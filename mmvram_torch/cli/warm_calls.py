"""The calls of `mmvram warm`. Their shapes reach the kernels that ordinary use of each op reaches."""

import functools
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import mmvram_torch as mm

Calls = Callable[[torch.dtype, torch.device], Iterator[Tensor]]

# A short line, one that threads share, narrow rows, wide rows, and enough rows to be cut into chunks.
_SHAPES = (100,), (100_000,), (100, 3), (100, 16), (10_000, 16)
_SEGMENT_LENGTH = 10
_FLOATS = ("float16", "bfloat16", "float32", "float64")


def _data(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    differentiable = dtype.is_floating_point or dtype.is_complex
    return torch.ones(shape, dtype=dtype, device=device, requires_grad=differentiable)


def _descriptors(n: int, device: torch.device) -> list[dict[str, Any]]:
    ids = torch.arange(n, device=device) // _SEGMENT_LENGTH
    offsets = mm.to_offsets(ids=ids)
    given = {"offsets": offsets, "lengths": offsets.diff(), "ids": ids, "flags": mm.to_flags(ids=ids)}
    groups = mm.Groups(torch.arange(n, device=device), offsets)  # made by hand, so its order is checked
    others: list[dict[str, Any]] = [{"offsets": offsets.int()}, {"index": ids.flip(0)}, {"index": groups}]
    return [{name: data} for name, data in given.items()] + others


def _on_data(call: Callable[[Tensor], Tensor]) -> Calls:
    return lambda dtype, device: (call(_data(shape, dtype, device)) for shape in _SHAPES)


def _on_segments(*calls: Callable[..., Tensor]) -> Calls:
    return lambda dtype, device: (
        call(_data(shape, dtype, device), **given)
        for shape in _SHAPES
        for given in _descriptors(shape[0], device)
        for call in calls
    )


def _reductions(dtype: torch.dtype, device: torch.device) -> Iterator[Tensor]:
    names = ["sum", *["mean"] * (dtype.is_floating_point or dtype.is_complex)]
    names += [] if dtype.is_complex else ["max", "min"]
    return _on_segments(*(functools.partial(mm.segmented_reduce, reduce=name) for name in names))(
        dtype, device
    )


def _expand(x: Tensor, **given: Any) -> Tensor:
    return mm.segmented_expand(x[::_SEGMENT_LENGTH].contiguous(), **given)


def _counts(x: Tensor, **given: Any) -> Tensor:
    return mm.segmented_sum(x != 0, **given)


def _on_matrices(product: Callable[..., Tensor], *width: int) -> Calls:
    def calls(dtype: torch.dtype, device: torch.device) -> Iterator[Tensor]:
        # Scattered rows, enough of them for several threads, and dense blocks.
        for n, mask in ((16, torch.eye(16)), (512, torch.rand(512, 512) < 0.3), (64, torch.ones(64, 64))):
            A = mask.to(device, dtype).to_sparse_csr()
            x = _data((n, *width), dtype, device)
            M = mm.SparseMatrix(A)
            yield from (product(A, x), product(M.with_values(_data((M.nnz,), dtype, device)), x))

    return calls


def _attention(dtype: torch.dtype, device: torch.device) -> Iterator[Tensor]:
    q = _data((1, 1, 256, 64), dtype, device)
    for window in (1, 64):  # by the unfused ops, and by the fused kernels
        yield mm.sparse_attention(q, q, q, mm.patterns.sliding_window(256, window))


OPS: dict[str, Calls] = {
    "segmented_reduce": _reductions,
    "spmv": _on_matrices(mm.spmv),
    "segmented_scan": _on_segments(mm.segmented_scan),
    "segmented_sum": _on_segments(mm.segmented_sum),
    "segmented_softmax": _on_segments(mm.segmented_softmax),
    "segmented_expand": _on_segments(_expand),
    "segment_positions": _on_segments(lambda _, **given: mm.segment_positions(**given), _counts),
    "compress": _on_data(lambda x: mm.compress(x, torch.arange(len(x), device=x.device) % 2 == 0)),
    "scan": _on_data(mm.scan),
    "diff": _on_data(mm.diff),
    "linear_recurrence": _on_segments(lambda x, **given: mm.linear_recurrence(x, x, **given)),
    "spmm": _on_matrices(mm.spmm, 16),
    "sddmm": _on_matrices(lambda A, x: mm.sddmm(A, x, x), 16),
    "sparse_attention": _attention,
    "sort": _on_segments(lambda x, **given: mm.sort(x, **given).values),
    "topk": _on_segments(lambda x, **given: mm.topk(x, 2, **given).values),
    "top_p": _on_data(lambda x: mm.top_p(x, 0.9, k=2)),
    "exact": _on_segments(
        *(functools.partial(op, exact=True) for op in (mm.segmented_scan, mm.segmented_sum))
    ),
}
"""The slowest to compile come first, so that no process is left with one at the end."""
COMMON = list(OPS)[: list(OPS).index("scan") + 1]


def takes(op: str, dtype: str) -> bool:
    if op in ("sort", "topk"):
        return not dtype.startswith("complex")
    return dtype in _FLOATS or op not in ("segmented_softmax", "sparse_attention", "top_p")


def run(op: str, dtype: str, device: str) -> None:
    """Makes an op's calls and their backward passes, in a process of its own."""
    os.environ["MMVRAM_QUIET"] = "1"
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Sparse (.* tensor support is in beta|invariant checks)")
    for result in OPS[op](getattr(torch, dtype), torch.device(device)):
        if result.requires_grad:
            result.backward(torch.ones_like(result), retain_graph=True)
            result.sum().abs().backward()  # whose gradient is expanded
