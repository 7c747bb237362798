"""The `cross` method: it reads a sample of stripes, and the column blocks that best predict the other rows.

The stripes give a model of the rows, a = cVt + noise. Each unread row's coefficients c are then regressed from its
entries in the chosen columns. A few more chunks, which the fit never sees, give the error.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.patches import Patch
from dask_sketchy.engine.pieces import Pieces, assemble, place, sum_pieces
from dask_sketchy.engine.reads import count_entries
from dask_sketchy.engine.run import Run
from dask_sketchy.engine.sweep import Fold, Outcome
from dask_sketchy.linalg.dense import adjoint, double, eps, gram, times, unit_scale
from dask_sketchy.linalg.merge import svd_from_gram
from dask_sketchy.linalg.ridge import choose_blocks, ridge
from dask_sketchy.linalg.threads import for_each
from dask_sketchy.operand.moments import MomentsByBand, of_all_columns
from dask_sketchy.operand.probes import Probe, Probed
from dask_sketchy.operand.tile import Tile
from dask_sketchy.operand.view import View
from dask_sketchy.solvers.auto.cross_error import Evidence, chunks_to_test, unread_blocks
from dask_sketchy.solvers.auto.problem import Problem
from dask_sketchy.solvers.auto.sample import check_sample
from dask_sketchy.solvers.auto.stripes import Bands, Stripes, orientations
from dask_sketchy.solvers.auto.summary import Spectrum
from dask_sketchy.solvers.finish import Fit
from dask_sketchy.solvers.moments import MOMENTS
from dask_sketchy.storage.grid import Band, as_band

# The shares of the budget of chunks that go to whole stripes, and to the chunks that test the fit.
STRIPE_SHARE = 0.4
TEST_SHARE = 0.04
MOST_TESTS = 128
PROBES = 2**15  # single entries that each of the three sweeps draws


class CrossSize(NamedTuple):
    """How many row blocks and column blocks are read whole, and how many further chunks test the fit."""

    rows: int
    cols: int
    tests: int

    def chunks(self, view: View) -> int:
        return self.rows * _readings(view) * view.cols.blocks + (view.rows.blocks - self.rows) * self.cols + self.tests

    @classmethod
    def least(cls, view: View, rank: int) -> "CrossSize | None":
        """The smallest cross with `rank` lines each way, if one exists that reads less than a pass."""
        rows, cols = (math.ceil(rank * side.blocks / side.length) for side in (view.rows, view.cols))
        least = cls(rows, cols, 1)
        return least if _readings(view) and least.chunks(view) < view.matrix.total_chunks else None

    @classmethod
    def within(cls, view: View, rank: int, budget: int) -> "CrossSize | None":
        """The cross that spends a budget of chunks, which is less than a pass."""
        least, down, across = cls.least(view, rank), view.rows.blocks, view.cols.blocks
        if least is None or least.chunks(view) > budget:
            return None
        spend = budget - min(math.ceil(TEST_SHARE * budget), MOST_TESTS, budget - least.chunks(view) + 1)
        stripe = _readings(view) * across
        rows = min(max(least.rows, round(STRIPE_SHARE * spend / stripe)), down - 1)
        cols = max(least.cols, (spend - rows * stripe) // (down - rows))
        rows = (spend - down * cols) // (stripe - cols)  # what rounding leaves goes to more stripes
        spare = budget - cls(rows, cols, 0).chunks(view)
        return cls(rows, cols, min(spare, MOST_TESTS, (down - rows) * (across - cols)))


def _readings(view: View) -> int:
    """How often a cross reads its stripes: twice if it needs their moments first, and 0 if they cannot give those."""
    preparation = view.preparation
    if not (preparation.scale or preparation.fill or (preparation.center and preparation.row_weights is not None)):
        return 1
    return 0 if view.prepares_rows else 2


@dataclass
class Regressed:
    """The coefficients C of some rows, with C*C, C's column sums, and the number of rows present."""

    gram: np.ndarray
    total: np.ndarray
    rows: int = 0
    C: Pieces = field(default_factory=dict)
    moments: MomentsByBand = field(default_factory=dict)
    """Those of each row's entries in the chosen columns, if the view centres its rows."""


