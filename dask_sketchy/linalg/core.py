"""From the three sketches to a truncated SVD: step 2 of SketchyCoreSVD, and of SketchySVD."""

from typing import NamedTuple

import numpy as np

from dask_sketchy.linalg.dense import orthonormalise
from dask_sketchy.linalg.maps import RandomMap


class Factors(NamedTuple):
    """Â = U diag(s) Vt, with U: M × r and Vt: r × N."""

    U: np.ndarray
    s: np.ndarray
    Vt: np.ndarray


class Basis(NamedTuple):
    """Orthonormal columns Q = FT. Products apply the small T to their small side."""

    F: np.ndarray
    T: np.ndarray

    @classmethod
    def of(cls, Y: np.ndarray) -> "Basis":
        """Y is overwritten."""
        return cls(*orthonormalise(Y))

    def times(self, W: np.ndarray) -> np.ndarray:
        return self.F @ (self.T @ W).astype(self.F.dtype)

    def mapped(self, by: RandomMap) -> np.ndarray:
        return by.times(self.F) @ self.T


def solve_core(Q: Basis, P: Basis, Z: np.ndarray, Phi: RandomMap, Psi: RandomMap, rank: int) -> Factors:
    """Q [[C]]_r P*, where C = (ΦQ)† Z ((ΨP)†)*.

    Q (M × k) spans Y. P (N × k) spans Xᵀ, so it is the conjugate of the paper's, as `Psi` is of Ψ; this
    turns each adjoint on the right into a transpose, and nothing large is ever conjugated.
    """
    C = _pseudo_inverse(Q.mapped(Phi), Q.F.dtype) @ Z @ _pseudo_inverse(P.mapped(Psi), P.F.dtype).T
    return truncate(Q, C, P, rank)


def truncate(Q: Basis, C: np.ndarray, P: Basis, rank: int) -> Factors:
    """The best approximation of rank r to Q C Pᵀ."""
    W, s, Vh = np.linalg.svd(C, full_matrices=False)
    return Factors(Q.times(W[:, :rank]), s[:rank], P.times(Vh[:rank].T).T)


def _pseudo_inverse(B: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A direction that the sample barely sees is rounding noise at the precision of `dtype`: drop it."""
    return np.linalg.pinv(B, rcond=10 * np.finfo(dtype).eps)
