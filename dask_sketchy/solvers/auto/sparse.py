"""The `sparse` method: Krylov steps on a sample of the rows, held in memory, and then on the whole matrix.

Projecting and merging each stripe would cost far more than the stripe's few stored values do, so the first pass
only draws the sample. Steps on it bring the directions near at a fraction of the price. Every stripe gives rows,
and long rows are favoured, so that a component which lives in a few rows is not missed.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from dask_sketchy.engine.cost import KEPT_STRIPES, Cost
from dask_sketchy.engine.pieces import sum_pieces
from dask_sketchy.engine.reads import count_bytes
from dask_sketchy.engine.run import Run
from dask_sketchy.linalg.dense import norm, unit_scale
from dask_sketchy.linalg.qr import orthonormal
from dask_sketchy.linalg.random import bits, normal, stream
from dask_sketchy.linalg.sparse import WORTH_COMPILING, SparsePlusOuter
from dask_sketchy.linalg.stripe import Guide
from dask_sketchy.linalg.threads import shared_out
from dask_sketchy.operand.moments import MomentsByBand
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View
from dask_sketchy.solvers.auto.krylov import Iteration, PowerFold, Products, Shape, directions
from dask_sketchy.solvers.auto.problem import Problem
from dask_sketchy.solvers.auto.stripes import Stripes, is_small, orientations
from dask_sketchy.solvers.auto.summary import Spectrum
from dask_sketchy.solvers.finish import Fit
from dask_sketchy.solvers.moments import MOMENTS
from dask_sketchy.storage.views.stripes import line_sums

SAMPLE_SHARE = 1 / 8  # of the rows, at most
MOST_SAMPLED = 2**24  # stored values
SAMPLE_STEPS = 4  # further steps would only fit the sample's own noise,
TALL_SAMPLE_STEPS = 6  # unless it has more rows than columns
LEAST_STEPS = 2  # on the whole matrix: the first may only just touch a component that is weak in the sample
MOST_KEPT = 2**29  # bytes of stripes that stay in memory between passes
NUMBA_BYTES = 2**27  # what loading it adds to a process
PARTS = 4  # of the sample, which can be multiplied on as many cores


class Rows(NamedTuple):
    """Some rows of a `SparsePlusOuter` in CSR form, as plain arrays."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    left: np.ndarray


@dataclass
class Sample:
    """The rows drawn from each stripe, the `right` of their outer product, and any moments that the stripes found."""

    rows: list[Rows] = field(default_factory=list)
    right: np.ndarray | None = None
    moments: MomentsByBand = field(default_factory=dict)


@dataclass(frozen=True)
class SampleFold:
    """Draws rows with about `values` stored values in all from each stripe.

    Each is divided by the square root of its chance of being drawn, so that the sample's A*A is right on average.
    """

    key: int
    values: float
    takes_sparse = True

    def start(self) -> Sample:
        return Sample()

    def add(self, state: Sample, tile: Tile) -> Sample:
        A = tile.data
        assert isinstance(A, SparsePlusOuter)
        squares = A.S.data * unit_scale(norm(A.S.data), A.dtype)
        squares *= squares.conj()
        energies = line_sums(A.with_values(squares.real), 0)
        share = min(SAMPLE_SHARE, self.values / max(A.S.nnz, 1))
        chances = np.minimum(1, share * (1 + energies / (energies.mean() or 1)) / 2)
        chosen = np.flatnonzero(bits(self.key, tile.row_indices, 1)[:, 0] < chances * 2.0**64)
        some, weights = A[chosen], (chances[chosen] ** -0.5).astype(A.S.data.real.dtype)
        left = np.zeros(len(chosen), A.dtype) if some.left is None else some.left * weights
        rows = Rows(some.S.data * some.along(weights, 0), some.S.indices, some.S.indptr, left)
        return self.merge([state, Sample([rows], A.right, tile.moments)])

    def merge(self, states: list[Sample]) -> Sample:
        right = next((state.right for state in states if state.right is not None), None)
        moments = sum_pieces([state.moments for state in states])
        return Sample([rows for state in states for rows in state.rows], right, moments)


@dataclass(frozen=True)
class _OnSample(Iteration):
    """The iteration on the sample, which this process holds in `parts`."""

    parts: list[SparsePlusOuter]

    @cached_property
    def _norms(self) -> list[float]:
        return list(shared_out(norm, self.parts))

    def products(self, run: Run, fold: PowerFold) -> tuple[Products, float]:
        norms = self._norms

        def of(number: int) -> Products:
            state, A = fold.start(), self.parts[number]
            fold.multiply(state, A, norms[number], PARTS * np.arange(len(A)) + number)
            return state

        return fold.merge(list(shared_out(of, range(len(self.parts))))), math.hypot(*norms)


