"""The Gram matrix A*A, for a spectrum that would take several passes and a short side of a few thousand at most.

One pass gives every singular value and the short side's vectors, however close together the values are. Squaring
loses the small ones to rounding, so it is not used for a steep spectrum.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np
import scipy.linalg

from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.patches import Patch, input_bytes, largest_tile
from dask_sketchy.engine.pieces import sum_pieces
from dask_sketchy.engine.run import Run
from dask_sketchy.linalg.accuracy import Errors, estimate_errors
from dask_sketchy.linalg.dense import adjoint, double, eps, norm, remainder, unit_scale
from dask_sketchy.operand.moments import MomentsByBand, between_row
from dask_sketchy.operand.tile import Tile
from dask_sketchy.solvers.auto.krylov import Iteration
from dask_sketchy.solvers.auto.problem import width_for
from dask_sketchy.solvers.auto.summary import Spectrum, Summary
from dask_sketchy.solvers.finish import Fit
from dask_sketchy.storage.reading import reading_memory

MOST_WORK = 4000  # operations for each entry of A; beyond this, two or three more Krylov steps are cheaper
EIGH_COST = 8  # the eigendecomposition takes as long as this many times N³ operations of a matrix product
ROUNDING = 1e-3  # the Gram matrix's rounding may be at most this share of the last wanted value's square


@dataclass
class Scatter:
    """C = A*A for some rows of A, which are centred together if they were centred at all."""

    C: np.ndarray
    moments: MomentsByBand = field(default_factory=dict)


@dataclass(frozen=True)
class GramFold:
    """Products are in the working precision and their sum is in double. `unit` makes A safe to square."""

    length: int
    dtype: np.dtype
    unit: float
    factor: np.ndarray | float

    def start(self) -> Scatter:
        return Scatter(np.zeros((self.length, self.length), double(self.dtype)))

    def add(self, state: Scatter, tile: Tile) -> Scatter:
        A = tile.data if self.unit == 1 else tile.data * self.unit
        state.C += adjoint(A) @ A
        return self._joined(state.C, state.moments, tile.moments)

    def merge(self, states: list[Scatter]) -> Scatter:
        return reduce(lambda a, b: self._joined(a.C + b.C, a.moments, b.moments), states)

    def _joined(self, C: np.ndarray, first: MomentsByBand, second: MomentsByBand) -> Scatter:
        if (row := between_row(first, second)) is not None:
            row = row * self.factor * self.unit
            C += np.outer(row.conj(), row)
        return Scatter(C, sum_pieces([first, second]))


class _Eigenpairs(Spectrum):
    def may_hide_more(self, rank: int) -> bool:
        return False

    def errors(self, rank: int) -> Errors:
        """Nothing was left out, so the only error is the rounding of A*A."""
        s, dtype = self.s[: width_for(rank)], self.of.B.dtype
        return estimate_errors(s, math.sqrt(eps(dtype)) * s[0] * np.eye(len(s)), 0, dtype).leading(rank)


@dataclass(frozen=True)
class Gram:
    """A pass for the Gram matrix, and then a step of the iteration if the long side's vectors are wanted."""

    iteration: Iteration

    @cached_property
    def cost(self) -> Cost:
        problem, matrix, patches = self.iteration.problem, self.iteration.view.matrix, self.iteration.patches
        N, sums = matrix.shape[1], double(problem.dtype).itemsize // problem.dtype.itemsize
        held = {"a waiting sum for each level of the tree, or the last and its copies": sums * N**2 * _copies(patches)}
        per_task = {"the task's sum, and a stripe's product": (sums + 1) * N**2}
        reading = reading_memory(matrix, largest_tile(matrix, patches)[0] * N, problem.dtype)
        return Cost.of_entries({"gram": patches}, held, per_task, problem.dtype, reading + input_bytes(matrix, patches))

    def is_affordable(self) -> bool:
        (M, N), problem = self.iteration.view.shape, self.iteration.problem
        return (
            not self.iteration.view.is_sparse
            and N + EIGH_COST * N**2 / M <= MOST_WORK
            and self.cost.memory() <= problem.memory
        )

    def suits(self, run: Run, spectrum: Spectrum) -> bool:
        """Whether to turn to the Gram matrix, given a spectrum that is still far from the tolerance."""
        iteration, problem = self.iteration, self.iteration.problem
        rank, needs_a_step = spectrum.rank_for(problem), problem.wants_left(iteration.view)
        return (
            self.is_affordable()
            and not iteration.view.stripes_need_moments
            and run.passes + 1 + needs_a_step <= problem.most_passes
            and (not needs_a_step or (problem.rank is not None and iteration.shape(rank) is not None))
            and math.sqrt(eps(problem.dtype) / ROUNDING) * spectrum.s[0] < spectrum.s[:rank][-1]
        )

    def solve(self, run: Run, size: float) -> Fit:
        """Form and factor the Gram matrix. `size` is the rough size of A's values, by which overflow is avoided."""
        problem, view, N = self.iteration.problem, self.iteration.view, self.iteration.view.shape[1]
        run.reserve(self.cost, "The Gram matrix", "Lower the rank")
        unit = unit_scale(size, run.dtype)
        scatter = run.sweep(
            "gram", GramFold(N, run.dtype, unit, view.column_factor()), self.iteration.patches, view
        ).state
        size, count = math.sqrt(scatter.C.trace().real) / unit, min(N, 2 * width_for(problem.rank or N))
        energies, V = scipy.linalg.eigh(scatter.C.astype(run.dtype, copy=False), subset_by_index=(N - count, N - 1))
        s = np.sqrt(energies[::-1].astype(float).clip(0)) / unit
        B = (s[:, None] * adjoint(V[:, ::-1])).astype(run.dtype)
        spectrum = _Eigenpairs(Summary(B, [], norm=size, residual=remainder(size, norm(s))), np.eye(count), s)
        iteration = replace(self.iteration, view=view.knowing(scatter.moments))
        del scatter
        return iteration.refine(run, spectrum, needs_a_step=problem.wants_left(view))


def _copies(patches: list[Patch]) -> float:
    return max(3, math.log2(len(patches)) + 1)
