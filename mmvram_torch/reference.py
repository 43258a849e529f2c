"""The oracle: each op by its definition, in NumPy, with wide floats or wrapping int64.

Results are NumPy arrays. Floats are summed in float64, and float64 data in extended precision, so the
oracle's own error is far below the contract's bound. Where NumPy has no wider float, as on Windows and on
Apple's processors, sums are compensated instead. Nothing here subtracts one prefix from another.
"""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

SINGLE_BOUND, DOUBLE_BOUND = 2.0**-18, 2.0**-47
_ROUNDINGS = 16
"""Either bound covers this many roundings four times over."""
_UFUNCS: dict[str, Any] = {
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "logsumexp": np.logaddexp,
}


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
    return Expected(value, magnitude, DOUBLE_BOUND if double else SINGLE_BOUND)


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


def group(index: Tensor, num_segments: int | None = None) -> tuple[Expected, Expected]:
    numbers = widen(index)
    count = int(numbers.max(initial=-1)) + 1 if num_segments is None else num_segments
    order = np.argsort(np.where(numbers < 0, count, numbers), kind="stable")
    return _exactly(order), _exactly(
        np.concatenate([[0], np.bincount(numbers[numbers >= 0], minlength=count).cumsum()])
    )


def _exactly(value: np.ndarray) -> Expected:
    return Expected(value, np.zeros(value.shape))


def _split_off_order(arguments: dict[str, Any]) -> Tensor | None:
    """Replaces an index, groups or padded ids by offsets, and gives the order that sorts the elements."""
    if "ids" in arguments and (arguments["ids"] < 0).any():
        arguments["index"] = arguments.pop("ids")
    if (index := arguments.pop("index", None)) is None:
        return None
    if isinstance(index, Tensor):
        index = [torch.from_numpy(part.value) for part in group(index)]
    order, arguments["offsets"] = index
    return order.cpu().long()


def _in_any_order(function: Callable[..., Expected]) -> Callable[..., Expected]:
    """For an oracle with a result for each element: it sorts the operands, and puts the result back."""

    @functools.wraps(function)
    def sorting(*operands: Any, **arguments: Any) -> Expected:
        tensors = [operand for operand in operands if isinstance(operand, Tensor)]
        shape = torch.broadcast_shapes(*(tensor.shape for tensor in tensors))
        dim = arguments.get("dim", 0)
        if "flags" in arguments and (flags := arguments["flags"]).dim() > 1:
            arguments["flags"] = flags.reshape(*flags.shape, *[1] * (len(shape) - flags.dim())).expand(shape)
        if (order := _split_off_order(arguments)) is None:
            return function(*operands, **arguments)
        if function.__name__ != "_expansion":
            operands = tuple(
                t.cpu().expand(shape).index_select(dim, order) if isinstance(t, Tensor) else t
                for t in operands
            )
        else:
            arguments["size"] = len(order)
        value, magnitude, bound = function(*operands, **arguments)
        places = np.argsort(order.numpy())
        return Expected(value.take(places, dim), magnitude.take(places, dim), bound)

    return sorting


