"""A line's carry, found inside the kernel that scans it: with bounded waiting, and always with the same bits.

Tiles are the leaves of a fixed tree. A node's value is the sum of its last segment, and a tile's carry is
the sum of the earlier siblings of each of its ancestors. Programs post values on a *board*, which each call
allocates and zeroes. A program that misses a value polls a few more times. Then it works it out, from the
node's children or from x, and posts it. So timing decides who computes a value, and never how.

What makes that safe on a GPU:
- A node is two 64-bit words, each with half of the value and its own POSTED bit. Whoever posts a word posts
  the same one. No word vouches for other memory, so relaxed accesses need no fence, and a stale read only
  costs work.
- One loop holds the only copy of each sum. A second copy could be given another layout, and so other bits.
- A poll has at least a word for every thread. With fewer, warps would each load a copy, and could disagree
  about where to branch.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language.target_info import is_hip

from mmvram_kernels.gpu.scan.totals import span_total
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.segments import Description
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import Strided

FAN_BITS = 5
"""A node has 2**FAN_BITS children."""

PATIENCE = tl.constexpr(32)
"""How many times in all a program polls again for a missing tile, before it totals such tiles itself.

Its neighbours started at almost the same moment, so their totals are about one load from memory away.
"""

_LEVELS = tl.constexpr(4)
_POSTED, _CUT = tl.constexpr(1 << 32), tl.constexpr(1 << 33)
_HALF = tl.constexpr((1 << 32) - 1)


def reaches(spans: int) -> bool:
    return spans <= 1 << FAN_BITS * _LEVELS.value


def new_board(device: torch.device, lanes: int, spans: int) -> Tensor:
    """[lanes, nodes, 2], level after level. No call shares it, so streams and graph replays cannot clash."""
    nodes = sum(spans >> FAN_BITS * level for level in range(_LEVELS.value))
    return torch.zeros((lanes, nodes, 2), dtype=torch.int64, device=device)


@triton.jit
def _nodes_below(level: tl.tensor, spans: tl.tensor, BITS: tl.constexpr) -> tl.tensor:
    nodes = level * 0
    for lower in tl.static_range(_LEVELS):
        nodes += tl.where(level > lower, spans >> (BITS * lower), 0)
    return nodes


@triton.jit
def _post(words: tl.tensor, value: tl.tensor, cut: tl.tensor) -> None:
    side = tl.arange(0, 2)
    halves = (value.to(tl.int64, bitcast=True) >> (32 * side).to(tl.int64)) & _HALF
    # The word is zero or already this. An exchange does not compile for AMD in Triton 3.7.
    tl.atomic_or(words + side, halves | _POSTED | cut.to(tl.int64) * _CUT, sem="relaxed", scope="gpu")
    tl.debug_barrier()  # so that this program's next poll sees it


@triton.jit
def _poll(
    board: tl.tensor,
    spans: tl.tensor,
    level: tl.tensor,
    index: tl.tensor,
    TYPE: tl.constexpr,
    BITS: tl.constexpr,
) -> tuple:
    """Sums a node's children or, at level `_LEVELS`, the nodes that make up tile `index`'s carry.

    Returns the sum, whether a segment starts in it, and the slot of the nearest node that it lacks, or -1.
    Slots run in the order of the scan: the top level first, with a place for each sibling.
    """
    FAN: tl.constexpr = 1 << BITS
    word = tl.arange(0, _LEVELS * FAN * 2)
    row, sibling = _LEVELS - 1 - word // (2 * FAN), word // 2 % FAN
    ancestor = index >> (BITS * row)
    first = tl.where(level == _LEVELS, ancestor & -FAN, index << BITS)
    asked = tl.where(level == _LEVELS, first + sibling < ancestor, row == level - 1)
    nodes = _nodes_below(row, spans, BITS) + first + sibling
    # AMD's buffer loads drop `volatile`, and then a program might never see its own post. PTX rejects both.
    PAST_CACHE: tl.constexpr = ".cv" if is_hip() else ""
    words = tl.load(board + (2 * nodes + word % 2), asked, _POSTED, cache_modifier=PAST_CACHE, volatile=True)
    low, high = tl.split(tl.reshape(words, (_LEVELS * FAN, 2)))
    slots = tl.arange(0, _LEVELS * FAN)
    posted = (low & high & _POSTED) != 0
    # The last slot that is missing or cut, and in the lowest bit which of the two. Nothing earlier matters.
    last = tl.max(tl.where(posted, tl.where((low & _CUT) != 0, 2 * slots, -2), 2 * slots + 1))
    values = ((high << 32) | (low & _HALF)).to(TYPE, bitcast=True)
    total = tl.sum(tl.where(slots >= last >> 1, values, 0))
    return total, last >= 0, tl.where((last & 1) != 0, last >> 1, -1)


@triton.jit
def carry_into(
    turn: tl.tensor,
    boards: tl.tensor,
    x: Strided,
    segments: Description,
    length: tl.tensor,
    lanes: tl.tuple,
    n: tl.tensor,
    inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    BITS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    """Posts the tile's own total, and then whatever its carry lacks, until that is whole."""
    TYPE: tl.constexpr = tl.float64 if ACCUMULATOR.is_floating() else tl.int64
    spans, own = tl.cdiv(n, CONFIG.span).to(tl.int32), turn.to(tl.int32)
    top = tl.full((), _LEVELS, tl.int32)
    board = boards + (lanes[0] * inner + lanes[1]) * 2 * _nodes_below(top, spans, BITS)
    level, index, value = tl.zeros((), tl.int32), own, tl.zeros((), TYPE)
    patience = tl.full((), PATIENCE, tl.int32)
    while level >= 0:
        if level == 0:
            span = tiles.in_memory(index, spans, REVERSE).to(tl.int64)
            window = segmenting.window_of(segments, length, span, KIND, CONFIG)
            total, cuts = span_total(x, segments, window, lanes, span, n, KIND, REVERSE, ACCUMULATOR, CONFIG)
            value = tl.sum(total).to(TYPE)
            cut = tl.max(cuts.to(tl.int32)) != 0
            lacking = tl.full((), -1, tl.int32)
        else:
            value, cut, lacking = _poll(board, spans, level, index, TYPE, BITS)
        if (lacking >> BITS == _LEVELS - 1) & (patience > 0):  # a leaf, which its own program will post
            patience -= 1
        elif lacking >= 0:
            row = _LEVELS - 1 - (lacking >> BITS)
            parent = tl.where(level == _LEVELS, index >> (BITS * row) >> BITS, index)
            level, index = row, (parent << BITS) + lacking % (1 << BITS)
        elif level == _LEVELS:
            level = tl.full((), -1, tl.int32)
        else:
            _post(board + 2 * (_nodes_below(level, spans, BITS) + index), value, cut)
            level, index = top, own
    return tl.full((1, 1), 0, ACCUMULATOR) + value.to(ACCUMULATOR)
