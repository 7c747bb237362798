"""Centring, scaling, clipping, weighting and filling the user's matrix, and undoing that."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dask_sketchy.linalg.dense import norm
from dask_sketchy.linalg.sparse import SparsePlusOuter
from dask_sketchy.operand.moments import Moments

Lines = np.ndarray | slice


@dataclass(frozen=True)
class Preparation:
    """The matrix that is factored is row_weights × (clipped((A − mean) / deviation) − clipped_mean) × weights.

    With `fill`, a gap counts as its column's mean; without it, a gap is an error. While `mean` is None, each
    tile is centred and scaled by its own moments. That is exact if the tile has whole columns, and otherwise
    the solver must account for the differences between tiles.
    """

    center: bool = False
    scale: bool = False
    fill: bool = False
    weights: np.ndarray | None = None
    mean: np.ndarray | None = None
    deviation: np.ndarray | None = None
    rows_present: np.ndarray | None = None
    """Which rows may be filled, if some are wholly missing."""
    row_weights: np.ndarray | None = None
    clip: float | None = None
    clipped_mean: np.ndarray | None = None
    forgets_rows: bool = False
    """Whether a sweep over stripes keeps nothing for each of their rows: neither its moments nor that it is missing."""

    @classmethod
    def asked(
        cls, call: dict[str, Any], weights: np.ndarray | None, stored: np.dtype, row_weights: np.ndarray | None = None
    ) -> "Preparation":
        """The preparation that a solver's settings ask for. Integers have no NaN, and so nothing to fill."""
        fill = call.get("missing", "raise") != "raise" and stored.kind in "fc"
        center, scale = bool(call.get("center")), bool(call.get("scale"))
        return cls(center, scale, fill, weights, row_weights=row_weights, clip=call.get("clip"))

    @property
    def needs_moments(self) -> bool:
        return self.mean is None and (self.center or self.scale or self.fill)

    @property
    def changes_values(self) -> bool:
        is_weighted = self.weights is not None or self.row_weights is not None
        return self.center or self.scale or is_weighted or bool(self.clip) or (self.fill and self.mean is not None)

    def fingerprint(self) -> dict[str, Any]:
        """What a checkpoint must find unchanged. Steps that are not in use are left out, so more can be added."""
        steps = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "fill"}
        return {name: value for name, value in steps.items() if value is not None and value is not False}

    def knowing(self, moments: Moments) -> "Preparation":
        return replace(self, mean=moments.mean, deviation=moments.deviation() if self.scale else None)

    def per_line(self, rows: np.ndarray, cols: np.ndarray) -> dict[str, Any]:
        """The arrays that a result keeps. All but the weights are NaN for a line that is not present."""
        wanted = {
            "mean": self.mean if self.center else None,
            "scale": self.deviation,
            "clipped_mean": self.clipped_mean,
        }
        wanted["_gap_means"] = self.mean if self.fill and not self.center else None
        found = {name: np.where(cols, values, np.nan) for name, values in wanted.items() if values is not None}
        row_weights = None if self.row_weights is None else np.where(rows, self.row_weights, np.nan)
        return found | {"weights": self.weights, "row_weights": row_weights}

    def apply(self, A: np.ndarray, missing: np.ndarray | None, rows: Lines, cols: Lines) -> Moments | None:
        """Prepare these rows and columns in place. Returns A's own moments, if those were used."""
        own, real = None, A.real.dtype
        row_weights = None if self.row_weights is None else self.row_weights[rows]
        if self.mean is None:
            if self.center or self.scale:
                own = Moments.by_centring(A if self.center else A.copy(), missing, self.scale, row_weights)
        elif self.center:
            _subtract(A, self.mean[cols])
        elif self.fill and missing is not None:
            gaps = missing if self.rows_present is None else missing & self.rows_present[rows, None]
            np.copyto(A, self.mean[cols].astype(A.dtype), where=gaps)
        if self.clip:
            bound, shift = self._clipping(cols)
            np.clip(A, -bound.astype(real), bound.astype(real), out=A)
            A -= shift.astype(real)
        if self.center and missing is not None and not own:
            np.copyto(A, 0, where=missing)
        if self.scale or self.weights is not None:
            A *= np.asarray(self.factor(cols) / (own.deviation() if own and self.scale else 1), real)
        if row_weights is not None:
            A *= row_weights.astype(real)[:, None]
        return own

    def apply_sparse(
        self, A: SparsePlusOuter, present: tuple[np.ndarray, np.ndarray], rows: Lines, cols: Lines
    ) -> tuple[SparsePlusOuter, Moments | None]:
        """As `apply`, for a sparse A, which is left as it is. `present` marks its rows and its columns."""
        row_weights = present[0] * (1.0 if self.row_weights is None else self.row_weights[rows])
        needs_own = self.mean is None and (self.center or self.scale)
        own = Moments.of_sparse(A, row_weights, self.scale) if needs_own else None
        prepared = self._prepared_sparse(A, own, row_weights, present[1], cols)
        if not _nearly_cancels(prepared):
            return prepared, own
        # Some means dwarf their columns' spread. Such columns have no zeros, so they can be centred entry by entry.
        if own and not self.scale:  # the mean is more exact when it is found with the spread
            own = replace(Moments.of_sparse(A, row_weights, with_spread=True), spread=None)
        is_full = present[0] @ A.with_values(np.ones(A.S.nnz)) == np.count_nonzero(present[0])
        return self._prepared_sparse(A, own, row_weights, present[1], cols, is_full), own

    def _prepared_sparse(
        self,
        A: SparsePlusOuter,
        own: Moments | None,
        row_weights: np.ndarray,
        cols_present: np.ndarray,
        cols: Lines,
        is_full: np.ndarray | None = None,
    ) -> SparsePlusOuter:
        """Centring goes into the outer product, except in any columns that are marked as full."""
        values, dtype, real = A.S.data, A.dtype, A.S.data.real.dtype
        mean = own.mean if own else self.mean[cols] if self.mean is not None else np.zeros(A.shape[1])
        zero = -mean * self.center  # what the preparation makes of an entry that is not stored
        if self.clip:
            bound, shift = self._clipping(cols)
            values = np.clip(values, *(A.along((edge - zero).astype(real), 1) for edge in (-bound, bound)))
            clipped = np.clip(zero, -bound, bound)
            values, zero = values + A.along((zero - clipped).astype(real), 1), clipped - shift
        if is_full is not None:
            values, zero = (values + A.along(zero * is_full, 1)).astype(dtype), zero * ~is_full
        factor = self.factor(cols) / (own.deviation() if own and self.scale else 1)
        if self.scale or self.weights is not None:
            values = values * A.along(np.asarray(factor, real), 1)
        if self.row_weights is not None:
            values = values * A.along(row_weights.astype(real), 0)
        outer = (row_weights.astype(dtype), (zero * factor * cols_present).astype(dtype)) if zero.any() else ()
        return SparsePlusOuter(A.with_values(values), *outer)

    def factor(self, cols: Lines) -> np.ndarray | float:
        """What these columns are multiplied by."""
        weights = 1.0 if self.weights is None else self.weights[cols]
        return weights if self.deviation is None else weights / self.deviation[cols]

    def unscaled(self, values: np.ndarray, cols: Lines = slice(None)) -> np.ndarray:
        """Rows of the prepared matrix in the source's units, without the mean. A weight of zero gives zero."""
        factor = self.factor(cols)
        return (values / np.where(factor == 0, np.inf, factor)).astype(values.dtype, copy=False)

    def unweighted_rows(self, values: np.ndarray) -> np.ndarray:
        """Columns of the prepared matrix without the row weights. A weight of zero gives zero."""
        if self.row_weights is None:
            return values
        return (values / np.where(self.row_weights == 0, np.inf, self.row_weights)[:, None]).astype(values.dtype)

    def offset(self, cols: Lines) -> np.ndarray | None:
        """What centring took from these columns, in the source's units."""
        if not self.center or self.mean is None:
            return None
        return self.mean[cols] + (self._clipping(cols)[1] if self.clip else 0)

    def shifted(self, by: np.ndarray) -> "Preparation":
        """The same with the mean moved, so that each prepared column falls `by` so much."""
        return replace(self, mean=self.mean + self.unscaled(by))

    def _clipping(self, cols: Lines) -> tuple[np.ndarray, np.ndarray]:
        """The bound on a centred value, and the mean of the clipped values, both in the source's units."""
        deviation = np.ones(()) if self.deviation is None else self.deviation[cols]
        return (self.clip or np.inf) * deviation, deviation * (
            0 if self.clipped_mean is None else self.clipped_mean[cols]
        )


def _nearly_cancels(A: SparsePlusOuter) -> bool:
    """Whether the two parts have almost one norm, so that products with them may lose a digit or more."""
    if A.left is None or A.right is None:
        return False
    return math.isclose(norm(A.S.data), norm(A.left) * norm(A.right), rel_tol=0.005)


def _subtract(A: np.ndarray, mean: np.ndarray) -> None:
    """In single precision the mean is subtracted in two parts, since one would leave its rounding behind."""
    leading = mean.astype(A.dtype)
    A -= leading
    if A.dtype != mean.dtype:
        A -= (mean - leading).astype(A.dtype)
