"""Linear recurrences, by the plain loop, with a 64-bit state.

Composing factors would let them overflow where the state does not, so no segment is cut. A task takes a
group of lanes, and the segments that start in its span. The bits therefore do not depend on the tasks.
"""

from typing import Any, NamedTuple

import torch

from mmvram_kernels.cpu import pool
from mmvram_kernels.cpu.columns import WIDTH
from mmvram_kernels.cpu.elements import INT64, convert
from mmvram_kernels.cpu.heads import (
    BLOCK_WORDS,
    NONE,
    WORD,
    Heads,
    first_head,
    mark_flags,
    mark_heads,
    prepare_scan,
)
from mmvram_kernels.cpu.llvm import LANES, inlined, routine
from mmvram_kernels.cpu.operators import ADD, drop_marked
from mmvram_kernels.cpu.pointers import advance, clear, prefetch_run, stack
from mmvram_kernels.cpu.simd import (
    load,
    load_before,
    multiply_add,
    store,
    store_before,
    subtract,
    zero,
    zero_if,
)
from mmvram_kernels.cpu.streams import (
    ALONG_N,
    BLOCK,
    NO_STREAM,
    Stream,
    commit_rows,
    fetch_rows,
    locate,
    reader,
    reserve_rows,
    writer,
)
from mmvram_kernels.interface import Parts, Segments, accumulator, ceil_div

_SPAN = 16 * BLOCK
_NARROWEST_GROUP = 2 * LANES
_SIX_BLOCKS, _TWO_ROWS = 6 * BLOCK, 2 * WIDTH


class _Job(NamedTuple):
    a: Stream
    b: Stream
    out: Stream
    a_imaginary: Stream
    b_imaginary: Stream
    out_imaginary: Stream
    heads: Heads
    columns: int
    """Whether vectors run across the lanes."""
    n: int
    inner: int
    width: int
    groups: int
    span: int
    spans: int
    tasks: int
    batch: int


