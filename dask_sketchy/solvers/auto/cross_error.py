"""The error of a chosen cross, from single entries of its two arms and of a few chunks outside them."""

import math
from bisect import bisect_left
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
from dask_sketchy.solvers.auto.sample import warn_if_unlike
from dask_sketchy.solvers.auto.stripes import Bands
from dask_sketchy.solvers.finish import Fit
from dask_sketchy.storage.grid import Band, as_band

FLOOR = 0.2  # of the mean, added to each block's level: a block may be quiet only where it was seen


def unread_blocks(view: View, unread_rows: Bands, chosen_cols: Band) -> list[np.ndarray]:
    """The row blocks and the column blocks that a cross leaves."""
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
            cut = self._estimate(fit.with_rank(rank))[0]
            return problem.keeps_energy(cut.residual, cut.norm)

        rank = len(fit.s) if problem.energy is None else 1 + bisect_left(range(1, len(fit.s)), True, key=is_enough)
        fit, seen, unseen = self._estimate(fit.with_rank(rank))
        warn_if_unlike(seen, unseen, 100 * eps(problem.dtype) * fit.norm / math.sqrt(math.prod(self.view.shape)))
        return fit

    def _estimate(self, fit: Fit) -> tuple[Fit, float, float]:
        """The fit with its residual and norm, and the residual of a typical entry in the stripes and outside them.

        The arms show which row blocks and which column blocks fit badly. The test chunks then need only
        give the ratio of the unread residual to that pattern, which varies far less than the residual.
        """
        stripes, columns, tests = self.probed
        misses = [self._misses(probed, fit) for probed in self.probed]
        unit = max(float(miss.max()) for miss in misses) or 1.0
        on_stripes, on_columns, on_tests = ((miss / unit) ** 2 for miss in misses)
        pattern, whole = np.ones(len(on_tests)), 1.0
        for side, lines, squares, tested, unread in (
            (self.view.rows, columns.rows, on_columns, tests.rows, self.unread[0]),
            (self.view.cols, stripes.cols, on_stripes, tests.cols, self.unread[1]),
        ):
            blocks, mean = side.blocks_of(lines), squares.mean() or 1.0
            level = (np.bincount(blocks, squares, side.blocks) + mean) / (np.bincount(blocks, None, side.blocks) + 1)
            level = level / mean + FLOOR
            pattern *= level[side.blocks_of(tested)]
            whole *= level[unread] @ side.sizes[unread]
        seen = stripes.weight @ on_stripes
        unseen = columns.weight @ on_columns + whole * (tests.weight @ on_tests) / (tests.weight @ pattern)
        entries, read = math.prod(self.view.shape), stripes.weight.sum()
        residual = unit * math.sqrt(seen + unseen)
        fit = replace(fit, residual=residual, norm=math.hypot(norm(fit.s), residual))
        return fit, unit * math.sqrt(seen / read), unit * math.sqrt(unseen / (entries - read))

    def _misses(self, probed: Probed, fit: Fit) -> np.ndarray:
        assert fit.U is not None
        prepared = self.view.prepared_entries(probed, self.presence[:2])
        return np.nan_to_num(np.abs(prepared - probed.fitted(Factors(fit.U, fit.s, fit.Vt))))
