"""SpMV by panels: x is gathered once for a panel, and the rest is a dense product that reads values alone."""

from typing import Any, NamedTuple

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.simd.elements import convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.gather import GROUP, gather, in_column_runs, starts_in_column_runs
from mmvram_kernels.cpu.simd.llvm import LANES, SQUARE
from mmvram_kernels.cpu.simd.operators import ADD, keep_first, reduce_each
from mmvram_kernels.cpu.simd.pointers import Address, advance, pointer, prefetch_onward, prefetch_these, stack
from mmvram_kernels.cpu.simd.vectors import (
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
    zero,
)
from mmvram_kernels.cpu.sparse.bands import Types, band_sums, is_band, stencil_sums
from mmvram_kernels.cpu.sparse.panels import (
    CONSECUTIVE,
    ROW_SPLIT,
    SHIFTED,
    Panel,
    RowTile,
    Structure,
    all_within,
    fix_up_splits,
    panel_at,
    tile_at,
)

_CHAIN = 16 * GROUP
"""Each of two sums takes 32 products a lane."""
_AHEAD = 1024
_PADDED_SPLIT = ROW_SPLIT + GROUP


class PanelJob(NamedTuple):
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
def outputs_of(job: PanelJob, member: int, element: Any) -> tuple[Any, Any]:
    """Where one of the batch has its result, and its row splits' sums."""
    rows = job.structure.crow.length - 1
    slots = job.structure.slots
    out = pointer(job.out, element)
    sums = pointer(job.sums, element)
    return advance(out, member * rows * job.width), advance(sums, member * slots * job.width)


@inlined
def fix_up_if_last(job: PanelJob, control: Any, done: int, element: Any) -> None:
    if job.structure.slots and pool.finishes_last(control, done, job.batch * job.structure.num_tiles):
        for member in range(job.batch):
            out, sums = outputs_of(job, member, element)
            fix_up_splits(job.structure, sums, out, job.width)


@inlined
def _gather_vector(x: Any, col: Any, at: int, count: int, last: int, run_length: int) -> tuple[Any, int]:
    """Gathers x by the longest column runs, up to `run_length`, that the first `count` columns come in.

    It also gives that length, or 0 if a column is bad. Callers pass it on, since trying each length afresh
    would be unpredictable.
    """
    if run_length >= 4 and starts_in_column_runs(col, at, count, last, 4):
        return gather(x, col, at, 4), 4
    if run_length >= 2 and starts_in_column_runs(col, at, count, last, 2):
        return gather(x, col, at, 2), 2
    if run_length >= 1 and starts_in_column_runs(col, at, count, last, 1):
        return gather(x, col, at, 1), 1
    return splat(zero(x)), 0


@inlined
def _gather_panel(
    x: Any, col: Any, count: int, readable: int, last: int, run_length: int, buffer: Any
) -> int:
    """Returns as `_gather_vector` does. Vectors read on into the next row's columns, which are valid too."""
    k = 0
    while run_length >= 4 and k + GROUP <= count and in_column_runs(col, k, last, 8):
        for i in range(k, k + GROUP, LANES):
            store(buffer, i, gather(x, col, i, 8))
        k += GROUP
    while k < count and k + LANES <= readable and last >= LANES:
        factors, run_length = _gather_vector(x, col, k, count - k, last, run_length)
        store(buffer, k, factors)
        k += LANES
    while k < count:
        if not 0 <= col[k] <= last:
            return 0
        buffer[k] = x[col[k]]
        k += 1
    return run_length


@inlined
def _finish_row(total: Any, partials: Any, waiting: int, target: Any) -> None:
    """Rows wait in `partials`, to be totalled LANES at a time. `waiting` counts those since `target`."""
    store(partials, (waiting & LANES - 1) * LANES, total)
    if waiting & LANES - 1 == LANES - 1:
        store(target, waiting - (LANES - 1), reduce_each(load_square(partials), ADD))


@inlined
def _flush(partials: Any, waiting: int, target: Any) -> None:
    store_first(target, waiting & -LANES, waiting & LANES - 1, reduce_each(load_square(partials), ADD))


@inlined
def _short_rows(panel: Panel, arrays: tuple, last: int, run_length: int, sums: tuple, types: Types) -> int:
    """The panel's part of x fits four registers. Returns as `_gather_vector` does."""
    (values, col, x), (partials, waiting, target), (value, _, element) = arrays, sums, types
    whole = panel.entries - 1 & -LANES
    prefetch_onward(col, LANES)
    final, run_length = _gather_vector(x, col, whole, panel.entries - whole, last, run_length)
    a = b = c = final
    for k in range(whole - LANES, -1, -LANES):
        b, c = a, b
        a, run_length = _gather_vector(x, col, k, LANES, last, run_length)
    for i in range(panel.height):
        row = advance(values, i * panel.pitch)
        prefetch_onward(row, LANES)
        total = multiply(convert(load(row, whole), value, element), final)
        total = keep_first(total, panel.entries - whole, ADD)
        if whole > 0:
            total = multiply_add(convert(load(row, 0), value, element), a, total)
            if whole > LANES:
                prefetch_onward(advance(row, 2 * LANES), LANES)
                total = multiply_add(convert(load(row, LANES), value, element), b, total)
                if whole > 2 * LANES:
                    total = multiply_add(convert(load(row, 2 * LANES), value, element), c, total)
        _finish_row(total, partials, waiting + i, target)
    return run_length


