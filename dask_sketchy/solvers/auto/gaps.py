"""The `fit` method, for missing="fit": a low-rank model of the entries that are present.

Each pass fills a stripe's gaps with what the model expects, given the entries that each row has. That is the E
step of probabilistic PCA (Tipping and Bishop, 1999). It then takes one power step on the filled matrix, which
gives the next model. The answer is the filled matrix projected on the model's directions.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.pieces import Pieces, assemble, sum_pieces
from dask_sketchy.engine.run import Run
from dask_sketchy.linalg.accuracy import CAUTION, Errors, rounding_errors
from dask_sketchy.linalg.dense import adjoint, double, eps, norm, pieces
from dask_sketchy.linalg.merge import svd_from_gram
from dask_sketchy.linalg.random import stream
from dask_sketchy.linalg.ridge import fill_gaps
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View
from dask_sketchy.solvers.auto.krylov import Iteration, PowerFold, Products, Shape, Space, directions
from dask_sketchy.solvers.auto.problem import Problem, width_for
from dask_sketchy.solvers.auto.stripes import AllStripes, Stripes
from dask_sketchy.solvers.auto.summary import Spectrum
from dask_sketchy.solvers.finish import Fit

SLOWEST_RATE = 0.8  # each pass is assumed to shrink the remaining error to this share of it, or less


@dataclass
class Filled:
    """The products of some filled rows. `present` has the norms of A and of A − AVV* on the entries present."""

    products: Products
    present: np.ndarray
    sums: Pieces
    """The weighted sum of each of the user's columns, by which its mean must move."""


@dataclass(frozen=True)
class Filling:
    """The model by which gaps are filled: a row is cL + noise, where c is standard normal.

    `cols` marks the columns that are present.
    """

    L: np.ndarray
    cols: np.ndarray

    def fill(self, tile: Tile) -> np.ndarray | None:
        """Fill a stripe's gaps in place. Returns where they were, if it has any missing entries."""
        if tile.missing is None or tile.rows_present is None:
            return None
        gaps = tile.missing & self.cols & tile.rows_present[:, None]
        fill_gaps(tile.writeable(), gaps, self.L)
        tile.norm = norm(tile.data)
        return gaps


@dataclass(frozen=True)
class FillFold:
    """Where the user's columns are centred, `copies` has the weight of each of the user's rows."""

    power: PowerFold
    filling: Filling
    rank: int
    copies: np.ndarray | None
    prepares_rows: bool

    def start(self) -> Filled:
        return Filled(self.power.start(), np.zeros(2), {})

    def add(self, state: Filled, tile: Tile) -> Filled:
        gaps = self.filling.fill(tile)
        A, V = tile.data, self.power.V[:, : self.rank]
        size = tile.norm if gaps is None else norm(A * ~gaps)
        missed = 0.0
        for rows in pieces(len(A), A.shape[1], least=16):
            difference = A[rows] - A[rows] @ V @ adjoint(V)
            missed = math.hypot(missed, norm(difference if gaps is None else difference * ~gaps[rows]))
        if self.copies is not None and self.prepares_rows:
            state.sums[tile.rows] = A @ self.copies[tile.col_indices, None].astype(A.dtype)
        elif self.copies is not None:
            sums = A.T @ self.copies[tile.row_indices, None].astype(A.dtype)
            state.sums = sum_pieces([state.sums, {tile.cols: sums.astype(double(A.dtype))}])
        state.present = np.hypot(state.present, [size, missed])
        state.products = self.power.add(state.products, tile)
        return state

    def merge(self, states: list[Filled]) -> Filled:
        return Filled(
            self.power.merge([state.products for state in states]),
            np.hypot.reduce([state.present for state in states]),
            sum_pieces([state.sums for state in states]),
        )


