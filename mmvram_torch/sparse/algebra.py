"""What a `SparseMatrix` does besides products. Each result shares its analysis, and passes gradients on."""

import numbers
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.arguments import checked
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.sparse.validation import check_dense


class Algebra:
    """A base of `SparseMatrix`."""

    shape: Any
    crow: Any
    col: Any
    nnz: Any
    values: Tensor
    _view: Callable[[bool, bool], Any]
    _like: Callable[[Tensor], Any]
    with_values: Callable[[Tensor], Any]

    def diagonal(self, offset: int = 0) -> Tensor:
        """The entries A[i, i + offset], as a dense [..., length] tensor.

        >>> from mmvram_torch import SparseMatrix
        >>> SparseMatrix(torch.tensor([[2.0, 0.0], [1.0, 0.0]]).to_sparse()).diagonal()
        tensor([2., 0.])
        """
        checked("offset", offset, "Int")
        rows, columns = self.shape
        length = max(min(rows, columns - offset) if offset >= 0 else min(rows + offset, columns), 0)
        row = OPS.to_ids(offsets=self.crow, size=self.nnz)
        places = torch.where(self.col - row == offset, row + min(offset, 0), -1)
        return OPS.segmented_sum(self.values, index=places, num_segments=length, dim=-1).to(self.values.dtype)

    def conj(self) -> Any:
        return self._view(False, True)

    @property
    def H(self) -> Any:
        """The conjugate transpose."""
        return self._view(True, True)

    mH = H

    def _entrywise(self, apply: Callable[[Any, Any], Tensor], other: Any) -> Any:
        """By a number, by one for each column, [columns], or by one for each row, [rows, 1]."""
        if not isinstance(other, (Tensor, numbers.Number)):
            return NotImplemented
        if not isinstance(other, Tensor):
            return self._like(apply(self.values, other))
        check_dense("a scale", other)
        if other.dim():
            rows, columns = self.shape
            if other.shape in ((1,), (1, 1)):
                other = other.reshape(1)
            elif other.shape == (rows, 1):
                other = OPS.segmented_expand(other[:, 0], offsets=self.crow, size=self.nnz)
            elif other.shape in ((columns,), (1, columns)):
                other = OPS.segmented_expand(other.reshape(columns), index=self.col)
            else:
                raise ValueError(
                    f"a scale must be a number, or have shape ({rows}, 1) or ({columns},), "
                    f"got {tuple(other.shape)}"
                )
        return self.with_values(apply(self.values, other))

    def __mul__(self, other: Any) -> Any:
        return self._entrywise(operator.mul, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        return self._entrywise(operator.truediv, other)

    def __neg__(self) -> Any:
        return self._like(-self.values)
