"""Reads Matrix Market files. SciPy's reader misreads some files silently and crashes on others, so it is not used."""

from mmvram_torch.matrix_market.header import MatrixMarketError
from mmvram_torch.matrix_market.reader import SIZE_LIMIT, read_matrix

__all__ = ["SIZE_LIMIT", "MatrixMarketError", "read_matrix"]
