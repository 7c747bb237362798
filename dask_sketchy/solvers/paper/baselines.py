"""The five one-pass algorithms that came before SketchySVD: Appendix A of the paper.

Y is M × k, and X is s × N unless there is a Z. As in sketchy_core.py, P and the maps on the right are the
conjugates of the paper's, so its adjoints on that side are transposes here.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dask_sketchy.engine.progress import Progress
from dask_sketchy.engine.run import Checkpoint
from dask_sketchy.linalg.dense import adjoint
from dask_sketchy.linalg.factors import Basis, Factors, pseudo_inverse, truncate
from dask_sketchy.linalg.maps import RandomMap
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import Datasets, one_of
from dask_sketchy.solvers.paper.sketches import Maps, Sketches
from dask_sketchy.solvers.paper.sketchy import Algorithm, one_pass
from dask_sketchy.storage.matrix import Rows
from dask_sketchy.storage.opening import open_matrix


def halko(sketches: Sketches, maps: Maps, rank: int) -> Factors:
    """Q ((C₁ + C₂) / 2) P*, with C₁ = Q*Y ((ΩP)†)* and C₂ = (ΓQ)† XP for the leading vectors Q and P."""
    (Q, QY), (P, PXt) = _leading(sketches.Y, rank), _leading(sketches.Xt, rank)
    C1 = QY @ pseudo_inverse(P.mapped(maps.Omega), maps.Omega.dtype).T
    C2 = pseudo_inverse(Q.mapped(maps.Gamma), maps.Gamma.dtype) @ PXt.T
    return truncate(Q, (C1 + C2) / 2, P, rank)


def woodruff(sketches: Sketches, maps: Maps, rank: int) -> Factors:
    """Q T† [[U*X]]_r, with Y = QR and ΓQ = UT."""
    return _fit_of_rank(Basis.of(sketches.Y), sketches.Xt, maps.Gamma, rank)


def cohen(sketches: Sketches, maps: Maps, rank: int) -> Factors:
    """V T† [[U*X]]_r, with ΓV = UT for the leading vectors V of Y."""
    return _fit_of_rank(_leading(sketches.Y, rank)[0], sketches.Xt, maps.Gamma, rank)


def boutsidis(sketches: Sketches, maps: Maps, rank: int) -> Factors:
    """Q T₁† [[U₁* Z U₂]]_r (T₂†)* P*, with ΦQ = U₁T₁ and ΨP = U₂T₂. Any such U give the paper's result."""
    Q, P = Basis.of(sketches.Y), Basis.of(sketches.Xt)
    (U1, T1_inverse), (U2, T2_inverse) = map(_mapped_qr, (Q, P), maps.core)
    C = T1_inverse @ _best(adjoint(U1) @ sketches.Z @ U2.conj(), rank) @ T2_inverse.T
    return truncate(Q, C, P, rank)


def tropp(sketches: Sketches, maps: Maps, rank: int) -> Factors:
    """Q [[(ΓQ)† X]]_r, with Y = QR."""
    Q, (P, R) = Basis.of(sketches.Y), _qr(sketches.Xt)
    return truncate(Q, pseudo_inverse(Q.mapped(maps.Gamma), maps.Gamma.dtype) @ R.T, P, rank)


ALGORITHMS = {
    solve.__name__: Algorithm(solve.__name__, solve, has_core=solve is boutsidis)
    for solve in (halko, woodruff, cohen, boutsidis, tropp)
}


def baseline_svd(
    source: Any,
    rank: int,
    *,
    method: str,
    k: int | None = None,
    s: int | None = None,
    maps: str = "gaussian",
    dataset: Datasets = None,
    rows: Rows = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
) -> Result:
    """Run one of the five earlier one-pass algorithms in the paper's Appendix A. They are here for comparison.

    Parameters
    ----------
    method
        "halko" (2011), "woodruff" (2014), "cohen" (2015), "boutsidis" (2016) or "tropp" (2017).
    k, s
        The sizes of the sketches. Y has k columns and X has s rows, except that for "boutsidis" X has k rows and Z is
        s × s. The defaults are k = 4 × rank + 1 and s = 2k + 1. With s near k, the error can be hundreds of times
        larger.
    maps
        The kind of random map, as for `sketchy_core_svd`.
    source, rank, dataset, rows, seed, dtype, memory, progress, checkpoint
        As for `svd`.
    """
    algorithm = ALGORITHMS[one_of(method, "method", tuple(ALGORITHMS))]
    running = {"seed": seed, "dtype": dtype, "memory": memory, "progress": progress, "checkpoint": checkpoint}
    return one_pass(algorithm, open_matrix(source, dataset, rows), rank, k, s, maps, running)


def _fit_of_rank(Q: Basis, Xt: np.ndarray, Gamma: RandomMap, rank: int) -> Factors:
    """The QB of rank r that brings ΓQB closest to X."""
    (U, T_inverse), (P, R) = _mapped_qr(Q, Gamma), _qr(Xt)
    return truncate(Q, T_inverse @ _best(adjoint(U) @ R.T, rank), P, rank)


def _qr(Y: np.ndarray) -> tuple[Basis, np.ndarray]:
    Q = Basis.of(Y.copy())
    return Q, Q.coordinates(Y)


def _leading(Y: np.ndarray, rank: int) -> tuple[Basis, np.ndarray]:
    """The first r left singular vectors Q of Y, and Q*Y."""
    Q, R = _qr(Y)
    W = np.linalg.svd(R, full_matrices=False).U[:, :rank]
    return Basis(Q.F, Q.R_inverse @ W), adjoint(W) @ R


def _mapped_qr(Q: Basis, by: RandomMap) -> tuple[np.ndarray, np.ndarray]:
    """U and T†, where the map takes Q to UT."""
    U, T = np.linalg.qr(Q.mapped(by))
    return U, pseudo_inverse(T, by.dtype)


def _best(C: np.ndarray, rank: int) -> np.ndarray:
    """[[C]]_r, the best approximation to C of rank r."""
    W, s, Vh = np.linalg.svd(C, full_matrices=False)
    return W[:, :rank] * s[:rank] @ Vh[:rank]
