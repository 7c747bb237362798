"""The `tiles` method, which takes tiles in any order. It is for matrices of which no stripe fits in memory.

A step of the Krylov iteration then takes two passes, one for A and one for A*. A single pass is SketchySVD.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.patches import Patch, cut_all, largest_tile, tile_blocks
from dask_sketchy.engine.pieces import Pieces, add_piece, assemble, sum_pieces
from dask_sketchy.engine.run import Run
from dask_sketchy.linalg.accuracy import SKETCH_ROWS
from dask_sketchy.linalg.dense import adjoint, double, eps, norm, pieces, remainder
from dask_sketchy.linalg.qr import orthonormal
from dask_sketchy.linalg.random import normal, sketch_signs, stream
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View
from dask_sketchy.solvers.auto.krylov import Iteration, Shape, Space
from dask_sketchy.solvers.auto.problem import Problem
from dask_sketchy.solvers.auto.summary import Spectrum
from dask_sketchy.solvers.finish import Fit
from dask_sketchy.solvers.moments import MOMENTS
from dask_sketchy.solvers.paper.sketches import Maps, sketch_cost
from dask_sketchy.solvers.paper.sketchy import SKETCHY
from dask_sketchy.storage.reading import reading_memory


@dataclass(frozen=True)
class ProductFold:
    """Computes AX, or AᵀX if X lies along the rows, and ‖A‖_F. Double precision lets their norms be subtracted."""

    X: np.ndarray
    along_rows: bool
    takes_sparse = True

    def start(self) -> tuple[Pieces, float]:
        return {}, 0.0

    def add(self, state: tuple[Pieces, float], tile: Tile) -> tuple[Pieces, float]:
        products, size = state
        A, X = (tile.data.T, self.X[tile.row_indices]) if self.along_rows else (tile.data, self.X[tile.col_indices])
        product = np.empty((len(A), X.shape[1]), X.dtype)
        for rows in [slice(None)] if tile.is_sparse else pieces(len(A), A.shape[1], least=32):
            part = A[rows].astype(X.dtype, copy=False)
            product[rows], size = part @ X, math.hypot(size, norm(part))
        add_piece(products, tile.cols if self.along_rows else tile.rows, product)
        return products, size

    def merge(self, states: list[tuple[Pieces, float]]) -> tuple[Pieces, float]:
        return sum_pieces([products for products, _ in states]), math.hypot(*(size for _, size in states))


def multiply(
    run: Run, name: str, view: View, patches: list[Patch], X: np.ndarray, along_rows: bool
) -> tuple[np.ndarray, float]:
    """One pass of `ProductFold`."""
    products, size = run.sweep(name, ProductFold(X, along_rows), patches, view).state
    return assemble(products, run.matrix.cols if along_rows else run.matrix.rows, X.shape[1], X.dtype), size


class TileIteration(Iteration):
    """The Krylov iteration in double precision, with each step's basis orthonormalised between its two passes."""

    passes_per_step = 2

    def step(self, run: Run, space: Space | None, V: np.ndarray, scale: np.ndarray | None) -> Space:
        Y = multiply(run, "multiply", self.view, self.patches, self.view.cols.in_order(V.T).T, along_rows=False)[0]
        step = self.projected(run, orthonormal(Y))
        if space is None:
            return step
        return space.with_step(step, np.sum([adjoint(space.Y[band]) @ step.Y[band] for band in step.Y], axis=0))

    def projected(self, run: Run, Q: np.ndarray) -> Space:
        """One pass, which projects A on the columns of Q."""
        (M, b), rows, cols = Q.shape, self.view.rows, self.view.cols
        Theta = sketch_signs(stream(run.seed, "error sketch"), np.arange(M), SKETCH_ROWS, Q.dtype)
        both, size = multiply(run, "project", self.view, self.patches, np.hstack([Q.conj(), Theta]), along_rows=True)
        B, of_A = np.split(both[cols.selector(range(cols.blocks))].T, [b])  # a summary has its columns block by block
        H, rounding = of_A - (sketch_Q := Theta.T @ Q) @ B, np.full(b, eps(Q.dtype))
        Y: Pieces = {range(rows.blocks): Q[rows.selector(range(rows.blocks))]}
        return Space(B, size, remainder(size, norm(B)), H, sketch_Q, Y, np.eye(b), b, rounding)

    def cost(self, shape: Shape, rank: int) -> Cost:
        matrix, b, dtype = self.view.matrix, shape.width, self.problem.dtype
        (m, n), sides, sketched = largest_tile(matrix, self.patches), sum(matrix.shape), b + SKETCH_ROWS
        held = {
            "a basis, a product and its pieces": (sketched + b) * sides,
            "the remembered space": 3 * b * sides * shape.remembers,
        }
        per_task = {"the task's product, and a tile's part of both factors": sketched * (min(matrix.shape) + m + n)}
        sweeps, reading = {"multiply": self.patches, "project": self.patches}, reading_memory(matrix, m * n, dtype)
        return Cost.of_entries(sweeps, held, per_task, double(dtype), reading)