@dataclass(frozen=True)
class RegressionFold:
    """C = AW, for tiles that span the chosen columns. W is scaled so that C can be squared."""

    W: np.ndarray

    def start(self) -> Regressed:
        K, dtype = self.W.shape[1], double(self.W.dtype)
        return Regressed(np.zeros((K, K), dtype), np.zeros(K, dtype))

    def add(self, state: Regressed, tile: Tile) -> Regressed:
        C = state.C[tile.rows] = times(tile.data, self.W)
        present = np.ones(len(C), bool) if tile.rows_present is None else tile.rows_present
        C[~present] = 0  # the view may have filled such a row, since the sample could not show that it is missing
        state.gram += gram(C)
        state.total += np.ones(len(C), C.dtype) @ C
        state.rows += int(present.sum())
        state.moments |= tile.moments
        return state

    def merge(self, states: list[Regressed]) -> Regressed:
        return Regressed(
            np.sum([state.gram for state in states], axis=0),
            np.sum([state.total for state in states], axis=0),
            sum(state.rows for state in states),
            sum_pieces([state.C for state in states]),
            sum_pieces([state.moments for state in states]),
        )


@dataclass(frozen=True)
class NoFold:
    """The test chunks are read only for the entries that the sweep probes."""

    def start(self) -> None: ...

    def add(self, state: None, tile: Tile) -> None: ...

    def merge(self, states: list[None]) -> None: ...


