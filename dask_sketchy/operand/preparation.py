"""Centring, scaling, weighting and filling the user's columns, and undoing that."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dask_sketchy.operand.moments import Moments

Lines = np.ndarray | slice


@dataclass(frozen=True)
class Preparation:
    """The matrix that is factored is (A − mean) / deviation × weights, with one of each for each column.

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

    @classmethod
    def asked(cls, call: dict[str, Any], weights: np.ndarray | None, stored: np.dtype) -> "Preparation":
        """The preparation that a solver's settings ask for. Integers have no NaN, and so nothing to fill."""
        fill = call.get("missing") == "mean" and stored.kind in "fc"
        return cls(bool(call.get("center")), bool(call.get("scale")), fill, weights)

    @property
    def needs_moments(self) -> bool:
        return self.center or self.scale or self.fill

    @property
    def changes_values(self) -> bool:
        return self.center or self.scale or self.weights is not None or (self.fill and self.mean is not None)

    def fingerprint(self) -> dict[str, Any]:
        """What a checkpoint must find unchanged. Steps that are not in use are left out, so more can be added."""
        steps = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "fill"}
        return {name: value for name, value in steps.items() if value is not None and value is not False}

    def knowing(self, moments: Moments) -> "Preparation":
        return replace(self, mean=moments.mean, deviation=moments.deviation() if self.scale else None)

    def per_column(self, present: np.ndarray) -> dict[str, Any]:
        """A result's `mean`, `scale` and `weights`. The first two are NaN for a column that is not `present`."""
        wanted = {"mean": self.mean if self.center else None, "scale": self.deviation}
        found = {name: np.where(present, values, np.nan) for name, values in wanted.items() if values is not None}
        return found | {"weights": self.weights}

    def apply(self, A: np.ndarray, missing: np.ndarray | None, rows: Lines, cols: Lines) -> Moments | None:
        """Prepare these rows and columns in place. Returns A's own moments, if those were used."""
        own = None
        if self.mean is None:
            if self.center or self.scale:
                own = Moments.by_centring(A if self.center else A.copy(), missing, self.scale)
        elif self.center:
            _subtract(A, self.mean[cols])
            if missing is not None:
                np.copyto(A, 0, where=missing)
        elif self.fill and missing is not None:
            gaps = missing if self.rows_present is None else missing & self.rows_present[rows, None]
            np.copyto(A, self.mean[cols].astype(A.dtype), where=gaps)
        if self.scale or self.weights is not None:
            A *= np.asarray(self.factor(cols) / (own.deviation() if own and self.scale else 1), A.real.dtype)
        return own

    def factor(self, cols: Lines) -> np.ndarray | float:
        """What these columns are multiplied by."""
        weights = 1.0 if self.weights is None else self.weights[cols]
        return weights if self.deviation is None else weights / self.deviation[cols]

    def unscaled(self, values: np.ndarray, cols: Lines = slice(None)) -> np.ndarray:
        """Rows of the prepared matrix in the source's units, without the mean. A weight of zero gives zero."""
        factor = self.factor(cols)
        return (values / np.where(factor == 0, np.inf, factor)).astype(values.dtype, copy=False)

    def shifted(self, by: np.ndarray) -> "Preparation":
        """The same with the mean moved, so that each prepared column falls `by` so much."""
        return replace(self, mean=self.mean + self.unscaled(by))


def _subtract(A: np.ndarray, mean: np.ndarray) -> None:
    """In single precision the mean is subtracted in two parts, since one would leave its rounding behind."""
    leading = mean.astype(A.dtype)
    A -= leading
    if A.dtype != mean.dtype:
        A -= (mean - leading).astype(A.dtype)
