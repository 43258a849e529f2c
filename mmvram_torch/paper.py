"""The paper's algorithms as it runs them: unfused, with one launch for each step.

All run along dimension 0, on *blocks* of `s` elements: 16, 32, 64 or by default 128. On a GPU the products
use tensor cores, unless `unit="vector"`. As in the paper, a product of fp16 gives fp32, and of int8, int32.

Integer results are exact. Float results are not safe: these methods subtract one long sum from another, and
let a NaN cross segments. For real work use the fused ops, which are also faster.
"""

import torch
from torch import Tensor

from mmvram_torch import ops  # noqa: F401  (registers the ops)
from mmvram_torch.dispatch.internals import never_traced
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.sparse.unplanned import csr_operands

__all__ = [
    "block_segmented_scan",
    "carry_add",
    "compress",
    "compress_gather",
    "csr_gather",
    "diff",
    "diff_fix",
    "gather_spmv",
    "revspec",
    "scan",
    "scd",
    "spmv",
    "sscr",
    "tile_diff",
    "tile_scan",
    "update_first_segment",
]


def tile_scan(
    x: Tensor, s: int | None = None, *, out_dtype: torch.dtype | None = None, unit: str = "auto"
) -> Tensor:
    """x·U_s: the scan of each block alone. Types other than fp16 and int8 are summed as in `mm.scan`.

    On tensor cores, an Inf or NaN spoils its whole block. `mm.scan` guards against that.

    Args:
        x: [n, ...] data.
        s: The length of a block: 16, 32, 64 or by default 128.
        out_dtype: The type of the result.
        unit: On a GPU, "vector" keeps the products off the tensor cores.

    Returns:
        A tensor of x's shape.

    Raises:
        ValueError: `s` or `unit` is unknown, or the shapes do not fit.

    >>> tile_scan(torch.ones(19, dtype=torch.int8), s=16)[14:]
    tensor([15, 16,  1,  2,  3], dtype=torch.int32)
    """
    return OPS.paper_tile_scan(x, s, out_dtype, unit)


def tile_diff(
    x: Tensor, s: int | None = None, *, out_dtype: torch.dtype | None = None, unit: str = "auto"
) -> Tensor:
    """x·D_s: the differences within each block. Types other than fp16, int8 and bool are kept.

    On tensor cores, an Inf or NaN spoils its whole block. `mm.diff` guards against that.

    Args:
        x: [n, ...] data.
        s: The length of a block: 16, 32, 64 or by default 128.
        out_dtype: The type of the result.
        unit: On a GPU, "vector" keeps the products off the tensor cores.

    Returns:
        A tensor of x's shape.

    Raises:
        ValueError: `s` or `unit` is unknown, or the shapes do not fit.

    >>> tile_diff(torch.arange(19), s=16)[14:]
    tensor([ 1,  1, 16,  1,  1])
    """
    return OPS.paper_tile_diff(x, s, out_dtype, unit)


def carry_add(
    x: Tensor, s: int | None = None, *, out_dtype: torch.dtype | None = None, unit: str = "auto"
) -> Tensor:
    """x·B_s: adds each block's first element to its others. Types, Inf and NaN are as in `tile_diff`.

    `mm.scan` is the fused op that needs no such step.

    Args:
        x: [n, ...] data.
        s: The length of a block: 16, 32, 64 or by default 128.
        out_dtype: The type of the result.
        unit: On a GPU, "vector" keeps the products off the tensor cores.

    Returns:
        A tensor of x's shape.

    Raises:
        ValueError: `s` or `unit` is unknown, or the shapes do not fit.

    >>> carry_add(torch.tensor([10, 1, 2]))
    tensor([10, 11, 12])
    """
    return OPS.paper_carry_add(x, s, out_dtype, unit)


