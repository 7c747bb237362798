"""Methods that take tiles in any order, for matrices of which no stripe fits in memory."""

import math
from dataclasses import dataclass

import numpy as np

from dask_sketchy.engine.missing import refuse_gaps
from dask_sketchy.engine.pieces import Pieces, add_piece, assemble, sum_pieces
from dask_sketchy.engine.run import Run
from dask_sketchy.engine.sweep import Tile
from dask_sketchy.engine.tiling import Patch
from dask_sketchy.linalg.core import Basis, solve_core
from dask_sketchy.linalg.dense import double, norm, pieces
from dask_sketchy.linalg.qr import orthonormal
from dask_sketchy.linalg.random import normal, stream
from dask_sketchy.solvers.auto.fit import Fit, Spectrum
from dask_sketchy.solvers.auto.passes import CONVERGED, energy_gain
from dask_sketchy.solvers.auto.preparation import Preparation, Prepared
from dask_sketchy.solvers.auto.request import Request
from dask_sketchy.solvers.auto.summary import Summary
from dask_sketchy.solvers.linear import Maps, SketchFold, draw_maps, sketched_residual


@dataclass(frozen=True)
class ProductFold:
    """AX, or AᵀX if X lies along the rows, with ‖A‖_F; in double precision, so that the norms can be compared."""

    X: np.ndarray
    along_rows: bool

    def start(self) -> tuple[Pieces, float]:
        return {}, 0.0

    def add(self, state: tuple[Pieces, float], tile: Tile) -> tuple[Pieces, float]:
        products, size = state
        A, X = (tile.data.T, self.X[tile.row_indices]) if self.along_rows else (tile.data, self.X[tile.col_indices])
        product = np.empty((len(A), X.shape[1]), X.dtype)
        for rows in pieces(len(A), A.shape[1], least=32):
            part = A[rows].astype(X.dtype, copy=False)
            product[rows], size = part @ X, math.hypot(size, norm(part))
        add_piece(products, tile.cols if self.along_rows else tile.rows, product)
        return products, size

    def merge(self, states: list[tuple[Pieces, float]]) -> tuple[Pieces, float]:
        return sum_pieces([products for products, _ in states]), math.hypot(*(size for _, size in states))


def multiply(
    run: Run, name: str, patches: list[Patch], preparation: Preparation, X: np.ndarray, along_rows: bool
) -> tuple[np.ndarray, float]:
    """One pass of `ProductFold`."""
    products, size = run.sweep(name, Prepared(ProductFold(X, along_rows), preparation), patches).state
    return assemble(products, run.matrix.cols if along_rows else run.matrix.rows, X.shape[1], X.dtype), size


def unexplained(size: float, kept: float) -> float:
    """What a projection leaves of a norm."""
    return size * math.sqrt(max(0, 1 - (kept / size) ** 2)) if size else 0.0


def two_sided_maps(seed: int, shape: tuple[int, int], dtype: np.dtype, rank: int) -> Maps:
    k = min(4 * rank + 1, *shape)
    return draw_maps("gaussian", seed, shape, dtype, {"Gamma": k, "Omega": k, "Phi": 2 * k + 1, "Psi": 2 * k + 1})


def two_sided_sketch(run: Run, patches: list[Patch], rank: int, request: Request, preparation: Preparation) -> Fit:
    """SketchySVD, the one method that needs neither a stripe nor a second pass."""
    maps = two_sided_maps(run.seed, run.matrix.shape, run.dtype, rank)
    assert maps.Phi and maps.Psi and maps.Theta
    fold = SketchFold(maps)
    outcome = run.sweep("sketch", Prepared(fold, preparation), patches)
    Xt, Y, Z, Wt = fold.assemble(outcome.state, run.matrix)
    factors = solve_core(Basis.of(Y), Basis.of(Xt), Z, maps.Phi, maps.Psi, rank)
    fit = Fit(*factors, sketched_residual(Wt, maps.Theta, factors), outcome.norm, False, preparation)
    return fit.with_rank(request.rank_for(fit.s, fit.residual, fit.norm))


def alternate(
    run: Run, patches: list[Patch], width: int, passes: int, request: Request, preparation: Preparation
) -> Fit:
    """Subspace iteration (Halko, Martinsson and Tropp, 2011). Each pass after the first is a projection."""
    start = normal(stream(run.seed, "Omega"), np.arange(run.matrix.shape[1]), width, double(run.dtype))
    Y, size = multiply(run, "pass1", patches, preparation, start, along_rows=False)
    if not preparation.fill:
        refuse_gaps(run.matrix, run.presence())
    residual = math.inf
    for number in range(2, passes + 1):
        Q = orthonormal(Y)
        Y, size = multiply(run, f"pass{number}", patches, preparation, Q.conj(), along_rows=number % 2 == 0)
        spectrum = Spectrum.of(Summary(Y.T, [], norm=size, residual=unexplained(size, norm(Y))))
        rank = spectrum.rank_for(request)
        earlier, residual = residual, spectrum.residual(rank)
        if number > 2 and energy_gain(earlier, residual, spectrum.s[rank - 1]) < CONVERGED:
            break
    W, s, Vt = spectrum.factors(rank)
    U, Vt = (Q @ W).astype(run.dtype), Vt.astype(run.dtype)
    if number % 2:  # the last product was with A itself, so these are the factors of its transpose
        U, Vt = Vt.T, U.T
    return Fit(U, s, Vt, residual, size, True, preparation)
