"""The block-recursive segmented scan, whose work is linear, and its three ways to revert a speculation."""

from collections.abc import Callable

import numpy as np

from mmvram_torch.model.checks import check_flags, check_longest_segment
from mmvram_torch.model.core import procedure
from mmvram_torch.model.machine import Machine
from mmvram_torch.model.vector import Vector
from mmvram_torch.model.words import holding, width


@procedure
def revspec_circuit(m: Machine, x_bar: Vector, flags: Vector) -> Vector:
    """Turns block scans into segmented ones with the dedicated instruction: 2 steps."""
    check_flags("revspec_circuit", x_bar, flags)
    return m.revspec(x_bar, m.matmul(flags, m.U)[: len(flags)])


@procedure
def revert_spec_simple(m: Machine, x_bar: Vector, flags: Vector) -> Vector:
    """The same by counting the words before each segment: ⌈log₂ s⌉ + 9 steps, on n·s words.

    Each instruction serves every block and segment at once, so the listing's early exits would save no step.
    """
    check_flags("revert_spec_simple", x_bar, flags)
    f_bar, s = m.matmul(flags, m.U), m.s
    padded = len(f_bar)
    segment = m.sub(f_bar, m.fills(f_bar))
    # Entry (i, block, idx) says whether the block's word i lies before its segment idx.
    repeated = m.strided(segment, (s, padded // s, s), (1, s, 0))
    starts = m.less(repeated, m.constant(np.tile(np.arange(s, dtype=holding(width(s))), padded), "idx"))
    while len(starts) > padded:
        half = len(starts) // padded // 2 * padded
        starts = m.join(m.add(starts[:half], starts[half : 2 * half]), starts[2 * half :])
    own_start = m.gather(starts, segment, by_block=True)[: len(x_bar)]
    return m.sub(x_bar, m.gather(m.shiftr(x_bar, 1, by_block=True), own_start, by_block=True))


@procedure
def revert_spec_vector(m: Machine, x_bar: Vector, flags: Vector) -> Vector:
    """The same by spreading each correction in Kogge–Stone rounds: 6⌈log₂ s⌉ + 5 steps."""
    check_flags("revert_spec_vector", x_bar, flags)
    ends = m.shiftl(flags, 1, by_block=True)
    reached = m.shiftr(ends, 1, by_block=True)
    w = m.shiftr(m.mask(x_bar, ends), 1, by_block=True)
    for distance in (1 << j for j in range((m.s - 1).bit_length())):
        w = m.add(w, m.mask(m.shiftr(w, distance, by_block=True), m.not_(reached)))
        reached = m.or_(reached, m.shiftr(reached, distance, by_block=True))
    return m.sub(x_bar, w)


REVERTS: dict[str, Callable[[Machine, Vector, Vector], Vector]] = {
    "circuit": revspec_circuit,
    "simple": revert_spec_simple,
    "vector": revert_spec_vector,
}


@procedure
def block_seg_scan(m: Machine, x: Vector, flags: Vector, *, variant: str = "circuit") -> Vector:
    """The segmented scan of each block alone."""
    check_flags("block_seg_scan", x, flags)
    if variant not in REVERTS:
        raise ValueError(f"variant must be one of {tuple(REVERTS)}, got {variant!r}")
    x_bar = m.matmul(x, m.U)
    m.mark_speculation(x_bar, flags, by_block=True)
    return REVERTS[variant](m, x_bar[: len(x)], flags)


@procedure
def update_first_segment(m: Machine, z: Vector, flags: Vector) -> Vector:
    """Adds each block's first word to the words that follow it in its segment."""
    check_flags("update_first_segment", z, flags)
    f_bar = m.matmul(flags, m.U)[: len(z)]
    first_segment = m.iszero(m.sub(f_bar, m.fills(f_bar)))
    updated = m.and_(first_segment, m.constant(np.arange(len(z)) % m.s != 0, "not_first"))
    return m.add(z, m.mask(m.fills(z), updated))


@procedure
def seg_scan(
    m: Machine, x: Vector, flags: Vector, *, variant: str = "circuit", longest: int | None = None
) -> Vector:
    """Segmented scan; with the circuit, in 17k − 14 steps for k = ⌈log_s n⌉.

    Where no segment is longer than `longest`, the recursion stops after ⌈log_s longest⌉ levels, whatever n.
    """
    check_flags("seg_scan", x, flags)
    if longest is not None:
        check_longest_segment(flags, longest)
    z = block_seg_scan(m, x, flags, variant=variant)
    return _recurse(m, z, flags, variant, longest or len(x))


@procedure
def _recurse(m: Machine, z: Vector, flags: Vector, variant: str, longest: int) -> Vector:
    s = m.s
    if len(z) <= s:
        return z
    if longest > s:  # otherwise every whole block has a flag, so its last word is already right
        block_flags = m.not_(m.iszero(m.gathers(m.matmul(flags, m.U))))
        ends = block_seg_scan(m, m.gathers(z), block_flags, variant=variant)
        z = m.scatters(_recurse(m, ends, block_flags, variant, -(-longest // s)), z)
    return m.join(z[: s - 1], update_first_segment(m, z[s - 1 :], flags[s - 1 :]))