def revspec(x_bar: Tensor, f_bar: Tensor, s: int | None = None, *, variant: str = "vector") -> Tensor:
    """REVSPEC: each block's segmented scan, from the `tile_scan` of the values and of 0/1 flags.

    `variant` picks the GPU kernel: the "circuit", RevertSpecSimple ("simple") or RevertSpecVector ("vector").
    They give the same values. Floats cancel within the block: use `mm.segmented_scan`.

    Args:
        x_bar: [n, ...] the `tile_scan` of the values.
        f_bar: [n] the `tile_scan` of the flags.
        s: The length of a block: 16, 32, 64 or by default 128.
        variant: The GPU kernel of REVSPEC: "circuit", "simple" or "vector".

    Returns:
        A tensor like x_bar.

    Raises:
        ValueError: `s` is unknown, or the shapes do not fit.

    >>> revspec(torch.tensor([1, 3, 6, 10]), torch.tensor([1, 1, 2, 2]))
    tensor([1, 3, 3, 7])
    """
    return OPS.paper_revspec(x_bar, f_bar, s, variant)


def diff_fix(differences: Tensor, x: Tensor, s: int | None = None) -> Tensor:
    """Completes `tile_diff(x)`: takes from each block's first element the x before it. `mm.diff` does both.

    Args:
        differences: [n, ...] the `tile_diff` of x.
        x: [n, ...] data.
        s: The length of a block: 16, 32, 64 or by default 128.

    Returns:
        A tensor like `differences`.

    Raises:
        ValueError: `s` is unknown, or the shapes do not fit.

    >>> diff_fix(tile_diff(torch.arange(19), s=16), torch.arange(19), s=16)[14:]
    tensor([1, 1, 1, 1, 1])
    """
    return OPS.paper_diff_fix(differences, x, s)


def update_first_segment(z: Tensor, flags: Tensor, s: int | None = None) -> Tensor:
    """UpdateFirstSegment: adds each block's first element to those that follow it, up to the next flag.

    `mm.segmented_scan` is the fused op that needs no such step.

    Args:
        z: [n, ...] each block's segmented scan, with its carry already in its first element.
        flags: [n] bool or integers, non-zero where a segment starts.
        s: The length of a block: 16, 32, 64 or by default 128.

    Returns:
        A tensor like z.

    Raises:
        ValueError: `s` is unknown, or the shapes do not fit.

    >>> update_first_segment(torch.tensor([10, 1, 2, 3]), torch.tensor([1, 0, 1, 0]))
    tensor([10, 11,  2,  3])
    """
    return OPS.paper_update_first_segment(z, flags, s)


def compress_gather(x: Tensor, mask_hat: Tensor, *, size: int | None = None) -> Tensor:
    """COMPRESS's vector step: the elements at which `mask_hat`, the scan of a 0/1 mask, rises.

    `size` is as in `mm.compress`, which does the scan too.

    Args:
        x: [n, ...] data.
        mask_hat: [n] the scan of the mask.
        size: The result's length, to which it is cut or padded with zeros.

    Returns:
        The kept elements of x.

    Raises:
        ValueError: The shapes do not fit.

    >>> compress_gather(torch.tensor([5, 6, 7]), torch.tensor([1, 1, 2]))
    tensor([5, 7])
    """
    return OPS.paper_compress_gather(x, mask_hat, size)


def csr_gather(values: Tensor, col: Tensor, x: Tensor, *, out_dtype: torch.dtype | None = None) -> Tensor:
    """CsrGather: values[i] * x[col[i]], typed as in `spmv`. `mm.spmv` never stores these.

    Args:
        values: [nnz] stored values.
        col: [nnz] their columns.
        x: [columns] the vector.
        out_dtype: The type of the result.

    Returns:
        [nnz] products.

    Raises:
        ValueError: The shapes do not fit.
        IndexError: A column is out of range.

    >>> csr_gather(torch.tensor([2, 3]), torch.tensor([1, 0]), torch.tensor([10, 100]))
    tensor([200,  30])
    """
    return OPS.paper_csr_gather(values, col, x, out_dtype)


