"""The steps of attention on one pair of blocks.

A program *owns* CONFIG.rows queries or keys, and visits CONFIG.columns *others* at a time. Many go through
tensor cores. One alone goes through vector code, in which an excluded pair cannot make 0 · Inf.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from mmvram_kernels import dropout
from mmvram_kernels.gpu.attention.softmax import EXCLUDED
from mmvram_kernels.gpu.tile import limbs, tiles
from mmvram_kernels.interface import TASK_FIELDS

_TASK_FIELDS = tl.constexpr(TASK_FIELDS)
_FIRST, _SECOND, _THIRD = (tl.constexpr(multiplier) for multiplier in dropout.MULTIPLIERS)
_FIRST_SHIFT, _SECOND_SHIFT, _THIRD_SHIFT = (tl.constexpr(shift) for shift in dropout.SHIFTS)


class Rows(NamedTuple):
    """A [batch, heads, length, width] tensor with contiguous features, as a kernel argument."""

    data: Any
    batch_stride: Any
    head_stride: Any
    stride: Any


class Mask(NamedTuple):
    """An attention mask as a kernel argument: [batch, heads, own positions, other positions]."""

    data: Any
    batch_stride: Any
    head_stride: Any
    own_stride: Any
    other_stride: Any


class Place(NamedTuple):
    """Consecutive rows of a `Rows`."""

    batch: Any
    head: Any
    first: Any
    length: Any
    """The rows from this one on do not exist."""


class Task(NamedTuple):
    """A program's row of an `interface.Schedule`, which describes the fields."""

    first: Any
    middle: Any
    stop: Any
    slot: Any
    part: Any
    parts: Any
    outer: Any
    """Which of the copies of the schedule the program serves."""
    within: Any
    """How far down the task's tile the program's rows start."""


