"""Truncated SVDs and orthonormal bases, and the small steps between them."""

from typing import NamedTuple

import numpy as np

from dask_sketchy.linalg.dense import adjoint, double, eps, norm, pieces
from dask_sketchy.linalg.maps import RandomMap
from dask_sketchy.linalg.qr import orthonormalise
from dask_sketchy.linalg.random import signs


class Factors(NamedTuple):
    """Â = U diag(s) Vt, with U: M × r and Vt: r × N."""

    U: np.ndarray
    s: np.ndarray
    Vt: np.ndarray


class Basis(NamedTuple):
    """Orthonormal columns Q = F R⁻¹, with F tall and R small. Q is never formed, which saves a long product."""

    F: np.ndarray
    R_inverse: np.ndarray

    @classmethod
    def of(cls, Y: np.ndarray) -> "Basis":
        """A basis of Y's columns. Y is overwritten."""
        return cls(*orthonormalise(Y))

    def times(self, W: np.ndarray) -> np.ndarray:
        return self.F @ (self.R_inverse @ W).astype(self.F.dtype)

    def mapped(self, by: RandomMap) -> np.ndarray:
        return by.times(self.F) @ self.R_inverse

    def coordinates(self, B: np.ndarray) -> np.ndarray:
        """Q*B."""
        product = np.zeros((self.F.shape[1], B.shape[1]), double(B.dtype))
        for rows in pieces(len(B), B.shape[1], least=4096):
            product += adjoint(self.F[rows]) @ B[rows]
        return adjoint(self.R_inverse) @ product

    def incoherence(self) -> float:
        """The least μ for which no row of Q (M × k) is longer than √(μk/M): the paper's Definition 1."""
        R_inverse = self.R_inverse.astype(self.F.dtype)
        runs = (self.F[rows] @ R_inverse for rows in pieces(*self.F.shape))
        return max(float(np.vecdot(Q, Q).real.max()) for Q in runs) * len(self.F) / R_inverse.shape[1]


def dithered(Y: np.ndarray) -> np.ndarray:
    """Add noise of a few ε to each entry of Y, in place.

    If Y lacks full rank, QR invents the missing directions. Where rows repeat, as in a constant matrix, it invents
    unit vectors, which a core sample misses, and those rows are then lost. With noise, the invented directions are
    spread over all the rows.
    """
    period = min(len(Y), 1021 + Y.shape[1])
    noise = 1 + 4 * eps(Y.dtype) * signs(0, np.arange(period), Y.shape[1], np.finfo(Y.dtype).dtype)
    for start in range(0, len(Y), period):
        Y[start : start + period] *= noise[: len(Y) - start]
    return Y


def truncate(Q: Basis, C: np.ndarray, P: Basis, rank: int) -> Factors:
    """The best approximation of rank r to Q C Pᵀ."""
    W, s, Vh = np.linalg.svd(C, full_matrices=False)
    return Factors(Q.times(W[:, :rank]), s[:rank], P.times(Vh[:rank].T).T)


def pseudo_inverse(B: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """B†, without the directions that are so weak in B that they are rounding error at the precision of `dtype`."""
    return np.linalg.pinv(B, rcond=10 * eps(dtype))


def estimated_norm(factors: Factors, seen: float, seen_of_fit: float) -> float:
    """Estimate ‖A‖_F, given one sample's estimates of ‖A‖_F and of ‖Â‖_F.

    ‖Â‖_F is known exactly, so the sample need only estimate the difference of the two squares.
    """
    sizes = np.array([norm(factors.s), seen, seen_of_fit])
    unit = sizes.max() or 1.0
    square = (sizes / unit) ** 2 @ [1, 1, -1]
    return float(unit * np.sqrt(square)) if square > 0 else seen
