"""The scans, reductions and selections of the public API.

Each function hands its arguments to its op's route, in the order of the op's schema.
"""

import torch
from torch import Tensor

from mmvram_torch import ops  # noqa: F401  (registers the ops)
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.groups import Groups
from mmvram_torch.ops.common.checks import default_dim
from mmvram_torch.ops.reduce.dot import SEGMENTED_DOT
from mmvram_torch.ops.reduce.expand import SEGMENTED_EXPAND
from mmvram_torch.ops.reduce.normalize import SEGMENTED_NORMALIZE
from mmvram_torch.ops.reduce.reduce import SEGMENTED_REDUCE
from mmvram_torch.ops.reduce.segmented_sum import SEGMENTED_SUM
from mmvram_torch.ops.reduce.softmax import SEGMENTED_SOFTMAX
from mmvram_torch.ops.scan.diff import DIFF
from mmvram_torch.ops.scan.initial import as_operands
from mmvram_torch.ops.scan.recurrence import RECURRENCE, RECURRENCE_BY_NUMBER
from mmvram_torch.ops.scan.scan import SCAN, SEGMENTED_SCAN
from mmvram_torch.ops.sort.compress import COMPRESS
from mmvram_torch.sparse.products import spmv as spmv  # pickles name it here


def scan(
    x: Tensor,
    dim: int = 0,
    *,
    op: str = "sum",
    exclusive: bool = False,
    reverse: bool = False,
    exact: bool = False,
    out_dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """Running totals along a dimension: y[i] = x[0] + ... + x[i].

    Args:
        x: Data, with n elements along `dim`. It may be a jagged nested tensor, whose components are then the
            segments.
        dim: The dimension to run along.
        op: "sum", "prod", "max", "min" or "logsumexp".
        exclusive: Whether to leave x[i] out of y[i]. The first result is then the identity of `op`.
        reverse: Whether to run from the far end: y[i] = x[i] + ... + x[n-1].
        exact: Whether each sum is the true sum of its terms, rounded once. Its bits then depend on nothing
            else.
        out_dtype: The type of the result. Only the result is rounded to it, never the input.
        out: A tensor of the result's shape to write to. It must not overlap an input, and has no gradient.
        unit: On a GPU, "mmu" multiplies tiles on tensor cores, "vector" does not, and "auto" chooses.
        s: The side of the tile product on a GPU: 16, 32, 64 or 128. By default it is chosen for you.

    Returns:
        A tensor of x's shape. Sums and products of bool and integers are int64, and all else keeps its type.

    Raises:
        ValueError: `op`, `unit` or `s` is unknown, `out` does not fit, or `exact` is given with another `op`
            than "sum".
        TypeError: An argument has a type that the op does not take.
        IndexError: `dim` is out of range.

    >>> scan(torch.tensor([1, 2, 3]))
    tensor([1, 3, 6])
    >>> scan(torch.tensor([1, 2, 3]), exclusive=True, reverse=True)
    tensor([5, 3, 0])
    >>> scan(torch.tensor([2, 1, 3]), op="max")
    tensor([2, 2, 3])
    >>> scan(torch.tensor([1e8, 1, -1e8]), exact=True)[-1]
    tensor(1.)
    """
    return SCAN(x, dim, op, exclusive, reverse, out_dtype, unit, s, exact, out)


def segmented_scan(
    x: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    dim: int = 0,
    op: str = "sum",
    exclusive: bool = False,
    reverse: bool = False,
    exact: bool = False,
    out_dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """Running totals that start afresh in each segment: y[i] = x[first] + ... + x[i].

    Give exactly one of `flags`, `offsets`, `lengths`, `ids` and `index`, unless x is jagged.

    Args:
        x: Data, with n elements along `dim`. It may be a jagged nested tensor, whose components are then the
            segments.
        flags: [n] bool or integers, non-zero where a segment starts. Flags that broadcast against x give each
            sequence its own segments.
        offsets: [m + 1] sorted bounds, as in `cu_seqlens`: segment k is x[offsets[k]:offsets[k + 1]].
        lengths: [m] numbers of elements, for segments that follow one another from element 0.
        ids: [n] sorted segment numbers. They may begin and end with -1, which means no segment.
        index: [n] segment numbers in any order, or -1, or else a `Groups` from `group`. Each result stays in
            its element's place.
        dim, op, exclusive, reverse, exact, out_dtype, out, unit, s: As in `scan`.

    Returns:
        A tensor of x's shape, typed as in `scan`. An element that is in no segment gives 0.

    Raises:
        ValueError: The segments are not sorted, or do not fit x. On a GPU, a bad value is a device-side
            assertion.
        IndexError: `dim` or a value of `index` is out of range.
        TypeError: An argument has a type that the op does not take.

    >>> segmented_scan(torch.tensor([1, 2, 3, 4]), flags=torch.tensor([1, 0, 1, 0]))
    tensor([1, 3, 3, 7])
    >>> segmented_scan(torch.tensor([1, 2, 3, 4]), index=torch.tensor([1, 0, 1, 0]))
    tensor([1, 2, 4, 6])
    """
    return SEGMENTED_SCAN(
        x,
        flags,
        offsets,
        lengths,
        ids,
        dim,
        op,
        exclusive,
        reverse,
        out_dtype,
        unit,
        s,
        index,
        None,
        exact,
        out,
    )


def segmented_sum(
    x: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    gather: Tensor | None = None,
    weights: Tensor | None = None,
    sparse_grad: bool = False,
    num_segments: int | None = None,
    dim: int = 0,
    exact: bool = False,
    out_dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """Sums each segment: y[k] = x[offsets[k]:offsets[k + 1]].sum(0).

    With `gather` and `weights` it is y[k] = Σ weights[i] * x[gather[i]], over the i in segment k, as in an
    embedding bag or a graph's layer. No gathered or weighted row is written to memory.

    Args:
        x: Data, with n elements along `dim`. It may be a jagged nested tensor, whose components are then the
            segments.
        flags, offsets, lengths, ids, index: Exactly one of these describes the segments, as in
            `segmented_scan`. Flags must be 1-D.
        gather: [n] positions along `dim`: element i is x[gather[i]], and -1 is no element.
        weights: [n], or with more of the elements' leading dimensions, as [n, heads] is for [n, heads, c].
        sparse_grad: Whether x's gradient is a sparse COO tensor of the gathered rows, as for
            `nn.Embedding(sparse=True)`. It needs `gather` and `dim=0`.
        num_segments: m, the number of segments. Any spare ones are empty. With `flags`, `ids` or `index`,
            giving it saves a wait for the GPU.
        dim: The dimension to run along.
        exact: Whether each sum is the true sum of its terms, rounded once. Its bits then depend on nothing
            else.
        out_dtype: The type of the result. Only the result is rounded to it, never the input.
        out: A tensor of the result's shape to write to. It must not overlap an input, and has no gradient.
        unit, s: The GPU kernel, as in `scan`.

    Returns:
        A tensor of x's shape, with m along `dim`, typed as in `scan` once x and the weights are promoted. An
        empty segment gives 0.

    Raises:
        ValueError: The segments are not sorted, or do not fit x. On a GPU, a bad value is a device-side
            assertion.
        IndexError: `dim` or a value of `index` is out of range.
        TypeError: An argument has a type that the op does not take.

    >>> segmented_sum(torch.tensor([1, 2, 3, 4]), offsets=torch.tensor([0, 3, 3, 4]))
    tensor([6, 0, 4])
    >>> table, picks = torch.tensor([[1.0, 2], [10, 20]]), torch.tensor([1, 0, -1, 1])
    >>> segmented_sum(table, lengths=torch.tensor([3, 1]), gather=picks, weights=torch.tensor([1.0, 2, 3, 4]))
    tensor([[12., 24.],
            [40., 80.]])
    """
    # The compiler has no sparse gradients, so it must leave such a call out of its graph.
    route = (
        torch.compiler.disable(SEGMENTED_SUM.__call__)
        if sparse_grad is True and torch.compiler.is_compiling() and x.requires_grad
        else SEGMENTED_SUM
    )
    options = num_segments, dim, out_dtype, unit, s, index, None, exact, gather, weights, sparse_grad, out
    return route(x, flags, offsets, lengths, ids, *options)


def segmented_reduce(
    x: Tensor,
    reduce: str,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    gather: Tensor | None = None,
    num_segments: int | None = None,
    dim: int = 0,
    empty: complex | None = None,
    correction: float = 1,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """Reduces each segment to one value: y[k] = reduce(x[offsets[k]:offsets[k + 1]]).

    Args:
        x: Data, with n elements along `dim`. It may be a jagged nested tensor, whose components are then the
            segments.
        reduce: "sum", "mean", "prod", "min", "max", "argmin", "argmax", "logsumexp", "var" or "std". A NaN
            is both the min and the max, and of tied elements argmin and argmax give the first.
        flags, offsets, lengths, ids, index: Exactly one of these describes the segments, as in
            `segmented_scan`. Flags must be 1-D.
        gather: As in `segmented_sum`. A mean or a variance does not count a -1, and argmin and argmax give
            places in `gather`.
        num_segments: m, the number of segments. Any spare ones are empty. With `flags`, `ids` or `index`,
            giving it saves a wait for the GPU.
        dim: The dimension to run along.
        empty: What an empty segment gives. By default it is the identity, NaN for a mean or a variance, and
            n for argmin and argmax.
        correction: "var" and "std" divide the squared deviations by the length less this, as `torch.var`
            does. A segment no longer than it counts as empty.
        unit, s: The GPU kernel, as in `scan`.

    Returns:
        A tensor of x's shape, with m along `dim`. Argmin and argmax give int64 positions along `dim`.

    Raises:
        ValueError: The segments are not sorted, or do not fit x. On a GPU, a bad value is a device-side
            assertion.
        IndexError: `dim` or a value of `index` is out of range.
        TypeError: x is complex in a min or a max, or is not a float in a mean, a variance or a logsumexp.

    >>> x, lengths = torch.tensor([1.0, 5, 5, 2]), torch.tensor([3, 0, 1])
    >>> segmented_reduce(x, "max", lengths=lengths), segmented_reduce(x, "argmax", lengths=lengths)
    (tensor([5., -inf, 2.]), tensor([1, 4, 3]))
    """
    return SEGMENTED_REDUCE(
        x,
        reduce,
        flags,
        offsets,
        lengths,
        ids,
        num_segments,
        dim,
        empty,
        unit,
        s,
        index,
        None,
        gather,
        correction,
    )


def segmented_normalize(
    x: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    dim: int = 0,
    eps: float = 1e-5,
    correction: float = 0,
) -> Tensor:
    """Standardizes each segment: y[i] = (x[i] - mean) / sqrt(var + eps), by the statistics of i's segment.

    They are taken in fp64, so data may lie far from zero.

    Args:
        x: Floats, with n elements along `dim`. It may be a jagged nested tensor, whose components are then
            the segments.
        flags, offsets, lengths, ids, index: Exactly one of these describes the segments, as in
            `segmented_scan`. Flags must be 1-D.
        dim: The dimension to run along.
        eps: What is added to the variance.
        correction: The variance divides by the length less this. A segment no longer than it gives NaN.

    Returns:
        A tensor of x's shape and type. An element that is in no segment gives 0.

    Raises:
        ValueError: `eps` or `correction` is negative, or the segments are not sorted, or do not fit x. On a
            GPU, a bad value among the segments is a device-side assertion.
        IndexError: `dim` or a value of `index` is out of range.
        TypeError: x is not a float tensor.

    >>> segmented_normalize(torch.tensor([1e6, 1e6 + 4, 7]), lengths=torch.tensor([2, 1]))
    tensor([-1.0000,  1.0000,  0.0000])
    """
    return SEGMENTED_NORMALIZE(x, flags, offsets, lengths, ids, dim, eps, correction, index)


def segmented_softmax(
    x: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    dim: int = 0,
    log: bool = False,
) -> Tensor:
    """The softmax of each segment: y[i] = exp(x[i]) / Σ exp(x[j]), over the j in i's segment.

    Each segment is first shifted by its own maximum, so nothing overflows.

    Args:
        x: Floats, with n elements along `dim`. It may be a jagged nested tensor, whose components are then
            the segments.
        flags, offsets, lengths, ids, index: Exactly one of these describes the segments, as in
            `segmented_scan`.
        dim: The dimension to run along.
        log: Whether to give the logarithm, as `log_softmax` does.

    Returns:
        A tensor of x's shape and type. An element that is in no segment gives 0.

    Raises:
        ValueError: The segments are not sorted, or do not fit x. On a GPU, a bad value is a device-side
            assertion.
        IndexError: `dim` or a value of `index` is out of range.
        TypeError: x is not a float tensor.

    >>> segmented_softmax(torch.tensor([0.0, -200, -200]), lengths=torch.tensor([1, 2]))
    tensor([1.0000, 0.5000, 0.5000])
    """
    return SEGMENTED_SOFTMAX(x, flags, offsets, lengths, ids, dim, log, index)


def segmented_expand(
    values: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    weights: Tensor | None = None,
    dim: int = 0,
    size: int | None = None,
    out_dtype: torch.dtype | None = None,
) -> Tensor:
    """Gives each element its segment's value: y[offsets[k]:offsets[k + 1]] = values[k].

    Args:
        values: Data, with an entry for each segment along `dim`. Any spare entries are ignored.
        flags, offsets, lengths, ids, index: Exactly one of these describes the segments, as in
            `segmented_scan`. Flags must be 1-D.
        weights: As in `segmented_sum`. Each element's value is multiplied by its weight.
        dim: The dimension to run along.
        size: n, the number of elements. By default it is that of the weights, or else the last segment's end.
            With `offsets` or `lengths`, finding that end makes a GPU wait.
        out_dtype: The type of the result. By default it is that of `values`, promoted with the weights'.

    Returns:
        A tensor like `values`, with n along `dim`. An element that is in no segment gives 0.

    Raises:
        ValueError: The segments are not sorted, or outnumber the values, or pass `size`.
        IndexError: `dim` or a value of `index` is out of range.

    >>> segmented_expand(torch.tensor([7, 8, 9]), lengths=torch.tensor([2, 0, 1]), size=4)
    tensor([7, 7, 9, 0])
    """
    return SEGMENTED_EXPAND(values, flags, offsets, lengths, ids, dim, size, index, None, weights, out_dtype)


def segmented_dot(
    x: Tensor,
    q: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    gather: Tensor | None = None,
) -> Tensor:
    """Each element's dot product with its segment's row: y[i] = (x[gather[i]] * q[segment of i]).sum(-1).

    These are attention's scores for one query a segment. Neither row is written to memory.

    Args:
        x: [n, ..., d], or with `gather` any number of such rows. It may be a jagged nested tensor, whose
            components are then the segments.
        q: [m, ..., d], with a row for each segment. Any spare ones are ignored.
        flags, offsets, lengths, ids, index: Exactly one of these describes the segments, along dimension 0,
            as in `segmented_scan`. Flags must be 1-D.
        gather: As in `segmented_sum`.

    Returns:
        [n, ...], typed as in `segmented_sum`. An element that is skipped, or is in no segment, gives 0.

    Raises:
        ValueError: The shapes do not fit, or the segments are not sorted, or outnumber the rows of q.
        IndexError: A value of `index` or `gather` is out of range. On a GPU it is a device-side assertion.

    >>> x, q = torch.tensor([[1.0, 2], [3, 4], [5, 6]]), torch.tensor([[1.0, 0], [1, 10]])
    >>> segmented_dot(x, q, lengths=torch.tensor([2, 1]))
    tensor([ 1.,  3., 65.])
    """
    return SEGMENTED_DOT(x, q, flags, offsets, lengths, ids, index, None, gather)


def linear_recurrence(
    a: Tensor | complex,
    b: Tensor,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    dim: int = 0,
    reverse: bool = False,
    initial: Tensor | complex | None = None,
) -> Tensor:
    """The first-order recurrence y[i] = a[i] * y[i-1] + b[i], which starts afresh in each segment.

    Args:
        a: The factors: a number, or a tensor that broadcasts with `b`.
        b: The terms, with n elements along `dim`. It may be a jagged nested tensor.
        flags, offsets, lengths, ids, index: At most one of these describes segments, as in `segmented_scan`.
        dim: The dimension to run along.
        reverse: Whether to run from the far end: y[i] = a[i] * y[i+1] + b[i].
        initial: The state that enters every segment: a number, or a tensor that broadcasts to one entry for
            each segment along `dim`. With no segments it may leave `dim` out. Without it, a segment starts
            from `b` alone.

    Returns:
        A tensor of the broadcast shape and the promoted type of `a` and `b`, or int64 for integers.

    Raises:
        ValueError: The shapes do not broadcast, or the segments are not sorted or do not fit.
        IndexError: `dim` or a value of `index` is out of range.

    >>> linear_recurrence(0.5, torch.tensor([0.0, 0, 4, 8]), lengths=torch.tensor([3, 1]), reverse=True)
    tensor([1., 2., 4., 8.])
    """
    if not isinstance(a, Tensor) or initial is not None:
        a, initial = as_operands(a, b, initial)
    route = RECURRENCE if isinstance(a, Tensor) else RECURRENCE_BY_NUMBER
    return route(a, b, flags, offsets, lengths, ids, initial, dim, reverse, index)


def compress(
    x: Tensor,
    mask: Tensor,
    *,
    dim: int = 0,
    size: int | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """Keeps the slices of x at which a mask is non-zero, in order: y = x[mask != 0].

    Args:
        x: Data, with n elements along `dim`.
        mask: [n] bool or integers.
        dim: The dimension to select along.
        size: The result's length, to which it is cut or padded with zeros. Giving it saves a wait for the
            GPU.
        unit, s: The GPU kernel, as in `scan`.

    Returns:
        A tensor like x, with the kept slices along `dim`.

    Raises:
        ValueError: The mask does not have n entries, or `size` is negative.
        TypeError: The mask holds floats.

    >>> compress(torch.tensor([5, 6, 7]), torch.tensor([1, 0, 1]), size=3)
    tensor([5, 7, 0])
    """
    return COMPRESS(x, mask, dim, size, unit, s)


def diff(x: Tensor, dim: int | None = None, *, unit: str = "auto", s: int | None = None) -> Tensor:
    """Differences of neighbours, which undo `scan`: y[0] = x[0] and y[i] = x[i] - x[i-1].

    Args:
        x: Data, with n elements along `dim`. Each component of a jagged nested tensor is taken alone.
        dim: The dimension to run along. It may be left out only if x is 1-D or jagged.
        unit, s: The GPU kernel, as in `scan`.

    Returns:
        A tensor of x's shape and type. For bool, minus is xor.

    Raises:
        IndexError: `dim` is out of range.
        TypeError: An argument has a type that the op does not take.
        ValueError: `dim` is needed.

    >>> diff(torch.tensor([1, 3, 6]))
    tensor([1, 2, 3])
    """
    return DIFF(x, default_dim("diff", x) if dim is None else dim, unit, s, None)


def revert(x_hat: Tensor, f_hat: Tensor, w: Tensor) -> Tensor:
    """The paper's REVERT, which turns a plain scan into a segmented one, along dimension 0.

    With k = f_hat[i] - f_hat[0], y[i] = x_hat[i] - w[k-1], or x_hat[i] where k = 0. That is exact on
    integers. On floats it cancels, and carries NaN across segments, so use `segmented_scan` for those.

    Args:
        x_hat: [n, ...] the scan of the data.
        f_hat: [n] the scan of the flags.
        w: [m, ...] x_hat at each segment's last element.

    Returns:
        A tensor of x_hat's shape and type.

    Raises:
        ValueError: The shapes do not fit.
        IndexError: `f_hat` counts more segments than `w` has.

    >>> revert(torch.tensor([1, 3, 6, 10]), torch.tensor([1, 1, 2, 2]), torch.tensor([3, 10]))
    tensor([1, 3, 3, 7])
    """
    return OPS.revert(x_hat, f_hat, w)
