"""Joins short lines that lie end to end into one, whose segments they are."""

from typing import Any

from mmvram_kernels.cpu.runtime.entries import linked
from mmvram_kernels.cpu.segments.heads import NONE, PERIODIC, Heads, Marking
from mmvram_kernels.cpu.segments.indices import NO_INDICES
from mmvram_kernels.cpu.simd.front_end import inlined
from mmvram_kernels.cpu.tile.views import NO_VIEW, Strided

# Setting a line up costs as much as scanning this many elements.
_LONGEST_JOINED = 256


@inlined
def _are_short_lines(x: Strided) -> bool:
    return x.inner == 1 and x.stride == 1 and x.outer_stride == x.n <= _LONGEST_JOINED


@inlined
def can_join(marking: Marking, x: Strided, out: Strided) -> bool:
    return marking.kind == NONE and _are_short_lines(x) and _are_short_lines(out)


@inlined
def joined_heads(call: Any, marking: Marking, n: int) -> Heads:
    """Returns heads that are n apart."""
    return Heads(PERIODIC, linked(call, marking.marker), NO_VIEW, NO_INDICES, n, 0, 0)
