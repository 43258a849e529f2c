"""Sampling, which finds each row's cut and then searches the running mass of the logits that it keeps.

The program that finds a cut also draws the token, if it has a list of the k best or the row is one tile.
Otherwise one more launch totals each tile, and whichever program finishes a row draws from it. The totals are
integers, so the token is the same whichever that is.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.runtime.workspace import plan_workspace
from mmvram_kernels.gpu.sort import nucleus, top_p
from mmvram_kernels.gpu.sort.cut import LAST_PLACE, Candidates, Cut, Weighing, load_slots, shares_of
from mmvram_kernels.gpu.sort.keys import float_of
from mmvram_kernels.gpu.sort.nucleus import INFINITY
from mmvram_kernels.gpu.sort.tree import BY_TILES, ELEMENTS_A_SLOT, TILE
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import Step, mass_scale

_NO_TOKEN = tl.constexpr(-1)
_DRAWN = tl.constexpr(-1)
"""In the place of a row's cut, it says that the row has its token."""
# A row's ledger counts the tiles that are finished, and has their whole mass and then each one's.
_FINISHED, _WHOLE, _FIRST_TILE = (tl.constexpr(i) for i in range(3))
_TOTALS_AT_ONCE = tl.constexpr(32 * BY_TILES.warps)
# Searching a whole tile at once would take registers from all the programs that only total.
_SEARCHED_AT_ONCE = tl.constexpr(TILE.value // 4)


def plan_sample(gpu: Gpu, dtype: torch.dtype) -> Step:
    cut_and_draw = nucleus.plan_cuts(gpu, dtype, cut_and_draw_kernel)
    draw_by_tiles = launcher(gpu, draw_by_tiles_kernel)
    sample_short = launcher(gpu, sample_short_kernel)
    allocate = plan_workspace(gpu.device, torch.int64)

    def sample(
        x: Tensor,
        out: Tensor,
        temperature: Tensor | float,
        k: Tensor | int,
        p: Tensor | float,
        min_p: Tensor | float,
        uniform: Tensor | float,
    ) -> None:
        (rows, n), stride = x.shape, x.stride(0)
        if isinstance(temperature, float) and temperature == 0 and isinstance(k, int):
            k = 1  # which gives the same token sooner
        draws = *nucleus.float_setting(min_p), *nucleus.float_setting(uniform), out
        if n <= top_p.WIDEST_TILE:
            config = top_p.config_for_short(n)
            filters = top_p.short_arguments(gpu, x, rows, n, p, k, temperature)
            sample_short(config, config.num_programs(1, 1, rows), x, stride, *filters, *draws)
        elif n <= TILE.value or (isinstance(k, int) and 0 < k <= n // ELEMENTS_A_SLOT.value):
            cut_and_draw(x, stride, rows, n, p, k, temperature, None, *draws)
        else:
            num_tiles = BY_TILES.num_chunks(n)
            (ledgers,) = allocate(rows * (_FIRST_TILE.value + num_tiles))
            found = cut_and_draw(x, stride, rows, n, p, k, temperature, ledgers, *draws)
            weighing = (
                *nucleus.coldness_setting(temperature),
                n,
                int(mass_scale(n)),
                nucleus.mass_type(gpu, dtype),
            )
            draw_by_tiles(BY_TILES, rows * num_tiles, x, stride, *found, *weighing, ledgers, *draws)

    return sample


@triton.jit
def _load_draws(
    min_ps: tl.tensor, min_p: tl.tensor, uniforms: tl.tensor, uniform: tl.tensor, rows: tl.tensor
) -> tuple:
    return nucleus.load_float(min_ps, min_p, rows), nucleus.load_float(uniforms, uniform, rows)


@triton.jit
def _require_draws(min_p: tl.tensor, uniform: tl.tensor) -> None:
    tl.device_assert((min_p >= 0) & (min_p <= 1), "mmvram: min_p must be in [0, 1]")
    tl.device_assert((uniform >= 0) & (uniform < 1), "mmvram: uniform must be in [0, 1)")


@triton.jit
def _chances_of(logits: tl.tensor, keeps: tl.tensor, weighing: Weighing, min_p: tl.tensor) -> tl.tensor:
    """Their masses in the draw. Any probability but zero counts for something."""
    shares = shares_of(logits, weighing)
    masses = tl.maximum(shares * weighing.scale.to(shares.dtype), 1).to(tl.int64)
    return tl.where(keeps & (shares >= min_p.to(shares.dtype)) & (shares > 0), masses, 0)


@triton.jit
def _mass_to_pass(whole: tl.tensor, uniform: tl.tensor, weighing: Weighing) -> tl.tensor:
    """The token is the first whose running mass exceeds this. A greedy row takes the first of its peaks."""
    passed = tl.minimum((uniform * whole.to(tl.float64)).to(tl.int64), whole - 1)
    return tl.where(weighing.coldness < INFINITY, passed, 0)


@triton.jit
def _load_chances(
    candidates: Candidates, weighing: Weighing, min_p: tl.tensor, tile: tl.tensor, SLOTS: tl.constexpr
) -> tuple:
    keys, places, counts = load_slots(candidates, None, tile, SLOTS, True, False)
    return places, _chances_of(float_of(keys, candidates.line.dtype.element_ty), counts > 0, weighing, min_p)


@triton.jit
def _search(
    candidates: Candidates, weighing: Weighing, min_p: tl.tensor, passed: tl.tensor, SLOTS: tl.constexpr
) -> tl.tensor:
    """The first place at which the running mass exceeds `passed`. The candidates are in order."""
    token, tile = tl.full((), LAST_PLACE, tl.int32), 0
    while (token == LAST_PLACE) & (tile < tl.cdiv(candidates.count, SLOTS)):
        places, masses = _load_chances(candidates, weighing, min_p, tile, SLOTS)
        token = tl.min(tl.where((tl.cumsum(masses, 0) > passed) & (masses > 0), places, LAST_PLACE))
        passed, tile = passed - tl.sum(masses), tile + 1
    return tl.where(token == LAST_PLACE, _NO_TOKEN, token)


@triton.jit(
    do_not_specialize=[
        *("first_program", "stride", "share", "count", "coldness", "n", "scale", "min_p", "uniform")
    ]
)
def cut_and_draw_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # as far as WEIGHED, see `nucleus.cut_kernel`
    stride: tl.int64,
    nodes: tl.tensor,
    slots: tl.tensor,
    tables: tl.tensor,
    shares: tl.tensor,
    share: tl.int64,
    counts: tl.tensor,
    count: tl.int64,
    temperatures: tl.tensor,
    coldness: tl.int64,
    n: tl.int64,
    scale: tl.int64,
    MASS: tl.constexpr,
    cuts: tl.tensor,
    MAY_HAVE_K: tl.constexpr,
    WEIGHED: tl.constexpr,
    ledgers: tl.tensor,  # [rows, _FIRST_TILE + tiles], or None if every row gets its token here
    min_ps: tl.tensor,  # see `nucleus.float_setting`
    min_p: tl.int64,
    uniforms: tl.tensor,
    uniform: tl.int64,
    out: tl.tensor,  # [rows]
    CONFIG: tl.constexpr,
) -> None:
    """One program finds one row's cut, and draws its token if few logits are left."""
    row = first_program + tl.program_id(0)
    line, length, room = x + row * stride, n.to(tl.int32), n // ELEMENTS_A_SLOT
    p, k = nucleus.load_settings(shares, share, counts, count, row, n)
    least, position = _load_draws(min_ps, min_p, uniforms, uniform, row)
    peak = nucleus.peak_of(x, nodes, row, n, MASS)
    weighing = Weighing(peak, nucleus.load_coldness(temperatures, coldness, row), scale)
    zero, is_listed = length * 0, k <= room
    key, place = tl.zeros((), nodes.dtype.element_ty), zero + _DRAWN
    if peak > -INFINITY:
        key, place = nucleus.find_cut(
            line, nodes, slots, tables, row, n, p, k, weighing, MAY_HAVE_K, WEIGHED, CONFIG
        )
        if is_listed | (length <= TILE):
            size = tl.where(is_listed, k, length)
            kept = Candidates(line, zero, length, size, is_listed, slots + row * room, zero, key, place)
            whole = n * 0
            for tile in range(tl.cdiv(size, WEIGHED)):
                whole += tl.sum(_load_chances(kept, weighing, least, tile, WEIGHED)[1])
            tl.store(
                out + row, _search(kept, weighing, least, _mass_to_pass(whole, position, weighing), WEIGHED)
            )
            place = zero + _DRAWN
    else:
        tl.store(out + row, _NO_TOKEN)
    if ledgers is not None:
        nucleus.store_cut(cuts, row, Cut(key, place))
        tl.store(ledgers + row * (_FIRST_TILE + tl.cdiv(n, TILE)) + tl.arange(0, _FIRST_TILE), 0)
    _require_draws(least, position)


@triton.jit
def _search_totals(totals: tl.tensor, num_tiles: tl.tensor, passed: tl.tensor) -> tuple:
    """The tile in which the running mass exceeds `passed`, and what is left of that for it."""
    tile, before, below = 0, passed * 0, passed * 0
    for done in range(0, num_tiles, _TOTALS_AT_ONCE):
        own = done + tl.arange(0, _TOTALS_AT_ONCE)
        masses = tl.where(own < num_tiles, tl.atomic_add(totals + own, 0, own < num_tiles, sem="relaxed"), 0)
        is_passed = before + tl.cumsum(masses, 0) <= passed
        tile += tl.sum(is_passed.to(tl.int32))
        before, below = before + tl.sum(masses), below + tl.sum(tl.where(is_passed, masses, 0))
    return tl.minimum(tile, num_tiles.to(tl.int32) - 1), passed - below


@triton.jit(do_not_specialize=["first_program", "coldness", "scale", "min_p", "uniform"])
def draw_by_tiles_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n]
    stride: tl.tensor,
    nodes: tl.tensor,
    cuts: tl.tensor,
    temperatures: tl.tensor,
    coldness: tl.int64,
    n: tl.tensor,
    scale: tl.int64,
    MASS: tl.constexpr,
    ledgers: tl.tensor,
    min_ps: tl.tensor,
    min_p: tl.int64,
    uniforms: tl.tensor,
    uniform: tl.int64,
    out: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    """One program totals one tile's mass. The last of a row to finish draws its token, so none waits."""
    n = tl.cast(n, tl.int64)
    num_tiles = tl.cdiv(n, TILE)
    row, tile, _ = tiles.grid_index(first_program, num_tiles, 1)
    cut = nucleus.load_cut(cuts, row)
    if cut.place != _DRAWN:
        line, ledger = x + row * stride, ledgers + row * (_FIRST_TILE + num_tiles)
        least, position = _load_draws(min_ps, min_p, uniforms, uniform, row)
        peak = nucleus.peak_of(x, nodes, row, n, MASS)
        weighing = Weighing(peak, nucleus.load_coldness(temperatures, coldness, row), scale)
        logits, _places, keeps = top_p.load_kept(line, nodes, row, n, tile, cut)
        total = tl.sum(_chances_of(logits, keeps, weighing, least))
        tl.atomic_xchg(ledger + _FIRST_TILE + tile, total, sem="relaxed")
        tl.atomic_add(ledger + _WHOLE, total, sem="relaxed")
        if tl.atomic_add(ledger + _FINISHED, 1, sem="acq_rel") == num_tiles - 1:
            passed = _mass_to_pass(tl.atomic_add(ledger + _WHOLE, 0, sem="relaxed"), position, weighing)
            chosen, passed = _search_totals(ledger + _FIRST_TILE, num_tiles, passed)
            first, zero = chosen * TILE, chosen * 0
            size = tl.minimum(n.to(tl.int32) - first, TILE)
            unlisted = out.to(tl.pointer_type(tl.int32), bitcast=True)  # never read
            kept = Candidates(line, first, first + size, size, zero > 0, unlisted, zero, cut.key, cut.place)
            tl.store(out + row, _search(kept, weighing, least, passed, _SEARCHED_AT_ONCE))


