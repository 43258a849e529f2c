"""A sparse matrix that is sharded by rows, and its products."""

import copy
import itertools
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup
from torch.distributed.tensor import DTensor

import mmvram_torch as mm
from mmvram_torch.dispatch.arguments import checked
from mmvram_torch.distributed import halo
from mmvram_torch.distributed.data_parallel import OwnRows, Sharded
from mmvram_torch.distributed.ranks import Ranks, name_of
from mmvram_torch.distributed.scans import carry_dtype
from mmvram_torch.ops.common.checks import sum_dtype, working_dtype
from mmvram_torch.sparse.matrix import Parts, csr_tensor
from mmvram_torch.sparse.replicas import checksum
from mmvram_torch.sparse.torch_function import torch_function
from mmvram_torch.sparse.validation import check_rows


class _Products:
    """`@`, `torch.mv` and `torch.matmul`, with the matrix on the left."""

    __torch_function__ = torch_function

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, Tensor):
            return NotImplemented
        return self._times_vectors(other) if other.dim() < 2 else self._times_matrices(other)

    def __rmatmul__(self, other: Any) -> Any:
        return NotImplemented

    def _times_vectors(self: Any, x: Tensor, out: Tensor | None = None) -> Tensor:
        return spmv(self, x) if out is None else NotImplemented

    def _times_matrices(self: Any, X: Tensor, out: Tensor | None = None) -> Tensor:
        return spmm(self, X) if out is None else NotImplemented


