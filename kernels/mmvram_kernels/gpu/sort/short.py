"""Sorts rows that fit one warp's registers, or takes the first k of each, in one launch."""

import functools
from collections.abc import Callable

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sort import network
from mmvram_kernels.gpu.sort.keys import power_of_two

LONGEST_SHORT_ROW = 1024
"""A thread then holds 32 words. Between warps, each exchange of the network would wait at a barrier."""
MOST_IN_TURN = tl.constexpr(16)
"""Taking a row's lowest key this many times is about half the work of sorting a long one."""
_WARP, _NARROW_ROWS_TILE = 32, 256
_NARROWEST_TILE = 4
# A turn costs about as much as an exchange of the network, which has few of those for a narrow row.
_WIDTH_A_TURN = 8


@functools.cache
def _config(width: int) -> Config:
    return Config(
        width,
        _NARROW_ROWS_TILE // width if width < _WARP else 1,
        tiles=1,
        s=0,
        warps=1,
        registers=MOST_REGISTERS,
    )


def plan_short_sort(gpu: Gpu, descending: bool) -> Callable[..., None]:
    """`step(x, origins, values, positions, rows, n, k)` stores the first k of each sorted row.

    With `origins`, each position is replaced by what that holds there, and a negative one comes last.
    If k is n, the results may overwrite x and `origins`.
    """
    launch = launcher(gpu, sort_rows_kernel)

    def sort(
        x: Tensor, origins: Tensor | None, values: Tensor, positions: Tensor, rows: int, n: int, k: int
    ) -> None:
        config = _config(power_of_two(n, _NARROWEST_TILE, LONGEST_SHORT_ROW))
        in_turn = k <= MOST_IN_TURN.value and k * _WIDTH_A_TURN <= config.rows
        launch(
            config, -(-rows // config.columns), x, origins, values, positions, rows, n, k, in_turn, descending
        )

    return sort


@triton.jit(do_not_specialize=["first_program", "num_rows", "n", "k"])
def sort_rows_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n]
    origins: tl.tensor,  # like x, or None
    values: tl.tensor,  # [rows, k]
    positions: tl.tensor,  # [rows, k]
    num_rows: tl.int64,
    n: tl.int32,
    k: tl.int32,
    IN_TURN: tl.constexpr,
    DESCENDING: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program orders the rows that fit its tile."""
    rows = (first_program + tl.program_id(0)) * CONFIG.columns + tl.arange(0, CONFIG.columns)[:, None]
    places = tl.arange(0, CONFIG.rows)[None, :]
    starts, inside = rows * n, (rows < num_rows) & (places < n)
    if IN_TURN:
        keys = network.load_keys(x, origins, starts + places, inside, DESCENDING)[1]
        order = network.lowest_in_turn(keys, k, MOST_IN_TURN)
    else:
        order = network.sorting_order(x, origins, starts, inside, None, DESCENDING)
    slots = tl.arange(0, order.shape[1])[None, :]
    is_wanted = (rows < num_rows) & (slots < k)
    chosen = tl.load(x + starts + order, is_wanted, 0)
    if origins is not None:
        order = tl.load(origins + starts + order, is_wanted, 0)
        tl.debug_barrier()  # the stores may overwrite what other threads are loading
    tl.store(values + rows * k + slots, chosen, is_wanted)
    tl.store(positions + rows * k + slots, order, is_wanted)
