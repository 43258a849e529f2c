"""Plain loops on one thread, compiled with full optimisation, as peers."""

import numpy as np
from numba import njit


@njit(nogil=True)
def segmented_scan(x: np.ndarray, flags: np.ndarray, out: np.ndarray) -> np.ndarray:
    total = 0
    for i in range(len(x)):
        total = x[i] + (0 if flags[i] else total)
        out[i] = total
    return out
