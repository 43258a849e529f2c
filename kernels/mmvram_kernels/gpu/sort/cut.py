"""Selection finds a *cut*: the key and place at which the weight of the lowest candidates meets a goal.

One program does it, by bisection. It holds the first tile of candidates in registers, and reads any others
again for each trial. A candidate weighs 1, or else its *mass*: its probability in fixed point, so that sums
are exact in any order.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from mmvram_kernels.gpu.sort.keys import float_of, keys_of, last_key
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tile_scan import count_marks

LAST_PLACE = tl.constexpr(2**31 - 1)
# This leaves room for the error of an exponential in fp32.
_SURE_SHARE = tl.constexpr(1 - 2**-10)


class Cut(NamedTuple):
    """It keeps the lower keys, and the equal ones up to its place."""

    key: Any
    place: Any


class Candidates(NamedTuple):
    """Those of a line's places in [first, stop) that the `count` slots name.

    If it `is_listed`, each entry of `listed` names a group of 2**group_bits places. Otherwise they count up.
    What the cut of `key` and `place` drops is no candidate.
    """

    line: Any
    first: Any
    stop: Any
    count: Any
    is_listed: Any
    listed: Any
    group_bits: Any
    key: Any
    place: Any


class Weighing(NamedTuple):
    peak: Any
    """The largest logit, in the type in which masses are computed."""
    coldness: Any
    """The temperature's inverse."""
    scale: Any
    """The peak's mass."""


@triton.jit
def is_kept(keys: tl.tensor, places: tl.tensor, cut: Cut) -> tl.tensor:
    return (keys < cut.key) | ((keys == cut.key) & (places <= cut.place))


@triton.jit
def depths_of(logits: tl.tensor, peak: tl.tensor, coldness: tl.tensor) -> tl.tensor:
    """How far each lies below the peak, at that temperature. An infinite peak is no distance from itself."""
    depths = (peak - tiles.convert(logits, peak.dtype)) * coldness.to(peak.dtype)
    return tl.where(depths > 0, depths, 0)


@triton.jit
def shares_of(logits: tl.tensor, weighing: Weighing) -> tl.tensor:
    """Their probabilities over the peak's."""
    return tl.exp(-depths_of(logits, weighing.peak, weighing.coldness))


@triton.jit
def masses_of(logits: tl.tensor, weighing: Weighing) -> tl.tensor:
    return (shares_of(logits, weighing) * weighing.scale.to(weighing.peak.dtype)).to(tl.int64)


@triton.jit
def goal_for(shares: tl.tensor, totals: tl.tensor) -> tl.tensor:
    """The least mass that reaches each share of a total, and at least 1."""
    return tl.maximum(tl.minimum(tl.ceil(shares * totals.to(tl.float64)).to(tl.int64), totals), 1)


@triton.jit
def load_slots(
    candidates: Candidates,
    weighing: Weighing,
    tile: tl.tensor,
    TILE: tl.constexpr,
    DESCENDING: tl.constexpr,
    BY_MASS: tl.constexpr,
) -> tuple:
    """One tile's keys, places and weights. An empty slot weighs nothing."""
    slots = tile * TILE + tl.arange(0, TILE)
    exists = slots < candidates.count
    groups = tl.load(candidates.listed + (slots >> candidates.group_bits), exists & candidates.is_listed, 0)
    members = (groups << candidates.group_bits) + (slots & ((1 << candidates.group_bits) - 1))
    places = tl.where(candidates.is_listed, members, candidates.first + slots)
    exists &= (places >= candidates.first) & (places < candidates.stop)
    values = tl.load(candidates.line + places, exists, 0)
    keys = keys_of(values, DESCENDING)
    exists &= is_kept(keys, places, Cut(candidates.key, candidates.place))
    if BY_MASS:
        weights = tl.where(exists, masses_of(values, weighing), 0)
    else:
        weights = exists.to(tl.int32)
    return keys, places, weights


