"""The means and deviations of columns, found a tile at a time."""

from dataclasses import dataclass

import numpy as np

from dask_sketchy.linalg.dense import column_norms, double, eps, norm, unit_scale
from dask_sketchy.linalg.sparse import SparsePlusOuter
from dask_sketchy.storage.grid import Band, Side


@dataclass(frozen=True)
class Moments:
    """For each of some columns: how many entries are present, and their mean.

    `spread` is the norm of the entries' differences from the mean. It is None where no deviation is needed.
    """

    count: np.ndarray
    mean: np.ndarray
    spread: np.ndarray | None = None

    @classmethod
    def by_centring(
        cls, A: np.ndarray, missing: np.ndarray | None, with_spread: bool, row_weights: np.ndarray | None = None
    ) -> "Moments":
        """Subtract each column's mean from A in place. A second round removes the rounding of the first.

        A row of weight w counts as w² rows.
        """
        copies = np.ones(len(A)) if row_weights is None else row_weights**2
        count = np.full(A.shape[1], copies.sum())
        if missing is not None:
            count = count - missing.sum(axis=0) if row_weights is None else copies @ ~missing
        mean, copies = np.zeros(A.shape[1], double(A.dtype)), copies.astype(A.dtype)
        for _ in range(2):
            step = ((copies @ A) / _nonzero(count)).astype(A.dtype)
            A -= step
            mean += step
            if missing is not None:
                np.copyto(A, 0, where=missing)
        if not with_spread:
            return cls(count, mean)
        spread = column_norms(A if row_weights is None else A * row_weights[:, None])
        # Weights can leave a residue far below the entries' own precision, which scaling must not magnify.
        flat = spread <= eps(A.dtype) ** 1.5 * np.abs(mean) * np.sqrt(count)
        A[:, flat], spread[flat], mean[flat] = 0, 0, mean[flat].astype(A.dtype)
        return cls(count, mean, spread)

    @classmethod
    def of_sparse(cls, A: SparsePlusOuter, row_weights: np.ndarray, with_spread: bool) -> "Moments":
        """The same for a sparse A. Differences from the mean are formed, so that a constant column shows as one."""
        copies, S = row_weights**2, A.S
        count = np.full(A.shape[1], copies.sum())
        if not with_spread:
            return cls(count, (copies.astype(A.dtype) @ S).astype(double(A.dtype)) / _nonzero(count))
        mean, ones = copies @ S / _nonzero(count), A.with_values(np.ones(S.nnz))
        zeros = (count - copies @ ones).clip(0) * ((copies > 0) @ ones < np.count_nonzero(copies))
        mean += (copies @ A.with_values(S.data - A.along(mean, 1)) - zeros * mean) / _nonzero(count)  # its rounding
        unit = unit_scale(norm(S.data), count.dtype)
        stored = copies @ A.with_values(np.abs((S.data - A.along(mean, 1)) * unit) ** 2)
        return cls(count, mean, np.sqrt(stored + zeros * np.abs(mean * unit) ** 2) / unit)

    def __add__(self, other: "Moments") -> "Moments":
        """The moments of both sets of rows, by Chan, Golub and LeVeque's update."""
        count = self.count + other.count
        mean = self.mean + other.count / _nonzero(count) * (other.mean - self.mean)
        if self.spread is None or other.spread is None:
            return Moments(count, mean)
        return Moments(count, mean, np.hypot(np.hypot(self.spread, other.spread), np.abs(self.between(other))))

    def between(self, other: "Moments") -> np.ndarray:
        """The row to add to two sets of rows that were centred apart, to give the scatter of both together."""
        return (self.mean - other.mean) * np.sqrt(self.count / _nonzero(self.count + other.count) * other.count)

    def deviation(self) -> np.ndarray:
        """The standard deviation, or 1 for a constant column, as in scikit-learn's StandardScaler."""
        assert self.spread is not None
        deviation = self.spread / np.sqrt(_nonzero(self.count))
        return np.where(deviation > 4 * eps(deviation.dtype) * np.abs(self.mean), deviation, 1.0)


def _nonzero(count: np.ndarray) -> np.ndarray:
    return np.where(count > 0, count, 1)


MomentsByBand = dict[Band, Moments]
"""The moments of some bands of the user's columns. The bands do not overlap."""


def between_row(first: MomentsByBand, second: MomentsByBand) -> np.ndarray | None:
    """`Moments.between` for two sets of stripes, if they centred the same columns apart."""
    band = next(iter(second), None)
    return first[band].between(second[band]) if band is not None and band in first else None


def of_all_columns(found: MomentsByBand, columns: Side) -> Moments:
    """The moments in the matrix's order. A column that is in no band gets zeros."""
    kind = np.result_type(np.float64, *{moments.mean.dtype for moments in found.values()})
    count, mean, spread = (np.zeros(columns.length, dtype) for dtype in (np.float64, kind, np.float64))
    for band, moments in found.items():
        lines = columns.selector(band)
        count[lines], mean[lines] = moments.count, moments.mean
        spread[lines] = 0 if moments.spread is None else moments.spread
    return Moments(count, mean, spread)
