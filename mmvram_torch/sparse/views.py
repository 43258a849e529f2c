"""A matrix's transpose or conjugate. It has no values of its own, so it follows the matrix's."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from mmvram_torch.dispatch.internals import version_of
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.checks import check_shape
from mmvram_torch.ops.common.rules import conjugate
from mmvram_torch.sparse.analysis import Analysis
from mmvram_torch.sparse.matrix import Parts, SparseMatrix


def _is_sharded(values: Any) -> bool:
    """As FSDP leaves a parameter between steps, when a model is saved or loaded."""
    return type(values).__name__ == "DTensor"


def _sharded_like(values: Tensor, other: Any) -> Tensor:
    if not _is_sharded(other):
        return values
    from torch.distributed.tensor import distribute_tensor  # slow to import

    return distribute_tensor(values, other.device_mesh, other.placements, src_data_rank=None)


class _Link:
    """What a view looks at. It is no module, so a model that holds both has the matrix only once."""

    def __init__(self, matrix: SparseMatrix, converted: SparseMatrix | None = None) -> None:
        self.matrix = matrix
        self.converted = converted
        """A copy, for as long as `.to` has given the view another type or device than the matrix has."""
        self.made_for: Analysis | None = None
        self.changes = -1
        self.transposed: tuple[Analysis, Tensor]

    def __reduce__(self) -> tuple:
        return _Link, (self.matrix, self.converted)

    def source(self) -> SparseMatrix:
        if self.converted is None:
            return self.matrix
        if (self.converted.dtype, self.converted.device) != (self.matrix.dtype, self.matrix.device):
            return self.converted
        if not torch.compiler.is_compiling():
            self.converted = None
        return self.matrix

    def analyse(self) -> tuple[Analysis, Tensor]:
        """The transpose's analysis, and for each of its entries the source's."""
        analysis = self.source()._placed()
        changes = version_of(analysis.structure.crow) + version_of(analysis.structure.col)
        if analysis is not self.made_for or changes != self.changes:
            self.transposed, self.made_for, self.changes = analysis.transposed(), analysis, changes
        return self.transposed


class View(SparseMatrix):
    """`M.T`, `M.H` or `M.conj()`. No count tells of a write through `.data`, so each use reads M's values."""

    _is_replicated_matrix = False

    def __init__(
        self, matrix: SparseMatrix, transposes: bool, conjugates: bool, converted: SparseMatrix | None = None
    ) -> None:
        super(SparseMatrix, self).__init__()
        self._link, self._transposes, self._conjugates = _Link(matrix, converted), transposes, conjugates
        if not torch.compiler.is_compiling():
            self._placed()  # compiled code could not analyse it

    def _view(self, transposes: bool, conjugates: bool) -> SparseMatrix:
        transposes, conjugates = transposes != self._transposes, conjugates != self._conjugates
        if transposes or conjugates:
            return View(self._link.matrix, transposes, conjugates, self._link.converted)
        return self._link.source()

    @property
    def shape(self) -> torch.Size:
        rows, columns = self._link.source().shape
        return torch.Size((columns, rows) if self._transposes else (rows, columns))

    @property
    def nnz(self) -> int:
        return self._link.source().nnz

    @property
    def device(self) -> torch.device:
        return self._link.source().device

    @property
    def _dtype(self) -> torch.dtype:
        return self._link.source()._dtype

    @property
    def _given_dtype(self) -> torch.dtype | None:  # type: ignore[override]
        return self._link.source()._given_dtype

    @property
    def values(self) -> Tensor:  # type: ignore[override]
        """A copy of the matrix's, in this one's CSR order."""
        values = self._unordered_values()
        return (
            OPS.segmented_expand(values, index=self._transposed()[1], dim=-1) if self._transposes else values
        )

    _values = values
    _replicate_for_data_parallel = nn.Module._replicate_for_data_parallel

    @property
    def _analysis(self) -> Analysis:  # type: ignore[override]
        return self._transposed()[0] if self._transposes else self._link.source()._placed()

    @property
    def _batch(self) -> torch.Size:
        return self._link.source()._batch

    def _placed(self) -> Analysis:
        return self._analysis

    def _follow_values(self) -> bool:
        return False

    def _unordered_values(self) -> Tensor:
        values: Any = self._link.source()._values
        values = values.full_tensor() if _is_sharded(values) else values
        return conjugate(values) if self._conjugates else values

    def _transposed(self) -> tuple[Analysis, Tensor]:
        if not torch.compiler.is_compiling():
            return self._link.analyse()
        if self._link.made_for is self._link.source()._analysis:
            return self._link.transposed
        return torch.compiler.disable(self._link.analyse)()  # it breaks the graph

    def _multiplied(self, X: Tensor, transposed: bool, out: Tensor | None, options: dict[str, Any]) -> Tensor:
        """Compiled code can make no analysis, so there the op transposes when it runs."""
        if self._transposes and not transposed and not torch.compiler.is_compiling():
            return super()._multiplied(X, transposed, out, options)
        source = self._link.source()
        rows = source.shape[1] if transposed != self._transposes else None
        options = options if out is None else {"out_dtype": out.dtype, **options}
        result = OPS._spmm(
            values=self._unordered_values(),
            X=X,
            transposed_rows=rows,
            **source._placed().arguments,
            **options,
        )
        if out is None:
            return result
        check_shape("out", out, result.shape)
        return out.copy_(result)

    # As a module

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "View":
        """It leaves the matrix alone. Once that has been converted too, the view follows it again."""
        source = self._link.source()
        sample = fn(torch.empty(0, dtype=source.dtype, device=source.device))
        if (sample.dtype, sample.device) != (source.dtype, source.device):
            copy = SparseMatrix(Parts(source._analysis, source.values.clone(), source._given_dtype))
            self._link.converted = copy._apply(fn)
        self._placed()
        return self

    def _load(self, saved: dict[str, Tensor], assign: bool, this_load: object) -> None:
        """The entries go to the matrix, unless the same state dict has already given it its own."""
        source = self._link.source()
        if source._last_load is not this_load:
            loaded = self._like(self.values.detach())
            loaded._load(saved, assign, this_load)
            entries = loaded._view(self._transposes, self._conjugates).state_dict()
            source._load(entries | {"values": _sharded_like(entries["values"], source.values)}, assign, None)
        self._placed()

    def __getstate__(self) -> dict[str, Any]:
        return nn.Module.__getstate__(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        nn.Module.__setstate__(self, state)
        self._placed()


SparseMatrix._view_class = View
