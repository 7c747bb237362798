"""What a PCA knows of the samples that it has seen, and how two such summaries join."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dask_sketchy.linalg.dense import double, eps, norm
from dask_sketchy.linalg.merge import compress
from dask_sketchy.linalg.qr import made_orthonormal
from dask_sketchy.operand.moments import Moments
from dask_sketchy.results.result import Result

ROUNDING = 32  # a singular value below this many ε of the largest is taken to be rounding error


@dataclass(frozen=True)
class Model:
    """The centred samples C, as C*C ≈ Vt* diag(s²) Vt. `size` is ‖C‖_F, and `residual` the part of it beyond Vt.

    `Vt` and `mean` are zero in the columns that are not `present`.
    """

    s: np.ndarray
    Vt: np.ndarray
    mean: np.ndarray
    present: np.ndarray
    samples: int
    size: float
    residual: float

    @classmethod
    def of(cls, result: Result) -> "Model":
        assert result.Vt is not None and result.mean is not None
        Vt, mean, present = np.nan_to_num(result.Vt), np.nan_to_num(result.mean), ~np.isnan(result.mean)
        residual = result.norm * math.sqrt(result.error)
        return cls(result.s.astype(np.float64), Vt, mean, present, result._rows_present, result.norm, residual)

    def joined(self, other: "Model") -> "Model":
        """Join two models. An extra row accounts for the difference between their means (Ross and others, 2008)."""
        if (differ := self.present != other.present).any():
            raise ValueError(
                f"Feature {differ.argmax()} is wholly missing (NaN) in this batch or in the earlier ones, but not in "
                "both; every batch must have the same features. Use larger batches, or `fit`."
            )
        mine, theirs = (Moments(np.array(model.samples), model.mean) for model in (self, other))
        samples, mean, between = self.samples + other.samples, (mine + theirs).mean, mine.between(theirs)[None]
        size = math.hypot(self.size, other.size, norm(between))
        # In double precision, or the rounding of each batch would add up over thousands.
        parts = [part.astype(double(part.dtype)) for part in (self._rows(), other._rows(), between)]
        keep = min(sum(map(len, parts)), samples, int(self.present.sum()))
        B = compress(parts, keep, size).B
        s = np.array([norm(row) for row in B])
        Vt = np.zeros_like(B)
        Vt[:, self.present] = made_orthonormal((B[:, self.present] / np.where(s > 0, s, 1)[:, None]).T).T
        return Model(s, Vt, mean, self.present, samples, size, math.hypot(self.residual, other.residual))

    def reordered(self, columns: np.ndarray) -> "Model":
        return replace(self, Vt=self.Vt[:, columns], mean=self.mean[columns], present=self.present[columns])

    def leading(self, count: int) -> "Model":
        residual = math.hypot(self.residual, norm(self.s[count:]))
        return replace(self, s=self.s[:count], Vt=self.Vt[:count].copy(), residual=residual)

    def count_for(self, fraction: float) -> int:
        """The fewest components that explain this share of the variance, or all that there are."""
        explained = np.cumsum((self.s / self.size) ** 2) if self.size else np.ones(1)
        return min(int(np.searchsorted(explained, fraction)) + 1, len(self.s))

    def is_null(self, dtype: np.dtype) -> np.ndarray:
        """Which components are only rounding error, either of the arithmetic or of storing values far from zero."""
        root, offsets = math.sqrt(self.samples), np.abs(self.Vt * self.mean)
        of_entries = np.hypot.reduce(offsets, axis=1) * (root + math.sqrt(self.present.sum())) / 2
        of_means = offsets.sum(axis=1) * root * 2  # every row of a tile shares these errors, so they add up
        return self.s <= eps(dtype) * (ROUNDING * self.s[0] + of_entries) + eps(self.mean.dtype) * of_means

    def _rows(self) -> np.ndarray:
        return self.s[:, None] * self.Vt
