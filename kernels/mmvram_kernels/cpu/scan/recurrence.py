"""Linear recurrences and their adjoints, by the plain loop, with a 64-bit state.

Composing factors would let them overflow where the state does not, so no segment is cut. A task takes a
group of sequences, and the segments that start in its chunk. The bits therefore do not depend on the tasks.
"""

from typing import Any, NamedTuple

import torch
from numba import int64

from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.entries import entry, launch, linked
from mmvram_kernels.cpu.scan import recurrence_tiles as tiles
from mmvram_kernels.cpu.scan import slabs
from mmvram_kernels.cpu.scan.recurrence_tiles import Operands, Tile, Views
from mmvram_kernels.cpu.segments.heads import (
    IDS,
    NONE,
    TILE_WORDS,
    Heads,
    Marking,
    first_head,
    heads_of,
    mark_heads,
    plan_marking,
)
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.pointers import Address, address_of, call_address, spill, stack
from mmvram_kernels.cpu.simd.vectors import ceil_div
from mmvram_kernels.cpu.tile.tiling import Coords
from mmvram_kernels.cpu.tile.views import (
    ABSENT,
    ALONG_N,
    NO_VIEW,
    TILE,
    Access,
    Geometry,
    Strided,
    TileView,
    fill_outside,
    flat,
    part_of,
    tile_view,
    writing,
)
from mmvram_kernels.interface import Parts, Segments, Step, View, view_of

_CHUNK = 16 * TILE
_STATE_WORDS = 2 * slabs.WIDEST  # a complex state takes two words


class _Job(NamedTuple):
    views: Address
    step: int
    """One of the helpers in `recurrence_tiles`."""
    heads: Heads
    lag: int
    n: int
    num_inner: int
    width: int
    tile_rows: int
    chunk_size: int
    num_chunks: int
    num_tasks: int


class _Accesses(NamedTuple):
    a: Access
    b: Access
    out: Access


class _Plan(NamedTuple):
    first: _Accesses
    second: _Accesses
    marking: Marking
    lag: int
    """1 in an adjoint, in which each element takes the factor of the one before it."""
    step_line: int
    step_columns: int
    recur: int


class _Given(NamedTuple):
    a: Strided
    b: Strided
    out: Strided


def plan_recurrence(
    a: torch.dtype, b: torch.dtype, out: torch.dtype, segments: Segments | None, reverse: bool
) -> Step:
    """`step(a, b, out, segments)`, on `Parts` of these real dtypes: y[i] = a[i] * y[i-1] + b[i], in 64 bits.

    A segment starts from b, whatever its first a.
    """
    wide = torch.float64 if out.is_floating_point else torch.int64
    accesses = _Accesses(slabs.as_stored(a), slabs.as_stored(b), writing(out, out))
    real = [
        compiler.helper(body, a, b, b, out, wide, False) for body in (tiles.step_line, tiles.step_columns)
    ]
    complex_ = [compiler.helper(tiles.step_complex, a, b, out, wide, columns) for columns in (False, True)]
    marking = plan_marking(segments, reverse)
    run_real, run_complex = (_plan_run(accesses, accesses, marking, 0, steps) for steps in (real, complex_))

    def recurrence(a: Parts, b: Parts, out: Parts, segments: Any) -> None:
        if len(out) == 1:
            run_real((*flat(a[0]), *flat(b[0]), *flat(out[0]), *ABSENT * 3), out, segments)
        else:
            words = [word for i in (0, 1) for operand in (a, b, out) for word in flat(operand[i])]
            run_complex(words, out, segments)

    return recurrence


def plan_from_initial(
    a: torch.dtype, b: torch.dtype, out: torch.dtype, segments: Segments | None, reverse: bool
) -> Step | None:
    """`step(a, b, initial, out, segments)` starts every segment from `initial`, which has stride 0 along n.

    It gives False, and does nothing, unless the sizes suit it. The CPU has no such step.
    """
    return None


def plan_adjoint(
    a: torch.dtype,
    grad: torch.dtype,
    y: torch.dtype | None,
    out: torch.dtype,
    segments: Segments | None,
    reverse: bool,
) -> Step:
    """`step(a, grad, y, grad_a, grad_b, segments)` stores the gradients of a real recurrence that gave y.

    They are grad_b[i] = a[i+1] * grad_b[i+1] + grad[i] and grad_a[i] = grad_b[i] * y[i-1], within each
    segment, and both have the dtype `out`. If y is None, so is grad_a. `reverse` is the recurrence's own.
    """
    first = _Accesses(slabs.as_stored(a), slabs.as_stored(grad), writing(out, out))
    constants = a, grad, y or grad, out, torch.float64, y is not None
    steps = [compiler.helper(body, *constants) for body in (tiles.step_line, tiles.step_columns)]
    run = _plan_run(
        first, first._replace(b=slabs.as_stored(y)), plan_marking(segments, not reverse), 1, steps
    )

    def adjoint(
        a: View, grad: View, y: View | None, grad_a: View | None, grad_b: View, segments: Any
    ) -> None:
        words = *flat(a), *flat(grad), *flat(grad_b), *ABSENT, *flat(y), *flat(grad_a)
        run(words, (grad_b,) if grad_a is None else (grad_a, grad_b), segments)

    return adjoint


