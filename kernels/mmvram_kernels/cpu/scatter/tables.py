"""Sequences as *tables* whose rows are contiguous, so that one loop serves lines and columns alike."""

from mmvram_kernels.interface import View

NARROWEST_COLUMNS = 4


def are_lines(x: View) -> bool:
    return x.inner < NARROWEST_COLUMNS or (x.stride == 1 and x.n > 1)


def as_table(view: View | None, of_lines: bool) -> tuple[int, ...]:
    """The fields of a `Strided`. In a table of lines, each row is a sequence."""
    if view is None:
        return 0, 0, 0, 0, 0, 0, 0
    tensor, outer_stride, stride, inner_stride, outer, n, inner = view
    if of_lines:
        return tensor.data_ptr(), inner_stride, outer_stride, stride, inner, outer, n
    return tensor.data_ptr(), outer_stride, stride, inner_stride, outer, n, inner
