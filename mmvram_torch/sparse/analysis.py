"""What matrices with the same entries share: their analysed structure, and its transpose."""

import torch
from torch import Tensor

from mmvram_torch.dispatch.internals import lasting
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.sparse.structure import Structure, checked, transposed
from mmvram_torch.sparse.sources import Shape, planned
from mmvram_torch.sparse.validation import check_rows
from mmvram_torch.sparse.vector_product import Bound, times_vector


class Analysis:
    def __init__(self, structure: Structure, shape: Shape) -> None:
        self.structure, self.shape, self.arguments = structure, torch.Size(shape), structure.arguments()
        self._transposed: tuple[Analysis, Tensor] | None = None
        self._before_meta: Analysis | None = None
        self._layout = self.arguments.get("tiles"), self.arguments.get("panels")
        with lasting():
            self.outline = torch.empty(0, 1, 1, dtype=torch.bool, device="cpu").expand(0, *shape)
            """The shape again. A compiler can make a tensor's sizes symbolic, never a module's numbers."""
            self._bound = Bound(structure, self.shape) if structure.col.numel() else None

    def times_vector(self, values: Tensor, x: Tensor) -> Tensor:
        are_vectors = values.dim() == x.dim() == 1
        is_real = are_vectors and not (values.is_complex() or x.is_complex())
        if is_real and self._bound and (result := times_vector((values, x, self._bound, None))) is not None:
            return result
        check_rows("x", x, -1, self.shape[1], "columns", values.device)
        if are_vectors and not is_real:  # no layout helps a complex product
            return OPS.spmv(*self.structure[:2], values, x)
        return OPS._spmm(values=values, X=x.unsqueeze(-1), **self.arguments).squeeze(-1)

    def transposed(self) -> tuple["Analysis", Tensor]:
        """And for each of its entries, this one's."""
        if self._before_meta is not None:
            analysis, order = self._before_meta.transposed()
            return analysis.to(self.structure.col.device), order.to(self.structure.col.device)
        crow, col, _ = self.structure
        structure, order = transposed(checked(crow, col, *self._layout, self.shape[1]), self.shape[1])
        if self._transposed is None or self._transposed[1] is not order:
            self._transposed = Analysis(structure, (self.shape[1], self.shape[0])), order
        return self._transposed

    def to(self, device: torch.device) -> "Analysis":
        if device == self.structure.col.device:
            return self
        if self._before_meta is not None:
            return self._before_meta.to(device)
        crow = self.structure.crow.to(device)
        col = self.structure.col.to(device)
        shape = self.shape[0], self.shape[1]
        if device.type != "meta":
            return Analysis(planned(crow, col, shape[1]), shape)
        analysis = Analysis(Structure(crow, col, None), shape)
        analysis._before_meta = self  # for `to_empty`
        return analysis

    @property
    def real(self) -> "Analysis":
        return self._before_meta or self
