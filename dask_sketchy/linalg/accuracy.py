"""How far the singular triplets of a projection QB = QQ*A are from those of A.

With E = A − QB, a triplet (u, s, v) of QB has A*u = sv exactly, and Av = su + Ev. So all of its error shows in
Ev. A few random combinations of E's rows, the error sketch H = ΘE, estimate ‖Ev‖ for every v at once.
"""

from typing import NamedTuple

import numpy as np

from dask_sketchy.linalg.dense import adjoint, eps

DEFAULT_TOL = 0.01  # the relative error that a singular value may have
SKETCH_ROWS = 16  # with these, an estimate of ‖Ev‖² is at least half the truth 19 times in 20
ROUNDING_LEVEL = 100  # times ε of the largest value: a smaller value is rounding, and meets any tolerance
CAUTION = 1.5  # the estimates are raised by this much, since one that is too low does more harm


class Errors(NamedTuple):
    """Each value's relative error, and the sine of each vector's angle to the true one."""

    values: np.ndarray
    vectors: np.ndarray

    def leading(self, rank: int) -> "Errors":
        """The first `rank` of each. A component that was not found has a value of zero, and any vector."""
        more = max(0, rank - len(self.values))
        return Errors(np.pad(self.values[:rank], (0, more)), np.pad(self.vectors[:rank], (0, more), constant_values=1))


def rounding_errors(s: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The relative error that the working precision leaves in each value. It is zero for one that is all rounding."""
    is_real = s > ROUNDING_LEVEL * eps(dtype) * s[:1]
    return is_real * eps(dtype) * (10 + s[:1] / np.where(is_real, s, np.inf) / 2)


def estimate_errors(s: np.ndarray, Ev: np.ndarray, beyond: float, dtype: np.dtype) -> Errors:
    """The errors of a projection's triplets, from their values s and a sketch of Ev for each, as columns.

    `beyond` is a typical singular value of what the projection has not resolved.
    """
    if not (len(s) and s[0]):
        return Errors(np.zeros(len(s)), np.ones(len(s)))
    floor, Ev, energy = rounding_errors(s, dtype), Ev / s[0], (s / s[0]) ** 2
    missed = np.vecdot(Ev.T, Ev.T).real

    # On u and the direction of Ev, AA* is about [[s², s‖Ev‖], [s‖Ev‖, beyond² + ‖Ev‖²]]. Its larger eigenvalue
    # tells how far s² will rise, and that eigenvector how far u will turn.
    gap, coupling = np.maximum(energy - (beyond / s[0]) ** 2, 0) - missed, np.sqrt(missed * energy)
    turn = np.arctan2(2 * coupling, gap) / 2
    rise = CAUTION * (np.hypot(gap, 2 * coupling) - gap) / 2
    true = np.sort(energy + rise)[::-1]  # a later component may overtake an earlier one
    values = np.where(floor > 0, np.maximum(1 - np.sqrt(energy / np.where(floor > 0, true, 1)), floor), 0)

    # The triplets also mix with one another, by as much as their Ev are alike and their values are close.
    scaled = Ev * np.sqrt(rise / np.where(missed > 0, missed, np.inf))
    mixing = np.abs(adjoint(scaled) @ scaled) + np.sqrt(np.outer(floor * energy, floor * energy))
    distance = np.abs(energy - energy[:, None]) - np.abs(rise - rise[:, None]) / 2 + np.diag(np.full(len(s), np.inf))
    mixed = np.divide(mixing, distance, out=np.ones_like(mixing), where=distance > mixing)
    vectors = np.sqrt(CAUTION * np.sin(turn) ** 2 + (mixed[:, floor > 0] ** 2).sum(axis=1) + floor**2)
    return Errors(values, np.where(floor > 0, vectors.clip(max=1), 1))
