"""The `sample` method: the vectors of one side, from a sample of stripes alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.run import Run
from dask_sketchy.errors import warn
from dask_sketchy.linalg.dense import adjoint, eps, norm, residual_norm
from dask_sketchy.operand.view import View
from dask_sketchy.solvers.auto.problem import Problem
from dask_sketchy.solvers.auto.stripes import Bands, Stripes, orientations
from dask_sketchy.solvers.auto.summary import Spectrum, Summary
from dask_sketchy.solvers.auto.trust import Trust, log_ratio
from dask_sketchy.solvers.finish import Fit
from dask_sketchy.solvers.moments import MOMENTS
from dask_sketchy.storage.grid import as_band


@dataclass(frozen=True)
class StripeSample:
    """Two thirds of `count` row blocks give a fit, and the others test it. Then all are merged, so none is wasted."""

    stripes: Stripes
    count: int
    error_is_exact = False

    @classmethod
    def candidates(cls, problem: Problem, rank: int) -> Iterator["StripeSample"]:
        for view in orientations(problem.view):
            if not problem.wants_left(view) and problem.chunk_budget() >= cls.least_chunks(view, rank):
                yield cls(Stripes.choose(problem, view, rank), problem.chunk_budget() // _chunks_per_block(view))

    @staticmethod
    def least_chunks(view: View, rank: int) -> int:
        """The sample must hold `rank` rows, and one more block to test the fit."""
        return (math.ceil(rank * view.rows.blocks / view.rows.length) + 1) * _chunks_per_block(view)

    @property
    def view(self) -> View:
        return self.stripes.view

    @property
    def description(self) -> tuple[str, str]:
        return "sample", (
            f"Only the {self.stripes.problem.vectors} vectors are wanted, and {self.count} of the "
            f"{self.view.rows.blocks} stripes of whole {self.stripes.noun} give them; the singular values are "
            "scaled up from that sample."
        )

    @cached_property
    def cost(self) -> Cost:
        chosen = self.stripes.sample(self.count)[0]
        fitted, tested = map(self.stripes.cut, _in_two(chosen))
        moments = {MOMENTS: self.stripes.cut(chosen)} if self.view.stripes_need_moments else {}
        sweeps = moments | {"sample_stripes": fitted, "test_stripes": tested}
        return Cost(sweeps, *self.stripes.memory(fitted + tested, keep_left=False))

    def further_costs(self) -> list[Cost]:
        return []

    def solve(self, run: Run, view: View) -> Fit:
        stripes, problem, M = self.stripes, self.stripes.problem, view.shape[0]
        fitted, tested = self.cost.sweeps["sample_stripes"], self.cost.sweeps["test_stripes"]
        fold = stripes.blind_fold(view, keep_left=False)
        first = run.sweep("sample_stripes", fold, fitted, view).state
        fold = stripes.guided_fold(fold, sample := Spectrum.find(first, problem.rank), first.rows)
        test = run.sweep("test_stripes", fold, tested, view).state
        whole = Spectrum.find(both := fold.merge([first, test]), problem.rank)
        check_sample(both, view)

        if (between := fold.between(test, first)) is not None:  # centre the test rows as the fitted ones
            gap = between * math.sqrt(both.rows / first.rows)
            test = replace(test, B=np.concatenate([test.B, gap]), norm=math.hypot(test.norm, norm(gap)))
        rows_read, rows_tested = (sum(view.rows.count(p.rows) for p in some) for some in (fitted + tested, tested))
        growth = math.sqrt(M / rows_read)

        rank = whole.rank_for(problem)
        while True:  # `energy` may need a higher rank than the rows that were read suggest
            missed = _residual_outside(sample.factors(rank)[2], test) / math.sqrt(rows_tested)
            seen = whole.residual(rank) / math.sqrt(rows_read)
            residual = math.hypot(seen * math.sqrt(rows_read), max(seen, missed) * math.sqrt(M - rows_read))
            if problem.keeps_energy(residual, both.norm * growth) or rank >= len(whole.s):
                break
            rank += 1

        Vt = whole.factors(rank)[2]
        on_first, on_test = _residual_outside(Vt, first), _residual_outside(Vt, test)
        if problem.energy is None:  # otherwise `error` stays the cautious figure that the rank was chosen by
            unseen = _unread_residual(seen, missed, on_test / math.sqrt(rows_tested), rows_tested / rows_read)
            residual = math.hypot(seen * math.sqrt(rows_read), unseen * math.sqrt(M - rows_read))
        unread = 1 - rows_read / M  # only these rows are uncertain
        Trust(
            seen,
            missed,
            rounding=100 * eps(run.dtype) * both.norm / math.sqrt(rows_read),
            measured_variance=unread * _variance_between(first, test, on_first, on_test),
            expected_variance=unread * _variance_of_stripe(whole, rank) / self.count,
            growth=(residual / seen) ** 2 / M if seen else 1.0,
            lost=(whole.residual(rank) / (both.norm or 1.0)) ** 2,
        ).warn_if_low()
        fit, size = whole.fit(rank, view, with_left=False), both.norm * growth
        # The means of rows that were never read are not known.
        known = view if view.prepares_rows else view.knowing(both.moments)
        return replace(fit, s=fit.s * growth, residual=min(residual, size), norm=size, exact=False, view=known)


def _residual_outside(Vt: np.ndarray, rows: Summary) -> float:
    """The norm of what a projection on Vt leaves of these rows."""
    return math.hypot(rows.residual, residual_norm(rows.B, rows.B @ adjoint(Vt), Vt))


def _unread_residual(seen: float, before: float, after: float, share_tested: float) -> float:
    """The residual of a typical unread row, given that of a test row `before` and `after` it joined the fit.

    A fit to n rows leaves about exp(−a/n) times the optimal residual in each of them, and exp(a/n) times it in any
    other row. The constant a is found from how much the test rows improve when they join the fit. The optimal
    residual is found from all the rows, since the test rows are few.
    """
    if before <= after:
        return seen
    gain = before * math.sqrt(1 - (after / before) ** 2)
    power = 2 / (1 + 1 / (1 - share_tested))
    # That model fails if the fit leaves next to nothing of its own rows. Half the gain, in energy, is then assumed.
    return max(seen ** (1 - power) * math.hypot(seen, gain) ** power, gain / math.sqrt(2))


def _variance_between(first: Summary, test: Summary, on_first: float, on_test: float) -> float:
    """The variance of the estimate's logarithm, from how the fitted and the test rows differ in residual and norm.

    The two are added, though they often move together: rows that differ in either are a sign of uneven data.
    """
    if not (first.rows and test.rows):
        return math.inf
    pairs = (on_first, on_test), (first.norm, test.norm)
    gaps = [2 * log_ratio(a / math.sqrt(first.rows), b / math.sqrt(test.rows)) for a, b in pairs]
    return math.hypot(*gaps) ** 2 * first.rows * test.rows / (first.rows + test.rows) ** 2


def _variance_of_stripe(whole: Spectrum, rank: int) -> float:
    """The relative variance of a stripe's squared residual, if it were that of one Gaussian row.

    A residual that lies in few directions varies most. Neighbouring rows are often alike, so a stripe counts as one.
    """
    residual = whole.residual(rank)
    return 2 * float(np.sum((whole.s[rank:] / residual) ** 4)) if residual else 0.0


def _chunks_per_block(view: View) -> int:
    return view.cols.blocks * (1 + view.stripes_need_moments)


def _in_two(bands: Bands) -> tuple[Bands, Bands]:
    """Split off every third block, or every third run of blocks."""
    if len(bands) > 1:
        return [band for i, band in enumerate(bands) if i % 3 != 1], bands[1::3]
    blocks = np.array(bands[0])
    return [as_band(np.delete(blocks, slice(1, None, 3)))], [as_band(blocks[1::3])]


def check_sample(summary: Summary, view: View) -> None:
    if not summary.rows:
        raise ValueError(
            f"Every entry sampled from {view.matrix.name} is missing (NaN); raise `read`, or check the data."
        )
    if not summary.norm:
        warn("The sampled stripes hold only zeros, so the factors and `error` say nothing of the rest. Raise `read`.")
