"""A line's carry, found inside the kernel that scans it: with bounded waiting, and always with the same bits.

It does the job of CUB's decoupled look-back. Tiles are the leaves of a fixed tree. A node's value is the sum
of its last fragment, and a tile's carry is the sum of the earlier siblings of each of its ancestors. Programs
post values on a *board*, which each call allocates and zeroes. A program that misses a value polls a few more
times. Then it works it out, from the node's children or from x, and posts it. So timing decides who computes
a value, and never how.

A short last fragment is cheaper to add up than to wait for. The tile after one does so, and never polls.

What makes that safe on a GPU:
- A node is two 64-bit words, each with half of the value and its own POSTED bit. Whoever posts a word posts
  the same one. No word vouches for other memory, so relaxed accesses need no fence, and a stale read only
  costs work.
- One loop holds the only copy of each sum. A second copy could be given another layout, and so other bits.
  Only `short_total`, which spells out its order of addition, has several.
- A poll has at least a word for every thread. With fewer, warps would each load a copy, and could disagree
  about where to branch.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language.target_info import is_hip

from mmvram_kernels.gpu.scan.totals import chunk_total, short_total
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.segments import Description
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import Coords, Strided

FAN_BITS = 5
"""A node has 2**FAN_BITS children."""

PATIENCE = tl.constexpr(32)
"""How many times in all a program polls again for a missing tile, before it totals such tiles itself.

Its neighbours started at almost the same moment, so their totals are about one load from memory away.
"""

_LEVELS = tl.constexpr(4)
# The fields of a word on the board.
_HALF = tl.constexpr((1 << 32) - 1)
_NAN_BITS = tl.constexpr(-(1 << 51))
_POSTED = tl.constexpr(1 << 32)
_HAS_HEAD = tl.constexpr(1 << 33)


def reaches(num_tiles: int) -> bool:
    """Whether the tree has enough leaves."""
    return num_tiles <= 1 << FAN_BITS * _LEVELS.value


def new_board(device: torch.device, num_sequences: int, num_tiles: int) -> Tensor:
    """Gives [sequences, nodes, 2] zeros, with the leaves first and then each level above.

    No call shares its board, so streams and graph replays cannot clash.
    """
    nodes = sum(num_tiles >> FAN_BITS * level for level in range(_LEVELS.value))
    return torch.zeros((num_sequences, nodes, 2), dtype=torch.int64, device=device)


@triton.jit
def _nodes_below(level: tl.tensor, num_tiles: tl.tensor, BITS: tl.constexpr) -> tl.tensor:
    """Where a level starts on a sequence's board."""
    nodes = level * 0
    for lower in tl.static_range(_LEVELS):
        nodes += tl.where(level > lower, num_tiles >> (BITS * lower), 0)
    return nodes


@triton.jit
def _post(words: tl.tensor, value: tl.tensor, has_head: tl.tensor) -> None:
    """Writes a node's two words."""
    side = tl.arange(0, 2)
    halves = (value.to(tl.int64, bitcast=True) >> (32 * side).to(tl.int64)) & _HALF
    # The word is zero or already this. An exchange does not compile for AMD in Triton 3.7.
    tl.atomic_or(
        words + side, halves | _POSTED | has_head.to(tl.int64) * _HAS_HEAD, sem="relaxed", scope="gpu"
    )
    tl.debug_barrier()  # so that this program's next poll sees it


