"""Numba kernels for large sparse stripes. They are used only through `sparse.compiled`, and SciPy is the fallback.

SciPy walks a stripe line by line, so with tens of thousands of columns the dense factor's rows keep leaving the
cache. These kernels take one band of columns at a time. They are right for unsorted indices too, only slower.
"""

import numpy as np
from numba import njit

BAND = 512  # rows of the dense factor, which then fit in a core's own cache
_kernel = njit(nogil=True, fastmath={"contract", "reassoc"}, cache=True)


@_kernel
def gather(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, X: np.ndarray, out: np.ndarray) -> None:
    """out += SX, for S in CSR form. Four entries at a time share one update of the row."""
    next_entry = indptr[:-1].copy()
    for stop in range(BAND, len(X) + BAND, BAND):
        for line in range(len(out)):
            row, at, end = out[line], next_entry[line], indptr[line + 1]
            while at + 3 < end and indices[at + 3] < stop:
                a, b, c, d = X[indices[at]], X[indices[at + 1]], X[indices[at + 2]], X[indices[at + 3]]
                p, q, r, s = data[at], data[at + 1], data[at + 2], data[at + 3]
                for k in range(len(row)):
                    row[k] += p * a[k] + q * b[k] + r * c[k] + s * d[k]
                at += 4
            while at < end and stop >= len(X):
                a, p = X[indices[at]], data[at]
                for k in range(len(row)):
                    row[k] += p * a[k]
                at += 1
            next_entry[line] = at


@_kernel
def scatter(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, X: np.ndarray, out: np.ndarray) -> None:
    """out += SᵀX, for S in CSR form."""
    next_entry = indptr[:-1].copy()
    for stop in range(BAND, len(out) + BAND, BAND):
        for line in range(len(X)):
            x, at, end = X[line], next_entry[line], indptr[line + 1]
            while at < end and indices[at] < stop:
                row, value = out[indices[at]], data[at]
                for k in range(len(x)):
                    row[k] += value * x[k]
                at += 1
            next_entry[line] = at


@_kernel
def renumber(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, numbers: np.ndarray) -> int:
    """Give each entry its column's new number, in place, and drop it if that is negative. Returns how many stay."""
    kept, at = 0, 0
    for line in range(1, len(indptr)):
        while at < indptr[line]:
            number = numbers[indices[at]]
            indices[kept], data[kept] = number, data[at]
            kept, at = kept + (number >= 0), at + 1  # with no branch, since it could not be predicted
        indptr[line] = kept
    return kept
