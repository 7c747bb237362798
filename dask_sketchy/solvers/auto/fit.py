"""What each of `svd`'s methods arrives at, before it becomes a result."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dask_sketchy.linalg.dense import double, norm
from dask_sketchy.linalg.merge import SMALL, left_svd, project
from dask_sketchy.linalg.qr import orthonormalise
from dask_sketchy.solvers.auto.preparation import Preparation, assemble_moments
from dask_sketchy.solvers.auto.request import Request
from dask_sketchy.solvers.auto.summary import Summary
from dask_sketchy.storage.matrix import Matrix


@dataclass(frozen=True)
class Fit:
    """Â = U diag(s) Vt, with ‖A − Â‖_F and ‖A‖_F, for the matrix as the method sees it."""

    U: np.ndarray | None
    s: np.ndarray
    Vt: np.ndarray
    residual: float
    norm: float
    exact: bool
    preparation: Preparation

    def with_rank(self, rank: int) -> "Fit":
        """Truncated, or padded with zeros."""
        more = max(0, rank - len(self.s))
        if rank == len(self.s):
            return self
        return replace(
            self,
            U=None if self.U is None else np.pad(self.U[:, :rank], ((0, 0), (0, more))),
            s=np.pad(self.s[:rank], (0, more)),
            Vt=np.pad(self.Vt[:rank], ((0, more), (0, 0))),
            residual=math.hypot(self.residual, norm(self.s[rank:])),
        )


@dataclass(frozen=True)
class Spectrum:
    """A summary with the left singular vectors W and the singular values of its B."""

    summary: Summary
    W: np.ndarray
    s: np.ndarray

    @classmethod
    def of(cls, summary: Summary, rank: int | None = None) -> "Spectrum":
        if not len(summary.B):
            return cls(summary, np.zeros((0, 0)), np.zeros(0))
        W, s = left_svd([summary.B], summary.norm, None if summary.B.size <= SMALL else rank)
        return cls(summary, W, s[: min(summary.B.shape)])

    def rank_for(self, request: Request) -> int:
        return request.rank_for(self.s, self.summary.residual, self.summary.norm)

    def residual(self, rank: int) -> float:
        return math.hypot(self.summary.residual, norm(self.s[rank:]))

    def leading(self, rank: int) -> np.ndarray:
        """The first rows of diag(s) Vt."""
        B = self.summary.B
        return project([B], self.W[:, : min(rank, len(self.s))]) if len(B) else B

    def factors(self, rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """B ≈ W diag(s) Vt. The leading rows are only nearly orthogonal, so they get an SVD of their own."""
        rows = self.leading(rank)
        if not len(rows):
            return self.W, self.s, rows
        F, T = orthonormalise(rows.copy().T)
        W, s, Vh = np.linalg.svd((rows @ F.conj()).astype(double(rows.dtype)) @ T.conj())
        return self.W[:, : len(s)] @ W, s, (Vh @ T.T).astype(F.dtype) @ F.T

    def fit(self, rank: int, matrix: Matrix, preparation: Preparation, with_left: bool) -> Fit:
        summary = self.summary
        W, s, Vt = self.factors(rank)
        U = summary.left_times(W, matrix.rows) if with_left else None
        return Fit(
            U,
            s,
            matrix.cols.in_order(Vt),
            self.residual(rank),
            summary.norm,
            True,
            learned(preparation, summary, matrix),
        )


def learned(preparation: Preparation, summary: Summary, matrix: Matrix) -> Preparation:
    """The preparation with the means and deviations that the stripes found for themselves."""
    if not preparation.is_local:
        return preparation
    if matrix.flipped:
        return preparation.knowing(assemble_moments(summary.moments, matrix.rows, summary.B.dtype))
    return replace(preparation, mean=None if summary.mean is None else matrix.cols.in_order(summary.mean))
