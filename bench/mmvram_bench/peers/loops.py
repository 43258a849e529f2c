"""Plain loops on one thread, compiled with full optimisation, as peers."""

import numpy as np
from numba import njit


@njit(nogil=True)
def scan(x: np.ndarray, out: np.ndarray) -> np.ndarray:
    total = out.dtype.type(0)
    for i in range(len(x)):
        total += x[i]
        out[i] = total
    return out


@njit(nogil=True)
def segmented_scan(x: np.ndarray, flags: np.ndarray, out: np.ndarray) -> np.ndarray:
    total = zero = out.dtype.type(0)
    for i in range(len(x)):
        total = x[i] + (zero if flags[i] else total)
        out[i] = total
    return out


@njit(nogil=True)
def segmented_sum(x: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> np.ndarray:
    for segment in range(len(out)):
        total = out.dtype.type(0)
        # Unsigned, so that Numba does not test each index for a count from the end.
        for i in range(np.uint64(offsets[segment]), np.uint64(offsets[segment + 1])):
            total += x[i]
        out[segment] = total
    return out


@njit(nogil=True)
def compress(x: np.ndarray, mask: np.ndarray, out: np.ndarray) -> np.ndarray:
    kept = 0
    for i in range(len(x)):
        if mask[i]:
            out[kept] = x[i]
            kept += 1
    return out[:kept]