@triton.jit
def _extremes(keys: tl.tensor, weights: tl.tensor) -> tuple:
    LAST: tl.constexpr = last_key(keys.dtype)
    return tl.min(tl.where(weights > 0, keys, LAST)), tl.max(tl.where(weights > 0, keys, ~LAST))


@triton.jit
def _weight_through(held: tl.tuple, trial: tl.tensor, tie: tl.tensor) -> tl.tensor:
    """Of the keys up to `trial`, or else of the keys that equal `tie`, up to that place."""
    keys, places, weights = held
    if tie is None:
        return tl.sum(tl.where(keys <= trial, weights, 0))
    else:
        return tl.sum(tl.where((keys == tie) & (places <= trial), weights, 0))


@triton.jit
def _surely_lighter(logit: tl.tensor, weighing: Weighing) -> tl.tensor:
    """Less than the mass of any logit as large. A cut that passes its goal by no more can spare none."""
    share = tl.exp(-depths_of(logit, weighing.peak, weighing.coldness).to(tl.float32)) * _SURE_SHARE
    return (share * weighing.scale.to(tl.float32)).to(tl.int64) - 1


@triton.jit
def _bisect(
    candidates: Candidates,
    weighing: Weighing,
    held: tl.tuple,
    tie: tl.tensor,
    low: tl.tensor,
    high: tl.tensor,
    through: tl.tensor,  # the weight up to `high`
    goal: tl.tensor,
    slack: tl.tensor,
    DESCENDING: tl.constexpr,
    BY_MASS: tl.constexpr,
) -> tuple:
    """Gives the least bound that meets the goal, the weight below it, and the weight up to it.

    It stops sooner at any bound that passes the goal by at most `slack`.
    """
    TILE: tl.constexpr = held[0].shape[0]
    below, guesses = through * 0, candidates.count > TILE
    while (low < high) & (through - goal > slack):
        trial = (low & high) + ((low ^ high) >> 1)
        if tie is not None:
            if guesses:  # first as if the ties were evenly spread, as they are in a row of equal values
                trial = low + (((high - low + 1).to(tl.int64) * goal - 1) // through).to(tl.int32)
                trial, guesses = tl.minimum(trial, high - 1), ~guesses
        weight = _weight_through(held, trial, tie)
        for tile in range(1, (candidates.count - 1) // TILE + 1):
            weight += _weight_through(
                load_slots(candidates, weighing, tile, TILE, DESCENDING, BY_MASS), trial, tie
            )
        is_met = weight >= goal
        low, below = tl.where(is_met, low, trial + 1), tl.where(is_met, below, weight)
        high, through = tl.where(is_met, trial, high), tl.where(is_met, weight, through)
        if BY_MASS and tie is None:
            slack = _surely_lighter(float_of(high, candidates.line.dtype.element_ty), weighing)
    return high, below, through


@triton.jit
def _survey(
    candidates: Candidates,
    weighing: Weighing,
    TILE: tl.constexpr,
    DESCENDING: tl.constexpr,
    BY_MASS: tl.constexpr,
) -> tuple:
    """Gives the first tile, the lowest and the highest key that has any weight, and the whole weight."""
    held = load_slots(candidates, weighing, 0, TILE, DESCENDING, BY_MASS)
    low, high = _extremes(held[0], held[2])
    total = tl.sum(held[2])
    for tile in range(1, (candidates.count - 1) // TILE + 1):
        keys, _, weights = load_slots(candidates, weighing, tile, TILE, DESCENDING, BY_MASS)
        lowest, highest = _extremes(keys, weights)
        low, high, total = tl.minimum(low, lowest), tl.maximum(high, highest), total + tl.sum(weights)
    return held, low, high, total


@triton.jit
def _last_tie(
    candidates: Candidates,
    held: tl.tuple,
    key: tl.tensor,
    ties: tl.tensor,  # how many candidates have that key
    wanted: tl.tensor,
    slack: tl.tensor,
    DESCENDING: tl.constexpr,
) -> tl.tensor:
    counted = held[0], held[1], (held[2] > 0).to(tl.int32)
    first, last = candidates.first, candidates.stop - 1
    return _bisect(candidates, None, counted, key, first, last, ties, wanted, slack, DESCENDING, False)[0]


@triton.jit
def cut_by_count(
    candidates: Candidates, k: tl.tensor, slack: tl.tensor, TILE: tl.constexpr, DESCENDING: tl.constexpr
) -> tuple:
    """Gives a cut that keeps from k to k + slack candidates, or all that there are, and their first tile."""
    held, low, high, total = _survey(candidates, None, TILE, DESCENDING, False)
    key, below, through = _bisect(candidates, None, held, None, low, high, total, k, slack, DESCENDING, False)
    return Cut(key, _last_tie(candidates, held, key, through - below, k - below, slack, DESCENDING)), held


@triton.jit
def cut_by_mass(
    candidates: Candidates, weighing: Weighing, share: tl.tensor, goal: tl.tensor, TILE: tl.constexpr
) -> Cut:
    """The first cut whose logits have the mass `goal`, or if that is 0, this share of all their mass."""
    held, low, high, total = _survey(candidates, weighing, TILE, True, True)
    goal, no_slack = tl.where(goal > 0, goal, goal_for(share, total)), goal * 0 - 1
    key, below, through = _bisect(
        candidates, weighing, held, None, low, high, total, goal, no_slack, True, True
    )
    each = masses_of(float_of(key, candidates.line.dtype.element_ty), weighing)
    place = tl.where(key == candidates.key, candidates.place, LAST_PLACE)
    if through - goal >= each:  # some of the ties can be spared
        ties, wanted = (through - below) // each, tl.cdiv(goal - below, each)
        place = _last_tie(candidates, held, key, ties.to(tl.int32), wanted.to(tl.int32), 0, True)
    return Cut(key, place)


@triton.jit
def _append(
    places: tl.tensor, marks: tl.tensor, out: tl.tensor, written: tl.tensor, room: tl.tensor, S: tl.constexpr
) -> tl.tensor:
    if S:
        ranks = tl.reshape(count_marks(marks[:, None], S), marks.shape)
    else:
        ranks = tl.cumsum(marks.to(tl.int32), 0)
    tl.store(out + written - 1 + ranks, places, marks & (ranks <= room - written))
    return written + tl.max(ranks)


@triton.jit
def list_kept(
    candidates: Candidates,
    held: tl.tuple,
    cut: Cut,
    out: tl.tensor,
    DESCENDING: tl.constexpr,
    S: tl.constexpr,
) -> tl.tensor:
    """COMPRESS: stores the kept places in their order, and counts them. With S, x·U_s ranks them."""
    TILE: tl.constexpr = held[0].shape[0]
    keys, places, weights = held
    written = _append(places, (weights > 0) & is_kept(keys, places, cut), out, 0, LAST_PLACE, S)
    for tile in range(1, (candidates.count - 1) // TILE + 1):
        more = load_slots(candidates, None, tile, TILE, DESCENDING, False)
        written = _append(
            more[1], (more[2] > 0) & is_kept(more[0], more[1], cut), out, written, LAST_PLACE, S
        )
    tl.debug_barrier()  # other threads read the list next
    return written


@triton.jit
def thinned(
    candidates: Candidates, out: tl.tensor, room: tl.tensor, TILE: tl.constexpr, DESCENDING: tl.constexpr
) -> Candidates:
    """The same candidates. If their slots overflow a tile but most are empty, it lists them in `out`."""
    line, first, stop, count, is_listed, listed, group_bits, key, place = candidates
    if is_listed & (count > TILE):
        written = 0
        for tile in range((count - 1) // TILE + 1):
            _, places, weights = load_slots(candidates, None, tile, TILE, DESCENDING, False)
            written = _append(places, weights > 0, out, written, room, 0)
        tl.debug_barrier()
        if written <= room:
            count, listed, group_bits = written, out, written * 0
    return Candidates(line, first, stop, count, is_listed, listed, group_bits, key, place)
