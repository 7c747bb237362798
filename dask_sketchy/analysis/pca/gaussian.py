"""The normal distribution of probabilistic PCA (Tipping and Bishop, 1999), as scikit-learn defines it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Gaussian:
    """A normal distribution with `variances` along the orthonormal `directions`, and `noise` along all others.

    The directions are rows, and are NaN in the features that are left out.
    """

    directions: np.ndarray
    variances: np.ndarray
    noise: float

    @classmethod
    def of(cls, components: np.ndarray, explained: np.ndarray, noise: float, *, whitened: bool) -> "Gaussian":
        # Single precision leaves the components slightly skew, and dividing by a small noise would magnify that.
        directions, present = components.astype(np.float64), ~np.isnan(components[0])
        directions[:, present] = np.linalg.qr(directions[:, present].T).Q.T
        signal = np.maximum(explained - noise, 0) * (explained if whitened else 1)
        return cls(directions, signal + noise, noise)

    @property
    def others(self) -> int:
        """How many directions have only the noise."""
        return int((~np.isnan(self.directions[0])).sum()) - len(self.directions)

    @property
    def is_singular(self) -> bool:
        return not self.variances.all() or (self.others > 0 and not self.noise)

    def power(self, exponent: int) -> np.ndarray:
        """A power of the covariance."""
        rest = self.noise**exponent if self.others else 0.0
        matrix = (self.directions.T * (self.variances**exponent - rest)) @ self.directions
        matrix[np.diag_indices_from(matrix)] += rest
        return matrix

    def log_density(self, scores: Any, squares: Any) -> Any:
        """The log-density of centred samples, from their scores and their sums of squares. Both may be lazy."""
        if self.is_singular:
            return squares - np.inf
        terms = (scores**2 / self.variances).sum(axis=1) + np.log(2 * np.pi * self.variances).sum()
        if self.others:
            terms += (squares - (scores**2).sum(axis=1)) / self.noise + self.others * math.log(2 * np.pi * self.noise)
        return -terms / 2
