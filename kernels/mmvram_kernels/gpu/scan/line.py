"""The vector unit's segmented scan of a line tile of floats, for tiles with a word of heads for each thread.

A thread adds up its strand as a plain loop does, so heads stay bits, and terms change threads only on the way
in and out. `monotone.sklansky` joins the strands.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import monotone, strands, vcu
from mmvram_kernels.gpu.tile.words import WORD


@triton.constexpr_function
def takes(rows: int, columns: int, s: int, is_monotone: bool) -> bool:
    return is_monotone and s == 0 and columns == 1 and rows == vcu.THREADS.value * WORD.value


@triton.jit
def _by_threads(tile: tl.tensor) -> tuple:
    """Entry i has each strand's term i. Halving the strands first makes Triton change the layout at once."""
    earlier, later = tl.split(tl.permute(tl.reshape(tile, (vcu.THREADS, 2, WORD // 2)), (2, 0, 1)))
    return strands.rows_of(earlier) + strands.rows_of(later)


@triton.jit
def _as_line(rows: tl.tuple) -> tl.tensor:
    """Undoes `_by_threads`."""
    halves = tl.join(strands.of_rows(rows[: WORD // 2]), strands.of_rows(rows[WORD // 2 :]))
    return tl.reshape(tl.permute(halves, (1, 2, 0)), (vcu.THREADS * WORD, 1))


@triton.jit
def scan(tile: tl.tensor, bits: tl.tensor, carry: tl.tensor) -> tuple:
    """Gives the scan from `carry`, and its last value. `bits` has the heads, as `words`."""
    terms = _by_threads(tile)
    local = (terms[0].to(carry.dtype),)
    for i in tl.static_range(1, WORD):
        term = terms[i].to(carry.dtype)
        local += (tl.where((bits >> i) & 1 != 0, term, local[-1] + term),)  # type: ignore[assignment]
    before, after = monotone.sklansky(local[-1][:, None], (bits != 0)[:, None], carry)

    end = tl.where(bits != 0, float("nan"), vcu.flat(after))  # after a head, the end is another segment's
    from_first_head = bits | -bits
    sums = ()
    for i in tl.static_range(WORD):
        continued = monotone.held(vcu.flat(before) + local[i], local[-1] - local[i], end, None)
        sums += (tl.where((from_first_head >> i) & 1 != 0, local[i], continued),)  # type: ignore[assignment]
    return _as_line(sums), vcu.last_row(after)
