"""Rivals that leave the matrix unit idle. Kogge–Stone has the fewest steps that two-operand sums allow."""

from mmvram_torch.model.checks import check_flags, check_vectors
from mmvram_torch.model.core import procedure
from mmvram_torch.model.machine import Machine
from mmvram_torch.model.vector import Vector


def _distances(n: int) -> list[int]:
    return [1 << j for j in range(max(n - 1, 0).bit_length())]


@procedure
def vector_scan(m: Machine, x: Vector) -> Vector:
    """Running sums in ⌈log₂ n⌉ steps."""
    check_vectors("vector_scan", x)
    for distance in _distances(len(x)):
        x = m.join(x[:distance], m.add(x[distance:], x[:-distance]))
    return x


@procedure
def vector_seg_scan(m: Machine, x: Vector, flags: Vector) -> Vector:
    """Segmented scan in 3⌈log₂ n⌉ steps."""
    check_flags("vector_seg_scan", x, flags)
    continues = flags
    for distance in _distances(len(x)):
        if distance == 1:
            continues = m.not_(flags)
        else:
            half = distance // 2
            continues = m.join(continues[:half], m.and_(continues[half:], continues[:-half]))
        x = m.join(x[:distance], m.add(x[distance:], m.mask(x[:-distance], continues[distance:])))
    return x