class SparseMatrix(_Products, Sharded):
    """A sparse matrix whose rows are shared out among the ranks, with nearly equal non-zeros on each.

    `M @ x` takes the entries `M.columns` of x, and gives the entries `M.rows` of the product. For a square A
    they are the same.

    Args:
        A: The whole matrix, the same on every rank, in any form that `mm.SparseMatrix` takes.
        group: The ranks, by default all.
        column_offsets: [ranks + 1] bounds of the ranks' parts of x.
        device: Where this rank keeps its rows.

    Raises:
        ValueError: The ranks were given different matrices, or `column_offsets` does not cover the columns.

    >>> M = SparseMatrix(torch.tensor([[2.0, 0], [1, 1]]).to_sparse())
    >>> (M @ torch.ones(2)[M.columns]).tolist()  # on either of two ranks
    [2.0]
    """

    _wanted: Tensor
    column_ids: Tensor
    """The column of A that each of `local`'s stands for."""

    def __init__(
        self,
        A: Any,
        *,
        group: ProcessGroup | None = None,
        column_offsets: Sequence[int] | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        name, whole = name_of(group), mm.SparseMatrix(A)
        ranks = Ranks(name)
        device = whole.device if device is None else torch.device(device)
        arrays = {"row lengths": whole.crow.long(), "columns": whole.col.long(), "values": whole.values}
        checksums = {f"the checksum of A's {name}": checksum(array) for name, array in arrays.items()}
        ranks.require_same(
            "SparseMatrix", device, shape=tuple(whole.shape), nnz=whole.nnz, dtype=whole.dtype, **checksums
        )
        first, last = _balanced(whole.crow, ranks.size)[ranks.rank : ranks.rank + 2]
        start = int(whole.crow[first])
        stop = int(whole.crow[last])
        own = whole.crow[first : last + 1] - start, whole.col[start:stop], whole.values[..., start:stop]
        crow, col, values = (array.to(device, copy=True) for array in own)  # views would keep all of A
        self._start(name, crow, col, values, whole, column_offsets)

    @classmethod
    def from_rows(
        cls, rows: Any, *, group: ProcessGroup | None = None, column_offsets: Sequence[int] | None = None
    ) -> "SparseMatrix":
        """For a matrix that no rank can hold. Each passes its own rows, with all the columns."""
        name = name_of(group)
        own = mm.SparseMatrix(rows)
        matrix = cls.__new__(cls)
        matrix._start(name, own.crow, own.col, own.values, own, column_offsets)
        return matrix

    def _start(
        self,
        group: str,
        crow: Tensor,
        col: Tensor,
        values: Tensor,
        source: mm.SparseMatrix,
        offsets: Sequence[int] | None,
    ) -> None:
        nn.Module.__init__(self)
        ranks, height, width = Ranks(group), len(crow) - 1, source.shape[1]
        offsets = None if offsets is None else _as_offsets(offsets)
        ranks.require_same(
            "SparseMatrix",
            col.device,
            dtype=source.dtype,
            batch=tuple(values.shape[:-1]),
            columns=width,
            column_offsets=offsets and "some",
        )
        (sizes,) = ranks.gather(col.new_tensor([height, len(col)], dtype=torch.int64))
        self.row_offsets, self.value_offsets = ((0, *ends) for ends in sizes.cumsum(0).T.tolist())
        self.shape, self.nnz = torch.Size((self.row_offsets[-1], width)), self.value_offsets[-1]
        if offsets is None:
            offsets = self.row_offsets if self.shape[0] == width else _even(width, ranks.size)
        else:
            _check_offsets(offsets, width, ranks, col.device)
        self.column_offsets = offsets
        self.rows, self.columns, self.entries = (
            slice(*ends[ranks.rank : ranks.rank + 2])
            for ends in (self.row_offsets, offsets, self.value_offsets)
        )

        self._halo, wanted, column_ids = halo.plan(col, offsets, group)
        self.register_buffer("_wanted", wanted, persistent=False)
        self.register_buffer("column_ids", column_ids)
        # The new numbers keep the columns' order, and so that of the values.
        index = torch.promote_types(crow.dtype, col.dtype)
        arrays = (
            crow.to(index),
            torch.searchsorted(column_ids, col.long()).to(index),
            values.new_zeros(len(col)),
        )
        structure = torch.sparse_csr_tensor(*arrays, (height, len(column_ids)), check_invariants=False)
        self.local = OwnRows(Parts(mm.SparseMatrix(structure)._analysis, values, source.dtype))

    @property
    def _group(self) -> str:
        return self._halo.group

    @property
    def values(self) -> Tensor:
        """This rank's, which are `M.entries` of all the values in CSR order."""
        return self.local.values

    @property
    def dtype(self) -> torch.dtype:
        return self.local.dtype

    @property
    def device(self) -> torch.device:
        return self.values.device

    @property
    def entries_received(self) -> int:
        """How many entries of x, or rows of X, this rank gets from the others in a product."""
        return sum(self._halo.received)

    @property
    def T(self) -> "Transpose":
        return Transpose(self)

    def with_values(self, values: Tensor) -> "SparseMatrix":
        """The same plan with other values for this rank's entries. Gradients reach them."""
        local = self.local.with_values(values)
        matrix = copy.copy(self)
        matrix._modules = {"local": OwnRows(Parts(local._analysis, values))}
        matrix._buffers = dict(self._buffers)
        return matrix

    def to_csr(self) -> Tensor:
        """A copy of this rank's rows, with A's own column numbers."""
        shape = (self.local.shape[0], self.shape[1])
        return csr_tensor(self.local.crow, self.column_ids[self.local.col], self.values, shape)

    def extra_repr(self) -> str:
        return f"shape={tuple(self.shape)}, nnz={self.nnz}, rows={self.rows.start}:{self.rows.stop}"

    def forward(self, other: Tensor) -> Tensor:
        return self @ other

    def _times(self, name: str, x: Tensor, dim: int, out_dtype: torch.dtype | None, **kernel: Any) -> Tensor:
        check_rows(name, x, dim, self._halo.own, "columns on this rank", self.device)
        if x.requires_grad and torch.is_grad_enabled():  # so that the ranks' parts are rounded once, as a sum
            out_dtype = sum_dtype(torch.promote_types(self.dtype, x.dtype), out_dtype, None)
            x = x.to(working_dtype(x.dtype))
        product = mm.spmv if dim == -1 else mm.spmm
        return product(self.local, self._halo.extended(x, self._wanted, dim), out_dtype=out_dtype, **kernel)

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}rows"] = torch.tensor([self.rows.start, self.rows.stop], device="cpu")

    def _load_from_state_dict(self, state: dict, prefix: str, *rest: Any) -> None:
        """The plan would not fit other columns, and no rank can make a new one alone."""
        rows, own = state.pop(f"{prefix}rows", None), [self.rows.start, self.rows.stop]
        if rows is not None and rows.tolist() != own:
            raise ValueError(
                f"the saved shard must have this rank's rows, {own}, got {prefix}rows = {rows.tolist()}: "
                "save and load a state dict on each rank"
            )
        saved = state.get(f"{prefix}column_ids", self.column_ids)
        if not torch.equal(saved.to(self.column_ids.device), self.column_ids):
            raise ValueError(
                f"the saved shard must use the same columns as this rank's, got other {prefix}column_ids: "
                "load it on the rank that saved it, into a matrix with the same structure and split"
            )
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.local.__class__ = OwnRows  # earlier releases saved a plain matrix