@dataclass(frozen=True)
class SparseKrylov:
    stripes: Stripes
    shape: Shape
    error_is_exact = True

    @classmethod
    def candidates(cls, problem: Problem, rank: int) -> Iterator["SparseKrylov"]:
        view = orientations(problem.view)[0]
        if not is_small(problem) and problem.passes_left >= view.stripes_need_moments + 1 + LEAST_STEPS:
            stripes = replace(Stripes.choose(problem, view, rank), blocks=1)
            if shape := Iteration(problem, view, stripes.cut()).shape(rank):
                yield cls(stripes, shape)

    @property
    def view(self) -> View:
        return self.stripes.view

    @property
    def description(self) -> tuple[str, str]:
        return "sparse", (
            f"The matrix is sparse, so one pass samples its {self.stripes.noun}, and each further one multiplies it "
            f"by {self.shape.width} or more directions that the sample suggests."
        )

    @cached_property
    def cost(self) -> Cost:
        problem, view, patches = self.stripes.problem, self.view, self.stripes.cut()
        step = Iteration(problem, view, patches).cost(self.shape, self.stripes.rank)
        names = [MOMENTS] * view.stripes_need_moments + ["sample_rows", *(f"step{n}" for n in range(LEAST_STEPS))]
        whole, spare = count_bytes(view.matrix, patches) + 16 * view.shape[0], problem.memory - step.memory(2)
        sample = 2 * self._sampled_values * (problem.dtype.itemsize + 4)
        numba = NUMBA_BYTES * (max(view.matrix.source.stored_values) >= WORTH_COMPILING)
        held = {
            "Numba": numba,
            "the sample, and its copy in parts": sample,
            KEPT_STRIPES: max(0, min(MOST_KEPT, whole, spare // 2)),
        }
        return Cost(dict.fromkeys(names, patches), {**step.held, **held}, step.per_task)

    def further_costs(self) -> list[Cost]:
        step = Iteration(self.stripes.problem, self.view, self.stripes.cut()).largest_cost(self.stripes.rank)
        lasting = {use: self.cost.held[use] for use in ("Numba", KEPT_STRIPES)}
        return [] if step is None else [replace(step, held={**step.held, **lasting})]

    def solve(self, run: Run, view: View) -> Fit:
        problem, patches, key = self.stripes.problem, self.stripes.cut(), stream(run.seed, "Omega")
        fold = SampleFold(stream(run.seed, "rows"), self._sampled_values / view.rows.blocks)
        sample = run.sweep("sample_rows", fold, patches, view).state
        view, right = view.knowing(sample.moments), sample.right
        if sample.moments and not view.prepares_rows:  # each stripe was centred on its own mean
            right = -np.asarray(view.column_factor() * np.asarray(view.preparation.mean), run.dtype)
        parts = [_stacked(sample.rows[first::PARTS], right, view) for first in range(min(PARTS, len(sample.rows)))]
        on_sample = _OnSample(replace(problem, vectors=view.sides("left", "right")[1]), view, patches, parts)
        steps = TALL_SAMPLE_STEPS if sum(map(len, parts)) > view.shape[1] else SAMPLE_STEPS
        del sample, parts

        width, scale, space = self.shape.width, None, None
        V = orthonormal(normal(key, np.arange(view.shape[1]), width, run.dtype))
        for _ in range(steps):
            space = on_sample.step(run, space if self.shape.remembers else None, V, scale)
            V, scale = directions(Spectrum.find(space, problem.rank), width, key, is_whole=False)
        del on_sample, space
        # Add a trace of noise, or V would be zero on every column that is empty in the sample.
        V = orthonormal(Guide.towards(V.conj().T, key, width, 0).Omega)
        return Iteration(problem, view, patches).start(run, V, scale)

    @property
    def _sampled_values(self) -> float:
        limit = self.stripes.problem.limit or math.inf
        return min(MOST_SAMPLED, limit / 128, SAMPLE_SHARE * sum(self.view.matrix.source.stored_values))


def _stacked(some: list[Rows], right: np.ndarray | None, view: View) -> SparsePlusOuter:
    each = [scipy.sparse.csr_array(rows[:3], (len(rows.left), view.shape[1])) for rows in some]
    return SparsePlusOuter(scipy.sparse.vstack(each, format="csr"), np.concatenate([rows.left for rows in some]), right)