def _running_sums(values: np.ndarray) -> np.ndarray:
    """Along axis 1, in blocks, so that rounding does not grow with a long segment's length."""
    block = 1024
    if values.dtype.kind != "i" and np.finfo(np.longdouble).eps == np.finfo(np.float64).eps:
        return _compensated_sums(values)
    if values.shape[1] <= block or values.dtype.kind == "i":
        return np.cumsum(values, axis=1)
    count, length, *rest = values.shape
    padded = np.pad(values, [(0, 0), (0, -length % block)] + [(0, 0)] * len(rest))
    sums = np.cumsum(padded.reshape(count, padded.shape[1] // block, block, *rest), axis=2)
    sums[:, 1:] += _running_sums(sums[:, :-1, -1])[:, :, None]
    return sums.reshape(padded.shape)[:, :length]


def _compensated_sums(values: np.ndarray) -> np.ndarray:
    """Knuth's two-sum gives each addition's exact error, and the errors' own running sum is added back."""
    if np.iscomplexobj(values):
        result = np.empty_like(values)
        result.real, result.imag = _compensated_sums(values.real), _compensated_sums(values.imag)
        return result
    with np.errstate(all="ignore"):
        sums = np.cumsum(values, axis=1)
        added = sums[:, 1:] - sums[:, :-1]
        errors = (sums[:, :-1] - (sums[:, 1:] - added)) + (values[:, 1:] - added)
        sums[:, 1:] += np.cumsum(np.where(np.isfinite(errors), errors, 0), axis=1)
    return sums


def _identity(op: str, x: Tensor) -> float:
    if op in ("sum", "prod"):
        return int(op == "prod")
    if x.is_floating_point():
        return np.inf if op == "min" else -np.inf
    info = SimpleNamespace(min=0, max=1) if x.dtype == torch.bool else torch.iinfo(x.dtype)
    return info.min if op == "max" else info.max


def _scan_segments(
    values: np.ndarray,
    offsets: np.ndarray,
    exclusive: bool,
    reverse: bool,
    op: str = "sum",
    identity: float = 0,
) -> np.ndarray:
    """Along axis 0. Segments of one length are scanned together, as the rows of a matrix."""
    result = np.zeros_like(values)
    lengths = np.diff(offsets)
    order = np.argsort(lengths, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(lengths[order])) + 1):
        if len(group):
            index = offsets[group, None] + np.arange(lengths[group[0]])[:: -1 if reverse else 1]
            with np.errstate(all="ignore"):
                terms = values[index]
                totals = _running_sums(terms) if op == "sum" else _UFUNCS[op].accumulate(terms, axis=1)
            if exclusive:
                result[index[:, :1]], result[index[:, 1:]] = identity, totals[:, :-1]
            else:
                result[index] = totals
    return result


def _total_segments(
    values: np.ndarray, offsets: np.ndarray, count: int, op: str = "sum", identity: float = 0
) -> np.ndarray:
    result = np.full((count, *values.shape[1:]), identity, values.dtype)
    filled = np.flatnonzero(np.diff(offsets))
    result[filled] = _scan_segments(values, offsets, False, False, op)[offsets[filled + 1] - 1]
    return result


def _spread(values: np.ndarray, offsets: np.ndarray, n: int) -> np.ndarray:
    result = np.zeros((n, *values.shape[1:]), values.dtype)
    result[offsets[0] : offsets[-1]] = np.repeat(values[: len(offsets) - 1], np.diff(offsets), axis=0)
    return result


def _product_magnitude(products: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Every factor may add a rounding, in fp64."""
    return _size(products) * (1 + factors / _ROUNDINGS)


def scan(x: Tensor, dim: int = 0, **options: Any) -> Expected:
    return segmented_scan(x, dim=dim, **options, offsets=torch.tensor([0, x.shape[dim]]))


@_in_any_order
def segmented_scan(
    x: Tensor,
    *,
    dim: int = 0,
    op: str = "sum",
    exclusive: bool = False,
    reverse: bool = False,
    **segments: Tensor,
) -> Expected:
    values = widen(x)
    per_sequence = "flags" in segments and segments["flags"].dim() > 1
    if per_sequence:  # lay the sequences end to end
        flags = np.moveaxis(segments["flags"].cpu().numpy() != 0, dim, -1).copy()
        flags[..., :1] = True
        segments = {"flags": torch.from_numpy(flags.ravel())}
    offsets = to_offsets(**segments)

    def run(terms: np.ndarray, op: str = "sum") -> np.ndarray:
        terms = np.moveaxis(terms, dim, -1).ravel() if per_sequence else np.moveaxis(terms, dim, 0)
        result = _scan_segments(terms, offsets, exclusive, reverse, op, _identity(op, x))
        return (
            np.moveaxis(result.reshape(flags.shape), -1, dim) if per_sequence else np.moveaxis(result, 0, dim)
        )

    value = run(values, op)
    if op in ("max", "min"):
        return Expected(value, np.zeros(value.shape))
    if op == "logsumexp":
        return _expected(
            value, 1 + _size(value) + np.log1p(run(np.ones(values.shape))) * (1 + 16 * _is_double(x.dtype)), x
        )
    if op == "prod":
        return _expected(
            value, _product_magnitude(value, run(np.ones(values.shape)) * _is_double(x.dtype)), x
        )
    return _expected(value, run(_size(values)), x)


def segmented_sum(x: Tensor, *, sparse_grad: bool = False, **options: Any) -> Expected:
    """`sparse_grad` changes no value."""
    return segmented_reduce(x, "sum", **options)


def _aligned(weights: Tensor, shape: tuple[int, ...], dim: int) -> np.ndarray:
    """A weight for each number of elements of that shape. 1-D ones lie along `dim`, and others lead."""
    leading = (1,) * (dim % len(shape)) if weights.dim() == 1 else ()
    trailing = (1,) * (len(shape) - len(leading) - weights.dim())
    return np.broadcast_to(widen(weights).reshape(*leading, *weights.shape, *trailing), shape)


def segmented_reduce(
    x: Tensor,
    reduce: str,
    *,
    dim: int = 0,
    num_segments: int | None = None,
    empty: Any = None,
    correction: float = 1,
    gather: Tensor | None = None,
    weights: Tensor | None = None,
    **segments: Tensor,
) -> Expected:
    order = _split_off_order(segments)
    sources = np.arange(x.shape[dim]) if gather is None else widen(gather)
    places = np.arange(len(sources)) if order is None else order.numpy()
    offsets = to_offsets(**segments)
    if gather is not None:  # a -1 is no element
        present = sources[places] >= 0
        places, offsets = places[present], np.concatenate([[0], present.cumsum()])[offsets]
    values = np.moveaxis(widen(x), dim, 0)[sources[places]]
    if weights is not None:
        shape = list(x.shape)
        shape[dim] = len(sources)
        with np.errstate(all="ignore"):
            values = values * np.moveaxis(_aligned(weights, tuple(shape), dim), dim, 0)[places]
    count = len(offsets) - 1 if num_segments is None else num_segments
    n = len(values)
    upright = (-1, *[1] * (x.dim() - 1))
    lengths = np.pad(np.diff(offsets), (0, count + 1 - len(offsets))).reshape(upright)

    def total(terms: np.ndarray, op: str = "sum") -> np.ndarray:
        return _total_segments(terms, offsets, count, op, _identity(op, x))

    with np.errstate(all="ignore"):
        if reduce in ("sum", "mean"):
            value, magnitude = total(values), total(_size(values))
            value, magnitude = (
                (value, magnitude) if reduce == "sum" else (_divided(value, lengths), magnitude / lengths)
            )
        elif reduce == "prod":
            value = total(values, "prod")
            magnitude = _product_magnitude(value, lengths * _is_double(x.dtype))
        elif reduce in ("var", "std"):
            lengths = np.where(lengths > correction, lengths, 0)
            _, value, magnitude = _moments(x, values, offsets, count, correction)
            if reduce == "std":
                value, magnitude = np.sqrt(value), magnitude / np.sqrt(value)
        elif reduce == "logsumexp":
            peaks = total(values, "max")
            logs = np.log(total(np.exp(values - _spread(peaks, offsets, n))))
            value = np.where(np.isinf(peaks), peaks, peaks + logs)
            magnitude = 1 + _size(peaks) + _size(logs)
        else:
            value = total(values, reduce.removeprefix("arg"))
            magnitude = np.zeros(value.shape)
            if reduce.startswith("arg"):
                ties = (values == _spread(value, offsets, n)) | (values != values)
                positions = np.where(ties, places.reshape(upright), len(sources))
                value = _total_segments(positions, offsets, count, "min", len(sources))
    if empty is not None:
        value = np.where(lengths == 0, empty, value)
    operands = (x,) if weights is None else (x, weights)
    return _expected(np.moveaxis(value, 0, dim), np.moveaxis(np.nan_to_num(magnitude), 0, dim), *operands)


def _moments(
    x: Tensor, values: np.ndarray, offsets: np.ndarray, count: int, correction: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The deviations of x's widened `values`, the variances, and their magnitudes.

    Those allow for the mean's rounding to fp64, which shows only in fp64 data.
    """
    lengths = _total_segments(np.ones_like(values), offsets, count)
    deviations = values
    for _ in range(2):  # the second takes back the first one's rounding
        means = _total_segments(deviations, offsets, count) / lengths
        deviations = deviations - _spread(means, offsets, len(values))
    freedom = np.where(lengths > correction, lengths - correction, np.nan)
    variances = _total_segments(deviations**2, offsets, count) / freedom
    roundings = _total_segments(values**2, offsets, count) / freedom * 2.0**-57 * _is_double(x.dtype)
    return deviations, variances, np.where(variances > 0, variances + roundings, 0)


@_in_any_order
def segmented_normalize(
    x: Tensor, *, dim: int = 0, eps: float = 1e-5, correction: float = 0, **segments: Tensor
) -> Expected:
    values, offsets = np.moveaxis(widen(x), dim, 0), to_offsets(**segments)
    with np.errstate(all="ignore"):
        deviations, variances, _ = _moments(x, values, offsets, len(offsets) - 1, correction)
        scales = _spread(1 / np.sqrt(variances + eps), offsets, len(values))
        value = deviations * scales
        rounded_mean = _size(values * scales) / _ROUNDINGS * _is_double(x.dtype)
    value[: offsets[0]] = value[offsets[-1] :] = 0
    magnitude = (1 + _size(value)) * (1 + rounded_mean)
    return _expected(np.moveaxis(value, 0, dim), np.moveaxis(magnitude, 0, dim), x)


def _divided(values: np.ndarray, divisors: np.ndarray) -> np.ndarray:
    """Part by part: a complex division would spread a NaN from one to the other."""
    result = values.copy()
    for part in (result.real, result.imag) if np.iscomplexobj(values) else (result,):
        part /= divisors
    return result


@_in_any_order
def segmented_softmax(x: Tensor, *, dim: int = 0, log: bool = False, **segments: Tensor) -> Expected:
    if "flags" in segments and segments["flags"].dim() > 1:  # lay the sequences end to end
        flags = (
            (segments["flags"] != 0)
            .movedim(dim, -1)
            .index_fill(-1, segments["flags"].new_zeros(1, dtype=torch.int64), True)
        )
        value, magnitude, bound = segmented_softmax(
            x.movedim(dim, -1).flatten(), flags=flags.flatten(), log=log
        )
        value, magnitude = (np.moveaxis(part.reshape(flags.shape), -1, dim) for part in (value, magnitude))
        return Expected(value, magnitude, bound)
    values = np.moveaxis(widen(x), dim, 0)
    offsets = to_offsets(**segments)

    def around(terms: np.ndarray, op: str) -> np.ndarray:
        return _spread(_total_segments(terms, offsets, len(offsets) - 1, op), offsets, len(values))

    with np.errstate(all="ignore"):
        shifted = values - around(values, "max")
        sums = around(np.exp(shifted), "sum")
        value = shifted - np.log(sums) if log else np.exp(shifted) / sums
    value[: offsets[0]] = value[offsets[-1] :] = 0
    # Rounding the exponent is a relative error in the power.
    magnitude = 1 + _size(value) if log else _size(value) * (1 + _size(shifted) / _ROUNDINGS)
    return _expected(np.moveaxis(value, 0, dim), np.moveaxis(magnitude, 0, dim), x)


@_in_any_order
def _expansion(values: Tensor, *, dim: int = 0, size: int | None = None, **segments: Tensor) -> Expected:
    offsets = to_offsets(**segments)
    spread = _spread(np.moveaxis(widen(values), dim, 0), offsets, offsets[-1] if size is None else size)
    return Expected(np.moveaxis(spread, 0, dim), np.moveaxis(np.zeros(spread.shape), 0, dim))


def _is_in_a_segment(count: int, size: int, segments: dict[str, Any]) -> np.ndarray:
    return _expansion(torch.ones(count), size=size, **segments).value != 0


def segmented_expand(
    values: Tensor, *, dim: int = 0, size: int | None = None, weights: Tensor | None = None, **segments: Any
) -> Expected:
    """With `weights`, the size is by default theirs."""
    if weights is None:
        return _expansion(values, dim=dim, size=size, **segments)
    dim %= values.dim()
    if size is None and (weights.dim() == 1 or dim < weights.dim()):
        size = weights.shape[0 if weights.dim() == 1 else dim]
    spread = _expansion(values, dim=dim, size=size, **segments).value
    inside = _is_in_a_segment(values.shape[dim], spread.shape[dim], segments)
    with np.errstate(all="ignore"):
        products = spread * _aligned(weights, spread.shape, dim)
    value = np.where(inside.reshape(-1, *[1] * (values.dim() - dim - 1)), products, 0)
    return _expected(value, _size(value), values, weights)


def segmented_dot(x: Tensor, q: Tensor, *, gather: Tensor | None = None, **segments: Any) -> Expected:
    sources = np.arange(len(x)) if gather is None else widen(gather)
    counted = _is_in_a_segment(len(q), len(sources), segments) & (sources >= 0)
    with np.errstate(all="ignore"):
        terms = widen(x)[sources[counted]] * _expansion(q, size=len(sources), **segments).value[counted]
        sums = _running_sums(np.moveaxis(terms, -1, 1))[:, -1:].sum(1)
    value = np.zeros((len(sources), *sums.shape[1:]), sums.dtype)
    magnitude = np.zeros(value.shape)
    value[counted], magnitude[counted] = sums, _size(terms).sum(-1)
    return _expected(value, magnitude, x, q)


def segmented_conv(
    x: Tensor, weight: Tensor, *, bias: Tensor | None = None, dim: int = 0, **segments: Any
) -> Expected:
    order = _split_off_order(segments)
    rows, taps, offsets = np.moveaxis(widen(x), dim, 0), widen(weight), to_offsets(**segments)
    places = np.arange(len(rows)) if order is None else order.numpy()
    covered = np.arange(offsets[0], offsets[-1])
    heads = np.repeat(offsets[:-1], np.diff(offsets))
    value, magnitude = np.zeros(rows.shape, np.result_type(rows, taps)), np.zeros(rows.shape)
    with np.errstate(all="ignore"):
        if bias is not None:
            value = value.astype(np.result_type(value, widen(bias)))
            value[places[covered]], magnitude[places[covered]] = widen(bias), _size(widen(bias))
        for lag in range(taps.shape[1]):
            readers = covered[covered - lag >= heads]
            terms = rows[places[readers - lag]].astype(value.dtype) * taps[:, -1 - lag]
            value[places[readers]] += terms
            magnitude[places[readers]] += _size(terms)
    sources = (x, weight) if bias is None else (x, weight, bias)
    return _expected(np.moveaxis(value, 0, dim), np.moveaxis(magnitude, 0, dim), *sources)


@_in_any_order
def linear_recurrence(
    a: Any,
    b: Tensor,
    *,
    dim: int = 0,
    reverse: bool = False,
    initial: Tensor | None = None,
    **segments: Tensor,
) -> Expected:
    """`initial` must have the result's rank."""
    wide = np.broadcast_arrays(widen(a) if isinstance(a, Tensor) else a, widen(b))
    factors, terms = (np.moveaxis(array, dim, 0) for array in wide)
    n, upright = len(terms), (-1, *[1] * (terms.ndim - 1))
    if "flags" in segments and segments["flags"].dim() > 1:
        offsets = np.array([0, n])
        heads = np.moveaxis(segments["flags"].cpu().numpy() != 0, dim, 0)
    else:
        offsets = to_offsets(**segments) if segments else np.array([0, n])
        heads = np.isin(np.arange(n), offsets).reshape(upright)
    if initial is not None:
        states = np.moveaxis(widen(initial), dim, 0)
        states = np.broadcast_to(states, terms.shape) if len(states) == 1 else _spread(states, offsets, n)
    value = np.zeros(terms.shape, np.result_type(factors, terms, *(() if initial is None else (states,))))
    magnitude = np.zeros(terms.shape, np.longdouble)
    y = 0
    size = 0
    drift = 0
    with np.errstate(all="ignore"):
        for turn, i in enumerate(range(offsets[0], offsets[-1])[:: -1 if reverse else 1]):
            fresh = turn == 0 or heads[i + reverse]
            entered = 0 if initial is None else factors[i] * states[i]
            y = value[i] = np.where(fresh, entered, factors[i] * y) + terms[i]
            size = np.where(fresh, abs(entered), abs(factors[i]) * size) + abs(terms[i] * 1.0)
            drift = np.where(fresh, 0, abs(factors[i]) * drift) + size  # each step adds a rounding, in fp64
            magnitude[i] = size + drift / _ROUNDINGS * _is_double(b.dtype)
    return _expected(np.moveaxis(value, 0, dim), np.moveaxis(_size(magnitude), 0, dim), b)


def compress(x: Tensor, mask: Tensor, *, dim: int = 0, size: int | None = None) -> Expected:
    kept = np.moveaxis(widen(x), dim, 0)[mask.cpu().numpy() != 0][:size]
    if size is not None:
        kept = np.concatenate([kept, np.zeros((size - len(kept), *kept.shape[1:]), kept.dtype)])
    kept = np.moveaxis(kept, 0, dim)
    return Expected(kept, np.zeros(kept.shape))


def split(x: Tensor, mask: Tensor, dim: int = 0) -> tuple[Expected, Expected]:
    order = np.argsort(widen(mask) == 0, kind="stable")
    return _exactly(widen(x).take(order, dim)), _exactly(order)


def _ranking(
    x: Tensor, dim: int, descending: bool, segments: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sorted positions along axis 0, segment by segment, the places that they fill, and offsets."""
    order = _split_off_order(segments)
    values = np.moveaxis(widen(x), dim, 0)
    places = np.arange(len(values)) if order is None else order.numpy()
    offsets = to_offsets(**segments) if segments else np.array([0, len(values)])
    ranks = np.unique(values[places], return_inverse=True)[1].reshape(values.shape)
    owners = np.searchsorted(offsets, np.arange(len(values)), "right").reshape(-1, *[1] * (x.dim() - 1))
    ranks = np.where((owners == 0) | (owners == len(offsets)), 0, -ranks if descending else ranks)
    return places[np.lexsort((ranks, np.broadcast_to(owners, ranks.shape)), 0)], places, offsets


def sort(x: Tensor, dim: int = 0, *, descending: bool = False, **segments: Any) -> tuple[Expected, Expected]:
    ranking, places, _ = _ranking(x, dim, descending, segments)
    positions = np.moveaxis(ranking[np.argsort(places)], 0, dim)
    return _exactly(np.take_along_axis(widen(x), positions, dim)), _exactly(positions)


def topk(
    x: Tensor, k: int, dim: int = 0, *, largest: bool = True, num_segments: int | None = None, **segments: Any
) -> tuple[Expected, Expected]:
    (ranking, _, offsets), dim = _ranking(x, dim, largest, segments), dim % x.dim()
    offsets = np.pad(offsets, (0, 0 if num_segments is None else num_segments + 1 - len(offsets)), "edge")
    slots = offsets[:-1, None] + np.arange(k)
    slots = np.where(slots < offsets[1:, None], slots, -1)
    values = np.take_along_axis(np.moveaxis(widen(x), dim, 0), ranking, 0)
    results = []
    for ranked, filler in ((values, _identity("max" if largest else "min", x)), (ranking, -1)):
        chosen = np.concatenate([ranked, np.full((1, *ranked.shape[1:]), filler, ranked.dtype)])[slots]
        results.append(
            _exactly(
                np.moveaxis(chosen, (0, 1), (dim, dim + 1)) if segments else np.moveaxis(chosen[0], 0, dim)
            )
        )
    return results[0], results[1]


def top_p(logits: Tensor, p: Any, *, k: Any = None) -> Expected:
    rows = widen(logits).reshape(-1, logits.shape[-1]).copy()
    ps, ks = (
        torch.as_tensor(each, dtype=torch.float64).cpu().expand(logits.shape[:-1]).flatten().tolist()
        for each in (p, rows.shape[1] if k is None else k)
    )
    for row, wanted, most in zip(rows, ps, ks, strict=True):
        if not np.isnan(row).any():
            ranking = np.argsort(-row, kind="stable")
            best = row[ranking[: int(most) or None]].astype(np.longdouble)
            with np.errstate(invalid="ignore"):
                mass = np.exp(np.where(best == best[0], 0, best - best[0])).cumsum()
            row[
                ranking[len(best) if wanted == 1 else 1 + np.searchsorted(mass, wanted * float(mass[-1])) :]
            ] = -np.inf
    return _exactly(rows.reshape(logits.shape))


def sample(
    logits: Tensor,
    *,
    temperature: Any = 1.0,
    top_k: Any = None,
    top_p: Any = None,
    min_p: Any = None,
    uniform: Any,
) -> Expected:
    rows = widen(logits).reshape(-1, logits.shape[-1])
    given = (temperature, 1), (top_k, 0), (top_p, 1), (min_p, 0), (uniform, 0)
    settings = (
        torch.as_tensor(neutral if each is None else each, dtype=torch.float64)
        .cpu()
        .expand(logits.shape[:-1])
        for each, neutral in given
    )
    tokens = list(map(_token, rows, *(each.flatten().tolist() for each in settings)))
    return _exactly(np.array(tokens, np.int64).reshape(logits.shape[:-1]))


def _token(row: np.ndarray, temperature: float, k: float, p: float, min_p: float, uniform: float) -> int:
    if not (peak := row.max()) > -np.inf:
        return -1
    if temperature == 0:
        return int(row.argmax())
    with np.errstate(invalid="ignore", over="ignore"):
        shares = np.exp(np.where(row == peak, 0, (row - peak) / temperature).astype(np.float64))
    kept = np.argsort(-row, kind="stable")[: int(k) or None]
    if p < 1:
        mass = shares[kept].cumsum(dtype=np.longdouble)
        kept = kept[: 1 + np.searchsorted(mass, p * float(mass[-1]))]
    kept = np.sort(kept[shares[kept] >= min_p])
    mass = shares[kept].cumsum(dtype=np.longdouble)
    return int(kept[np.searchsorted(mass, uniform * mass[-1], side="right")])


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
    crow, col, values = _entries(A)
    with np.errstate(invalid="ignore"):
        terms = values * widen(x)[col]
    value, magnitude = (_total_segments(v, crow, len(crow) - 1) for v in (terms, _size(terms)))
    return _expected(value, magnitude, A, x)


def _entries(A: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if A.layout != torch.sparse_csr:  # repeats must not round or wrap in A's own type
        wide = torch.promote_types(
            A.dtype, torch.float64 if A.is_floating_point() or A.is_complex() else torch.int64
        )
        A = A.to_sparse_coo().to(wide).coalesce().to_sparse_csr()
    return widen(A.crow_indices()), widen(A.col_indices()), widen(A.values())


def spmm(A: Tensor, X: Tensor, reduce: str = "sum") -> Expected:
    """Column by column, to hold one term an entry at a time."""
    (crow, col, values), shape = _entries(A), (A.shape[0], X.shape[1])
    value = np.zeros(shape, np.result_type(values, widen(X)))
    magnitude = np.zeros(shape)
    for j, x in enumerate(widen(X).T):
        with np.errstate(invalid="ignore"):
            terms = values * x[col]
        value[:, j], magnitude[:, j] = (_total_segments(v, crow, shape[0]) for v in (terms, _size(terms)))
        if reduce in ("max", "min"):
            value[:, j] = _total_segments(terms, crow, shape[0], reduce)
    divisors = np.maximum(np.diff(crow), 1)[:, None]
    return _expected(
        *((value / divisors, magnitude / divisors) if reduce == "mean" else (value, magnitude)), A, X
    )


def sddmm(A: Tensor, P: Tensor, Q: Tensor) -> Expected:
    crow, col, _ = _entries(A)
    with np.errstate(invalid="ignore"):
        terms = widen(P).repeat(np.diff(crow), 0) * widen(Q)[col]
        return _expected(_running_sums(terms)[:, -1:].sum(1), _size(terms).sum(1), P, Q)


def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    allowed: Tensor,
    bias: Tensor | float = 0,
    scale: float | None = None,
    softcap: float | None = None,
    sinks: Tensor | None = None,
    return_lse: bool = False,
) -> Any:
    """In torch's float64, so that it can be differentiated. k and v may have fewer heads."""
    q, k, v = (t.double().repeat_interleave(q.shape[-3] // t.shape[-3], -3) for t in (q, k, v))
    scores = q @ k.mT * (q.shape[-1] ** -0.5 if scale is None else scale)
    scores = (scores if softcap is None else softcap * (scores / softcap).tanh()) + bias
    scores, attends = scores.masked_fill(~allowed, -torch.inf), allowed.any(-1, keepdim=True)
    if sinks is not None:
        sink = sinks.double()[:, None, None].expand(*scores.shape[:-1], 1)
        scores, attends = torch.cat([scores, sink], -1), attends | (sink != -torch.inf)
    scores = scores.where(attends, 0)
    out = scores.softmax(-1).where(attends, 0)[..., : k.shape[-2]] @ v
    return (out, scores.logsumexp(-1).where(attends[..., 0], -torch.inf)) if return_lse else out


def mismatch(got: Any, expected: Any) -> str | None:
    """Describes the first output that breaks the contract, if any does. Both arguments may be tuples."""
    if not isinstance(expected, Expected):
        return next(filter(None, (mismatch(*pair) for pair in zip(got, expected, strict=True))), None)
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