def _plan_run(first: _Accesses, second: _Accesses, marking: Marking, lag: int, steps: list[int]) -> Step:
    enter = entry(_recur, _Plan(first, second, marking, lag, steps[0], steps[1], pool.worker(recur)))

    def run(operands: Any, results: Parts, segments: Any) -> None:
        given = ABSENT if segments is None else flat(view_of(segments))
        if enter(*operands, *given, torch.get_num_threads()):
            for result in results:
                fill_outside(result, segments, are_ids=marking.kind == IDS)

    return run


@routine
def _view(call: Any, x: Strided, access: Access, geometry: Geometry, covered: tuple) -> TileView:
    return tile_view(call, part_of(x, access, *covered), access, geometry) if x.address else NO_VIEW


@routine
def _operands(call: Any, given: _Given, accesses: _Accesses, geometry: Geometry, covered: tuple) -> Operands:
    return Operands(
        _view(call, given.a, accesses.a, geometry, covered),
        _view(call, given.b, accesses.b, geometry, covered),
        _view(call, given.out, accesses.out, geometry, covered),
    )


@routine
def _recur(plan: _Plan, first: _Given, second: _Given, segments: Strided, threads: int, call: Any) -> int:
    """Returns whether any element is in no segment."""
    geometry = slabs.slab_geometry(first.out if plan.lag else first.b, plan.marking)
    heads, start, stop = heads_of(call, plan.marking, segments, geometry, first.b.n, int64(0))
    n, inner, columns = stop - start, geometry.num_inner, geometry.axis != ALONG_N
    if n == 0:
        return 1
    covered = start, stop, plan.marking.reverse
    views = Views(
        _operands(call, first, plan.first, geometry, covered),
        _operands(call, second, plan.second, geometry, covered),
        heads,
    )
    step = linked(call, plan.step_columns if columns else plan.step_line)
    width = slabs.shared_width(geometry, threads, slabs.WIDEST) if columns else 1
    tile_rows = TILE // width if second.a.address else TILE
    chunk_size = n if heads.kind == NONE or (heads.per_sequence and columns) else _CHUNK // width
    num_chunks = ceil_div(n, chunk_size)
    num_tasks = geometry.num_outer * ceil_div(inner, width) * num_chunks
    job = _Job(
        spill(views), step, heads, plan.lag, n, inner, width, tile_rows, chunk_size, num_chunks, num_tasks
    )
    launch(call, plan.recur, spill(job), 2 * geometry.num_outer * n * inner)
    return n < first.b.n


@routine
def _next_head(job: _Job, outer: int, column: int, start: int, stop: int, bits: Any) -> int:
    """The first position in [start, stop) at which a segment starts, or `stop`."""
    for at in range(start, stop if start else 0, TILE):
        count = min(TILE, stop - at)
        mark_heads(job.heads, outer, column, at, count, bits)
        found = first_head(bits, count)
        if found < count:
            return at + found
    return stop if start else 0


@routine
def recur(job: _Job, control: Any) -> None:
    """One task takes the segments that start in one chunk, each to its end."""
    state = address_of(stack(INT64, _STATE_WORDS))
    bits = stack(INT64, TILE_WORDS)
    num_groups = ceil_div(job.num_inner, job.width)
    for task in pool.claim_tasks(control, job.num_tasks, slabs.tasks_per_claim(job.n, job.width)):
        strip, chunk = divmod(task, job.num_chunks)
        outer, group = divmod(strip, num_groups)
        column = group * job.width
        chunk_end = min((chunk + 1) * job.chunk_size, job.n)
        width = min(job.width, job.num_inner - column)
        at = _next_head(job, outer, column, chunk * job.chunk_size, chunk_end, bits)
        stop = _next_head(job, outer, column, chunk_end, job.n, bits) if at < chunk_end else at
        while at < stop:
            # An adjoint's first row wraps round to the last factor, which it ignores and gives no gradient.
            wraps = at < job.lag
            rows = 1 if wraps else min(job.tile_rows, stop - at)
            factors_at = job.n - 1 if wraps else at - job.lag
            call_address(job.step, Tile(job.views, Coords(outer, at, column), factors_at, rows, width, state))
            at += rows
