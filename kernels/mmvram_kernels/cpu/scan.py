"""Scans and segmented scans."""

from torch import Tensor

from mmvram_kernels.cpu.heads import prepare_scan
from mmvram_kernels.cpu.scan_columns import scan_columns
from mmvram_kernels.cpu.scan_lines import scan_lines
from mmvram_kernels.cpu.streams import ALONG_N, reader, writer
from mmvram_kernels.interface import KernelChoice, ScanMode, Segments


def scan(x: Tensor, out: Tensor, segments: Segments | None, mode: ScanMode, choice: KernelChoice) -> None:
    (x,), (out,), heads, axis = prepare_scan((x,), (out,), segments, mode.reverse)
    if x.shape[1] == 0:
        return
    dtype = mode.op.accumulator(out.dtype, x.dtype)
    source, target = reader(x, dtype, axis, mode.reverse), writer(out, dtype, axis, mode.reverse)
    (scan_lines if axis == ALONG_N else scan_columns)(source, target, heads, x.shape, dtype, mode)
