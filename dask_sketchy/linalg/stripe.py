"""Projecting a stripe A (m × N) on a few directions of its own column space."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_sketchy.linalg.dense import adjoint, eps, norm, residual_norm, times
from dask_sketchy.linalg.factors import Basis
from dask_sketchy.linalg.merge import compress
from dask_sketchy.linalg.qr import cholesky_step, orthonormal, orthonormalise
from dask_sketchy.linalg.random import normal

RANDOM_SHARE = 0.01  # how much randomness is mixed into Ω, so that a large component outside V still shows
CANCELLATION = 2000  # ‖A‖² − ‖B‖² is trusted down to this many ε of ‖A‖², which leaves it three digits


class Guide(NamedTuple):
    """What is known of the whole matrix's right singular vectors.

    Stripes are multiplied by Omega (N × k), which is made from V, an orthonormal estimate of those vectors. If a
    stripe has a singular value above `surprise` outside V, it is projected again on more directions.
    """

    Omega: np.ndarray
    V: np.ndarray
    surprise: float

    @classmethod
    def blind(cls, key: int, N: int, k: int, dtype: np.dtype) -> "Guide":
        """A guide of random directions alone, for when nothing is known yet."""
        return cls(_random_directions(key, N, k, dtype), np.zeros((N, 0), dtype), 0.0)

    @classmethod
    def towards(cls, B: np.ndarray, key: int, k: int, surprise: float) -> "Guide":
        """A guide towards the rows of B. If there are fewer than k, random directions make up the rest."""
        V = orthonormal(adjoint(B).copy()) if len(B) else adjoint(B)
        Omega = _random_directions(key, len(V), k, V.dtype)
        Omega[:, : V.shape[1]] *= RANDOM_SHARE
        Omega[:, : V.shape[1]] += V
        return cls(Omega, V, surprise)


class Projection(NamedTuple):
    """A ≈ QB with B = Q*A. `sketch` is Θ*A, for the Θ that came with the directions."""

    Q: Basis
    B: np.ndarray
    sketch: np.ndarray

    @classmethod
    def of(cls, A: np.ndarray, G: np.ndarray, Theta: np.ndarray) -> "Projection":
        """Project A on the span of G, which is overwritten. One product serves both B and the sketch.

        Orthonormalising G first keeps small singular values, which the shorter route through A*AΩ loses.
        """
        Q, k = Basis.of(G), G.shape[1]
        both = times(A.T, np.concatenate([adjoint(Q.F), Theta.T]).T).T
        return cls(Q, (adjoint(Q.R_inverse) @ both[:k]).astype(A.dtype), both[k:].copy())

    def widened(self, A: np.ndarray, Omega: np.ndarray) -> "Projection":
        """Project A on the span of AΩ too. Only the new directions are multiplied by A."""
        G = times(A, Omega)
        G -= times(self.Q.F, (self.Q.R_inverse @ (self.B @ Omega)).astype(A.dtype))
        new = orthonormalise(G)[0]
        F = np.concatenate([self.Q.F.T, new.T]).T
        step = cholesky_step(F)
        if step is None or not step.is_last:  # AΩ held nothing new but rounding
            return Projection.of(A, F, F[:, :0])._replace(sketch=self.sketch)
        H = np.concatenate([np.linalg.inv(adjoint(self.Q.R_inverse)) @ self.B, times(A.T, new.conj()).T])
        return Projection(Basis(F, step.R_inverse), (adjoint(step.R_inverse) @ H).astype(A.dtype), self.sketch)

    def residual(self, A: np.ndarray, size: float) -> float:
        """‖A − QB‖_F, given ‖A‖_F."""
        return projection_residual(
            A, size, norm(self.B), lambda: (self.Q.F, (self.Q.R_inverse @ self.B).astype(A.dtype))
        )


def projection_residual(
    A: np.ndarray, size: float, kept: float, factors: Callable[[], tuple[np.ndarray, np.ndarray]]
) -> float:
    """‖A − LR‖_F for a projection LR of A, given both norms. The `factors` are needed only if those nearly cancel."""
    share = 1 - (kept / size) ** 2 if size else 0
    return size * math.sqrt(share) if share > CANCELLATION * eps(A.dtype) or not size else residual_norm(A, *factors())


def project_stripe(A: np.ndarray, size: float, guide: Guide, key: int, Theta: np.ndarray) -> Projection:
    """Project A on the span of AΩ, and on more if A has a large component outside the guide. `size` is ‖A‖_F."""
    first = Projection.of(A, times(A, guide.Omega), Theta)
    if guide.Omega.shape[1] >= A.shape[1]:
        return first
    novel = first.B - (first.B @ guide.V) @ adjoint(guide.V)
    enough = max(guide.surprise, 30 * eps(A.dtype) * size)
    if norm(novel) <= enough:
        return first
    # The first stripes have no guide, and guide all the others, so they get more further directions.
    more = min(int(guide.Omega.shape[1] * (1 / 2 if guide.V.size else 3 / 4)), len(novel) - 1)
    leading = compress([novel], more, norm(novel)).B
    if norm(leading[0]) <= enough:
        return first
    return first.widened(A, Guide.towards(leading, key, more, 0).Omega)


def _random_directions(key: int, N: int, k: int, dtype: np.dtype) -> np.ndarray:
    return normal(key, np.arange(N), k, dtype) * (1 / math.sqrt(N))
