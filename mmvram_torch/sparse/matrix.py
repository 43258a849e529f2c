"""`SparseMatrix`: a matrix whose structure is checked and analysed once."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mmvram_kernels.interface import may_share
from mmvram_torch.dispatch.arguments import checked
from mmvram_torch.dispatch.internals import is_exporting
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.checks import DATA_TYPES, check_shape, check_tensor
from mmvram_torch.ops.sparse import reductions
from mmvram_torch.sparse import sources
from mmvram_torch.sparse.algebra import Algebra
from mmvram_torch.sparse.analysis import Analysis
from mmvram_torch.sparse.torch_function import torch_function
from mmvram_torch.sparse.validation import check_rows

FORMAT = 1
"""Of a state dict's entries, and of a pickle."""

_HALVES = (torch.float16, torch.bfloat16)
_SAVED = ("format", "shape", "crow", "col", "values")


class _Parts:
    def __init__(self, analysis: Analysis, values: Tensor) -> None:
        self._analysis, self.values = analysis, values


class _Aside:
    """A module's buffers by another way. The compiler fixes the shape of one that it finds in the module."""

    def __init__(self, buffers: dict[str, Any]) -> None:
        self.buffers = buffers


class SparseMatrix(Algebra, nn.Module):
    """A sparse matrix that is analysed once, so that its products are quicker.

    Multiply with `@`, `spmv`, `spmm` or `sddmm`. It is a module, so it moves, saves and loads with a model.
    It may share a sorted CSR tensor's arrays, so do not change those through NumPy or `.data`.

    Args:
        A: A torch CSR, CSC, COO, BSR or BSC tensor, or a SciPy matrix. Entries may be unsorted, and repeated
            ones are summed.

    Raises:
        TypeError: A is not a sparse matrix.
        ValueError, IndexError: A's arrays break its format.

    >>> M = SparseMatrix(torch.tensor([[2.0, 0.0], [1.0, 3.0]]).to_sparse())
    >>> M @ torch.tensor([1.0, 10.0])
    tensor([ 2., 31.])
    >>> M.T @ torch.tensor([1.0, 10.0])
    tensor([12., 30.])
    """

    values: Tensor
    """[..., nnz], in CSR order. A buffer, or the parameter that `with_values` was given."""
    _analysis: Analysis

    def __init__(self, A: Any) -> None:
        super().__init__()
        if isinstance(A, (SparseMatrix, _Parts)):
            self._analysis, values = A._analysis, A.values
        else:
            structure, values, shape = sources.canonical(A)
            self._analysis = Analysis(structure, shape)
        if isinstance(values, nn.Parameter):
            self.values = values
        else:
            self._buffers["values"] = values
        self._aside = _Aside(self._buffers)

    @property
    def shape(self) -> torch.Size:
        """Rows and columns, without the values' batch dimensions."""
        return self._analysis.outline.shape[1:] if _is_in_a_graph() else self._analysis.shape

    @property
    def _values(self) -> Tensor:
        return (
            self._aside.buffers["values"]
            if _is_in_a_graph() and "values" in self._aside.buffers
            else self.values
        )

    @property
    def nnz(self) -> int:
        return self.col.shape[0]

    @property
    def crow(self) -> Tensor:
        return self._analysis.structure.crow

    @property
    def col(self) -> Tensor:
        return self._analysis.structure.col

    @property
    def device(self) -> torch.device:
        return self._values.device

    @property
    def dtype(self) -> Any:
        """The values' torch.dtype. SciPy's `aslinearoperator` can take only NumPy's, and gets that."""
        if not torch.compiler.is_compiling() and sys._getframe(1).f_globals.get("__name__", "").startswith(
            "scipy."
        ):
            return _as_array(self.values.new_empty(0, device="cpu")).dtype
        return self._values.dtype

    @property
    def plan_bytes(self) -> int:
        """The memory that the analysis keeps beside `crow` and `col`, the transpose aside."""
        return sum(part.nbytes for part in self._analysis.structure.layout or () if isinstance(part, Tensor))

    @property
    def T(self) -> Any:
        """The transpose, with a copy of the values in its own order. Its structure is analysed once."""
        if torch.compiler.is_compiling():
            return _TracedTranspose(self)
        return self._transpose()

    def _transpose(self) -> "SparseMatrix":
        analysis, order = self._analysis.transposed()
        return SparseMatrix(_Parts(analysis, OPS.segmented_expand(self.values, index=order, dim=-1)))

    mT = T

    def t(self) -> Any:
        return self.T

    def size(self, dim: int | None = None) -> Any:
        return self.shape if dim is None else self.shape[dim]

    def with_values(self, values: Tensor) -> "SparseMatrix":
        """The same entries and analysis with other values, [..., nnz] in CSR order. Gradients reach them."""
        checked("values", values, "Tensor")
        check_tensor("values", values, DATA_TYPES, self.col)
        if values.dim() == 0 or values.shape[-1] != self.nnz:
            raise ValueError(
                f"values must have shape (..., {self.nnz}), in CSR order, got {tuple(values.shape)}"
            )
        return SparseMatrix(_Parts(self._analysis, values))

    def to_csr(self) -> Tensor:
        """A torch CSR tensor, sorted and without duplicates, which shares the values."""
        batch = self.values.shape[:-1]
        index = torch.promote_types(self.crow.dtype, self.col.dtype)
        crow, col = (array.to(index).expand(*batch, -1).contiguous() for array in (self.crow, self.col))
        return torch.sparse_csr_tensor(crow, col, self.values, (*batch, *self.shape), check_invariants=False)

    def to_dense(self) -> Tensor:
        rows = OPS.segmented_expand(
            torch.arange(self.shape[0], device=self.device), offsets=self.crow, size=self.nnz
        )
        dense = self.values.new_zeros((*self.values.shape[:-1], self.shape.numel()))
        return dense.index_copy(-1, rows * self.shape[1] + self.col, self.values).unflatten(-1, self.shape)

    def extra_repr(self) -> str:
        batch = f", batch={tuple(self.values.shape[:-1])}" if self.values.dim() > 1 else ""
        return f"shape={tuple(self.shape)}, nnz={self.nnz}{batch}, dtype={self.values.dtype}"

    # Products

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, Tensor):
            return self._times_array(other) if isinstance(other, np.ndarray) else NotImplemented
        return self._times_vectors(other) if other.dim() < 2 else self._times_matrices(other)

    __array_ufunc__ = None  # so that NumPy leaves `array @ M` to us

    def __rmatmul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return _as_array(self.__rmatmul__(sources.of_array(other).to(self.device)))
        if not isinstance(other, Tensor):
            return NotImplemented
        check_rows("X", other, -1, self.shape[0], "rows", self.device)
        if other.dim() == 1:
            return self._transposed_times(other.unsqueeze(-1)).squeeze(-1)
        return self._transposed_times(other.mT).mT

    def forward(self, other: Tensor) -> Tensor:
        return self @ other

    __torch_function__ = torch_function

    def _times_vectors(self, x: Tensor, out: Tensor | None = None, **options: Any) -> Tensor:
        if out is None and not options and not torch.compiler.is_compiling():
            values = self._buffers.get("values")
            return self._analysis.times_vector(self.values if values is None else values, x)
        check_rows("x", x, -1, self.shape[1], "columns", self.device)
        wanted = (*torch.broadcast_shapes(self._values.shape[:-1], x.shape[:-1]), self.shape[0])
        if out is not None and out.shape != wanted:
            raise ValueError(f"out must have shape {wanted}, got {tuple(out.shape)}")
        result = self._times_matrices(x.unsqueeze(-1), None if out is None else out.unsqueeze(-1), **options)
        return result.squeeze(-1) if out is None else out

    def _times_matrices(self, X: Tensor, out: Tensor | None = None, **options: Any) -> Tensor:
        check_rows("X", X, -2, self.shape[1], "columns", self.device)
        return OPS._spmm(values=self._values, X=X, out=out, **self._analysis.arguments, **options)

    def _reduced(self, X: Tensor, reduce: str, first_takes_all: bool = False, **options: Any) -> Tensor:
        check_rows("X", X, -2, self.shape[1], "columns", self.device)
        is_one_matrix = X.dim() == 2 and self._values.dim() == 1
        if first_takes_all and is_one_matrix and reduce in ("max", "min"):
            return reductions.first_extremes(self.crow, self.col, self._values, X, reduce)
        return reductions.spmm(values=self._values, X=X, reduce=reduce, **self._analysis.arguments, **options)

    def _transposed_times(self, X: Tensor, **options: Any) -> Tensor:
        check_rows("X", X, -2, self.shape[0], "rows", self.device)
        return OPS._spmm(
            values=self._values, X=X, transposed_rows=self.shape[1], **self._analysis.arguments, **options
        )

    # SciPy's protocol, on NumPy arrays

    def to_scipy(self) -> Any:
        """A copy, as a `scipy.sparse.csr_array`. SciPy has no 16-bit floats, so those become float32."""
        from scipy.sparse import csr_array

        if self.values.dim() > 1:
            raise ValueError(
                f"SciPy has no batches, so values must be 1-D, got shape {tuple(self.values.shape)}"
            )
        arrays = tuple(_as_array(array.resolve_conj()) for array in (self.values, self.col, self.crow))
        return csr_array(arrays, shape=tuple(self.shape), copy=True)

    def to_linear_operator(self) -> Any:
        """A `scipy.sparse.linalg.LinearOperator`, for SciPy's solvers."""
        from scipy.sparse.linalg import LinearOperator

        dtype = _as_array(self.values.new_empty(0, device="cpu")).dtype
        return LinearOperator(tuple(self.shape), self.matvec, self.rmatvec, self.matvec, dtype, self.rmatmat)

    def matvec(self, x: np.ndarray) -> np.ndarray:
        """SciPy's solvers call BLAS between products, so a small one stays on this thread."""
        token = may_share.set(False)
        try:
            return self._times_array(x)
        finally:
            may_share.reset(token)

    def rmatvec(self, x: np.ndarray) -> np.ndarray:
        """The conjugate transpose times x."""
        return self._times_array(np.conj(x), transposed=True).conj()

    rmatmat = rmatvec

    def _times_array(self, array: np.ndarray, transposed: bool = False) -> np.ndarray:
        operand = sources.of_array(array)
        values = self._buffers.get("values")
        is_vector = not transposed and array.ndim == 1 and len(array) == self._analysis.shape[1]
        if is_vector and values is not None and values.is_cpu and not values.requires_grad:
            return _as_array(self._analysis.times_vector(values, operand))
        with torch.no_grad():
            return _as_array((_TracedTranspose(self) if transposed else self) @ operand.to(self.device))

    # As a module

    def _replicate_for_data_parallel(self) -> "SparseMatrix":
        replica = super()._replicate_for_data_parallel()
        replica._aside = _Aside(replica._buffers)
        return replica

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "SparseMatrix":
        super()._apply(fn, recurse)
        self._analysis = self._analysis.to(self.values.device)
        return self

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        crow, col, _ = self._analysis.real.structure
        sizes = (torch.tensor(numbers, device="cpu") for numbers in (FORMAT, tuple(self.shape)))
        values = self.values if keep_vars else self.values.detach()
        destination.update(zip((prefix + name for name in _SAVED), (*sizes, crow, col, values), strict=True))

    def _load_from_state_dict(
        self,
        state: dict,
        prefix: str,
        metadata: dict,
        strict: bool,
        missing: list,
        unexpected: list,
        errors: list,
    ) -> None:
        """The saved entries replace this matrix's, which others may share. Any fault leaves it as it was."""
        keys = [prefix + name for name in _SAVED]
        unexpected += [key for key in state if key.startswith(prefix) and key not in keys]
        missing += [key for key in keys if key not in state]
        own = dict(zip(_SAVED, self.state_dict().values(), strict=True))
        saved = {name: state.get(key, own[name]) for name, key in zip(_SAVED, keys, strict=True)}
        if not any(key in state for key in keys):
            return
        try:
            self._load(saved, metadata.get("assign_to_params_buffers", False))
        except (ValueError, TypeError, IndexError) as error:
            errors.append(f"the sparse matrix {prefix.removesuffix('.')!r} cannot be loaded: {error}")

    def _load(self, saved: dict[str, Tensor], assign: bool) -> None:
        _check_format(int(saved["format"]))
        if (shape := tuple(saved["shape"].tolist())) != tuple(self.shape):
            raise ValueError(f"its shape must be {tuple(self.shape)}, got {shape}")
        device = saved["values"].device if assign or self.values.is_meta else self.device
        values = (
            saved["values"].detach()
            if assign
            else saved["values"].detach().to(device, self.values.dtype, copy=True)
        )
        crow, col = (saved[name].to(device, copy=True) for name in ("crow", "col"))
        structure, values = sources.of_csr(crow, col, values, shape)
        self._analysis = Analysis(structure, shape)
        if not isinstance(self.values, nn.Parameter):
            self.values = values.requires_grad_(self.values.requires_grad)
        elif assign or self.values.is_meta:
            self.values = nn.Parameter(values, self.values.requires_grad)
        elif values.shape == self.values.shape:
            self.values.detach().copy_(values)
        else:  # an optimiser holds the parameter itself
            self.values.data, self.values.grad = values, None

    def __getstate__(self) -> dict[str, Any]:
        """Without the analysis, which depends on the device and the release."""
        buffers = {name: b if b is None or b.is_leaf else b.detach() for name, b in self._buffers.items()}
        indices = FORMAT, *self._analysis.real.structure[:2], tuple(self.shape)
        state = super().__getstate__() | {"_buffers": buffers, "_plan": indices}
        return {name: value for name, value in state.items() if name not in ("_analysis", "_aside")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _check_format(state["_plan"][0])
        _, crow, col, shape = state["_plan"]
        super().__setstate__({name: value for name, value in state.items() if name != "_plan"})
        self._aside = _Aside(self._buffers)
        self._analysis = Analysis(sources.planned(crow, col, shape[1]), shape).to(self.values.device)


class _TracedTranspose:
    """`M.T` where no analysis can be made, as in compiled code. The op transposes when it runs."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self.T, self.shape = matrix, torch.Size((matrix.shape[1], matrix.shape[0]))

    def __matmul__(self, other: Tensor) -> Tensor:
        return self._times_vectors(other) if other.dim() < 2 else self._times_matrices(other)

    def __rmatmul__(self, other: Tensor) -> Tensor:
        return self.T @ other if other.dim() < 2 else (self.T @ other.mT).mT

    __call__ = __matmul__

    def planned(self) -> SparseMatrix:
        """For all but products. It breaks the graph."""
        return torch.compiler.disable(self.T._transpose)()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "T":
            raise AttributeError(name)
        return getattr(self.T if name in ("nnz", "dtype", "device") else self.planned(), name)

    def _times_vectors(self, x: Tensor, out: Tensor | None = None, **options: Any) -> Tensor:
        result = self._times_matrices(x.unsqueeze(-1), None if out is None else out.unsqueeze(-1), **options)
        return result.squeeze(-1) if out is None else out

    def _times_matrices(self, X: Tensor, out: Tensor | None = None, **options: Any) -> Tensor:
        if out is None:
            return self.T._transposed_times(X, **options)
        result = self.T._transposed_times(X, **{"out_dtype": out.dtype, **options})
        check_shape("out", out, result.shape)
        return out.copy_(result)

    __torch_function__ = torch_function


PLANNED = (SparseMatrix, _TracedTranspose)


def _is_in_a_graph() -> bool:
    """One that may serve other matrices too. An exported program holds its own."""
    return torch.compiler.is_dynamo_compiling() and not is_exporting()


def _check_format(version: int) -> None:
    if version != FORMAT:
        raise ValueError(
            f"this release reads sparse matrices of format {FORMAT}, got {version}; upgrade mmvram-torch"
        )


def _as_array(tensor: Tensor) -> np.ndarray:
    """SciPy has no 16-bit floats."""
    return (tensor.float() if tensor.dtype in _HALVES else tensor).numpy(force=True)
