"""How torch_scatter reads `index`, `dim`, `dim_size` and `out`."""

import torch
from torch import Tensor

from mmvram_torch.compat.batches import Batch, split_index
from mmvram_torch.compat.groups import Groups, from_offsets, grouped, in_order, indexed_dim


def scatter_groups(
    src: Tensor, index: Tensor, dim: int, out: Tensor | None, dim_size: int | None, folds: bool = False
) -> Groups:
    """Unless it `folds` anyway, an index with an entry for each element of real data is used as it is."""
    if dim < -src.dim() or dim >= src.dim():
        raise IndexError(f"dim must be in [{-src.dim()}, {src.dim() - 1}] for src's dimensions, got {dim}")
    dim = dim % src.dim()
    is_whole = (
        index.shape == src.shape and index.device == src.device and index.dtype in (torch.int32, torch.int64)
    )
    if is_whole and not (folds or src.is_complex()) and min(index.stride()) > 0:
        size = _result_size(index, src, dim, out, dim_size)
        return Groups(None, None, Batch(dim, [], []), size, 0, None, index)
    if index.dim() == 1 and index.size(0) == src.size(dim) and index.device == src.device:
        rows, batch = index, Batch(dim, [], [])
    else:
        new_dim = 0 if index.dim() == 1 else -1  # a vector lies along dim
        for _ in range(index.dim(), dim + 1):
            index = index.unsqueeze(new_dim)
        rows, batch = _rows(index, src, dim)
    size = _result_size(rows, src, dim, out, dim_size)
    return Groups(None, None, batch, size, 0, torch.ops.mmvram._join_index(rows, size=size), None)


def reused_groups(src: Tensor, index: Tensor, dim: int, out: Tensor | None, dim_size: int | None) -> Groups:
    """For several reductions. The CPU reduces lines as they are; anything else is grouped once."""
    is_direct = src.is_cpu and (dim == -1 or dim == src.dim() - 1 or index.shape == src.shape)
    groups = scatter_groups(src, index, dim, out, dim_size, not is_direct)
    return groups if is_direct else grouped(groups)


def coo_groups(src: Tensor, index: Tensor, out: Tensor | None, dim_size: int | None) -> Groups:
    dim = indexed_dim("index", index, src)
    rows, batch = _rows(index, src, dim)
    size = _result_size(rows[..., -1:], src, dim, out, dim_size)
    return in_order(torch.ops.mmvram._join_sorted_index(rows, size=size), batch, size, 0)


def csr_groups(src: Tensor, indptr: Tensor, out: Tensor | None) -> Groups:
    groups = from_offsets("indptr", indptr, src, src.size(indexed_dim("indptr", indptr, src)))
    check_out(out, src, groups.batch.dim, groups.size)
    return groups


def check_out(out: Tensor | None, src: Tensor, dim: int, size: int | None) -> None:
    """`out` must be like `src`, but for `dim`. There it has `size`, if that is known."""
    if out is not None:
        if out.dtype != src.dtype:
            raise TypeError(f"out must have src's dtype, {src.dtype}, got {out.dtype}")
        if out.device != src.device:
            raise ValueError(f"out must be on src's device, {src.device}, got {out.device}")
        if out.dim() != src.dim():
            raise ValueError(f"out must have src's {src.dim()} dimensions, got {out.dim()}")
        shape = list(src.shape)
        shape[dim] = out.size(dim) if size is None else size
        if list(out.shape) != shape:
            raise ValueError(f"out must have shape {shape}, got {list(out.shape)}")


def _rows(index: Tensor, src: Tensor, dim: int) -> tuple[Tensor, Batch]:
    rows, batch = split_index("index", index, src, dim)
    if rows.size(-1) != src.size(dim):
        if rows.size(-1) != 1:
            raise ValueError(
                f"index must have size 1 or {src.size(dim)} in dimension {dim}, like src, got {rows.size(-1)}"
            )
        rows = rows.expand([-1] * len(batch.dims) + [src.size(dim)])
    return rows, batch


def _result_size(candidates: Tensor, src: Tensor, dim: int, out: Tensor | None, dim_size: int | None) -> int:
    """`candidates` include the largest index."""
    check_out(out, src, dim, None)
    if out is not None:
        return out.size(dim)
    if dim_size is not None:
        return dim_size
    return 0 if candidates.numel() == 0 else int(candidates.max().clamp(min=0)) + 1