class Transpose(_Products):
    """`M.T @ y` takes the entries `M.rows` of y, and gives the entries `M.columns` of the product."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self.T, self.shape = matrix, torch.Size((matrix.shape[1], matrix.shape[0]))

    def _times(self, name: str, x: Tensor, dim: int, out_dtype: torch.dtype | None, **kernel: Any) -> Tensor:
        matrix = self.T
        source = torch.promote_types(self.T.dtype, x.dtype)
        check_rows(name, x, dim, matrix.local.shape[0], "rows on this rank", matrix.device)
        dtype = sum_dtype(source, out_dtype, None)
        columns = x.unsqueeze(-1) if dim == -1 else x
        parts = matrix.local._transposed_times(columns, out_dtype=carry_dtype("sum", source, dtype), **kernel)
        result = matrix._halo.summed(parts, matrix._wanted, -2).to(dtype)
        return result.squeeze(-1) if dim == -1 else result


def spmv(
    A: SparseMatrix | Transpose,
    x: Tensor,
    *,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """This rank's rows of A @ x.

    Args:
        A: A `SparseMatrix` of this module, or its transpose.
        x: This rank's entries of the vector, `A.columns`.
        out_dtype, unit, s: As in `mm.spmv`.

    Returns:
        The rows `A.rows` of the product.

    Raises:
        TypeError: A is not a sharded matrix, or x is a DTensor.
        ValueError: x does not have this rank's length.

    >>> M = SparseMatrix(torch.tensor([[2.0, 0], [1, 1]]).to_sparse())
    >>> spmv(M, torch.ones(2)[M.columns]).tolist()  # on either of two ranks
    [2.0]
    """
    _check_operands(A, "x", x)
    return A._times("x", x, -1, out_dtype, unit=unit, s=s)


def spmm(
    A: SparseMatrix | Transpose,
    X: Tensor,
    *,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """This rank's rows of A @ X.

    Args:
        A: A `SparseMatrix` of this module, or its transpose.
        X: This rank's rows of the dense matrix, `A.columns`.
        out_dtype, unit, s: As in `mm.spmm`.

    Returns:
        The rows `A.rows` of the product.

    Raises:
        TypeError: A is not a sharded matrix, or X is a DTensor.
        ValueError: X does not have this rank's length.

    >>> M = SparseMatrix(torch.tensor([[2.0, 0], [1, 1]]).to_sparse())
    >>> spmm(M, torch.ones(2, 3)[M.columns]).tolist()  # on either of two ranks
    [[2.0, 2.0, 2.0]]
    """
    _check_operands(A, "X", X)
    return A._times("X", X, -2, out_dtype, unit=unit, s=s)


def _check_operands(A: Any, name: str, dense: Tensor) -> None:
    if not isinstance(A, (SparseMatrix, Transpose)):
        kind = f"{type(A).__module__}.{type(A).__name__}"
        raise TypeError(f"A must be a mmvram_torch.distributed.SparseMatrix, got {kind}")
    checked(name, dense, "Tensor")
    if isinstance(dense, DTensor):
        raise TypeError(f"{name} must be this rank's part, as a plain tensor, got a DTensor")


def _even(length: int, ranks: int) -> tuple[int, ...]:
    return tuple(length * rank // ranks for rank in range(ranks + 1))


def _balanced(crow: Tensor, ranks: int) -> tuple[int, ...]:
    """Cuts at the ends of rows that lie nearest to equal shares of the non-zeros."""
    crow, height = crow.long(), len(crow) - 1
    if crow[-1] == 0:
        return _even(height, ranks)
    goals = crow.new_tensor(_even(int(crow[-1]), ranks)[1:-1])
    after = torch.searchsorted(crow, goals)
    before = (after - 1).clamp(min=0)
    return 0, *torch.where(goals - crow[before] < crow[after] - goals, before, after).tolist(), height


def _as_offsets(given: Any) -> tuple[int, ...]:
    offsets = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(offsets, Sequence) or not all(isinstance(end, numbers.Integral) for end in offsets):
        raise TypeError(f"column_offsets must be a sequence of integers, got {given!r:.60}")
    return tuple(map(int, offsets))


def _check_offsets(offsets: tuple[int, ...], width: int, ranks: Ranks, device: torch.device) -> None:
    rising = all(low <= high for low, high in itertools.pairwise(offsets))
    if len(offsets) != ranks.size + 1 or offsets[0] != 0 or offsets[-1] != width or not rising:
        raise ValueError(
            f"column_offsets must be {ranks.size + 1} sorted numbers from 0 to {width}, got {offsets}"
        )
    (everyones,) = ranks.gather(torch.tensor(offsets, device=device))
    if (everyones != everyones[0]).any():
        raise ValueError(f"ranks must agree on column_offsets, got {everyones.unique(dim=0).tolist()}")
