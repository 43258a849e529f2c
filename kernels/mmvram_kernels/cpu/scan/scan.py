"""Scans and segmented scans."""

from torch import Tensor

from mmvram_kernels.cpu.scan.scan_columns import scan_columns
from mmvram_kernels.cpu.scan.scan_lines import scan_lines
from mmvram_kernels.cpu.segments.heads import PERIODIC, Heads, prepare_scan
from mmvram_kernels.cpu.tile.streams import ALONG_N, reader, writer
from mmvram_kernels.interface import KernelChoice, ScanMode, Segments

# Setting a line up costs as much as scanning this many elements, so shorter ones are segments of one line.
_LONGEST_JOINED = 256


def scan(x: Tensor, out: Tensor, segments: Segments | None, mode: ScanMode, choice: KernelChoice) -> None:
    _, n, inner = x.shape
    if (
        segments is None
        and inner == 1
        and 0 < n <= _LONGEST_JOINED
        and x.is_contiguous()
        and out.is_contiguous()
    ):
        x, out, heads, axis = x.view(1, -1, 1), out.view(1, -1, 1), Heads(PERIODIC, period=n), ALONG_N
    else:
        (x,), (out,), heads, axis = prepare_scan((x,), (out,), segments, mode.reverse, lines_check=True)
    if x.shape[1] == 0:
        return
    dtype = mode.op.accumulator(out.dtype, x.dtype)
    source, target = reader(x, dtype, axis, mode.reverse), writer(out, dtype, axis, mode.reverse)
    (scan_lines if axis == ALONG_N else scan_columns)(source, target, heads, x.shape, dtype, mode)