@triton.jit
def locate(
    first_program: tl.tensor,
    tasks: tl.tensor,
    num_tasks: tl.tensor,
    heads: tl.tensor,
    length: tl.tensor,
    HEIGHT: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tuple:
    """Gives the place of this program's own rows, and its task. A head's programs run side by side."""
    SHARES: tl.constexpr = HEIGHT // CONFIG.rows
    outer, head, index = tiles.grid_index(first_program, heads, num_tasks * SHARES)
    fields, within = tasks + _TASK_FIELDS * (index // SHARES), index % SHARES * CONFIG.rows
    at = Place(outer + tl.load(fields), head, tl.load(fields + 1).to(tl.int64) * HEIGHT + within, length)
    first, has_rows = tl.load(fields + 2), at.first < length
    middle = tl.where(has_rows, tl.load(fields + 3), first)
    stop = tl.where(has_rows, tl.load(fields + 4), first)
    slot, part, parts = tl.load(fields + 5), tl.load(fields + 6), tl.load(fields + 7)
    return at, Task(first, middle, stop, slot, part, parts, outer, within)


@triton.jit
def part_rows(
    task: Task, head: tl.tensor, heads: tl.tensor, slots: tl.tensor, HEIGHT: tl.constexpr, COUNT: tl.constexpr
) -> tl.tensor:
    """[COUNT, 1]: the program's rows in an array of parts, which is [copies, heads, slots, HEIGHT, ...]."""
    first = ((task.outer * heads + head) * slots + task.slot) * HEIGHT + task.within
    return first + tl.arange(0, COUNT)[:, None]


@triton.jit
def pointers_to_parts(parts: tl.tensor, rows: tl.tensor, PADDED: tl.constexpr) -> tl.tensor:
    return parts + (rows * PADDED + tl.arange(0, PADDED)[None, :])


@triton.jit
def exist(at: Place, COUNT: tl.constexpr) -> tl.tensor:
    """Which of the place's rows do."""
    return tl.arange(0, COUNT) < tl.minimum(at.length - at.first, COUNT).to(tl.int32)


@triton.jit
def first_number(at: Place, heads: tl.tensor) -> tl.tensor:
    """That of the first row, in a contiguous [batch, heads, length]."""
    return (at.batch * heads + at.head) * at.length + at.first


@triton.jit
def numbered(at: Place, heads: tl.tensor, COUNT: tl.constexpr) -> tl.tensor:
    return first_number(at, heads) + tl.arange(0, COUNT)


@triton.jit
def pointers_to(rows: Rows, at: Place, COUNT: tl.constexpr, features: tl.tensor) -> tl.tensor:
    """[COUNT, features] pointers. Offsets from the first row would be kept through a loop, and spill."""
    corner = rows.data + (at.batch * rows.batch_stride + at.head * rows.head_stride)
    return corner + features[None, :] + (at.first + tl.arange(0, COUNT))[:, None] * rows.stride


@triton.jit
def _load_features(
    rows: Rows, at: Place, COUNT: tl.constexpr, WIDTH: tl.constexpr, features: tl.tensor
) -> tl.tensor:
    inside = exist(at, COUNT)[:, None] & (features[None, :] < WIDTH)
    return tl.load(pointers_to(rows, at, COUNT, features), inside, 0)


@triton.jit
def load(
    rows: Rows,
    at: Place,
    COUNT: tl.constexpr,
    WIDTH: tl.constexpr,
    PADDED: tl.constexpr,
    ALL_EXIST: tl.constexpr = False,
) -> tl.tensor:
    if ALL_EXIST and WIDTH == PADDED:
        return tl.load(pointers_to(rows, at, COUNT, tl.arange(0, PADDED)))
    else:
        return _load_features(rows, at, COUNT, WIDTH, tl.arange(0, PADDED))


@triton.jit
def store(rows: Rows, at: Place, WIDTH: tl.constexpr, tile: tl.tensor) -> None:
    features = tl.arange(0, tile.shape[1])
    inside = exist(at, tile.shape[0])[:, None] & (features[None, :] < WIDTH)
    pointers = pointers_to(rows, at, tile.shape[0], features)
    tl.store(pointers, tiles.convert(tile, rows.data.dtype.element_ty), inside)


@triton.jit
def pair_at(others: tl.tensor, pair: tl.tensor) -> tl.tuple:
    """Gives a pair's block of others, and its row of `masks`.

    A loop fetches them a turn ahead, so that the loads which it keeps in flight wait for no index.
    """
    entry = others + 2 * pair.to(tl.int64)
    return tl.load(entry), tl.load(entry + 1)


@triton.jit
def match(own: tl.tensor, others: tl.tensor, ACCUMULATOR: tl.constexpr) -> tl.tensor:
    """The dot product of each own row with each other row."""
    if others.shape[0] == 1:
        return tl.sum(tiles.convert(own, ACCUMULATOR) * tiles.convert(others, ACCUMULATOR), 1, keep_dims=True)
    else:
        return limbs.product(own, tl.trans(others))


@triton.jit
def match_in_parts(
    own: Rows,
    at: Place,
    others: Rows,
    other_at: Place,
    WIDTH: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    """`match` for rows too wide to keep in registers: it loads CONFIG.s of their features at a time."""
    total = tl.full((CONFIG.rows, CONFIG.columns), 0, ACCUMULATOR)
    # WIDTH, hidden from the compiler. It would unroll the loop, load every part at once, and spill.
    for first in range(0, WIDTH + tl.minimum(at.length, 0).to(tl.int32), CONFIG.s):
        features = first + tl.arange(0, CONFIG.s)
        left = _load_features(own, at, CONFIG.rows, WIDTH, features)
        total += match(left, _load_features(others, other_at, CONFIG.columns, WIDTH, features), ACCUMULATOR)
    return total


@triton.jit
def blend(sums: tl.tensor, weights: tl.tensor, scores: tl.tensor, others: tl.tensor) -> tl.tensor:
    """Adds the others' rows to the sums, by their weights."""
    if others.shape[0] == 1:
        return sums + tl.where(scores == EXCLUDED, 0, weights * tiles.convert(others, sums.dtype))
    else:
        return sums + limbs.product(tiles.convert(weights, others.dtype), others)


@triton.jit
def with_given(scores: tl.tensor, given: tl.tensor) -> tl.tensor:
    """Applies a mask's entries to the scores."""
    if given.dtype.is_floating():
        bias = tiles.convert(given, scores.dtype)
        return tl.where(bias == EXCLUDED, EXCLUDED, scores + bias)
    else:
        return tl.where(given != 0, scores, EXCLUDED)


@triton.jit
def with_mask(scores: tl.tensor, mask: Mask, head: tl.tensor, at: Place, other_at: Place) -> tl.tensor:
    """Applies the call's mask. `head` is the queries'."""
    ROWS: tl.constexpr = scores.shape[0]
    COLUMNS: tl.constexpr = scores.shape[1]
    corner = mask.data + (at.batch * mask.batch_stride + head * mask.head_stride)
    own, other = at.first + tl.arange(0, ROWS)[:, None], other_at.first + tl.arange(0, COLUMNS)[None, :]
    inside = exist(at, ROWS)[:, None] & exist(other_at, COLUMNS)[None, :]
    given = tl.full((ROWS, COLUMNS), 0, mask.data.dtype.element_ty)
    # This always holds. Triton crashes on an fp64 product whose operand it can trace back to a narrow load.
    if not scores.dtype.is_fp64() or other_at.first >= 0:
        given = tl.load(corner + (own * mask.own_stride + other * mask.other_stride), inside, 0)
    return with_given(scores, given)


@triton.jit
def in_pattern(scores: tl.tensor, words: tl.tensor, first_bit: tl.tensor) -> tl.tensor:
    """Sets EXCLUDED where the pattern has no pair. `words` points to that of the first own row."""
    bits = tl.load(words + tl.arange(0, scores.shape[0])[:, None]) >> first_bit
    column = tl.arange(0, scores.shape[1])[None, :]
    halves = tl.where(column < 32, bits.to(tl.int32), (bits >> 32).to(tl.int32))  # to test in 32 bits
    return tl.where(halves & (1 << (column & 31)) != 0, scores, EXCLUDED)


@triton.jit
def _shifted(bits: tl.tensor, SHIFT: tl.constexpr) -> tl.tensor:
    return (bits.to(tl.uint32, bitcast=True) >> SHIFT).to(tl.int32, bitcast=True)


@triton.jit
def kept(
    keys: tl.tensor, query: tl.tensor, is_query: tl.tensor, key: tl.tensor, threshold: tl.tensor
) -> tl.tensor:
    """Which pairs dropout keeps. It is `dropout.kept`, for query numbers and key positions that broadcast."""
    first = tl.load(keys + 2 * query, is_query, 0)
    second = tl.load(keys + 2 * query + 1, is_query, 0)
    bits = (key.to(tl.int32) + first) * _FIRST
    bits = ((bits ^ _shifted(bits, _FIRST_SHIFT)) + second) * _SECOND
    bits = (bits ^ _shifted(bits, _SECOND_SHIFT)) * _THIRD
    return _shifted(bits, _THIRD_SHIFT) >= threshold