def recurrence(a: Parts, b: Parts, out: Parts, segments: Segments | None, reverse: bool) -> None:
    inputs, out, heads, axis = prepare_scan((*b, *a), out, segments, reverse)
    b, a, (outer, n, inner) = inputs[: len(b)], inputs[len(b) :], out[0].shape
    if n == 0:
        return
    dtype = accumulator(out[0].dtype, a[0].dtype, b[0].dtype)
    streams = [NO_STREAM] * 6
    for part in range(len(out)):
        sources = (reader(tensor[part], dtype, axis, reverse) for tensor in (a, b))
        streams[3 * part : 3 * part + 3] = *sources, writer(out[part], dtype, axis, reverse)
    columns = axis != ALONG_N
    share = ceil_div(inner, _NARROWEST_GROUP * ceil_div(torch.get_num_threads(), outer)) * _NARROWEST_GROUP
    width = min(inner, share, WIDTH) if columns else 1
    span = n if heads.kind == NONE or (heads.per_lane and columns) else max(_SPAN // width, BLOCK)
    groups, spans = ceil_div(inner, width), ceil_div(n, span)
    tasks = outer * groups * spans, max(_SPAN // (n * width), 1)
    job = _Job(*streams, heads, columns, n, inner, width, groups, span, spans, *tasks)  # type: ignore[call-arg]
    pool.run(recur, job, outer * n * inner, dtype, torch.float64 if dtype.is_floating_point else dtype)


@routine
def _next_head(job: _Job, outer: int, column: int, start: int, stop: int, bits: Any) -> int:
    """The first position in [start, stop) at which a segment starts, or `stop`."""
    for at in range(start, stop if start else 0, BLOCK):
        count = min(BLOCK, stop - at)
        mark_heads(job.heads, outer, column, at, count, bits)
        found = first_head(bits, count)
        if found < count:
            return at + found
    return stop if start else 0


@inlined
def _step_line(a: Any, b: Any, out: Any, count: int, bits: Any, state: Any, element: Any, wide: Any) -> None:
    y = state[0]
    for start in range(0, count, WORD):
        marks = bits[start // WORD]
        prefetch_run(advance(a, start), WORD)
        prefetch_run(advance(b, start), WORD)
        if marks == 0:
            for i in range(start, min(start + WORD, count)):
                y = multiply_add(convert(a[i], element, wide), y, convert(b[i], element, wide))
                out[i] = convert(y, wide, element)
            continue
        for i in range(start, min(start + WORD, count)):
            head = marks >> i - start & 1
            factor = zero_if(convert(a[i], element, wide), head)
            y = multiply_add(factor, zero_if(y, head), convert(b[i], element, wide))
            out[i] = convert(y, wide, element)
    state[0] = y


@inlined
def _step_row(a: Any, b: Any, out: Any, width: int, bits: Any, state: Any, element: Any, wide: Any) -> None:
    prefetch_run(b, WORD)
    for i in range(0, width, LANES):
        factor, y = convert(load_before(a, i, width), element, wide), load(state, i)
        marks = bits[i // WORD] >> i % WORD
        if marks:
            factor, y = drop_marked(factor, marks, ADD), drop_marked(y, marks, ADD)
        y = multiply_add(factor, y, convert(load_before(b, i, width), element, wide))
        store(state, i, y)
        store_before(out, i, width, convert(y, wide, element))


@inlined
def _step_complex(parts: Any, i: int, head: int, state: Any, element: Any, wide: Any) -> None:
    a, b, out, a_imaginary, b_imaginary, out_imaginary = parts
    real, imaginary = convert(b[i], element, wide), convert(b_imaginary[i], element, wide)
    if not head:
        c, d = convert(a[i], element, wide), convert(a_imaginary[i], element, wide)
        real = multiply_add(c, state[0], multiply_add(subtract(zero(state), d), state[1], real))
        imaginary = multiply_add(c, state[1], multiply_add(d, state[0], imaginary))
    state[0], state[1] = real, imaginary
    out[i], out_imaginary[i] = convert(real, wide, element), convert(imaginary, wide, element)


@inlined
def _mark_row(job: _Job, outer: int, column: int, position: int, width: int, head: int, bits: Any) -> None:
    if job.heads.per_lane and position > 0:
        mark_flags(job.heads.stream, locate(job.heads.stream, outer, position, column), width, bits)
    else:
        for word in range((width + WORD - 1) // WORD):
            bits[word] = -head


@inlined
def _read(stream: Stream, corner: tuple[int, int, int], rows: int, width: int, buffer: Any) -> Any:
    return fetch_rows(stream, locate(stream, *corner), rows, width, buffer) if stream.address else buffer


@routine
def recur(job: _Job, control: Any, element: Any, wide: Any) -> None:
    buffers, state = stack(element, _SIX_BLOCKS), stack(wide, _TWO_ROWS)
    bits, lane_bits = stack(INT64, BLOCK_WORDS), stack(INT64, BLOCK_WORDS)
    buffer, imaginary_buffer = advance(buffers, 2 * BLOCK), advance(buffers, 5 * BLOCK)
    for task in pool.share(control, job.tasks, job.batch):
        strip, span = divmod(task, job.spans)
        outer, group = divmod(strip, job.groups)
        column, span_end = group * job.width, min((span + 1) * job.span, job.n)
        width, start = (
            min(job.width, job.inner - column),
            _next_head(job, outer, column, span * job.span, span_end, bits),
        )
        stop = _next_head(job, outer, column, span_end, job.n, bits) if start < span_end else start
        for at in range(start, stop, BLOCK // width):
            rows, corner = min(BLOCK // width, stop - at), (outer, at, column)
            if job.heads.kind == NONE or (job.heads.per_lane and job.columns):
                clear(bits, rows // WORD + (rows < BLOCK))
            else:
                mark_heads(job.heads, outer, column, at, rows, bits)
            bits[0] |= at == start
            a, b = (
                _read(job.a, corner, rows, width, buffers),
                _read(job.b, corner, rows, width, advance(buffers, BLOCK)),
            )
            target, imaginary_target = locate(job.out, *corner), locate(job.out_imaginary, *corner)
            out = reserve_rows(job.out, target, rows, width, buffer)
            if not job.columns and not job.out_imaginary.address:
                _step_line(a, b, out, rows, bits, state, element, wide)
                commit_rows(job.out, target, rows, width, buffer)
                continue
            parts = (
                a,
                b,
                out,
                _read(job.a_imaginary, corner, rows, width, advance(buffers, 3 * BLOCK)),
                _read(job.b_imaginary, corner, rows, width, advance(buffers, 4 * BLOCK)),
                reserve_rows(job.out_imaginary, imaginary_target, rows, width, imaginary_buffer),
            )
            for row in range(rows):
                first, head = row * width, bits[row // WORD] >> row % WORD & 1
                _mark_row(job, outer, column, at + row if job.columns else 0, width, head, lane_bits)
                if not job.out_imaginary.address:
                    _step_row(
                        advance(a, first),
                        advance(b, first),
                        advance(out, first),
                        width,
                        lane_bits,
                        state,
                        element,
                        wide,
                    )
                    continue
                for i in range(width):
                    _step_complex(
                        parts,
                        first + i,
                        lane_bits[i // WORD] >> i % WORD & 1,
                        advance(state, 2 * i),
                        element,
                        wide,
                    )
            commit_rows(job.out, target, rows, width, buffer)
            if job.out_imaginary.address:
                commit_rows(job.out_imaginary, imaginary_target, rows, width, imaginary_buffer)
