"""Estimating the error of the `cross` method, from single entries of its stripes, its columns and its test chunks."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_sketchy.engine.missing import Presence
from dask_sketchy.engine.patches import Patch
from dask_sketchy.linalg.dense import eps, norm
from dask_sketchy.linalg.factors import Factors
from dask_sketchy.linalg.random import stratified_cells, stream
from dask_sketchy.operand.probes import Probed
from dask_sketchy.operand.view import View
from dask_sketchy.solvers.auto.problem import Problem
from dask_sketchy.solvers.auto.stripes import Bands
from dask_sketchy.solvers.auto.trust import Trust, log_ratio
from dask_sketchy.solvers.finish import Fit
from dask_sketchy.storage.grid import Band, as_band

FLOOR = 0.2  # this share of the mean residual is added to each block's, since its unread part may fit worse


def unread_blocks(view: View, unread_rows: Bands, chosen_cols: Band) -> list[np.ndarray]:
    """The row blocks and the column blocks that a cross does not read whole."""
    rows = np.concatenate([np.asarray(band, np.int64) for band in unread_rows])
    return [rows, np.setdiff1d(np.arange(view.cols.blocks), chosen_cols)]


def chunks_to_test(seed: int, unread: list[np.ndarray], count: int) -> list[Patch]:
    """`count` chunks spread over the unread blocks. Those of one column block make one task."""
    rows, cols = unread
    i, j = stratified_cells(stream(seed, "tests"), (len(rows), len(cols)), count)
    bands = {int(cols[col]): as_band(rows[i[j == col]]) for col in np.unique(j)}
    return [Patch(band, (col,), down=len(band)) for col, band in bands.items()]


@dataclass(frozen=True)
class Evidence:
    """The entries that were probed in the stripes, the chosen columns and the test chunks, in that order."""

    view: View
    presence: Presence
    probed: list[Probed]
    unread: list[np.ndarray]

    def judge(self, fit: Fit, problem: Problem) -> Fit:
        """The fit, cut to the smallest rank that meets the request, with its residual and norm estimated."""

        def is_enough(rank: int) -> bool:
            cut = self._estimate(fit.with_rank(rank), problem)[0]
            return problem.keeps_energy(cut.residual, cut.norm)

        rank = len(fit.s) if problem.energy is None else 1 + bisect_left(range(1, len(fit.s)), True, key=is_enough)
        fit, trust = self._estimate(fit.with_rank(rank), problem)
        trust.warn_if_low()
        return fit

    def _estimate(self, fit: Fit, problem: Problem) -> tuple[Fit, Trust]:
        """The fit with its residual and norm, and how far those can be trusted.

        The stripes and the chosen columns show which blocks fit badly. The test chunks then need only give
        the ratio of the unread residual to that pattern, which varies far less than the residual does.
        """
        stripes, columns, tests = self.probed
        fitted, misses = zip(*(self._compared(probed, fit) for probed in self.probed), strict=True)
        unit = max(float(np.abs(miss).max()) for miss in misses) or 1.0
        on_stripes, on_columns, on_tests = (np.abs(miss / unit) ** 2 for miss in misses)
        pattern, whole, unevenness = np.ones(len(on_tests)), 1.0, 1.0
        for side, lines, squares, tested, unread in (
            (self.view.rows, columns.rows, on_columns, tests.rows, self.unread[0]),
            (self.view.cols, stripes.cols, on_stripes, tests.cols, self.unread[1]),
        ):
            blocks, mean = side.blocks_of(lines), squares.mean() or 1.0
            level = (np.bincount(blocks, squares, side.blocks) + mean) / (np.bincount(blocks, None, side.blocks) + 1)
            level = level / mean + FLOOR
            pattern *= level[side.blocks_of(tested)]
            whole *= level[unread] @ side.sizes[unread]
            unevenness *= np.mean(level[unread] ** 2) / np.mean(level[unread]) ** 2
        found, expected = (self._by_test_chunk(tests.weight * values) for values in (on_tests, pattern))
        seen, beside = stripes.weight @ on_stripes, columns.weight @ on_columns
        outside = whole * found.sum() / expected.sum()
        entries, read, total = math.prod(self.view.shape), stripes.weight.sum(), seen + beside + outside

        residual = unit * math.sqrt(total)
        size = math.hypot(norm(fit.s), residual)
        lost, growth = (residual / (size or 1.0)) ** 2, total / entries / (seen / read) if seen else 1.0
        # One test chunk shows no spread, so how far it is from the stripes stands in for that.
        variance = _jackknife(seen + beside, whole * found, expected) if len(found) > 1 else log_ratio(growth, 1) ** 2
        untested = 1 - len(found) / math.prod(map(len, self.unread))  # only these chunks are uncertain
        trust = Trust(
            seen=unit * math.sqrt(seen / read),
            unseen=unit * math.sqrt((beside + outside) / (entries - read)),
            rounding=100 * eps(problem.dtype) * size / math.sqrt(entries),
            measured_variance=untested * variance if untested else 0.0,
            expected_variance=untested * (outside / (total or 1.0)) ** 2 * max(unevenness - 1, 0) / len(found),
            growth=growth,
            lost=lost,
        )
        if residual and problem.energy is None:  # otherwise `error` stays the figure that the rank was chosen by
            # This corrects the ratio. It is kept out of `size`, or the components' shares could sum to more than 1.
            residual /= math.sqrt(max(1 + 2 * self._overlap(fitted, misses, size), lost))
        return replace(fit, residual=min(residual, size), norm=size), trust

    def _compared(self, probed: Probed, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """The probed entries of Â and of A − Â."""
        assert fit.U is not None
        fitted = probed.fitted(Factors(fit.U, fit.s, fit.Vt))
        return fitted, np.nan_to_num(self.view.prepared_entries(probed, self.presence[:2]) - fitted)

    def _by_test_chunk(self, values: np.ndarray) -> np.ndarray:
        """Sums, over each test chunk, of a value for each probed entry."""
        tests, rows, cols = self.probed[-1], self.view.rows, self.view.cols
        chunks = rows.blocks_of(tests.rows) * cols.blocks + cols.blocks_of(tests.cols)
        return np.bincount(np.unique(chunks, return_inverse=True)[1], values)

    def _overlap(self, fitted: Sequence[np.ndarray], misses: Sequence[np.ndarray], size: float) -> float:
        """⟨Â, A − Â⟩ / size², the cross term of ‖A‖². It would be zero for a projection, but Â is a prediction."""
        stripes, columns, tests = (
            probed.weight @ (np.conj(values / size) * (miss / size)).real
            for probed, values, miss in zip(self.probed, fitted, misses, strict=True)
        )
        unread = self.view.rows.sizes[self.unread[0]].sum() * self.view.cols.sizes[self.unread[1]].sum()
        return float(stripes + columns + tests * unread / self.probed[-1].weight.sum())


def _jackknife(known: float, found: np.ndarray, expected: np.ndarray) -> float:
    """The variance of log(known + Σ found / Σ expected), from leaving out each test chunk in turn."""
    totals = known + (found.sum() - found) / (expected.sum() - expected)
    return (len(found) - 1) * float(np.log(totals).var()) if totals.all() else math.inf
