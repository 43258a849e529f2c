"""`SparseMatrix`: a matrix whose structure is checked and analysed once."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from mmvram_kernels.interface import may_share
from mmvram_torch.dispatch.arguments import checked
from mmvram_torch.dispatch.internals import is_exporting
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.checks import DATA_TYPES, INTEGERS, check_tensor
from mmvram_torch.ops.sparse import reductions
from mmvram_torch.sparse import replicas, sources  # noqa: F401  (`replicas` watches for DDP)
from mmvram_torch.sparse.algebra import Algebra
from mmvram_torch.sparse.analysis import Analysis
from mmvram_torch.sparse.repeats import narrowed_if_exact, product_dtype, wider
from mmvram_torch.sparse.torch_function import torch_function
from mmvram_torch.sparse.validation import check_dense, check_rows

FORMAT = 1
"""Of a state dict's entries, and of a pickle."""

_HALVES = (torch.float16, torch.bfloat16)
_NOT_PICKLED = ("_analysis", "_aside", "_last_load")
_SAVED = ("format", "shape", "crow", "col", "values")


class Parts:
    """What a matrix is made of. One that is built from these shares them."""

    def __init__(self, analysis: Analysis, values: Tensor, given_dtype: torch.dtype | None = None) -> None:
        self.analysis, self.values, self.given_dtype = analysis, values, given_dtype


class _Aside:
    """A module's buffers by another way. The compiler fixes the shape of one that it finds in the module."""

    def __init__(self, buffers: dict[str, Any]) -> None:
        self.buffers = buffers


