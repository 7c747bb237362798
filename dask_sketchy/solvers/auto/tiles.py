"""The `tiles` method, which takes tiles in any order. It is for matrices of which no stripe fits in memory.

One pass is SketchySVD. With more, the passes multiply by A and by A* in turn.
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
from dask_sketchy.linalg.dense import double, norm, pieces
from dask_sketchy.linalg.qr import orthonormal
from dask_sketchy.linalg.random import normal, stream
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View
from dask_sketchy.solvers.auto.iteration import best_of
from dask_sketchy.solvers.auto.problem import Problem
from dask_sketchy.solvers.auto.stripes import width_for
from dask_sketchy.solvers.auto.summary import Spectrum, Summary
from dask_sketchy.solvers.finish import Fit
from dask_sketchy.solvers.moments import MOMENTS
from dask_sketchy.solvers.paper.sketches import Maps, sketch_cost
from dask_sketchy.solvers.paper.sketchy import SKETCHY
from dask_sketchy.storage.reading import reading_memory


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
    run: Run, name: str, view: View, patches: list[Patch], X: np.ndarray, along_rows: bool
) -> tuple[np.ndarray, float]:
    """One pass of `ProductFold`."""
    products, size = run.sweep(name, ProductFold(X, along_rows), patches, view).state
    return assemble(products, run.matrix.cols if along_rows else run.matrix.rows, X.shape[1], X.dtype), size


def unexplained(size: float, kept: float) -> float:
    """What a projection leaves of a norm."""
    return size * math.sqrt(max(0, 1 - (kept / size) ** 2)) if size else 0.0


@dataclass(frozen=True)
class AllTiles:
    problem: Problem
    rank: int
    passes: int

    @classmethod
    def candidates(cls, problem: Problem, rank: int) -> Iterator["AllTiles"]:
        if allowed := problem.passes(problem.view.preparation.needs_moments):
            yield from (cls(problem, rank, passes) for passes in dict.fromkeys((allowed, 1)))

    @property
    def view(self) -> View:
        return self.problem.view

    @property
    def error_is_exact(self) -> bool:
        return self.passes > 1

    @property
    def description(self) -> tuple[str, str]:
        cause = "No stripe of whole rows or columns fits in memory, so tiles are taken in any order"
        if self.passes > 1:
            price = "Each pass multiplies by the matrix or by its transpose, so it takes twice the passes of stripes."
            return "tiles", f"{cause}. {price}"
        price = "Expect about twice the optimal error; more memory would do better."
        return "tiles", f"{cause}, into a two-sided sketch. {price}"

    @cached_property
    def cost(self) -> Cost:
        matrix, dtype = self.view.matrix, self.problem.dtype
        patches = cut_all(matrix, tile_blocks(matrix, self.problem.limit))
        moments = {MOMENTS: patches} if self.view.preparation.needs_moments else {}
        if self.passes == 1:
            cost = sketch_cost(matrix, self._maps, patches)
            return replace(cost, sweeps=moments | cost.sweeps)
        (m, n), line = largest_tile(matrix, patches), self._width * double(dtype).itemsize
        return Cost(
            moments | {f"pass{number}": patches for number in range(1, self.passes + 1)},
            {"a basis, a product and its pieces for each side": 3 * line * sum(matrix.shape)},
            {
                "reading a tile": reading_memory(matrix, m * n, dtype),
                "the task's product, and three copies of a tile's part": line * (min(matrix.shape) + 3 * (m + n)),
            },
        )

    def solve(self, run: Run, view: View) -> Fit:
        if self.passes > 1:
            return best_of(self._passes(run, view), self.problem)
        fit = SKETCHY.fit(run, view, self._maps, self.cost.sweeps["sketch"], self.rank)
        return fit.with_rank(self.problem.rank_for(fit.s, fit.residual, fit.norm))

    @property
    def _width(self) -> int:
        return min(2 * width_for(self.rank), *self.view.shape)

    @property
    def _maps(self) -> Maps:
        k = min(4 * self.rank + 1, *self.view.shape)
        return SKETCHY.maps("gaussian", self.problem.seed, self.view.shape, self.problem.dtype, k, 2 * k + 1)

    def _passes(self, run: Run, view: View) -> Iterator[Fit]:
        """Each pass after the first is a projection."""
        patches = self.cost.sweeps["pass1"]
        start = normal(stream(run.seed, "Omega"), np.arange(view.shape[1]), self._width, double(run.dtype))
        Y, size = multiply(run, "pass1", view, patches, start, along_rows=False)
        for number in range(2, self.passes + 1):
            Q = orthonormal(Y)
            Y, size = multiply(run, f"pass{number}", view, patches, Q.conj(), along_rows=number % 2 == 0)
            spectrum = Spectrum.of(Summary(Y.T, [], norm=size, residual=unexplained(size, norm(Y))))
            W, s, Vt = spectrum.factors(rank := spectrum.rank_for(self.problem))
            U, Vt = (Q @ W).astype(run.dtype), Vt.astype(run.dtype)
            # After a product with A itself, these are the factors of its transpose.
            yield Fit(U, s, Vt, spectrum.residual(rank), size, True, view.transposed() if number % 2 else view)