def gather_spmv(z_hat: Tensor, crow: Tensor) -> Tensor:
    """GatherSpMV: the scan `z_hat` at each row's end, and 0 for leading empty rows. `mm.spmv` needs no scan.

    Args:
        z_hat: [nnz] the scan of the products.
        crow: [rows + 1] row pointers.

    Returns:
        [rows] running totals, whose `diff` is the product.

    Raises:
        ValueError: The row pointers are not sorted, or do not fit z_hat.

    >>> gather_spmv(torch.tensor([1, 3, 6]), torch.tensor([0, 0, 2, 2, 3]))
    tensor([0, 3, 3, 6])
    """
    return OPS.paper_gather_spmv(z_hat, crow)


def scan(
    x: Tensor, *, out_dtype: torch.dtype | None = None, unit: str = "auto", s: int | None = None
) -> Tensor:
    """SCAN: `tile_scan`, a scan of the blocks' last elements, then `carry_add`.

    On tensor cores an Inf or NaN also reaches earlier float outputs. `mm.scan` is the fused op.

    Args:
        x: [n, ...] data.
        s: The length of a block: 16, 32, 64 or by default 128.
        out_dtype: The type of the result.
        unit: On a GPU, "vector" keeps the products off the tensor cores.

    Returns:
        A tensor of x's shape.

    Raises:
        ValueError: `s` or `unit` is unknown, or the shapes do not fit.

    >>> scan(torch.ones(300, dtype=torch.float16))[-2:]
    tensor([299., 300.])
    """
    return OPS.paper_scan(x, out_dtype, unit, s)


def compress(
    x: Tensor, mask: Tensor, *, size: int | None = None, unit: str = "auto", s: int | None = None
) -> Tensor:
    """COMPRESS: `scan` of the mask, then `compress_gather`. Floats only move. `mm.compress` is the fused op.

    Args:
        x: [n, ...] data.
        mask: [n] bool or integers.
        size: The result's length, to which it is cut or padded with zeros.
        unit: On a GPU, "vector" keeps the products off the tensor cores.
        s: The length of a block: 16, 32, 64 or by default 128.

    Returns:
        The kept elements of x.

    Raises:
        ValueError: `s` or `unit` is unknown, or the shapes do not fit.

    >>> compress(torch.tensor([5, 6, 7]), torch.tensor([1, 0, 1]))
    tensor([5, 7])
    """
    return OPS.paper_compress(x, mask, size, unit, s)


def diff(
    x: Tensor, *, out_dtype: torch.dtype | None = None, unit: str = "auto", s: int | None = None
) -> Tensor:
    """DIFF: `tile_diff`, then `diff_fix`. Floats fare as in `tile_diff`. `mm.diff` is the fused op.

    Args:
        x: [n, ...] data.
        s: The length of a block: 16, 32, 64 or by default 128.
        out_dtype: The type of the result.
        unit: On a GPU, "vector" keeps the products off the tensor cores.

    Returns:
        A tensor of x's shape.

    Raises:
        ValueError: `s` or `unit` is unknown, or the shapes do not fit.

    >>> diff(torch.tensor([1, 3, 6]))
    tensor([1, 2, 3])
    """
    return OPS.paper_diff(x, out_dtype, unit, s)