@dataclass(frozen=True)
class AllTiles:
    """With a `shape`, it iterates. Without one, it makes a single pass."""

    iteration: TileIteration
    rank: int
    shape: Shape | None

    @classmethod
    def candidates(cls, problem: Problem, rank: int) -> Iterator["AllTiles"]:
        matrix, passes = problem.view.matrix, problem.passes_left - problem.view.preparation.needs_moments
        iteration = TileIteration(problem, problem.view, cut_all(matrix, tile_blocks(matrix, problem.limit)))
        if passes > 1:
            yield cls(iteration, rank, iteration.shape(rank, wide=True) or Shape(min(rank + 10, *matrix.shape), False))
        if passes:
            yield cls(iteration, rank, None)

    @property
    def view(self) -> View:
        return self.iteration.view

    @property
    def error_is_exact(self) -> bool:
        return self.shape is not None

    @property
    def description(self) -> tuple[str, str]:
        cause = "No stripe of whole rows or columns fits in memory, so tiles are taken in any order"
        if self.shape:
            price = "Each pass multiplies by the matrix or by its transpose, so it needs twice the usual passes."
            return "tiles", f"{cause}. {price}"
        price = "Expect about twice the optimal error; more memory would do better."
        return "tiles", f"{cause}, into a two-sided sketch. {price}"

    @cached_property
    def cost(self) -> Cost:
        patches = self.iteration.patches
        if self.shape is None:
            cost = sketch_cost(self.view.matrix, self._maps, patches)
        else:
            cost = self.iteration.cost(self.shape, self.rank)
        moments = {MOMENTS: patches} if self.view.preparation.needs_moments else {}
        return replace(cost, sweeps=moments | ({"start": patches} if self._has_odd_pass else {}) | cost.sweeps)

    def further_costs(self) -> list[Cost]:
        return [self.iteration.cost(self.shape, self.rank)] if self.shape else []

    def solve(self, run: Run, view: View) -> Fit:
        iteration, problem = replace(self.iteration, view=view), self.iteration.problem
        if self.shape is None:
            return self._in_one_pass(run, view)
        length, dtype = view.shape[not self._has_odd_pass], double(run.dtype)
        start = normal(stream(run.seed, "Omega"), np.arange(length), self.shape.width, dtype)
        if self._has_odd_pass:
            space = iteration.projected(run, orthonormal(start))
        else:
            space = iteration.step(run, None, start, None)
        fit = iteration.refine(run, Spectrum.find(space, problem.rank), needs_a_step=self._has_odd_pass)
        return replace(fit, U=None if fit.U is None else fit.U.astype(run.dtype), Vt=fit.Vt.astype(run.dtype))

    @property
    def _has_odd_pass(self) -> bool:
        """Whether one pass is left over after the steps, which take two each. It is then spent on a better start."""
        problem = self.iteration.problem
        passes = problem.passes_left - self.view.preparation.needs_moments
        return bool(self.shape and problem.rank and (passes % 2 == 1 or problem.read is None))

    @property
    def _maps(self) -> Maps:
        problem, k = self.iteration.problem, min(4 * self.rank + 1, *self.view.shape)
        return SKETCHY.maps("gaussian", problem.seed, self.view.shape, problem.dtype, k, 2 * k + 1)

    def _in_one_pass(self, run: Run, view: View) -> Fit:
        """Run SketchySVD. Its result is not a projection of A, so the components get no error figures."""
        problem = self.iteration.problem
        fit = SKETCHY.fit(run, view, self._maps, self.iteration.patches, self.rank)
        fit = replace(fit, limit="passes" if run.passes + 1 > problem.most_passes else "memory")
        return fit.with_rank(problem.rank_for(fit.s, fit.residual, fit.norm))
