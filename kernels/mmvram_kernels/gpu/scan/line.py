"""The vector unit's segmented scan of a line tile of floats, for tiles with a word of heads for each thread.

A thread walks its word, so heads stay bits, and terms change threads only on the way in and out.
`monotone.sklansky` joins the words.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import monotone, vcu, walks
from mmvram_kernels.gpu.tile.words import WORD


@triton.constexpr_function
def takes(rows: int, columns: int, s: int, is_monotone: bool) -> bool:
    return is_monotone and s == 0 and columns == 1 and rows == vcu.THREADS.value * WORD.value


@triton.jit
def scan(tile: tl.tensor, bits: tl.tensor, carry: tl.tensor) -> tuple:
    """Gives the scan from `carry`, and its last value. `bits` has the heads, as `words`."""
    local = walks.walk(tile, bits, carry.dtype, "sum")
    before, after = monotone.sklansky(local[-1][:, None], (bits != 0)[:, None], carry)

    end = tl.where(bits != 0, float("nan"), vcu.flat(after))  # after a head, the end is another segment's
    from_first_head = bits | -bits
    sums = ()
    for i in tl.static_range(WORD):
        continued = monotone.held(vcu.flat(before) + local[i], local[-1] - local[i], end, None)
        sums += (tl.where((from_first_head >> i) & 1 != 0, local[i], continued),)  # type: ignore[assignment]
    return tl.reshape(walks.line_of(sums), tile.shape), vcu.last_row(after)
