"""SpMV by panels: x is gathered once for a panel, and the rest is a dense product that reads values alone."""

from typing import Any, NamedTuple

from mmvram_kernels.cpu import pool
from mmvram_kernels.cpu.dense import load_transposed
from mmvram_kernels.cpu.elements import convert
from mmvram_kernels.cpu.gather import GROUP, gather, in_runs, starts_in_runs
from mmvram_kernels.cpu.llvm import LANES, SQUARE, inlined, routine
from mmvram_kernels.cpu.operators import ADD, keep_first, reduce_each
from mmvram_kernels.cpu.panels import (
    CONSECUTIVE,
    PIECE,
    SHIFTED,
    Panel,
    Structure,
    all_within,
    join_pieces,
    panel_at,
    tile_at,
)
from mmvram_kernels.cpu.pointers import Address, advance, pointer, prefetch_run, stack
from mmvram_kernels.cpu.simd import (
    add,
    load,
    load_before,
    load_first,
    load_square,
    multiply,
    multiply_add,
    splat,
    store,
    store_first,
    store_square,
    zero,
)

_LONGEST_CHAIN = 32
_PADDED_PIECE = PIECE + GROUP


class Product(NamedTuple):
    """x and out are of the accumulator's type. Strides from one of the batch to the next are in elements."""

    structure: Structure
    values: Address
    values_stride: int
    x: Address
    x_stride: int
    out: Address
    sums: Address
    width: int
    batch: int


@inlined
def outputs_of(job: Product, member: int, element: Any) -> tuple[Any, Any]:
    """Where one of the batch has its result, and its pieces' sums."""
    rows, slots = job.structure.crow.length - 1, job.structure.slots
    out, sums = pointer(job.out, element), pointer(job.sums, element)
    return advance(out, member * rows * job.width), advance(sums, member * slots * job.width)


@inlined
def join_if_last(job: Product, control: Any, done: int, element: Any) -> None:
    if job.structure.slots and pool.finishes_last(control, done, job.batch * job.structure.tile_count):
        for member in range(job.batch):
            out, sums = outputs_of(job, member, element)
            join_pieces(job.structure, sums, out, job.width)


@inlined
def _gather_panel(x: Any, col: Any, count: int, readable: int, last: int, buffer: Any) -> bool:
    k = 0
    while k + GROUP <= count and in_runs(col, k, last, 8):
        for i in range(k, k + GROUP, LANES):
            store(buffer, i, gather(x, col, i, 8))
        k += GROUP
    while k < count and k + LANES <= readable:  # the next row's columns are valid too
        if not starts_in_runs(col, k, LANES, last, 1):
            return False
        store(buffer, k, gather(x, col, k, 1))
        k += LANES
    while k < count:
        if not 0 <= col[k] <= last:
            return False
        buffer[k] = x[col[k]]
        k += 1
    return True


@inlined
def _long_dot(values: Any, factors: Any, count: int, value: Any, element: Any) -> Any:
    """`count` is a multiple of GROUP."""
    total = nothing = splat(zero(factors))
    for first in range(0, count, _LONGEST_CHAIN * GROUP):
        a = b = c = d = nothing
        for k in range(first, min(first + _LONGEST_CHAIN * GROUP, count), GROUP):
            prefetch_run(advance(values, k), GROUP)
            a = multiply_add(convert(load(values, k), value, element), load(factors, k), a)
            b = multiply_add(convert(load(values, k + 8), value, element), load(factors, k + 8), b)
            c = multiply_add(convert(load(values, k + 16), value, element), load(factors, k + 16), c)
            d = multiply_add(convert(load(values, k + 24), value, element), load(factors, k + 24), d)
        total = add(total, add(add(a, b), add(c, d)))
    return total


@inlined
def _shifted_sums(panel: Panel, values: Any, col: Any, x: Any, out: Any, value: Any, element: Any) -> None:
    """Lanes are rows, so each diagonal takes a plain load of x."""
    diagonals, nothing = stack(value, SQUARE), splat(zero(x))
    for group in range(0, panel.height, LANES):
        row, total = min(group, panel.height - LANES), nothing
        for first in range(0, panel.entries, 2 * SQUARE):
            part = nothing
            for k in range(first, min(first + 2 * SQUARE, panel.entries), LANES):
                prefetch_run(advance(values, row * panel.pitch + k * LANES), SQUARE)
                store_square(diagonals, load_transposed(advance(values, row * panel.pitch + k), panel.pitch))
                sums = nothing
                for j in range(min(LANES, panel.entries - k)):
                    diagonal = convert(load(diagonals, j * LANES), value, element)
                    sums = multiply_add(diagonal, load(x, col[k + j] + row), sums)
                part = add(part, sums)
            total = add(total, part)
        store(out, row, total)


@routine
def multiply_panels(job: Product, control: Any, index: Any, value: Any, element: Any) -> None:
    structure, done = job.structure, 0
    buffer, partials = stack(element, _PADDED_PIECE), stack(element, SQUARE)
    for task in pool.share(control, job.batch * structure.tile_count, 1):
        member, number = divmod(task, structure.tile_count)
        (tile, valid), (out, sums) = tile_at(structure, number), outputs_of(job, member, element)
        stored = advance(pointer(job.values, value), member * job.values_stride)
        x = advance(pointer(job.x, element), member * job.x_stride)
        # Rows wait in `partials`, to be totalled LANES at a time.
        row, waiting, target = (
            tile.row,
            0,
            advance(out, tile.row) if tile.slot < 0 else advance(sums, tile.slot),
        )
        while valid and row < tile.stop:
            panel = panel_at(structure, tile, row)
            values, col = advance(stored, panel.start), advance(pointer(structure.col, index), panel.start)
            count, readable, factors = panel.entries, structure.stored - panel.start, buffer
            row, valid = row + panel.height, panel.height > 0
            if not valid:
                break
            if panel.kind == SHIFTED:
                valid = panel.height >= LANES and all_within(
                    col, count, structure.last_column + 1 - panel.height
                )
                if valid:
                    store_first(target, 0, waiting, reduce_each(load_square(partials), ADD))
                    _shifted_sums(panel, values, col, x, advance(target, waiting), value, element)
                    target, waiting = advance(target, waiting + panel.height), 0
                continue
            if panel.kind == CONSECUTIVE and count:
                factors, valid = advance(x, col[0]), 0 <= col[0] <= structure.last_column + 1 - count
            else:
                valid = _gather_panel(x, col, count, readable, structure.last_column, buffer)
            if not valid:
                break
            whole = max(count - 1, 0) & -LANES
            last_factors = load_first(factors, whole, count - whole)
            for at in range(0, panel.height * max(panel.pitch, 1), max(panel.pitch, 1)):
                last_values = convert(load_before(values, at + whole, readable), value, element)
                total = multiply(keep_first(last_values, count - whole, ADD), last_factors)
                prefetch_run(advance(values, at + whole), LANES)
                for k in range(whole & -GROUP, whole, LANES):
                    total = multiply_add(
                        convert(load(values, at + k), value, element), load(factors, k), total
                    )
                if whole >= GROUP:
                    total = add(
                        total, _long_dot(advance(values, at), factors, whole & -GROUP, value, element)
                    )
                store(partials, waiting * LANES, total)
                waiting += 1
                if waiting == LANES:
                    store(target, 0, reduce_each(load_square(partials), ADD))
                    target, waiting = advance(target, LANES), 0
        if not valid:
            pool.report_bad_index(control)
            return
        store_first(target, 0, waiting, reduce_each(load_square(partials), ADD))
        done += 1
    join_if_last(job, control, done, element)
