"""The causal convolution, a row at a time, so that memory is read in order.

A *tap* is one column of the weight. That of *lag* j multiplies the element j positions earlier. A *table* is
[width + 1, pitch] in the accumulator's type: a row for each tap, in the weight's order, and then the bias.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import Address, advance, pointer
from mmvram_kernels.cpu.simd.spans import (
    SPAN,
    choose,
    convert_span,
    keep_rolled,
    load_span,
    prefetch_near,
    span_of,
    store_span,
)
from mmvram_kernels.cpu.simd.vectors import add, ceil_div, multiply_add, zero
from mmvram_kernels.cpu.tile.views import Strided, flat
from mmvram_kernels.interface import Step, View, accumulator, view_of

# Of a column group. Its tables and the few rows that are in use then fit the L1 cache.
_COLUMNS = 512
# A chunk's sums are added up in two levels, so that no term meets more than 32 + 256 / 32 roundings.
_CHUNK_ROWS, _CHAIN_ROWS = 256, 32
# The hardware does not follow a column group from row to row, so both inputs and results are prefetched.
_ROWS_AHEAD = 2


class _Filter(NamedTuple):
    table: Address
    width: int
    pitch: int
    """Whole spans, which need no masks. Their number is odd, so that rows fall in different cache sets."""
    counts: Address


class _Forward(NamedTuple):
    filter: _Filter
    x: Strided
    out: Strided


class _Backward(NamedTuple):
    filter: _Filter
    grad: Strided
    x: Strided
    grad_x: Strided
    sums: Address
    """A table of zeros for each chunk."""
    chains: Address
    """The same again, for the sums of a chunk's latest rows."""


def _by_rows(view: View) -> View:
    return view if view.inner_stride == 1 or view.inner == 1 else view_of(view.strided().contiguous())