@dataclass(frozen=True)
class GapFit:
    """The `fit` method. `first` is its first pass, in which each gap counts as its column's mean."""

    first: AllStripes
    error_is_exact = True

    @classmethod
    def candidates(cls, problem: Problem, rank: int) -> Iterator["GapFit"]:
        if problem.passes_left >= 2:
            yield from map(cls, AllStripes.candidates(problem, rank))

    @property
    def stripes(self) -> Stripes:
        return self.first.stripes

    @property
    def view(self) -> View:
        return self.first.view

    @property
    def description(self) -> tuple[str, str]:
        return "fit", (
            f"Each pass fills the gaps in stripes of whole {self.stripes.noun} from the model so far, "
            "and fits the model again."
        )

    @cached_property
    def cost(self) -> Cost:
        first, (step,) = self.first.cost, self.further_costs()
        return replace(max(first, step, key=Cost.memory), sweeps=first.sweeps | step.sweeps)

    def further_costs(self) -> list[Cost]:
        stripes, N = self.stripes, self.view.shape[1]
        step = Iteration(stripes.problem, self.view, stripes.cut()).cost(Shape(self._width, False), stripes.rank)
        copy = stripes.lines * N * stripes.problem.dtype.itemsize
        per_task = {"a stripe's masks of gaps": 3 * stripes.lines * N, "its copies with and without the gaps": 2 * copy}
        left = self.view.shape[0] * stripes.problem.wants_left(self.view) * stripes.problem.dtype.itemsize
        held = {"the last pass's Y, which is freed only after the next has begun": self._width * left}
        return [Cost(step.sweeps, {**step.held, **held}, {**step.per_task, **per_task})]

    def solve(self, run: Run, view: View) -> Fit:
        problem, presence, rank = self.stripes.problem, run.presence(), self.stripes.rank
        if not presence.gaps:
            return self.first.solve(run, view)
        (rows, cols), key = view.sides(presence.rows, presence.cols), stream(run.seed, "error sketch")
        entries, in_order = int(rows.sum()) * int(cols.sum()), view.cols.selector(range(view.cols.blocks))
        copies = presence.rows * (1.0 if (w := view.preparation.row_weights) is None else w)
        spectrum, history = self.first.summarise(run, view), []
        if not spectrum.s[:1].any():
            return spectrum.fit(rank, view, problem.wants_left(view))
        missed = spectrum.residual(rank)
        while True:
            V, scale = directions(spectrum, self._width, key)
            assert scale is not None
            r, s = min(rank, V.shape[1]), spectrum.s
            freedom = max(entries - presence.gaps - r * (rows.sum() + cols.sum() - r), entries / 100)
            noise = max(missed, math.sqrt(eps(run.dtype)) * s[0]) / math.sqrt(freedom)
            L = (s[:r] / noise / math.sqrt(rows.sum()))[:, None] * adjoint(V[:, :r])
            if view.prepares_rows and view.preparation.center:  # a row's own mean is as uncertain as its entries
                L = np.vstack([L, copies[in_order] / norm(copies) * norm(L)])
            power = PowerFold(V, scale, key, problem.wants_left(view))
            centred = copies if view.preparation.center else None
            fold = FillFold(power, Filling(L, cols[in_order]), r, centred, view.prepares_rows)
            spectrum.release()
            outcome = run.sweep("fit_gaps", fold, self.stripes.cut(), view)
            filled, (size, missed) = outcome.state, outcome.state.present
            values, W = svd_from_gram(
                filled.products.of_Y[:r, :r] / np.outer(scale[:r] / scale[0], scale[:r] / scale[0]), r
            )
            values /= float(scale[0])
            space = Space.of_step(power, filled.products, outcome.norm)
            spectrum = Spectrum.find(space, rank)
            history.append(values)
            errors = _remaining_errors(history, spectrum, run.dtype)
            if problem.excess(values, errors) <= 1 or run.passes + 1 > problem.most_passes:
                break
            if centred is not None:
                sums = assemble(filled.sums, view.upright().cols, 1, double(run.dtype))[:, 0]
                view = view.with_preparation(view.preparation.shifted(sums / (copies @ copies)))
        to_U = W / scale[:r, None] / np.where(values > 0, values, np.inf)
        U = replace(space, T=np.eye(V.shape[1], r)).left_times(to_U, view.rows) if space.Y else None
        Vt = view.cols.in_order(adjoint(V[:, :r] @ W.astype(run.dtype)))
        residual = outcome.norm * missed / size
        return Fit(U, values, Vt, residual, outcome.norm, True, view, errors, "passes", fold.filling)

    @property
    def _width(self) -> int:
        return min(width_for(self.stripes.rank), *self.view.shape)


def _remaining_errors(history: list[np.ndarray], ahead: Spectrum, dtype: np.dtype) -> Errors:
    """Estimate how far the values have yet to move, both in the next power step and as the filled gaps settle."""
    s = history[-1]
    if len(history) < 3:
        return Errors(np.ones(len(s)), np.ones(len(s)))
    *earlier, next_s = (np.pad(values, (0, len(s)))[: len(s)] for values in (*history[-3:], ahead.s))
    is_real = s > 3 * math.sqrt(eps(dtype)) * s[0]  # the model takes anything smaller for noise
    step, unit = ahead.errors(len(s)), np.where(is_real, s, np.inf)
    before, last = np.abs(np.diff(earlier, axis=0)) / unit
    rate = min(SLOWEST_RATE, max(0.5, norm(last) / (norm(before) or 1)))
    drift = CAUTION * np.maximum(last, before * rate / 2) * rate / (1 - rate)
    values = (step.values + drift + np.abs(next_s - s) / unit).clip(rounding_errors(s, dtype), 1) * is_real
    return Errors(values, np.where(is_real, np.hypot(step.vectors, np.sqrt(values)).clip(max=1), 1))
