"""The means and deviations of columns, found a tile at a time."""

from dataclasses import dataclass

import numpy as np

from dask_sketchy.linalg.dense import column_norms, double, eps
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
    def by_centring(cls, A: np.ndarray, missing: np.ndarray | None, with_spread: bool) -> "Moments":
        """Subtract each column's mean from A in place. A second round removes the rounding of the first."""
        count = np.full(A.shape[1], len(A)) - (0 if missing is None else missing.sum(axis=0))
        mean, ones = np.zeros(A.shape[1], double(A.dtype)), np.ones(len(A), A.dtype)
        for _ in range(2):
            step = ((ones @ A) / np.maximum(count, 1)).astype(A.dtype)
            A -= step
            mean += step
            if missing is not None:
                np.copyto(A, 0, where=missing)
        return cls(count, mean, column_norms(A) if with_spread else None)

    def __add__(self, other: "Moments") -> "Moments":
        """The moments of both sets of rows, by Chan, Golub and LeVeque's update."""
        count = self.count + other.count
        mean = self.mean + other.count / np.maximum(count, 1) * (other.mean - self.mean)
        if self.spread is None or other.spread is None:
            return Moments(count, mean)
        return Moments(count, mean, np.hypot(np.hypot(self.spread, other.spread), np.abs(self.between(other))))

    def between(self, other: "Moments") -> np.ndarray:
        """The row to add to two sets of rows that were centred apart, to give the scatter of both together."""
        return (self.mean - other.mean) * np.sqrt(self.count / np.maximum(self.count + other.count, 1) * other.count)

    def deviation(self) -> np.ndarray:
        """The standard deviation, or 1 for a constant column, as in scikit-learn's StandardScaler."""
        assert self.spread is not None
        deviation = self.spread / np.sqrt(np.maximum(self.count, 1))
        return np.where(deviation > 4 * eps(deviation.dtype) * np.abs(self.mean), deviation, 1.0)


MomentsByBand = dict[Band, Moments]
"""The moments of some bands of the user's columns. The bands do not overlap."""


def between_row(first: MomentsByBand, second: MomentsByBand) -> np.ndarray | None:
    """`Moments.between` for two sets of stripes, if they centred the same columns apart."""
    band = next(iter(second), None)
    return first[band].between(second[band]) if band is not None and band in first else None


def of_all_columns(found: MomentsByBand, columns: Side) -> Moments:
    """The moments in the matrix's order. A column that is in no band gets zeros."""
    kind = np.result_type(np.float64, *{moments.mean.dtype for moments in found.values()})
    count, mean, spread = (np.zeros(columns.length, dtype) for dtype in (np.int64, kind, np.float64))
    for band, moments in found.items():
        lines = columns.selector(band)
        count[lines], mean[lines] = moments.count, moments.mean
        spread[lines] = 0 if moments.spread is None else moments.spread
    return Moments(count, mean, spread)