@triton.jit
def _poll(
    board: tl.tensor,
    num_tiles: tl.tensor,
    level: tl.tensor,
    index: tl.tensor,
    TYPE: tl.constexpr,
    BITS: tl.constexpr,
) -> tuple:
    """Reads a node's children or, at level `_LEVELS`, the nodes that make up tile `index`'s carry.

    Returns those of their values that count, whether a segment starts in them, and the slot of the nearest
    node that is missing, or -1. Slots run in the order of the scan: the top level first, with a place for
    each sibling.
    """
    FAN: tl.constexpr = 1 << BITS
    word = tl.arange(0, _LEVELS * FAN * 2)
    slot_level = _LEVELS - 1 - word // (2 * FAN)
    sibling = word // 2 % FAN
    ancestor = index >> (BITS * slot_level)
    first = tl.where(level == _LEVELS, ancestor & -FAN, index << BITS)
    asked = tl.where(level == _LEVELS, first + sibling < ancestor, slot_level == level - 1)
    nodes = _nodes_below(slot_level, num_tiles, BITS) + first + sibling
    # AMD's buffer loads drop `volatile`, and then a program might never see its own post. PTX rejects both.
    PAST_CACHE: tl.constexpr = ".cv" if is_hip() else ""
    words = tl.load(board + (2 * nodes + word % 2), asked, _POSTED, cache_modifier=PAST_CACHE, volatile=True)
    low, high = tl.split(tl.reshape(words, (_LEVELS * FAN, 2)))
    slots = tl.arange(0, _LEVELS * FAN)
    posted = (low & high & _POSTED) != 0
    # The last slot that is missing or has a head, with its lowest bit set if missing. No earlier one matters.
    last = tl.max(tl.where(posted, tl.where((low & _HAS_HEAD) != 0, 2 * slots, -2), 2 * slots + 1))
    values = ((high << 32) | (low & _HALF)).to(TYPE, bitcast=True)
    return tl.where(slots >= last >> 1, values, 0), last >= 0, tl.where((last & 1) != 0, last >> 1, -1)


@triton.jit
def _with_one_nan(values: tl.tensor) -> tl.tensor:
    """A sum of two NaNs has either's bits, and warps add in either order. So all get those of Inf - Inf."""
    return tl.where(values != values, _NAN_BITS, values.to(tl.int64, bitcast=True)).to(
        tl.float64, bitcast=True
    )


@triton.jit
def _sums(values: tl.tensor, turn: tl.tensor, own: tl.tensor, BITS: tl.constexpr) -> tuple:
    """The sum of a poll's values, without and with the leaf `turn`, whose value is `own`.

    Floats are added up the tree, each partial sum in its own node's place. So every carry is the same sum of
    leaves, with zeros for the later ones, and the carry out of one tile is to the bit that into the next.
    """
    if values.dtype.is_floating():
        FAN: tl.constexpr = 1 << BITS
        upper, lower = tl.split(tl.permute(tl.reshape(_with_one_nan(values), (2, 2, FAN)), (2, 1, 0)))
        top, second = tl.split(upper)
        third, leaves = tl.split(lower)
        levels = leaves, third, second, top
        with_own = tl.arange(0, 2) == 1
        partial = _with_one_nan(tl.where(with_own, own, 0))
        for level in tl.static_range(_LEVELS):
            if turn >> (BITS * level) != 0:  # else the level holds only zeros
                is_own = tl.arange(0, FAN) == (turn >> (BITS * level)) % FAN
                partial = tl.sum(levels[level][None, :] + tl.where(is_own[None, :], partial[:, None], 0), 1)
        return tl.split(partial)
    else:
        total = tl.sum(values)
        return total, total + own


