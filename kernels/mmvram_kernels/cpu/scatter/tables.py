"""Sequences as *tables* whose rows are contiguous, so that one loop serves lines and columns alike."""

from mmvram_kernels.cpu.tile.views import NARROWEST_COLUMNS, flat
from mmvram_kernels.interface import View


def are_lines(x: View) -> bool:
    return x.inner < NARROWEST_COLUMNS or (x.stride == 1 and x.n > 1)


def as_table(view: View | None, of_lines: bool) -> tuple[int, ...]:
    """The fields of a `Strided`. In a table of lines, each row is a sequence."""
    if view is None or not of_lines:
        return flat(view)
    tensor, outer_stride, stride, inner_stride, outer, n, inner = view
    return tensor.data_ptr(), inner_stride, outer_stride, stride, inner, outer, n