def scd(
    x: Tensor,
    flags: Tensor,
    *,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """The segmented sum as `scan`, `compress` at the segments' ends, and `diff`. It waits for the GPU.

    A float sum carries the rounding error of everything before it. A NaN spoils all later segments, and on
    tensor cores earlier ones too. Use `mm.segmented_sum`, the fused op, for floats.

    Args:
        x: [n, ...] data.
        flags: [n] bool or integers, non-zero where a segment starts.
        out_dtype: The type of the result.
        unit: On a GPU, "vector" keeps the products off the tensor cores.
        s: The length of a block: 16, 32, 64 or by default 128.

    Returns:
        [m, ...] one sum for each segment.

    Raises:
        ValueError: `s` or `unit` is unknown, or the shapes do not fit.

    >>> scd(torch.tensor([2, 2, 3, 3, 1, 3, 1, 2]), torch.tensor([1, 0, 1, 0, 0, 1, 0, 0]))
    tensor([4, 7, 6])
    """
    return OPS.paper_scd(x, flags, out_dtype, unit, s)


def sscr(
    x: Tensor,
    flags: Tensor,
    *,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """The segmented scan as `scan` of x and of the flags, `compress` at the segments' ends, and `mm.revert`.

    A float output carries the rounding error of everything before it. A NaN spoils all later segments, and
    on tensor cores earlier ones too. Use `mm.segmented_scan`, the fused op, for floats.

    Args:
        x: [n, ...] data.
        flags: [n] bool or integers, non-zero where a segment starts.
        out_dtype: The type of the result.
        unit: On a GPU, "vector" keeps the products off the tensor cores.
        s: The length of a block: 16, 32, 64 or by default 128.

    Returns:
        A tensor of x's shape.

    Raises:
        ValueError: `s` or `unit` is unknown, or the shapes do not fit.

    >>> sscr(torch.tensor([2, 2, 3, 3, 1, 3, 1, 2]), torch.tensor([1, 0, 1, 0, 0, 1, 0, 0]))
    tensor([2, 4, 3, 6, 7, 3, 4, 6])
    """
    return OPS.paper_sscr(x, flags, out_dtype, unit, s)


def block_segmented_scan(
    x: Tensor,
    flags: Tensor,
    *,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
    variant: str = "vector",
) -> Tensor:
    """SegScan: `tile_scan` and `revspec`, the same on the blocks' last elements, and `update_first_segment`.

    `variant` is as in `revspec`. A float output carries the rounding error and the NaNs of its block, and
    if its segment crosses blocks, those of far ones. Use `mm.segmented_scan`, the fused op, for floats.

    Args:
        x: [n, ...] data.
        flags: [n] bool or integers, non-zero where a segment starts.
        out_dtype: The type of the result.
        unit: On a GPU, "vector" keeps the products off the tensor cores.
        s: The length of a block: 16, 32, 64 or by default 128.
        variant: The GPU kernel of REVSPEC: "circuit", "simple" or "vector".

    Returns:
        A tensor of x's shape.

    Raises:
        ValueError: `s` or `unit` is unknown, or the shapes do not fit.

    >>> block_segmented_scan(torch.tensor([1, 2, 3, 4]), torch.tensor([1, 0, 1, 0]), variant="simple")
    tensor([1, 3, 3, 7])
    """
    return OPS.paper_block_segmented_scan(x, flags, out_dtype, unit, s, variant)


@never_traced  # as `mm.spmv` is
def spmv(
    A: Tensor, x: Tensor, *, out_dtype: torch.dtype | None = None, unit: str = "auto", s: int | None = None
) -> Tensor:
    """A @ x as `csr_gather`, `scan`, `gather_spmv` and `diff`. Rows may be empty, and x of any length.

    A float row carries the rounding error of all rows before it. A NaN spoils all later rows, and on tensor
    cores earlier ones too. Use `mm.spmv`, the fused op, for floats.

    Args:
        A: A sparse tensor of [rows, columns].
        x: [columns] the vector.
        out_dtype: The type of the result.
        unit: On a GPU, "vector" keeps the products off the tensor cores.
        s: The length of a block: 16, 32, 64 or by default 128.

    Returns:
        [rows].

    Raises:
        ValueError: `s` or `unit` is unknown, or the shapes do not fit.
        IndexError: A column is out of range.

    >>> spmv(torch.tensor([[0, 0], [1, 3]]).to_sparse_csr(), torch.tensor([1, 10]))
    tensor([ 0, 31])
    """
    return OPS.paper_spmv(*csr_operands(A, x), out_dtype, unit, s)
