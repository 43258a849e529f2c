"""Where a program's tiles lie, and how they are loaded and stored."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import vcu
from mmvram_kernels.interface import Reordered, View


class Strided(NamedTuple):
    """An `interface.View` as a kernel argument."""

    data: Any
    outer: Any
    step: Any
    inner: Any


class Ordered(NamedTuple):
    """A `Strided` for a `Reordered` view. `load` and `store` tell it by its number of fields."""

    data: Any
    outer: Any
    step: Any
    inner: Any
    order: Any
    order_step: Any
    last: Any


ORDERED_FIELDS = tl.constexpr(len(Ordered._fields))


def strided(view: View | None) -> Any:
    """The fields of a `Strided`, or an `Ordered`."""
    if view is None or type(source := view[0]) is not Reordered:
        return view and view[:4]
    last = min(source.size - 1, torch.iinfo(source.order.dtype).max)
    return Ordered(source.tensor, *view[1:4], source.order, 1, last)


def packed(data: Any, outer: int, n: int, inner: int) -> tuple:
    """The same, for contiguous memory."""
    return data, n * inner if outer > 1 else 0, inner, 1 if inner > 1 else 0


@triton.jit
def place(first_program: tl.tensor, outers: tl.tensor, inner: tl.tensor, CONFIG: tl.constexpr) -> tuple:
    """This program's lanes, as (outer index, first column, columns that exist), and its span."""
    program = (first_program + tl.program_id(0)).to(tl.uint32)  # a 64-bit division is a long subroutine
    groups = tl.cast((inner - 1) // CONFIG.columns + 1, tl.uint32)
    strip = program // groups
    column = (program % groups).to(tl.int64) * CONFIG.columns
    width = tl.minimum(inner - column, CONFIG.columns).to(tl.int32)
    outer = (strip % tl.cast(outers, tl.uint32)).to(tl.int64)
    return (outer, column, width), (strip // tl.cast(outers, tl.uint32)).to(tl.int64)


@triton.jit
def tiles_in(span: tl.tensor, n: tl.tensor, CONFIG: tl.constexpr) -> tl.tensor:
    if CONFIG.tiles == 1:
        return 1
    else:
        return tl.minimum(tl.cdiv(n - span * CONFIG.span, CONFIG.rows), CONFIG.tiles).to(tl.int32)


@triton.jit
def in_memory(index: tl.tensor, count: tl.tensor, REVERSE: tl.constexpr) -> tl.tensor:
    """Where the span or tile that a scan reaches `index`-th lies."""
    if REVERSE:
        return count - 1 - index
    else:
        return index


@triton.jit
def pointers(
    data: Strided, lanes: tl.tuple, start: tl.tensor, rows: tl.tensor, COLUMNS: tl.constexpr
) -> tl.tensor:
    """The elements at positions start + rows, for `rows` of shape [k, 1]."""
    corner = data.data + (lanes[0] * data.outer + lanes[1] * data.inner + start * data.step)
    return corner + (rows.to(tl.int64) * data.step + tl.arange(0, COLUMNS)[None, :].to(tl.int64) * data.inner)


@triton.jit
def element_pointers(
    data: tl.tuple,
    lanes: tl.tuple,
    start: tl.tensor,
    rows: tl.tensor,
    count: tl.tensor,
    COLUMNS: tl.constexpr,
) -> tl.tensor:
    """`pointers`, through the order if there is one. Only the rows below `count`, if it is given, exist."""
    if len(data) == ORDERED_FIELDS:
        entries = data.order + start * data.order_step + rows * data.order_step
        if count is None:
            picked = tl.load(entries)
        else:
            picked = tl.load(entries, rows < count, 0)
        clamped = tl.minimum(tl.maximum(picked, 0), data.last)
        tl.device_assert(clamped == picked, "mmvram: order and col must index x")
        return pointers(data, lanes, 0, clamped, COLUMNS)
    else:
        return pointers(data, lanes, start, rows, COLUMNS)


@triton.jit
def in_lanes(lanes: tl.tuple, COLUMNS: tl.constexpr) -> tl.tensor:
    if COLUMNS == 1:
        return tl.full((1, 1), True, tl.int1)
    else:
        return tl.arange(0, COLUMNS)[None, :] < lanes[2]


@triton.jit
def rows_before(stop: tl.tensor, start: tl.tensor, ROWS: tl.constexpr) -> tl.tensor:
    return tl.minimum(stop - start, ROWS + 1).to(tl.int32)


@triton.jit
def is_full(
    lanes: tl.tuple, start: tl.tensor, n: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tl.tensor:
    """Full tiles take an unmasked branch: under a mask of unknown length every access would be scalar."""
    if COLUMNS == 1:
        return start + ROWS <= n
    else:
        return (start + ROWS <= n) & (lanes[2] == COLUMNS)


@triton.jit
def load(
    data: Strided,
    lanes: tl.tuple,
    start: tl.tensor,
    n: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    MIRROR: tl.constexpr = False,
) -> tl.tensor:
    """A tile, padded with zeros. MIRROR turns it upside down, so that a reverse scan is a forward one."""
    rows = vcu.row_numbers(ROWS, MIRROR and COLUMNS > 1)
    if is_full(lanes, start, n, ROWS, COLUMNS):
        tile = tl.load(element_pointers(data, lanes, start, rows, None, COLUMNS))
    else:
        count = rows_before(n, start, ROWS)
        inside = (rows < count) & in_lanes(lanes, COLUMNS)
        tile = tl.load(element_pointers(data, lanes, start, rows, count, COLUMNS), inside, 0)
    if MIRROR and COLUMNS == 1:  # wide accesses only run upwards
        tile = vcu.take_rows(tile, vcu.row_numbers(ROWS, True))
    return tile


@triton.jit
def load_shifted(
    data: Strided,
    lanes: tl.tuple,
    start: tl.tensor,
    rows: tl.tensor,
    SHIFT: tl.constexpr,
    n: tl.tensor,
    COLUMNS: tl.constexpr,
) -> tl.tensor:
    """A tile's neighbours: the elements at start + rows + SHIFT, for a shift from -1 to 1.

    The shift goes to the start, since Triton 3.6 miscompiles comparisons of mirrored rows plus one.
    """
    ROWS: tl.constexpr = rows.shape[0]
    first = start + SHIFT
    if (first >= 0) & is_full(lanes, first, n, ROWS, COLUMNS):
        tile = tl.load(pointers(data, lanes, first, rows, COLUMNS))
    else:
        inside = (rows < rows_before(n, first, ROWS)) & ((rows > 0) | (first >= 0))
        tile = tl.load(pointers(data, lanes, first, rows, COLUMNS), inside & in_lanes(lanes, COLUMNS), 0)
    return tile


@triton.jit
def store(
    data: Strided,
    lanes: tl.tuple,
    start: tl.tensor,
    n: tl.tensor,
    tile: tl.tensor,
    MIRROR: tl.constexpr = False,
) -> None:
    ROWS: tl.constexpr = tile.shape[0]
    COLUMNS: tl.constexpr = tile.shape[1]
    values = convert(tile, data.data.dtype.element_ty)
    if MIRROR and COLUMNS == 1:
        values = vcu.take_rows(values, vcu.row_numbers(ROWS, True))
    rows = vcu.row_numbers(ROWS, MIRROR and COLUMNS > 1)
    if is_full(lanes, start, n, ROWS, COLUMNS):
        tl.store(element_pointers(data, lanes, start, rows, None, COLUMNS), values)
    else:
        count = rows_before(n, start, ROWS)
        inside = (rows < count) & in_lanes(lanes, COLUMNS)
        tl.store(element_pointers(data, lanes, start, rows, count, COLUMNS), values, inside)


@triton.jit
def scatter(
    data: Strided, lanes: tl.tuple, start: tl.tensor, rows: tl.tensor, tile: tl.tensor, wanted: tl.tensor
) -> None:
    """Stores the `wanted` rows of a tile at positions start + rows."""
    targets = pointers(data, lanes, start, rows, tile.shape[1])
    tl.store(targets, convert(tile, data.data.dtype.element_ty), wanted & in_lanes(lanes, tile.shape[1]))


@triton.jit
def scatter_line(
    data: Strided, lanes: tl.tuple, start: tl.tensor, rows: tl.tensor, line: tl.tensor, wanted: tl.tensor
) -> None:
    """`scatter` for one lane, in any shape. Triton may compute a [k, 1] tile twice, in two layouts."""
    corner = data.data + (lanes[0] * data.outer + lanes[1] * data.inner + start * data.step)
    tl.store(corner + rows.to(tl.int64) * data.step, convert(line, data.data.dtype.element_ty), wanted)


@triton.jit
def load_row(data: Strided, lanes: tl.tuple, position: tl.tensor, CONFIG: tl.constexpr) -> tl.tensor:
    """[1, columns]; the identity before position 0."""
    source = pointers(data, lanes, position, vcu.row_numbers(1), CONFIG.columns)
    return tl.load(source, in_lanes(lanes, CONFIG.columns) & (position >= 0), CONFIG.identity)


@triton.jit
def store_row(data: Strided, lanes: tl.tuple, position: tl.tensor, row: tl.tensor) -> None:
    scatter(data, lanes, position, vcu.row_numbers(1), row, position >= 0)


@triton.jit
def convert(tile: tl.tensor, TYPE: tl.constexpr) -> tl.tensor:
    """Triton converts 16-bit floats only to and from fp32 on every target."""
    if tile.dtype == TYPE:
        return tile
    elif tile.dtype.is_fp16() or tile.dtype.is_bf16() or TYPE.is_fp16() or TYPE.is_bf16():
        return tile.to(tl.float32).to(TYPE)
    else:
        return tile.to(TYPE)


@triton.jit
def load_terms(
    data: Strided,
    lanes: tl.tuple,
    start: tl.tensor,
    n: tl.tensor,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
    MIRROR: tl.constexpr = False,
) -> tl.tensor:
    """A tile ready to be combined, padded with the identity."""
    tile = as_terms(load(data, lanes, start, n, CONFIG.rows, CONFIG.columns, MIRROR), ACCUMULATOR, CONFIG)
    if CONFIG.op != "sum":
        inside = vcu.row_numbers(CONFIG.rows, MIRROR) < rows_before(n, start, CONFIG.rows)
        tile = tl.where(inside, tile, CONFIG.identity)
    return tile


@triton.jit
def as_terms(tile: tl.tensor, ACCUMULATOR: tl.constexpr, CONFIG: tl.constexpr) -> tl.tensor:
    if CONFIG.op == "sum":
        return as_operand(tile, ACCUMULATOR)
    else:
        return convert(tile, tl.float32 if CONFIG.by_strands else ACCUMULATOR)


@triton.jit
def as_operand(tile: tl.tensor, ACCUMULATOR: tl.constexpr) -> tl.tensor:
    """Keeps a narrow type where the matrix unit takes it as it is; see `tuning._operand_type`."""
    if ACCUMULATOR.is_floating():
        if ACCUMULATOR.is_fp32() and (tile.dtype.is_fp16() or tile.dtype.is_bf16()):
            return tile
        else:
            return convert(tile, ACCUMULATOR)
    elif tile.dtype == tl.int1:
        return tile.to(tl.int8)
    elif tile.dtype.primitive_bitwidth < ACCUMULATOR.primitive_bitwidth:
        return tile
    else:
        return tile.to(ACCUMULATOR)


@triton.jit
def split_program(first_program: tl.tensor, tile_count: tl.tensor, strips: tl.tensor) -> tl.tuple:
    """This program's member of the batch, tile and strip."""
    program, strips = (first_program + tl.program_id(0)).to(tl.uint32), tl.cast(strips, tl.uint32)
    task, tile_count = program // strips, tl.cast(tile_count, tl.uint32)
    return (
        (task // tile_count).to(tl.int64),
        (task % tile_count).to(tl.int64),
        (program % strips).to(tl.int64),
    )
