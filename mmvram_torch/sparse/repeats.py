"""Sorts a matrix's entries, and sums the repeated ones in a type that holds the sums."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.checks import DATA_TYPES, INTEGERS, check_tensor, sum_dtype, working_dtype


def in_csr_order(row: Tensor, col: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The order that sorts the entries, and for each sorted one whether it is the first in its place."""
    if shape[0] * shape[1] < 2**63:
        order = (row.long() * shape[1] + col).argsort(stable=True)
    else:
        by_column = col.argsort(stable=True)
        order = by_column[row[by_column].argsort(stable=True)]
    row, col = row[order], col[order]
    is_new = torch.ones_like(row, dtype=torch.bool)
    is_new[1:] = (row[1:] != row[:-1]) | (col[1:] != col[:-1])
    return order, is_new


def merged(row: Tensor, col: Tensor, values: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor, Tensor]:
    """New CSR arrays, sorted and distinct. The values are `wider` if their own type cannot hold a sum."""
    check_tensor("values", values, DATA_TYPES)
    order, is_new = in_csr_order(row, col, shape)
    values = OPS.segmented_expand(values, index=order, dim=-1)
    if not is_new.all():
        order = order[is_new]
        sums = OPS.segmented_sum(values, is_new, dim=-1, out_dtype=wider(values.dtype))
        values = narrowed_if_exact(sums, values.dtype)
    return starts_of(row[order], shape[0]), col[order].long(), values


def starts_of(sorted_row: Tensor, rows: int) -> Tensor:
    return OPS.to_offsets(ids=sorted_row, num_segments=rows)


def wider(dtype: torch.dtype) -> torch.dtype:
    """The type in which products add values of this one."""
    return torch.int64 if dtype in INTEGERS else working_dtype(dtype)


def narrowed_if_exact(values: Tensor, dtype: torch.dtype) -> Tensor:
    if (narrow := values.to(dtype)) is values:
        return values
    return narrow if ((narrow.to(values.dtype) == values) | values.isnan()).all() else values


def product_dtype(matrix: torch.dtype, dense: Tensor) -> torch.dtype:
    """That of a product with a matrix that was given in this type, however wide its values now are."""
    check_tensor("X", dense, DATA_TYPES)
    return sum_dtype(torch.promote_types(matrix, dense.dtype), None, None)