@triton.jit(
    do_not_specialize=[
        *(
            "first_program",
            "stride",
            "share",
            "count",
            "coldness",
            "num_rows",
            "n",
            "scale",
            "min_p",
            "uniform",
        )
    ]
)
def sample_short_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n]
    stride: tl.int64,
    shares: tl.tensor,  # as far as MAY_HAVE_K, see `top_p.filter_short_kernel`
    share: tl.int64,
    counts: tl.tensor,
    count: tl.int64,
    temperatures: tl.tensor,
    coldness: tl.int64,
    num_rows: tl.int64,
    n: tl.int64,
    scale: tl.int64,
    MASS: tl.constexpr,
    MAY_HAVE_K: tl.constexpr,
    min_ps: tl.tensor,
    min_p: tl.int64,
    uniforms: tl.tensor,
    uniform: tl.int64,
    out: tl.tensor,  # [rows]
    CONFIG: tl.constexpr,
) -> None:
    """One program does all the work for the rows that fit its tile."""
    rows = (first_program + tl.program_id(0)) * CONFIG.columns + tl.arange(0, CONFIG.columns)
    positions, within = tl.arange(0, CONFIG.rows)[None, :], tl.minimum(rows, num_rows - 1)
    inside = (rows < num_rows)[:, None] & (positions < n)
    p, k = nucleus.load_settings(shares, share, counts, count, within, n)
    inverse = nucleus.load_coldness(temperatures, coldness, within)
    least, position = _load_draws(min_ps, min_p, uniforms, uniform, within[:, None])
    logits = tl.load(x + rows[:, None] * stride + positions, inside, 0)
    keeps, weighing = top_p.filter_rows(logits, inside, p, k, inverse, scale, MASS, MAY_HAVE_K)
    masses = _chances_of(logits, keeps, weighing, least)
    passed = _mass_to_pass(tl.sum(masses, 1, keep_dims=True), position, weighing)
    tokens = tl.sum((tl.cumsum(masses, 1) <= passed).to(tl.int32), 1, keep_dims=True)
    tokens = tl.where(weighing.peak > -INFINITY, tokens, _NO_TOKEN)
    tl.store(out + rows[:, None], tokens, (rows < num_rows)[:, None])
    _require_draws(least, position)