@inlined
def _long_rows(panel: Panel, values: Any, factors: Any, readable: int, sums: tuple, types: Types) -> None:
    """Multiplies a panel's rows by `factors`, which is its part of x."""
    (partials, waiting, target), (value, _, element), nothing = sums, types, splat(zero(factors))
    whole = max(panel.entries - 1, 0) & -LANES
    final = load_first(factors, whole, panel.entries - whole)
    grouped = whole & -GROUP
    # After one split of a long row comes that of the next row.
    ahead = panel.pitch if panel.pitch > ROW_SPLIT else _AHEAD
    for i in range(panel.height):
        row = advance(values, i * panel.pitch)
        total = multiply(convert(load_before(row, whole, readable - i * panel.pitch), value, element), final)
        total = keep_first(total, panel.entries - whole, ADD)
        prefetch_these(advance(row, grouped + ahead), GROUP)
        for k in range(grouped, whole, LANES):
            total = multiply_add(convert(load(row, k), value, element), load(factors, k), total)
        k = 0
        while k < grouped:
            a, b, end = nothing, nothing, min(k + _CHAIN, grouped)
            while k < end:
                prefetch_these(advance(row, k + ahead), GROUP)
                a = multiply_add(convert(load(row, k), value, element), load(factors, k), a)
                b = multiply_add(convert(load(row, k + 8), value, element), load(factors, k + 8), b)
                a = multiply_add(convert(load(row, k + 16), value, element), load(factors, k + 16), a)
                b = multiply_add(convert(load(row, k + 24), value, element), load(factors, k + 24), b)
                k += GROUP
            total = add(total, add(a, b))
        _finish_row(total, partials, waiting + i, target)


@routine
def _shifted_rows(panel: Panel, arrays: tuple, last: int, out: Any, types: Types) -> bool:
    """Multiplies a panel of the kind SHIFTED. It returns False if an index is bad."""
    (values, col, x), height, length = arrays, panel.height, panel.entries
    if height < LANES or not 0 < length == panel.pitch or not all_within(col, length, last + 1 - height):
        return False
    if is_band(col, height, length, last):
        band_sums(height, length, values, advance(x, col[0]), out, None, types)
    else:
        stencil_sums(height, length, values, col, x, out, types)
    return True


@routine
def _multiply_tile(structure: Structure, tile: RowTile, arrays: tuple, target: Any, types: Types) -> bool:
    """Multiplies a tile's panels, each in the way that suits it. It returns False if an index is bad."""
    (stored, columns, x), last = arrays, structure.last_column
    buffer = stack(types.element, _PADDED_SPLIT)
    partials = stack(types.element, SQUARE)
    row, origin, run_length = tile.row, tile.row, 4
    while row < tile.stop:
        panel = panel_at(structure, tile, row)
        values = advance(stored, panel.start)
        col = advance(columns, panel.start)
        count = panel.entries
        readable = structure.stored - panel.start
        size = panel.height * panel.pitch
        sums = partials, row - origin, target
        if panel.height == 0:
            return False
        if panel.kind == SHIFTED:
            _flush(partials, row - origin, target)
            prefetch_these(advance(col, size), LANES)
            run_length *= _shifted_rows(panel, (values, col, x), last, advance(target, row - origin), types)
            target = advance(target, row + panel.height - origin)
            origin = row + panel.height
        elif 0 < count <= GROUP and size + LANES <= readable and last >= LANES:
            run_length = _short_rows(panel, (values, col, x), last, run_length, sums, types)
        else:
            if panel.kind == CONSECUTIVE and count:
                factors = advance(x, col[0])
                run_length = run_length * (0 <= col[0] <= last + 1 - count)
            else:
                factors = buffer
                run_length = _gather_panel(x, col, count, readable, last, run_length, buffer)
                for k in range(0, count if panel.height > 1 else 0, GROUP):  # the next panel's, most likely
                    prefetch_these(advance(col, size + k), GROUP)
            if run_length:
                _long_rows(panel, values, factors, readable, sums, types)
        if not run_length:
            return False
        row += panel.height
    _flush(partials, row - origin, target)
    return True


@routine
def multiply_panels(job: PanelJob, control: Any, index: Any, value: Any, element: Any) -> None:
    """One task multiplies one tile by a vector."""
    structure, done = job.structure, 0
    for task in pool.claim_own_tasks(control, job.batch * structure.num_tiles):
        member, number = divmod(task, structure.num_tiles)
        (tile, valid), (out, sums) = tile_at(structure, number), outputs_of(job, member, element)
        stored = advance(pointer(job.values, value), member * job.values_stride)
        x = advance(pointer(job.x, element), member * job.x_stride)
        target = advance(out, tile.row) if tile.slot < 0 else advance(sums, tile.slot)
        arrays = stored, pointer(structure.col, index), x
        if not (valid and _multiply_tile(structure, tile, arrays, target, Types(value, element, element))):
            pool.report_bad_index(control)
            return
        done += 1
    fix_up_if_last(job, control, done, element)