@triton.jit
def _look_back(
    own: tl.tensor,
    board: tl.tensor,
    only_posts: tl.tensor,  # whether to stop once the tile's total is posted
    x: Strided,
    segments: Description,
    num_offsets: tl.tensor,
    coords: Coords,
    n: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    BITS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """Gives the carry into a tile, that plus its total, its total, and whether it has a head.

    It posts the total, and whatever nodes the carry lacks. The loop works on the node (level, index). Level
    `_LEVELS` stands for the carry itself, and -1 for done.
    """
    TYPE: tl.constexpr = tl.float64 if ACCUMULATOR.is_floating() else tl.int64
    num_tiles = tl.cdiv(n, CONFIG.chunk_rows).to(tl.int32)
    top = tl.full((), _LEVELS, tl.int32)
    level = tl.zeros((), tl.int32)
    index = own
    value = tl.zeros((), TYPE)
    leaving = tl.zeros((), TYPE)
    own_total = tl.zeros((), TYPE)
    own_has_head = tl.full((), False, tl.int1)
    patience = tl.full((), PATIENCE, tl.int32)
    while level >= 0:
        # 1. Work out the node's value: a leaf's from x, and any other from the board.
        if level == 0:
            chunk = tiles.in_memory(index, num_tiles, REVERSE).to(tl.int64)
            leaf, has_head = short_total(
                x, segments, num_offsets, coords, chunk, n, KIND, REVERSE, ACCUMULATOR, CONFIG
            )
            if ~has_head:
                segment_range = segmenting.range_of(segments, num_offsets, chunk, KIND, CONFIG)
                total, found_head, _, _ = chunk_total(
                    x, segments, segment_range, coords, chunk, n, KIND, REVERSE, ACCUMULATOR, CONFIG
                )
                leaf, has_head = tl.sum(total), tl.max(found_head.to(tl.int32)) != 0
            value = leaf.to(TYPE)
            lacking = tl.full((), -1, tl.int32)
            if index == own:
                own_total, own_has_head = value, has_head
        else:
            values, has_head, lacking = _poll(board, num_tiles, level, index, TYPE, BITS)
            if lacking < 0:
                value, leaving = _sums(values, own, own_total, BITS)

        # 2. Choose the next node.
        if (lacking >> BITS == _LEVELS - 1) & (patience > 0):  # a leaf, which its own program will post
            patience -= 1
        elif lacking >= 0:  # go down to the node that is missing
            lacking_level = _LEVELS - 1 - (lacking >> BITS)
            parent = tl.where(level == _LEVELS, index >> (BITS * lacking_level) >> BITS, index)
            level = lacking_level
            index = (parent << BITS) + lacking % (1 << BITS)
        elif level == _LEVELS:  # the carry is whole
            level = tl.full((), -1, tl.int32)
        else:  # post this node, and try the carry again
            _post(board + 2 * (_nodes_below(level, num_tiles, BITS) + index), value, has_head)
            level, index = tl.where(only_posts, -1, top), own
    return value, leaving, own_total, own_has_head


@triton.jit
def carries_of(
    turn: tl.tensor,  # the tile's number, in the order of the scan
    boards: tl.tensor,  # one for each sequence
    x: Strided,
    segments: Description,
    num_offsets: tl.tensor,
    coords: Coords,
    n: tl.tensor,
    num_inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    BITS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """Gives the carries into and out of a tile, and posts the tile's total."""
    TYPE: tl.constexpr = tl.float64 if ACCUMULATOR.is_floating() else tl.int64
    num_tiles = tl.cdiv(n, CONFIG.chunk_rows).to(tl.int32)
    own = turn.to(tl.int32)
    num_nodes = _nodes_below(tl.full((), _LEVELS, tl.int32), num_tiles, BITS)
    board = boards + (coords.outer * num_inner + coords.inner) * 2 * num_nodes
    entering, leaving = tl.zeros((), ACCUMULATOR), tl.zeros((), ACCUMULATOR)
    is_known, is_short = own == 0, tl.full((), False, tl.int1)
    if own > 0:
        before = tiles.in_memory(turn - 1, num_tiles, REVERSE)
        entering, is_known = short_total(
            x, segments, num_offsets, coords, before, n, KIND, REVERSE, ACCUMULATOR, CONFIG
        )
    if is_known:
        tile = tiles.in_memory(turn, num_tiles, REVERSE)
        leaving, is_short = short_total(
            x, segments, num_offsets, coords, tile, n, KIND, REVERSE, ACCUMULATOR, CONFIG
        )
    if is_short:
        _post(board + 2 * own, leaving.to(TYPE), is_short)
    else:
        carry, with_own, own_total, has_head = _look_back(
            own,
            board,
            is_known,
            x,
            segments,
            num_offsets,
            coords,
            n,
            KIND,
            REVERSE,
            ACCUMULATOR,
            BITS,
            CONFIG,
        )
        if is_known:  # the tree would add only zeros to these two
            carry = entering.to(TYPE)
            with_own = carry + own_total
        entering, leaving = carry.to(ACCUMULATOR), tl.where(has_head, own_total, with_own).to(ACCUMULATOR)
    nothing = tl.full((1, 1), 0, ACCUMULATOR)
    return nothing + entering, nothing + leaving
