"""Scan, and the segmented operations that speculate on it: SCD and SSCR."""

import numpy as np

from mmvram_torch.model.checks import check_flags, check_same_length, check_segment_counts
from mmvram_torch.model.core import procedure
from mmvram_torch.model.machine import Machine
from mmvram_torch.model.vector import Vector


@procedure
def scan(m: Machine, x: Vector) -> Vector:
    """Running sums in 4k − 3 steps, for k = ⌈log_s n⌉."""
    z = m.matmul(x, m.U)
    if len(x) > m.s:
        z = m.scatters(scan(m, m.gathers(z)), z)
        z = m.join(z[: m.s - 1], m.matmul(z[m.s - 1 :], m.B))
    return z[: len(x)]


@procedure
def diff(m: Machine, x: Vector) -> Vector:
    """x[i] − x[i−1]: a product with D_s, then the fix at each block's first word."""
    within_blocks = m.matmul(x, m.D)[: len(x)]
    block_ends = m.scatters(m.gathers(x), m.constant(np.zeros(len(x), np.int8), "zeros"))
    return m.sub(within_blocks, m.shiftr(block_ends, 1))


@procedure
def compress(m: Machine, x: Vector, mask: Vector) -> Vector:
    """The words of x at which `mask` is 1."""
    check_flags("compress", x, mask)
    if not len(x):
        return x
    ranks = scan(m, mask)
    return m.scatter(x, m.mask(ranks, mask), len(x))[: m.read(ranks, -1)]


@procedure
def revert(m: Machine, x_hat: Vector, f_hat: Vector, w: Vector) -> Vector:
    """Takes from each word of the scan `x_hat` the last one of the segment before, which `w` holds."""
    check_same_length("revert", x_hat, f_hat)
    if not len(x_hat):
        return x_hat
    check_segment_counts(f_hat, w)
    earlier_segments = m.sub(f_hat, m.read(f_hat, 0))
    return m.sub(x_hat, m.gather(m.join(m.constant([0], "0"), w), earlier_segments))


def _speculative_scan(m: Machine, x: Vector, flags: Vector) -> tuple[Vector, Vector]:
    """The plain scan, and its words at the segments' ends."""
    x_hat = scan(m, x)
    m.mark_speculation(x_hat, flags, by_block=False)
    ends = m.join(flags[1:], m.constant([1], "1"))[: len(x)]
    return x_hat, compress(m, x_hat, ends)


@procedure
def scd(m: Machine, x: Vector, flags: Vector) -> Vector:
    """Segmented sum: Scan, Compress, Diff."""
    check_flags("scd", x, flags)
    return diff(m, _speculative_scan(m, x, flags)[1])


@procedure
def sscr(m: Machine, x: Vector, flags: Vector) -> Vector:
    """Segmented scan: Scan, Scan, Compress, Revert."""
    check_flags("sscr", x, flags)
    f_hat = scan(m, flags)
    x_hat, w = _speculative_scan(m, x, flags)
    return revert(m, x_hat, f_hat, w)
