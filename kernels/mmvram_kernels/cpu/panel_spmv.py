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
    Tile,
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
def _gather_vector(x: Any, col: Any, at: int, count: int, last: int) -> tuple[Any, bool]:
    """By the longest runs that the first `count` columns come in. And whether the columns are valid."""
    if starts_in_runs(col, at, count, last, 4):
        return gather(x, col, at, 4), True
    if starts_in_runs(col, at, count, last, 2):
        return gather(x, col, at, 2), True
    if starts_in_runs(col, at, count, last, 1):
        return gather(x, col, at, 1), True
    return splat(zero(x)), False


@inlined
def _gather_panel(x: Any, col: Any, count: int, readable: int, last: int, buffer: Any) -> bool:
    """Vectors read on into the next row's columns, which are valid too."""
    k = 0
    while k + GROUP <= count and in_runs(col, k, last, 8):
        for i in range(k, k + GROUP, LANES):
            store(buffer, i, gather(x, col, i, 8))
        k += GROUP
    while k < count and k + LANES <= readable and last >= LANES:
        factors, valid = _gather_vector(x, col, k, count - k, last)
        if not valid:
            return False
        store(buffer, k, factors)
        k += LANES
    while k < count:
        if not 0 <= col[k] <= last:
            return False
        buffer[k] = x[col[k]]
        k += 1
    return True


@inlined
def _finish_row(total: Any, partials: Any, waiting: int, target: Any) -> None:
    """Rows wait in `partials`, to be totalled LANES at a time. `waiting` counts those since `target`."""
    store(partials, (waiting & LANES - 1) * LANES, total)
    if waiting & LANES - 1 == LANES - 1:
        store(target, waiting - (LANES - 1), reduce_each(load_square(partials), ADD))


@inlined
def _flush(partials: Any, waiting: int, target: Any) -> None:
    store_first(target, waiting & -LANES, waiting & LANES - 1, reduce_each(load_square(partials), ADD))


@routine
def _short_panels(
    structure: Structure, tile: Tile, row: int, arrays: tuple, sums: tuple, types: tuple
) -> int:
    """Goes on while a panel's part of x fits four registers, and returns the next row."""
    (stored, columns, x), (partials, origin, target), (value, element) = arrays, sums, types
    last, a = structure.last_column, splat(zero(x))
    b = c = a
    while row < tile.stop:
        panel = panel_at(structure, tile, row)
        end, count = panel.start + panel.height * panel.pitch, panel.entries
        if not (
            panel.height and panel.kind != SHIFTED and 0 < count <= GROUP and end + LANES <= structure.stored
        ):
            break
        col, whole = advance(columns, panel.start), count - 1 & -LANES
        prefetch_run(col, GROUP)
        final, valid = _gather_vector(x, col, whole, count - whole, last)
        for k in range(whole - LANES, -1, -LANES):
            b, c = a, b
            a, fits = _gather_vector(x, col, k, LANES, last)
            valid &= fits
        if not valid:
            break
        for i in range(panel.height):
            values = advance(stored, panel.start + i * panel.pitch)
            prefetch_run(values, GROUP)
            total = keep_first(
                multiply(convert(load(values, whole), value, element), final), count - whole, ADD
            )
            if whole > 0:
                total = multiply_add(convert(load(values, 0), value, element), a, total)
            if whole > LANES:
                total = multiply_add(convert(load(values, LANES), value, element), b, total)
            if whole > 2 * LANES:
                total = multiply_add(convert(load(values, 2 * LANES), value, element), c, total)
            _finish_row(total, partials, row + i - origin, target)
        row += panel.height
    return row


@inlined
def _long_dot(values: Any, factors: Any, count: int, value: Any, element: Any) -> Any:
    """`count` is a multiple of LANES."""
    total = nothing = splat(zero(factors))
    grouped = count & -GROUP
    for first in range(0, grouped, _LONGEST_CHAIN * GROUP):
        a = b = c = d = nothing
        for k in range(first, min(first + _LONGEST_CHAIN * GROUP, grouped), GROUP):
            prefetch_run(advance(values, k), GROUP)
            a = multiply_add(convert(load(values, k), value, element), load(factors, k), a)
            b = multiply_add(convert(load(values, k + 8), value, element), load(factors, k + 8), b)
            c = multiply_add(convert(load(values, k + 16), value, element), load(factors, k + 16), c)
            d = multiply_add(convert(load(values, k + 24), value, element), load(factors, k + 24), d)
        total = add(total, add(add(a, b), add(c, d)))
    prefetch_run(advance(values, grouped), GROUP)
    for k in range(grouped, count, LANES):
        total = multiply_add(convert(load(values, k), value, element), load(factors, k), total)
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
        columns, row, origin = pointer(structure.col, index), tile.row, tile.row
        target = advance(out, tile.row) if tile.slot < 0 else advance(sums, tile.slot)
        while valid and row < tile.stop:
            if structure.last_column >= LANES and tile.slot < 0:
                waiting = partials, origin, target
                row = _short_panels(structure, tile, row, (stored, columns, x), waiting, (value, element))
                if row == tile.stop:
                    break
            panel = panel_at(structure, tile, row)
            values, col = advance(stored, panel.start), advance(columns, panel.start)
            count, readable, factors = panel.entries, structure.stored - panel.start, buffer
            if panel.height == 0:
                valid = False
            elif panel.kind == SHIFTED:
                largest = structure.last_column + 1 - panel.height
                valid = panel.height >= LANES and all_within(col, count, largest)
            elif panel.kind == CONSECUTIVE and count:
                factors, valid = advance(x, col[0]), 0 <= col[0] <= structure.last_column + 1 - count
            else:
                valid = _gather_panel(x, col, count, readable, structure.last_column, buffer)
            if not valid:
                break
            if panel.kind == SHIFTED:
                _flush(partials, row - origin, target)
                _shifted_sums(panel, values, col, x, advance(target, row - origin), value, element)
                target, origin = advance(target, row + panel.height - origin), row + panel.height
            else:
                whole = max(count - 1, 0) & -LANES
                final = load_first(factors, whole, count - whole)
                for i in range(panel.height):
                    at = i * panel.pitch
                    total = _long_dot(advance(values, at), factors, whole, value, element)
                    rest = multiply(convert(load_before(values, at + whole, readable), value, element), final)
                    total = add(total, keep_first(rest, count - whole, ADD))
                    _finish_row(total, partials, row + i - origin, target)
            row += panel.height
        if not valid:
            pool.report_bad_index(control)
            return
        _flush(partials, row - origin, target)
        done += 1
    join_if_last(job, control, done, element)
