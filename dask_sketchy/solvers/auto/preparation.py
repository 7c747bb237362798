"""Centring, scaling, weighting and filling the user's columns, a tile at a time."""

from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from dask_sketchy.engine.pieces import sum_pieces
from dask_sketchy.engine.run import Run
from dask_sketchy.engine.sweep import Fold, State, Tile
from dask_sketchy.engine.tiling import Patch
from dask_sketchy.linalg.dense import column_norms, double, eps, norm
from dask_sketchy.storage.grid import Band, Side
from dask_sketchy.storage.matrix import Matrix


@dataclass(frozen=True)
class Moments:
    """For some columns: the entries present, their mean, and the norm of their differences from it."""

    count: np.ndarray
    mean: np.ndarray
    spread: np.ndarray

    def __add__(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update, in norms rather than their squares."""
        count, step = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        between = np.abs(step) * np.sqrt(self.count * share)
        return Moments(count, self.mean + share * step, np.hypot(np.hypot(self.spread, other.spread), between))

    def deviation(self) -> np.ndarray:
        """The standard deviation, or 1 for a constant column, as in scikit-learn's StandardScaler."""
        deviation = self.spread / np.sqrt(np.maximum(self.count, 1))
        return np.where(deviation > 4 * eps(deviation.dtype) * np.abs(self.mean), deviation, 1.0)


ColumnMoments = dict[Band, Moments]


def assemble_moments(found: ColumnMoments, columns: Side, dtype: np.dtype) -> Moments:
    """For every column, from bands that do not overlap."""
    whole = Moments(*(np.zeros(columns.length, kind) for kind in (np.int64, double(dtype), np.float64)))
    for band, moments in found.items():
        lines = columns.selector(band)
        whole.count[lines], whole.mean[lines], whole.spread[lines] = moments.count, moments.mean, moments.spread
    return whole


@dataclass(frozen=True)
class Preparation:
    """What to do to each column. Where `mean` or `deviation` is needed and None, a tile uses its own.

    That is exact if the tile has whole columns. Otherwise the caller must account for the difference.
    """

    center: bool = False
    scale: bool = False
    fill: bool = False
    weights: np.ndarray | None = None
    mean: np.ndarray | None = None
    deviation: np.ndarray | None = None
    rows_present: np.ndarray | None = None

    @property
    def is_local(self) -> bool:
        return self.mean is None and (self.center or self.scale)

    @property
    def changes_data(self) -> bool:
        return self.center or self.scale or self.fill or self.weights is not None

    def apply(self, tile: Tile) -> Moments | None:
        """Prepare `tile.data` and update `tile.norm`. Returns the tile's own moments, if it used them."""
        if not self.changes_data:
            return None
        A, missing, rows, cols = _as_the_user_sees(tile)
        own = _centre(A if self.center else A.copy(), missing, self.scale) if self.is_local else None
        if self.mean is not None and self.center:
            _subtract(A, self.mean[cols])
            if missing is not None:
                np.copyto(A, 0, where=missing)
        elif self.mean is not None and self.fill and missing is not None:
            gaps = missing if self.rows_present is None else missing & self.rows_present[rows, None]
            np.copyto(A, self.mean[cols].astype(A.dtype), where=gaps)
        if self.scale or self.weights is not None:
            A *= np.asarray(self.factor(cols) / (own.deviation() if own and self.scale else 1), A.real.dtype)
        tile.norm = norm(A)
        return own

    def factor(self, cols: np.ndarray | slice) -> np.ndarray | float:
        """What these columns are multiplied by."""
        weights = 1.0 if self.weights is None else self.weights[cols]
        return weights if self.deviation is None else weights / self.deviation[cols]

    def shifted(self, by: np.ndarray) -> "Preparation":
        """With the mean moved so that each prepared column falls `by` so much."""
        factor = self.factor(slice(None))
        return replace(self, mean=self.mean + by / np.where(factor == 0, np.inf, factor))

    def knowing(self, moments: Moments) -> "Preparation":
        return replace(self, mean=moments.mean, deviation=moments.deviation() if self.scale else None)

    def measured(self, run: Run, patches: list[Patch], matrix: Matrix | None = None) -> "Preparation":
        """With the means and deviations that a sweep of its own finds in these patches."""
        found = run.sweep("column_moments", MomentsFold(), patches, matrix).state
        known = self.knowing(assemble_moments(found, run.matrix.cols, run.dtype))
        return replace(known, rows_present=run.presence().rows) if self.fill and not self.center else known


class MomentsFold:
    def start(self) -> ColumnMoments:
        return {}

    def add(self, state: ColumnMoments, tile: Tile) -> ColumnMoments:
        A, missing, _, _ = _as_the_user_sees(tile)
        return sum_pieces([state, {tile.rows if tile.matrix.flipped else tile.cols: _centre(A, missing, True)}])

    def merge(self, states: list[ColumnMoments]) -> ColumnMoments:
        return sum_pieces(states)


@dataclass(frozen=True)
class Prepared(Generic[State]):
    """A fold over the prepared matrix, for a preparation that knows what it needs."""

    fold: Fold[State]
    preparation: Preparation

    def start(self) -> State:
        return self.fold.start()

    def add(self, state: State, tile: Tile) -> State:
        self.preparation.apply(tile)
        return self.fold.add(state, tile)

    def merge(self, states: list[State]) -> State:
        return self.fold.merge(states)


def _as_the_user_sees(tile: Tile) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, np.ndarray]:
    A, missing = tile.writeable(), tile.missing
    if tile.matrix.flipped:
        return A.T, None if missing is None else missing.T, tile.col_indices, tile.row_indices
    return A, missing, tile.row_indices, tile.col_indices


def _centre(A: np.ndarray, missing: np.ndarray | None, with_spread: bool) -> Moments:
    """Subtract each column's mean in place, twice: the second round removes the rounding of the first."""
    count = np.full(A.shape[1], len(A)) - (0 if missing is None else missing.sum(axis=0))
    mean, ones = np.zeros(A.shape[1], double(A.dtype)), np.ones(len(A), A.dtype)
    for _ in range(2):
        step = ((ones @ A) / np.maximum(count, 1)).astype(A.dtype)
        A -= step
        mean += step
        if missing is not None:
            np.copyto(A, 0, where=missing)
    return Moments(count, mean, column_norms(A) if with_spread else np.zeros(len(count)))


def _subtract(A: np.ndarray, mean: np.ndarray) -> None:
    """A mean in double precision, in two parts if A is single: one would leave its rounding behind."""
    leading = mean.astype(A.dtype)
    A -= leading
    if A.dtype != mean.dtype:
        A -= (mean - leading).astype(A.dtype)