@dataclass(frozen=True)
class ChosenCross:
    stripes: Stripes
    size: CrossSize
    model: int
    """How many of the sample's components the model has. Further ones are mostly noise."""
    error_is_exact = False

    @classmethod
    def candidates(cls, problem: Problem, rank: int) -> Iterator["ChosenCross"]:
        for view in orientations(problem.view):
            if size := CrossSize.within(view, rank, problem.chunk_budget()):
                stripes = Stripes.choose(problem, view, rank)
                yield cls(stripes, size, min(stripes.keep, stripes.width * 3 // 2))

    @property
    def view(self) -> View:
        return self.stripes.view

    @property
    def description(self) -> tuple[str, str]:
        return "cross", (
            f"With read={self.stripes.problem.read:g}, {self.size.rows} of the {self.view.rows.blocks} stripes of "
            f"whole {self.stripes.noun} are read, and of each other stripe the {self.size.cols} chunks in "
            f"{self.view.cols.blocks} that best predict it."
        )

    @cached_property
    def cost(self) -> Cost:
        """The columns are not chosen until the sample has been read, so the cost assumes the first column blocks."""
        sample, (M, N), dtype = self.stripes.cut(self._rows[0]), self.view.shape, self.stripes.problem.dtype
        held, per_task = self._narrow.memory(sample, keep_left=True)
        held["every row's coefficients"] = self.model * M * dtype.itemsize
        held["the model, and four copies while columns are chosen"] = 5 * self.model * N * double(dtype).itemsize
        sweeps = {"sample_stripes": sample} | self._outside_sample(range(self.size.cols))
        return Cost(({MOMENTS: sample} if _readings(self.view) > 1 else {}) | sweeps, held, per_task)

    def further_costs(self) -> list[Cost]:
        return []

    def solve(self, run: Run, view: View) -> Fit:
        problem, probed, sweeps = self.stripes.problem, [], dict(self.cost.sweeps)

        def sweep(name: str, fold: Fold[Any], view: View) -> Any:
            probe = Probe(run.seed, PROBES / count_entries(view.matrix, sweeps[name]))
            outcome: Outcome[Any] = run.sweep(name, fold, sweeps[name], view, probe)
            probed.append(Probed.join(outcome.probed))
            return outcome.state

        summary = sweep("sample_stripes", self._narrow.blind_fold(view, keep_left=True), view)
        sample = Spectrum.find(summary)
        check_sample(summary, view)
        centres_rows = view.prepares_rows and view.preparation.center
        unread = view if centres_rows else view.knowing(summary.moments)

        # A row is c diag(s) Vt plus noise, which is whatever a model of the wanted rank leaves in the sample.
        rank = sample.rank_for(problem)
        W, s, Vt = sample.factors(self.model)
        noise = max(sample.residual(rank), 10 * eps(run.dtype) * summary.norm) or 1.0
        signal = s / noise * math.sqrt(view.shape[1])
        blocks = np.split(signal[:, None] * Vt, np.cumsum(view.cols.sizes)[:-1], axis=1)
        cols = as_band(choose_blocks(blocks, signal[:rank] ** 2, self.size.cols))
        sweeps |= self._outside_sample(cols)

        Vt, indices = view.cols.in_order(Vt), view.cols.indices(cols)
        chosen, level = Vt[:, indices].astype(double(Vt.dtype)), np.zeros(len(Vt))
        if centres_rows:  # a tile loses each row's mean over the chosen columns, so the model must lose its own
            present = run.presence().rows[indices]
            level = chosen @ present / max(present.sum(), 1)
            chosen = chosen - np.outer(level, present)
        unit = unit_scale(summary.norm, run.dtype)
        regression = RegressionFold((ridge(signal[:, None] * chosen) * signal * unit).astype(run.dtype))
        regressed = sweep("chosen_columns", regression, unread)
        sweep("test_chunks", NoFold(), view.as_stored())

        # Â = C Vt, so its SVD is that of C: the sample's own coefficients above the regressed ones.
        view, centre = unread, np.zeros_like(regressed.total)
        if centres_rows:
            view = _with_row_means(view, summary.moments, regressed, level / unit)
        elif view.preparation.center and view.preparation.row_weights is None:  # weighted means stay the sample's
            centre = regressed.total / (regressed.rows + summary.rows)
            view = view.with_preparation(view.preparation.shifted(centre @ Vt / unit))
        C_gram = regressed.gram + np.diag((s * unit) ** 2) - np.outer(centre.conj(), regressed.total)
        values, T = svd_from_gram(C_gram, rank if problem.energy is None else min(2 * rank + 5, len(s)))
        to_U = T / np.where(values > 0, values, np.inf)
        U = summary.left_times((W * (s * unit)) @ to_U, view.rows)

        def fill(band: Band) -> None:
            place(U, view.rows.indices(band), times(regressed.C.pop(band), to_U.astype(run.dtype)))

        for_each(fill, list(regressed.C), U.size)
        if centre.any():
            U -= (centre @ to_U).astype(run.dtype)
        fit = Fit(U, values / unit, adjoint(T).astype(run.dtype) @ Vt, 0, 0, False, view)
        return Evidence(view, run.presence(), probed, unread_blocks(view, self._rows[1], cols)).judge(fit, problem)

    @cached_property
    def _rows(self) -> tuple[Bands, Bands]:
        """The row blocks that are read whole, and the others."""
        return self.stripes.sample(self.size.rows)

    @property
    def _narrow(self) -> Stripes:
        """The stripes, projected on fewer directions: the sample need be no more accurate than the prediction is."""
        return replace(self.stripes, width=self.stripes.narrow)

    def _outside_sample(self, cols: Band) -> dict[str, list[Patch]]:
        rest = self._rows[1]
        tests = chunks_to_test(self.stripes.problem.seed, unread_blocks(self.view, rest, cols), self.size.tests)
        return {"chosen_columns": self.stripes.cut(rest, cols), "test_chunks": tests}


def _with_row_means(view: View, sampled: MomentsByBand, regressed: Regressed, level: np.ndarray) -> View:
    """An unread row's mean is that of its chosen entries, less what the model expects those to differ by."""
    seen = view.preparation.knowing(of_all_columns(sampled | regressed.moments, view.rows))
    expected = {band: C @ level[:, None] for band, C in regressed.C.items()}
    return view.with_preparation(seen.shifted(-assemble(expected, view.rows, 1, double(level.dtype))[:, 0]))
