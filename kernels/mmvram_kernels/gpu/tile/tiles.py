"""Where a program's tiles lie, and how they are loaded and stored.

Most functions take the data, the program's coords, the position `start` of the tile's first row, and the
length n of a sequence.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import vcu
from mmvram_kernels.interface import Reordered, View

_WIDEST_ACCESS_BITS = 128


@triton.constexpr_function
def elements_per_access(dtype: tl.dtype) -> int:
    """How many elements the widest load or store moves. A bool takes a byte."""
    return _WIDEST_ACCESS_BITS // max(dtype.primitive_bitwidth, 8)


class Strided(NamedTuple):
    """An `interface.View` as a kernel argument: its first four fields, with `data` as a pointer."""

    data: Any
    outer_stride: Any
    stride: Any
    inner_stride: Any


class Ordered(NamedTuple):
    """A `Strided` whose position i is position order[i] of `data`. Kernels tell it by its length."""

    data: Any
    outer_stride: Any
    stride: Any
    inner_stride: Any
    order: Any
    order_stride: Any
    last_position: Any
    """The largest entry that the order may have."""


class Padded(NamedTuple):
    """An `Ordered` whose order may hold `no_position`. That loads any row, which a reduction then drops."""

    data: Any
    outer_stride: Any
    stride: Any
    inner_stride: Any
    order: Any
    order_stride: Any
    last_position: Any
    no_position: Any = -1


ORDERED_FIELDS = tl.constexpr(len(Ordered._fields))
PADDED_FIELDS = tl.constexpr(len(Padded._fields))


class Coords(NamedTuple):
    """The sequences that a program works on. Column c of its tiles is the sequence (outer, inner + c)."""

    outer: Any
    inner: Any
    width: Any
    """How many of the columns exist. The last strip may have fewer than CONFIG.columns."""


def strided(view: View | None) -> Any:
    """A view as a kernel argument: an `Ordered`, or the fields of a `Strided` in a cheaper, plain tuple."""
    if view is None or type(source := view.tensor) is not Reordered:
        return view and view[:4]
    last_position = min(source.size - 1, torch.iinfo(source.order.dtype).max)
    return (Padded if source.pads else Ordered)(
        source.tensor, view.outer_stride, view.stride, view.inner_stride, source.order, 1, last_position
    )


def packed(data: Any, num_outer: int, n: int, num_inner: int) -> tuple:
    """The fields of a `Strided`, for contiguous memory of this shape."""
    return data, n * num_inner if num_outer > 1 else 0, num_inner, 1 if num_inner > 1 else 0


def as_bits(view: View, bits: torch.dtype) -> tuple:
    """The fields of a `Strided` of integers, so that one kernel can move all the types of a size."""
    return view.tensor.view(bits), view.outer_stride, view.stride, view.inner_stride


@triton.jit
def locate(
    first_program: tl.tensor, num_outer: tl.tensor, num_inner: tl.tensor, CONFIG: tl.constexpr
) -> tuple:
    """This program's `Coords`, and the number of its chunk. All the strips of a chunk come together."""
    program = (first_program + tl.program_id(0)).to(tl.uint32)  # a 64-bit division is a long subroutine
    strips_per_outer = tl.cast((num_inner - 1) // CONFIG.columns + 1, tl.uint32)
    chunk_and_outer = program // strips_per_outer
    inner = (program % strips_per_outer).to(tl.int64) * CONFIG.columns
    width = tl.minimum(num_inner - inner, CONFIG.columns).to(tl.int32)
    outer = (chunk_and_outer % tl.cast(num_outer, tl.uint32)).to(tl.int64)
    chunk = (chunk_and_outer // tl.cast(num_outer, tl.uint32)).to(tl.int64)
    return Coords(outer, inner, width), chunk


@triton.jit
def locate_tile(
    first_program: tl.tensor, num_outer: tl.tensor, num_inner: tl.tensor, CONFIG: tl.constexpr
) -> tuple:
    """This program's `Coords`, and where its tile starts, in a kernel that gives each program one tile."""
    coords, tile = locate(first_program, num_outer, num_inner, CONFIG)
    return coords, tile * CONFIG.rows


@triton.jit
def grid_index(first_program: tl.tensor, num_middle: tl.tensor, num_last: tl.tensor) -> tuple:
    """This program's three indices in a row-major grid of [any number, num_middle, num_last] programs."""
    program = (first_program + tl.program_id(0)).to(tl.uint32)
    num_last = tl.cast(num_last, tl.uint32)
    leading = program // num_last
    num_middle = tl.cast(num_middle, tl.uint32)
    return (
        (leading // num_middle).to(tl.int64),
        (leading % num_middle).to(tl.int64),
        (program % num_last).to(tl.int64),
    )


@triton.jit
def is_first_strip(coords: Coords) -> tl.tensor:
    """Work that all the sequences share is done by the first strip's programs alone."""
    return (coords.outer == 0) & (coords.inner == 0)


@triton.jit
def tiles_in(chunk: tl.tensor, n: tl.tensor, CONFIG: tl.constexpr) -> tl.tensor:
    """How many tiles a chunk has. The last chunk may have fewer than the others."""
    if CONFIG.tiles == 1:
        return 1
    else:
        return tl.minimum(tl.cdiv(n - chunk * CONFIG.chunk_rows, CONFIG.rows), CONFIG.tiles).to(tl.int32)


@triton.jit
def in_memory(turn: tl.tensor, count: tl.tensor, REVERSE: tl.constexpr) -> tl.tensor:
    """Which of `count` chunks or tiles has this *turn*, which is its number in the order of the scan."""
    if REVERSE:
        return count - 1 - turn
    else:
        return turn


@triton.jit
def _corner(data: Strided, coords: Coords, start: tl.tensor) -> tl.tensor:
    """A pointer to a tile's first element."""
    return data.data + (
        coords.outer * data.outer_stride + coords.inner * data.inner_stride + start * data.stride
    )


@triton.jit
def pointers(
    data: Strided, coords: Coords, start: tl.tensor, rows: tl.tensor, COLUMNS: tl.constexpr
) -> tl.tensor:
    """[k, COLUMNS] pointers to the elements at positions start + rows, for `rows` of shape [k, 1]."""
    return _corner(data, coords, start) + (
        rows.to(tl.int64) * data.stride + tl.arange(0, COLUMNS)[None, :].to(tl.int64) * data.inner_stride
    )


@triton.jit
def element_pointers(
    data: tl.tuple,  # a `Strided` or an `Ordered`
    coords: Coords,
    start: tl.tensor,
    rows: tl.tensor,
    num_rows: tl.tensor,  # only the rows below it exist; None if all do
    COLUMNS: tl.constexpr,
) -> tl.tensor:
    """Like `pointers`, but it follows the data's order, if that has one."""
    if data.__len__() >= ORDERED_FIELDS:  # Triton 3.6's `len` fails on a tuple that holds None
        picked, _ = follow_order(data, start, rows, num_rows)
        return pointers(data, coords, 0, picked, COLUMNS)
    else:
        return pointers(data, coords, start, rows, COLUMNS)


@triton.jit
def follow_order(data: tl.tuple, start: tl.tensor, rows: tl.tensor, num_rows: tl.tensor) -> tuple:
    """Gives the order's entries, checked and kept within the data, and whether each is a position."""
    entries = data.order + start * data.order_stride + rows * data.order_stride
    if num_rows is None:
        picked = tl.load(entries)
    else:
        picked = tl.load(entries, rows < num_rows, 0)
    clamped = tl.minimum(tl.maximum(picked, 0), data.last_position)
    if data.__len__() == PADDED_FIELDS:
        is_valid = (clamped == picked) | (picked == data.no_position)
        tl.device_assert(is_valid, "mmvram: gather must index x, or be -1")
    else:
        tl.device_assert(clamped == picked, "mmvram: order and col must index x")
    return clamped, picked >= 0


@triton.jit
def without_padding(
    tile: tl.tensor, data: tl.tuple, start: tl.tensor, n: tl.tensor, CONFIG: tl.constexpr
) -> tl.tensor:
    """Gives the identity to the rows of a tile that `Padded` data skips."""
    if data.__len__() == PADDED_FIELDS:
        rows = vcu.row_numbers(CONFIG.rows)
        entries = data.order + start * data.order_stride + rows * data.order_stride
        return tl.where(
            tl.load(entries, rows < rows_before(n, start, CONFIG.rows), 0) >= 0, tile, CONFIG.identity
        )
    else:
        return tile


@triton.jit
def column_mask(coords: Coords, COLUMNS: tl.constexpr) -> tl.tensor:
    """[1, COLUMNS]: which columns of a tile exist."""
    if COLUMNS == 1:
        return tl.full((1, 1), True, tl.int1)
    else:
        return tl.arange(0, COLUMNS)[None, :] < coords.width


@triton.jit
def rows_before(stop: tl.tensor, start: tl.tensor, ROWS: tl.constexpr) -> tl.tensor:
    """stop - start, capped at ROWS + 1, so that a tile's rows can be compared with it in 32 bits."""
    return tl.minimum(stop - start, ROWS + 1).to(tl.int32)


@triton.jit
def is_full(
    coords: Coords, start: tl.tensor, n: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tl.tensor:
    """Whether all of a tile exists.

    Full tiles take an unmasked branch, since under a mask of unknown length every access would be scalar.
    """
    if COLUMNS == 1:
        return start + ROWS <= n
    else:
        return (start + ROWS <= n) & (coords.width == COLUMNS)


@triton.constexpr_function
def _mirrored_group(dtype: tl.dtype, rows: int, columns: int) -> int:
    """The rows of one wide access. It only runs upwards, so addresses can mirror whole groups alone."""
    return min(elements_per_access(dtype), rows) if columns == 1 else 1


@triton.jit
def _row_order(ROWS: tl.constexpr, GROUP: tl.constexpr, MIRROR: tl.constexpr) -> tl.tensor:
    """[ROWS, 1]: the rows to access. With MIRROR, the last group comes first."""
    if MIRROR and GROUP > 1:
        rows = tl.arange(0, ROWS)
        return (ROWS - GROUP - rows // GROUP * GROUP + rows % GROUP)[:, None]
    else:
        return vcu.row_numbers(ROWS, MIRROR)


@triton.jit
def _flip_groups(tile: tl.tensor, GROUP: tl.constexpr, MIRROR: tl.constexpr) -> tl.tensor:
    """With MIRROR, reverses the rows within each group. A group lies in one thread's registers."""
    if MIRROR and GROUP > 1:
        return tl.reshape(_flip_columns(tl.reshape(tile, (tile.shape[0] // GROUP, GROUP))), tile.shape)
    else:
        return tile


@triton.jit
def _flip_columns(tile: tl.tensor) -> tl.tensor:
    if tile.shape[1] == 1:
        return tile
    else:
        even, odd = tl.split(tl.reshape(tile, (tile.shape[0], tile.shape[1] // 2, 2)))
        return tl.reshape(tl.join(_flip_columns(odd), _flip_columns(even)), tile.shape)


@triton.jit
def load(
    data: Strided,
    coords: Coords,
    start: tl.tensor,
    n: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    MIRROR: tl.constexpr = False,
) -> tl.tensor:
    """Loads a tile, padded with zeros. MIRROR turns it upside down, so a reverse scan is a forward one."""
    GROUP: tl.constexpr = _mirrored_group(data.data.dtype.element_ty, ROWS, COLUMNS)
    rows = _row_order(ROWS, GROUP, MIRROR)
    if is_full(coords, start, n, ROWS, COLUMNS):
        tile = tl.load(element_pointers(data, coords, start, rows, None, COLUMNS))
    else:
        num_rows = rows_before(n, start, ROWS)
        inside = (rows < num_rows) & column_mask(coords, COLUMNS)
        tile = tl.load(element_pointers(data, coords, start, rows, num_rows, COLUMNS), inside, 0)
    return _flip_groups(tile, GROUP, MIRROR)


@triton.jit
def load_shifted(
    data: Strided,
    coords: Coords,
    start: tl.tensor,
    rows: tl.tensor,
    SHIFT: tl.constexpr,
    n: tl.tensor,
    COLUMNS: tl.constexpr,
) -> tl.tensor:
    """Loads the elements at start + rows + SHIFT, for a shift from -1 to 1, with zeros past either end.

    The shift is added to the start, since Triton 3.6 miscompiles comparisons of mirrored rows plus one.
    """
    ROWS: tl.constexpr = rows.shape[0]
    first = start + SHIFT
    if (first >= 0) & is_full(coords, first, n, ROWS, COLUMNS):
        tile = tl.load(pointers(data, coords, first, rows, COLUMNS))
    else:
        inside = (rows < rows_before(n, first, ROWS)) & ((rows > 0) | (first >= 0))
        tile = tl.load(pointers(data, coords, first, rows, COLUMNS), inside & column_mask(coords, COLUMNS), 0)
    return tile


@triton.jit
def store(
    data: Strided,
    coords: Coords,
    start: tl.tensor,
    n: tl.tensor,
    tile: tl.tensor,
    MIRROR: tl.constexpr = False,
) -> None:
    """Stores the part of a tile that exists, in the data's type. MIRROR undoes that of `load`."""
    ROWS: tl.constexpr = tile.shape[0]
    COLUMNS: tl.constexpr = tile.shape[1]
    values = convert(tile, data.data.dtype.element_ty)
    GROUP: tl.constexpr = _mirrored_group(data.data.dtype.element_ty, ROWS, COLUMNS)
    rows = _row_order(ROWS, GROUP, MIRROR)
    values = _flip_groups(values, GROUP, MIRROR)
    if is_full(coords, start, n, ROWS, COLUMNS):
        tl.store(element_pointers(data, coords, start, rows, None, COLUMNS), values)
    else:
        num_rows = rows_before(n, start, ROWS)
        inside = (rows < num_rows) & column_mask(coords, COLUMNS)
        tl.store(element_pointers(data, coords, start, rows, num_rows, COLUMNS), values, inside)


@triton.jit
def scatter(
    data: Strided, coords: Coords, start: tl.tensor, rows: tl.tensor, tile: tl.tensor, wanted: tl.tensor
) -> None:
    """Stores the `wanted` rows of a tile at positions start + rows."""
    targets = pointers(data, coords, start, rows, tile.shape[1])
    tl.store(targets, convert(tile, data.data.dtype.element_ty), wanted & column_mask(coords, tile.shape[1]))


@triton.jit
def scatter_line(
    data: Strided, coords: Coords, start: tl.tensor, rows: tl.tensor, line: tl.tensor, wanted: tl.tensor
) -> None:
    """Like `scatter`, for one sequence in any shape. As [k, 1], Triton may compute a line in two layouts."""
    targets = _corner(data, coords, start) + rows.to(tl.int64) * data.stride
    tl.store(targets, convert(line, data.data.dtype.element_ty), wanted)


@triton.jit
def load_row(data: Strided, coords: Coords, position: tl.tensor, CONFIG: tl.constexpr) -> tl.tensor:
    """Loads [1, columns] at one position. A negative position gives the identity."""
    source = pointers(data, coords, position, vcu.row_numbers(1), CONFIG.columns)
    return tl.load(source, column_mask(coords, CONFIG.columns) & (position >= 0), CONFIG.identity)


@triton.jit
def store_row(data: Strided, coords: Coords, position: tl.tensor, row: tl.tensor) -> None:
    """Stores [1, columns] at one position, unless that is negative."""
    scatter(data, coords, position, vcu.row_numbers(1), row, position >= 0)


@triton.jit
def convert(tile: tl.tensor, TYPE: tl.constexpr) -> tl.tensor:
    """Casts a tile. 16-bit floats go by way of fp32, the only conversion that they have on every target."""
    if tile.dtype == TYPE:
        return tile
    elif tile.dtype.is_fp16() or tile.dtype.is_bf16() or TYPE.is_fp16() or TYPE.is_bf16():
        return tile.to(tl.float32).to(TYPE)
    else:
        return tile.to(TYPE)


@triton.jit
def load_terms(
    data: Strided,
    coords: Coords,
    start: tl.tensor,
    n: tl.tensor,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
    MIRROR: tl.constexpr = False,
) -> tl.tensor:
    """Loads a tile that is ready to be scanned or reduced: converted, and padded with the identity."""
    tile = as_terms(load(data, coords, start, n, CONFIG.rows, CONFIG.columns, MIRROR), ACCUMULATOR, CONFIG)
    if CONFIG.op != "sum":
        inside = vcu.row_numbers(CONFIG.rows, MIRROR) < rows_before(n, start, CONFIG.rows)
        tile = tl.where(inside, tile, CONFIG.identity)
    return tile


@triton.jit
def as_terms(tile: tl.tensor, ACCUMULATOR: tl.constexpr, CONFIG: tl.constexpr) -> tl.tensor:
    """Converts a tile to the type in which the config's operator takes it."""
    if CONFIG.op == "sum":
        return as_operand(tile, ACCUMULATOR)
    else:
        return convert(tile, tl.float32 if CONFIG.by_strands else ACCUMULATOR)


@triton.jit
def as_operand(tile: tl.tensor, ACCUMULATOR: tl.constexpr) -> tl.tensor:
    """Converts a tile for a product, but keeps a narrow type that the matrix unit takes as it is.

    `heuristics._operand_type` must agree with it.
    """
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
