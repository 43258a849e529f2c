"""Reads Matrix Market files. SciPy's reader silently misreads some, and crashes on others.

It may import `ops`, for the list of data types.
"""

from mmvram_torch.matrix_market.header import MatrixMarketError
from mmvram_torch.matrix_market.reader import SIZE_LIMIT, read_matrix

__all__ = ["SIZE_LIMIT", "MatrixMarketError", "read_matrix"]