def _table(weight: Tensor, bias: Tensor | None, inner: int, dtype: torch.dtype) -> Tensor:
    channels, width = weight.shape
    pitch, repeats = (-(-inner // SPAN) | 1) * SPAN, inner // channels
    table = weight.new_zeros((width + 1, pitch), dtype=dtype)
    table.as_strided((repeats, channels, width), (channels, 1, pitch)).copy_(weight)
    if bias is not None:
        table.as_strided((repeats, channels), (channels, 1), width * pitch).copy_(bias)
    return table


def plan_counts() -> Step | None:
    """`step(counts, offsets)` fills `counts` in one launch, where a scan takes several. The CPU scans."""
    return None


def plan_conv(x: torch.dtype, out: torch.dtype) -> Step:
    """`step(x, out, counts, weight, bias)`. Inner index i is of channel i % channels, and `bias` may be None.

    `counts` is [n] int64: each element's place in its segment, from 1, or 0 if it is in none.
    """
    wide = accumulator(out)
    launch_job = plan_launch(convolve, x, out, wide)

    def conv(x: View, out: View, counts: Tensor, weight: Tensor, bias: Tensor | None) -> None:
        x, table = _by_rows(x), _table(weight, bias, x.inner, wide)
        taps = table.data_ptr(), weight.shape[1], table.shape[1], counts.data_ptr()
        launch_job(x.outer * x.n * x.inner, *taps, *flat(x), *flat(out))

    return conv


def plan_conv_gradients(grad: torch.dtype, x: torch.dtype) -> Step:
    """`step(grad, x, grad_x, counts, weight)` fills `grad_x`, and gives partial sums.

    Those are [any, width + 1, inner], and add up to the gradients of the taps and of the bias. `grad_x` may
    be None. So may x, and the taps' sums are then zero.
    """
    wide = accumulator(grad)
    launch_job = plan_launch(differentiate, grad, x, wide)

    def gradients(grad: View, x: View | None, grad_x: View | None, counts: Tensor, weight: Tensor) -> Tensor:
        grad, x, table = _by_rows(grad), x and _by_rows(x), _table(weight, None, grad.inner, wide)
        taps = table.data_ptr(), weight.shape[1], table.shape[1], counts.data_ptr()
        num_rows = grad.outer * grad.n
        sums = table.new_zeros((-(-num_rows // _CHUNK_ROWS), *table.shape))
        chains = torch.zeros_like(sums)
        views = *flat(grad), *flat(x), *flat(grad_x)
        launch_job(num_rows * grad.inner, *taps, *views, sums.data_ptr(), chains.data_ptr())
        return sums[..., : grad.inner]

    return gradients


@inlined
def _num_tasks(data: Strided) -> int:
    return ceil_div(data.outer * data.n, _CHUNK_ROWS) * ceil_div(data.inner, _COLUMNS)


@inlined
def _place(data: Strided, task: int) -> tuple[int, int, int, int]:
    """A task's chunk, rows, first column and columns. The rows of all the outer indices lie end to end."""
    chunk, group = divmod(task, ceil_div(data.inner, _COLUMNS))
    rows = min(_CHUNK_ROWS, data.outer * data.n - chunk * _CHUNK_ROWS)
    return chunk, rows, group * _COLUMNS, min(_COLUMNS, data.inner - group * _COLUMNS)


@inlined
def _row(data: Strided, outer: int, position: int, column: int, stored: Any) -> Any:
    return advance(pointer(data.address, stored), outer * data.outer_stride + position * data.stride + column)


@inlined
def _bias_row(table: Address, taps: _Filter, number: int, column: int, element: Any) -> Any:
    """The last row of one of several tables. The tap of lag j is j + 1 rows before it."""
    return advance(pointer(table, element), (number * (taps.width + 1) + taps.width) * taps.pitch + column)


@inlined
def _convolve_span(job: _Forward, rows: tuple, lags: int, i: int, count: int, types: tuple) -> None:
    x, out, bias = rows
    source, target, element = types
    prefetch_near(x, i + _ROWS_AHEAD * job.x.stride)
    prefetch_near(out, i + _ROWS_AHEAD * job.out.stride)
    total = choose(-1 if lags else 0, load_span(bias, i, SPAN), span_of(zero(bias)))
    for lag in range(lags):
        keep_rolled()
        earlier = convert_span(load_span(x, i - lag * job.x.stride, count), source, element)
        total = multiply_add(load_span(bias, i - (lag + 1) * job.filter.pitch, SPAN), earlier, total)
    store_span(out, i, count, convert_span(total, element, target))


@routine
def convolve(job: _Forward, control: Any, source: Any, target: Any, element: Any) -> None:
    """One task takes one chunk of a column group."""
    counts, types = pointer(job.filter.counts, INT64), (source, target, element)
    for task in pool.claim_own_tasks(control, _num_tasks(job.x)):
        chunk, num_rows, column, columns = _place(job.x, task)
        outer, position = divmod(chunk * _CHUNK_ROWS, job.x.n)
        bias = _bias_row(job.filter.table, job.filter, 0, column, element)
        for _ in range(num_rows):
            x = _row(job.x, outer, position, column, source)
            rows = x, _row(job.out, outer, position, column, target), bias
            lags = min(counts[position], position + 1, job.filter.width)
            for i in range(0, columns & -SPAN, SPAN):
                _convolve_span(job, rows, lags, i, SPAN, types)
            if columns % SPAN:
                _convolve_span(job, rows, lags, columns & -SPAN, columns % SPAN, types)
            outer, position = (outer, position + 1) if position + 1 < job.x.n else (outer + 1, 0)


@inlined
def _readers(taps: _Filter, position: int, n: int) -> int:
    """How many outputs read this element: its own, and the next ones of its segment."""
    counts, most, lag = pointer(taps.counts, INT64), min(taps.width, n - position), 0
    while lag < most and counts[position + lag] > lag:
        lag += 1
    return lag


@inlined
def _differentiate_span(job: _Backward, rows: tuple, lags: int, i: int, count: int, types: tuple) -> None:
    grad, x, grad_x, taps, sums = rows
    upstream, source, element = types
    prefetch_near(grad, i + (lags - 1 + _ROWS_AHEAD) * job.grad.stride)
    own = total = span_of(zero(taps))
    if job.x.address:
        prefetch_near(x, i + _ROWS_AHEAD * job.x.stride)
        own = convert_span(load_span(x, i, count), source, element)
    if lags:
        term = convert_span(load_span(grad, i, count), upstream, element)
        store_span(sums, i, SPAN, add(load_span(sums, i, SPAN), term))
    for lag in range(lags):
        keep_rolled()
        tap = i - (lag + 1) * job.filter.pitch
        later = convert_span(load_span(grad, i + lag * job.grad.stride, count), upstream, element)
        total = multiply_add(load_span(taps, tap, SPAN), later, total)
        if job.x.address:
            store_span(sums, tap, SPAN, multiply_add(own, later, load_span(sums, tap, SPAN)))
    if job.grad_x.address:
        prefetch_near(grad_x, i + _ROWS_AHEAD * job.grad_x.stride)
        store_span(grad_x, i, count, convert_span(total, element, source))


@inlined
def _settle(taps: _Filter, sums: Any, chains: Any, columns: int) -> None:
    """Moves a column group's chains into its sums."""
    for row in range(taps.width + 1):
        for i in range(-row * taps.pitch, columns - row * taps.pitch, SPAN):
            keep_rolled()
            store_span(sums, i, SPAN, add(load_span(sums, i, SPAN), load_span(chains, i, SPAN)))
            store_span(chains, i, SPAN, span_of(zero(chains)))


@routine
def differentiate(job: _Backward, control: Any, upstream: Any, source: Any, element: Any) -> None:
    """One task takes one chunk of a column group. Each row of x meets the gradients of its readers once."""
    n, types = job.grad.n, (upstream, source, element)
    for task in pool.claim_own_tasks(control, _num_tasks(job.grad)):
        chunk, num_rows, column, columns = _place(job.grad, task)
        outer, position = divmod(chunk * _CHUNK_ROWS, n)
        taps = _bias_row(job.filter.table, job.filter, 0, column, element)
        chains = _bias_row(job.chains, job.filter, chunk, column, element)
        for done in range(1, num_rows + 1):
            grad = _row(job.grad, outer, position, column, upstream)
            x = _row(job.x, outer, position, column, source)
            rows = grad, x, _row(job.grad_x, outer, position, column, source), taps, chains
            lags = _readers(job.filter, position, n)
            for i in range(0, columns & -SPAN, SPAN):
                _differentiate_span(job, rows, lags, i, SPAN, types)
            if columns % SPAN:
                _differentiate_span(job, rows, lags, columns & -SPAN, columns % SPAN, types)
            if done % _CHAIN_ROWS == 0 or done == num_rows:
                _settle(job.filter, _bias_row(job.sums, job.filter, chunk, column, element), chains, columns)
            outer, position = (outer, position + 1) if position + 1 < n else (outer + 1, 0)
