"""The oracle: each op by its definition, in NumPy, with wide floats or wrapping int64.

Results are NumPy arrays. Floats are summed in float64, and float64 data in extended precision, so the
oracle's own error is far below the contract's bound. Nothing here subtracts one prefix from another.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_SINGLE_BOUND, _DOUBLE_BOUND = 2.0**-18, 2.0**-47


class Expected(NamedTuple):
    value: np.ndarray
    magnitude: np.ndarray
    """Σ|terms| of each output, which the contract's error bound scales with; zero for an exact result."""
    bound: float = 0.0
    """The error allowed, relative to `magnitude`."""


def widen(x: Tensor) -> np.ndarray:
    x = x.detach().cpu().resolve_conj().resolve_neg()
    if x.is_complex():
        return x.to(torch.complex128).numpy().astype(np.clongdouble if _is_double(x.dtype) else np.complex128)
    if x.is_floating_point():
        return x.double().numpy().astype(np.longdouble if _is_double(x.dtype) else np.float64)
    return x.long().numpy()


def _is_double(dtype: torch.dtype) -> bool:
    return dtype in (torch.float64, torch.complex128)


def _expected(value: np.ndarray, magnitude: np.ndarray, *sources: Tensor) -> Expected:
    double = any(_is_double(source.dtype) for source in sources)
    return Expected(value, magnitude, _DOUBLE_BOUND if double else _SINGLE_BOUND)


def _size(values: np.ndarray) -> np.ndarray:
    """Magnitudes, in floats. A non-finite part counts as zero: the other part must still be accurate."""
    return np.abs(
        np.nan_to_num(values * 1.0 if values.dtype.kind == "i" else values, nan=0, posinf=0, neginf=0)
    )


def to_offsets(**segments: Tensor) -> np.ndarray:
    """Offsets from exactly one of flags=, offsets=, lengths= and ids=, in 1-D."""
    ((kind, tensor),) = segments.items()
    data = tensor.cpu().numpy()
    if kind == "offsets":
        return data.astype(np.int64)
    if len(data) == 0:
        return np.zeros(1, np.int64)
    if kind == "flags":
        return np.concatenate([[0], np.flatnonzero(data[1:]) + 1, [len(data)]])
    return np.concatenate([[0], np.cumsum(data if kind == "lengths" else np.bincount(data), dtype=np.int64)])


def _running_sums(values: np.ndarray) -> np.ndarray:
    """Along axis 1, in blocks, so that rounding does not grow with a long segment's length."""
    block = 1024
    if values.shape[1] <= block or values.dtype.kind == "i":
        return np.cumsum(values, axis=1)
    count, length, *rest = values.shape
    padded = np.pad(values, [(0, 0), (0, -length % block)] + [(0, 0)] * len(rest))
    sums = np.cumsum(padded.reshape(count, -1, block, *rest), axis=2)
    sums[:, 1:] += _running_sums(sums[:, :-1, -1])[:, :, None]
    return sums.reshape(padded.shape)[:, :length]


def _scan_segments(values: np.ndarray, offsets: np.ndarray, exclusive: bool, reverse: bool) -> np.ndarray:
    """Along axis 0. Segments of one length are scanned together, as the rows of a matrix."""
    result = np.zeros_like(values)
    lengths = np.diff(offsets)
    order = np.argsort(lengths, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(lengths[order])) + 1):
        if len(group):
            index = offsets[group, None] + np.arange(lengths[group[0]])[:: -1 if reverse else 1]
            with np.errstate(invalid="ignore", over="ignore"):
                sums = _running_sums(values[index])
            if exclusive:
                result[index[:, 1:]] = sums[:, :-1]
            else:
                result[index] = sums
    return result


def _sum_segments(values: np.ndarray, offsets: np.ndarray, count: int) -> np.ndarray:
    result = np.zeros((count, *values.shape[1:]), values.dtype)
    filled = np.flatnonzero(np.diff(offsets))
    result[filled] = _scan_segments(values, offsets, False, False)[offsets[filled + 1] - 1]
    return result


def scan(x: Tensor, dim: int = 0, *, exclusive: bool = False, reverse: bool = False) -> Expected:
    whole = torch.tensor([0, x.shape[dim]])
    return segmented_scan(x, dim=dim, exclusive=exclusive, reverse=reverse, offsets=whole)