class SparseMatrix(Algebra, nn.Module):
    """A sparse matrix that is analysed once, so that its products are quicker.

    Multiply with `@`, `spmv`, `spmm` or `sddmm`. It is a module, so it moves, saves and loads with a model.
    It copies A's entries. To change them, write to `values` or call `with_values`.

    Args:
        A: A torch CSR, CSC, COO, BSR or BSC tensor, a SciPy matrix or a `SparseMatrix`. Entries may be
            unsorted, and repeated ones are summed.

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
    _given_dtype: torch.dtype | None = None
    """A's type, if the values had to be wider to hold the sums of its repeats. It types the products."""
    _view_class: ClassVar[Any]
    """A subclass, which `views` names."""
    _last_load: object = None
    _is_replicated_matrix = True

    def __init__(self, A: Any) -> None:
        super().__init__()
        if isinstance(A, SparseMatrix):
            A = Parts(A._analysis, A.values.clone(), A._given_dtype)
        elif not isinstance(A, Parts):
            structure, values, shape, dtype = sources.canonical(A)
            A = Parts(Analysis(structure, shape), values, dtype)
        self._analysis, values = A.analysis, A.values
        if A.given_dtype is not None and A.given_dtype != values.dtype:
            self._given_dtype = A.given_dtype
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
        return self._placed().structure.crow

    @property
    def col(self) -> Tensor:
        return self._placed().structure.col

    @property
    def device(self) -> torch.device:
        return self._values.device

    @property
    def dtype(self) -> Any:
        """A torch.dtype. SciPy's `aslinearoperator` can take only NumPy's, and gets that."""
        if not torch.compiler.is_compiling() and sys._getframe(1).f_globals.get("__name__", "").startswith(
            "scipy."
        ):
            return _as_array(self.values.new_empty(0, device="cpu")).dtype
        return self._dtype

    @property
    def _dtype(self) -> torch.dtype:
        given, stored = self._given_dtype, self._values.dtype
        return given if given is not None and stored == wider(given) else stored

    @property
    def plan_bytes(self) -> int:
        """The memory that the analysis keeps beside `crow` and `col`, the transpose aside."""
        return sum(part.nbytes for part in self._analysis.structure.layout or () if isinstance(part, Tensor))

    @property
    def T(self) -> Any:
        """The transpose, which follows this matrix's values. Its structure is analysed once."""
        return self._view(True, False)

    def _view(self, transposes: bool, conjugates: bool) -> "SparseMatrix":
        return self._view_class(self, transposes, conjugates)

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
        return SparseMatrix(Parts(self._analysis, values))

    def _like(self, values: Tensor) -> "SparseMatrix":
        """For values that were computed from this matrix's."""
        return SparseMatrix(Parts(self._analysis, values, self._given_dtype))

    def _placed(self) -> Analysis:
        """The analysis, on the values' device. FSDP moves those without telling the module."""
        if not torch.compiler.is_compiling():
            self._follow_values()
        return self._analysis

    def _follow_values(self) -> bool:
        """Whether the analysis had to move."""
        if has_moved := (device := self.device) != self._analysis.structure.col.device:
            self._analysis = self._analysis.to(device)
        return has_moved

    def to_csr(self) -> Tensor:
        """A copy, as a torch CSR tensor that is sorted and has no duplicates."""
        return csr_tensor(self.crow, self.col, self.values, self.shape)

    def to_dense(self) -> Tensor:
        rows = OPS.segmented_expand(
            torch.arange(self.shape[0], device=self.device), offsets=self.crow, size=self.nnz
        )
        dense = self.values.new_zeros((*self.values.shape[:-1], self.shape.numel()))
        return dense.index_copy(-1, rows * self.shape[1] + self.col, self.values).unflatten(-1, self.shape)

    def extra_repr(self) -> str:
        batch = f", batch={tuple(self.values.shape[:-1])}" if self.values.dim() > 1 else ""
        return f"shape={tuple(self.shape)}, nnz={self.nnz}{batch}, dtype={self._dtype}"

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
        if out is None and not options and self._given_dtype is None and not torch.compiler.is_compiling():
            values = self._buffers.get("values")
            try:
                return self._analysis.times_vector(self.values if values is None else values, x)
            except ValueError:  # asking first would slow every call
                if not self._follow_values():
                    raise
        check_rows("x", x, -1, self.shape[1], "columns", self.device)
        if out is not None:
            check_dense("out", out)
            wanted = (*torch.broadcast_shapes(self._batch, x.shape[:-1]), self.shape[0])
            if out.shape != wanted:
                raise ValueError(f"out must have shape {wanted}, got {tuple(out.shape)}")
        result = self._times_matrices(x.unsqueeze(-1), None if out is None else out.unsqueeze(-1), **options)
        return result.squeeze(-1) if out is None else out

    @property
    def _batch(self) -> torch.Size:
        return self._values.shape[:-1]

    def _times_matrices(self, X: Tensor, out: Tensor | None = None, **options: Any) -> Tensor:
        check_rows("X", X, -2, self.shape[1], "columns", self.device)
        return self._multiplied(X, False, out, self._typed(X, options) if out is None else options)

    def _transposed_times(self, X: Tensor, **options: Any) -> Tensor:
        check_rows("X", X, -2, self.shape[0], "rows", self.device)
        return self._multiplied(X, True, None, self._typed(X, options))

    def _multiplied(self, X: Tensor, transposed: bool, out: Tensor | None, options: dict[str, Any]) -> Tensor:
        values, rows = self._values, self.shape[1] if transposed else None
        analysis = self._analysis if values.is_cpu and self._analysis.structure.col.is_cpu else self._placed()
        return OPS._spmm(values=values, X=X, transposed_rows=rows, out=out, **analysis.arguments, **options)

    def _reduced(self, X: Tensor, reduce: str, first_takes_all: bool = False, **options: Any) -> Tensor:
        check_rows("X", X, -2, self.shape[1], "columns", self.device)
        values, options = self._values, self._typed(X, options)
        if first_takes_all and X.dim() == 2 and values.dim() == 1 and reduce in ("max", "min"):
            result = reductions.first_extremes(self.crow, self.col, values, X, reduce)
            return result.to(product_dtype(self._dtype, X))
        return reductions.spmm(values=values, X=X, reduce=reduce, **self._placed().arguments, **options)

    def _typed(self, X: Tensor, options: dict[str, Any]) -> dict[str, Any]:
        if self._given_dtype is None or options.get("out_dtype") is not None:
            return options
        return options | {"out_dtype": product_dtype(self._dtype, X)}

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
            return _as_array(self._times_vectors(operand))
        with torch.no_grad():
            return _as_array((self.T if transposed else self) @ operand.to(self.device))

    # As a module

    def _replicate_for_data_parallel(self) -> "SparseMatrix":
        replica = super()._replicate_for_data_parallel()
        replica._aside = _Aside(replica._buffers)
        return replica

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "SparseMatrix":
        super()._apply(fn, recurse)
        self._follow_values()
        if self._given_dtype is not None:
            given = fn(torch.empty(0, dtype=self._given_dtype, device=self.device)).dtype
            self._given_dtype = None if given == self.values.dtype else given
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
            self._load(saved, metadata.get("assign_to_params_buffers", False), missing)
        except (ValueError, TypeError, IndexError) as error:
            errors.append(f"the sparse matrix {prefix.removesuffix('.')!r} cannot be loaded: {error}")

    def _load(self, saved: dict[str, Tensor], assign: bool, this_load: object) -> None:
        """`this_load` is any object that all the modules of one `load_state_dict` share."""
        _check_format(int(saved["format"]))
        if (shape := tuple(saved["shape"].tolist())) != tuple(self.shape):
            raise ValueError(f"its shape must be {tuple(self.shape)}, got {shape}")
        device = saved["values"].device if assign or self.values.is_meta else self.device
        values, dtype = saved["values"].detach(), self.values.dtype
        if not assign:
            are_integers = values.dtype == torch.int64 and dtype in INTEGERS  # perhaps sums of repeats
            values = values.to(device, values.dtype if are_integers else dtype, copy=True)
            values = narrowed_if_exact(values, dtype) if are_integers else values
        crow, col = (saved[name].to(device, copy=True) for name in ("crow", "col"))
        structure, values = sources.of_csr(crow, col, values, shape)
        self._analysis, self._last_load = Analysis(structure, shape), this_load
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
        return {name: value for name, value in state.items() if name not in _NOT_PICKLED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _check_format(state["_plan"][0])
        _, crow, col, shape = state["_plan"]
        super().__setstate__({name: value for name, value in state.items() if name != "_plan"})
        self._aside = _Aside(self._buffers)
        self._analysis = Analysis(sources.planned(crow, col, shape[1]), shape).to(self.values.device)


def csr_tensor(crow: Tensor, col: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    """Of copies of the arrays. The values may be a batch."""
    batch, index = values.shape[:-1], torch.promote_types(crow.dtype, col.dtype)
    crow, col = (
        array.expand(*batch, -1).to(index, memory_format=torch.contiguous_format, copy=True)
        for array in (crow, col)
    )
    return torch.sparse_csr_tensor(crow, col, values.clone(), (*batch, *shape), check_invariants=False)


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