def segmented_scan(
    x: Tensor, *, dim: int = 0, exclusive: bool = False, reverse: bool = False, **segments: Tensor
) -> Expected:
    values = widen(x)
    if "flags" in segments and segments["flags"].dim() > 1:  # lay the lanes end to end
        flags = np.moveaxis(segments["flags"].cpu().numpy() != 0, dim, -1).copy()
        flags[..., :1] = True
        offsets = to_offsets(flags=torch.from_numpy(flags.ravel()))

        def run(terms: np.ndarray) -> np.ndarray:
            flat = _scan_segments(np.moveaxis(terms, dim, -1).ravel(), offsets, exclusive, reverse)
            return np.moveaxis(flat.reshape(flags.shape), -1, dim)
    else:
        offsets = to_offsets(**segments)

        def run(terms: np.ndarray) -> np.ndarray:
            return np.moveaxis(
                _scan_segments(np.moveaxis(terms, dim, 0), offsets, exclusive, reverse), 0, dim
            )

    return _expected(run(values), run(_size(values)), x)


def segmented_sum(
    x: Tensor, *, dim: int = 0, num_segments: int | None = None, **segments: Tensor
) -> Expected:
    values, offsets = np.moveaxis(widen(x), dim, 0), to_offsets(**segments)
    count = len(offsets) - 1 if num_segments is None else num_segments
    value, magnitude = (
        np.moveaxis(_sum_segments(v, offsets, count), 0, dim) for v in (values, _size(values))
    )
    return _expected(value, magnitude, x)


def compress(x: Tensor, mask: Tensor, *, dim: int = 0, size: int | None = None) -> Expected:
    kept = np.moveaxis(widen(x), dim, 0)[mask.cpu().numpy() != 0][:size]
    if size is not None:
        kept = np.concatenate([kept, np.zeros((size - len(kept), *kept.shape[1:]), kept.dtype)])
    kept = np.moveaxis(kept, 0, dim)
    return Expected(kept, np.zeros(kept.shape))


def _difference(values: np.ndarray, subtracted: np.ndarray, x: Tensor) -> Expected:
    with np.errstate(invalid="ignore"):
        return _expected(values - subtracted, _size(values) + _size(subtracted), x)


def diff(x: Tensor, dim: int = 0) -> Expected:
    values = widen(x)
    previous = np.zeros_like(values)
    np.moveaxis(previous, dim, 0)[1:] = np.moveaxis(values, dim, 0)[:-1]
    return _difference(values, previous, x)


def revert(x_hat: Tensor, f_hat: Tensor, w: Tensor) -> Expected:
    values, counts = widen(x_hat), widen(f_hat)
    totals = np.concatenate([np.zeros((1, *values.shape[1:]), values.dtype), widen(w)])
    return _difference(values, totals[counts - counts[:1]], x_hat)


def spmv(A: Tensor, x: Tensor) -> Expected:
    A = A if A.layout == torch.sparse_csr else A.to_sparse_coo().coalesce().to_sparse_csr()
    crow = widen(A.crow_indices())
    with np.errstate(invalid="ignore"):
        terms = widen(A.values()) * widen(x)[widen(A.col_indices())]
    value, magnitude = (_sum_segments(v, crow, len(crow) - 1) for v in (terms, _size(terms)))
    return _expected(value, magnitude, A, x)


def mismatch(got: Tensor, expected: Expected) -> str | None:
    """Describes the first output that breaks the contract, or returns None if none does."""
    if tuple(got.shape) != expected.value.shape:
        return f"shape {tuple(got.shape)}, expected {expected.value.shape}"
    actual, value = widen(got), expected.value
    if got.is_complex():
        wrong = _outside_bound(actual.real, value.real, expected, got.dtype)
        wrong |= _outside_bound(actual.imag, value.imag, expected, got.dtype)
    elif got.is_floating_point():
        wrong = _outside_bound(actual, value, expected, got.dtype)
    else:
        value = widen(torch.from_numpy(np.array(value)).to(got.dtype))
        wrong = actual != value
    if not wrong.any():
        return None
    index = tuple(int(i) for i in np.argwhere(wrong)[0])
    return (
        f"{wrong.sum()} of {wrong.size} wrong; at {list(index)} got {actual[index]}, expected {value[index]}"
    )


def _outside_bound(
    actual: np.ndarray, value: np.ndarray, expected: Expected, dtype: torch.dtype
) -> np.ndarray:
    info = torch.finfo(dtype)
    allowed = np.zeros(value.shape)
    with np.errstate(invalid="ignore", over="ignore"):
        if expected.bound:
            underflow = info.smallest_normal * (info.eps if dtype == torch.float16 else 1)
            allowed = expected.bound * expected.magnitude + info.eps / 2 * np.abs(value) + underflow
        close = np.isfinite(value) & (np.abs(actual - value) <= allowed)
        overflowed = np.isinf(actual) & np.isfinite(value) & (np.sign(actual) * value + allowed > info.max)
    return ~(close | overflowed | (actual == value) | (np.isnan(actual) & np.isnan(value)))
