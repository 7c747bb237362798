"""The error of a chosen cross, from single entries of its two arms and of a few chunks outside them."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np

from dask_sketchy.engine.run import Run
from dask_sketchy.engine.sweep import Fold, State, Tile
from dask_sketchy.engine.tiling import Patch
from dask_sketchy.linalg.core import Factors
from dask_sketchy.linalg.dense import eps, norm
from dask_sketchy.linalg.random import stratified_cells, stream
from dask_sketchy.solvers.auto.fit import Fit
from dask_sketchy.solvers.auto.layout import Bands
from dask_sketchy.solvers.auto.one_side import warn_if_unlike
from dask_sketchy.solvers.auto.request import Request
from dask_sketchy.solvers.probes import Probe, Probed
from dask_sketchy.storage.grid import Band, as_band
from dask_sketchy.storage.matrix import Matrix

PROBES = 2**15  # in each of the three sweeps
FLOOR = 0.2  # of the mean, added to each block's level: a block may be quiet only where it was seen


@dataclass(frozen=True)
class Probing(Generic[State]):
    """A fold, if any, and beside it entries as they are stored, with NaN where they are missing."""

    fold: Fold[State] | None
    probe: Probe

    def start(self) -> tuple[Any, list[Probed]]:
        return self.fold and self.fold.start(), []

    def add(self, state: tuple[Any, list[Probed]], tile: Tile) -> tuple[Any, list[Probed]]:
        probed = self.probe(tile)
        if tile.missing is not None:
            probed.values[self.probe(replace(tile, data=tile.missing)).values] = np.nan
        return self.fold and self.fold.add(state[0], tile), [*state[1], probed]

    def merge(self, states: list[tuple[Any, list[Probed]]]) -> tuple[Any, list[Probed]]:
        inner = self.fold and self.fold.merge([state for state, _ in states])
        return inner, [probed for _, some in states for probed in some]


def unread_blocks(matrix: Matrix, unread_rows: Bands, chosen_cols: Band) -> list[np.ndarray]:
    """The row blocks and the column blocks that a cross leaves."""
    rows = np.concatenate([np.asarray(band, np.int64) for band in unread_rows])
    return [rows, np.setdiff1d(np.arange(matrix.cols.blocks), chosen_cols)]


def chunks_to_test(seed: int, unread: list[np.ndarray], count: int) -> list[Patch]:
    """`count` chunks spread over the unread blocks. Those of one column block make one task."""
    rows, cols = unread
    i, j = stratified_cells(stream(seed, "tests"), (len(rows), len(cols)), count)
    bands = {int(cols[col]): as_band(rows[i[j == col]]) for col in np.unique(j)}
    return [Patch(band, (col,), down=len(band)) for col, band in bands.items()]


class Probes:
    """Runs the sweeps over the stripes, the columns and the test chunks, in that order, and probes each."""

    def __init__(self, run: Run, matrix: Matrix) -> None:
        self._run, self._matrix = run, matrix
        self._probed: list[Probed] = []
        self._unread: list[np.ndarray] = []

    def sweep(self, name: str, fold: Fold[State] | None, patches: list[Patch]) -> State:
        rows, cols = self._matrix.rows, self._matrix.cols
        rate = PROBES / sum(rows.count(patch.rows) * cols.count(patch.cols) for patch in patches)
        state, probed = self._run.sweep(name, Probing(fold, Probe(self._run.seed, rate)), patches, self._matrix).state
        self._probed.append(Probed.join(probed))
        return state

    def test(self, unread_rows: Bands, chosen_cols: Band, count: int) -> None:
        self._unread = unread_blocks(self._matrix, unread_rows, chosen_cols)
        self.sweep("test_chunks", None, chunks_to_test(self._run.seed, self._unread, count))

    def judged(self, fit: Fit, request: Request) -> Fit:
        """The fit, cut to the smallest rank that meets the request, with its residual and norm estimated."""

        def is_enough(rank: int) -> bool:
            cut = self._estimate(fit.with_rank(rank))[0]
            return request.is_met(cut.residual, cut.norm)

        rank = len(fit.s) if request.energy is None else 1 + bisect_left(range(1, len(fit.s)), True, key=is_enough)
        fit, seen, unseen = self._estimate(fit.with_rank(rank))
        warn_if_unlike(seen, unseen, 100 * eps(self._run.dtype) * fit.norm / math.sqrt(math.prod(self._matrix.shape)))
        return fit

    def _estimate(self, fit: Fit) -> tuple[Fit, float, float]:
        """The fit with its residual and norm, and the residual of a typical entry in the stripes and outside them.

        The arms show which row blocks and which column blocks fit badly. The test chunks then need only
        give the ratio of the unread residual to that pattern, which varies far less than the residual.
        """
        stripes, columns, tests = self._probed
        misses = [self._misses(probed, fit) for probed in self._probed]
        unit = max(float(miss.max()) for miss in misses) or 1.0
        on_stripes, on_columns, on_tests = ((miss / unit) ** 2 for miss in misses)
        pattern, whole = np.ones(len(on_tests)), 1.0
        for side, lines, squares, tested, unread in (
            (self._matrix.rows, columns.rows, on_columns, tests.rows, self._unread[0]),
            (self._matrix.cols, stripes.cols, on_stripes, tests.cols, self._unread[1]),
        ):
            blocks, mean = side.blocks_of(lines), squares.mean() or 1.0
            level = (np.bincount(blocks, squares, side.blocks) + mean) / (np.bincount(blocks, None, side.blocks) + 1)
            level = level / mean + FLOOR
            pattern *= level[side.blocks_of(tested)]
            whole *= level[unread] @ side.sizes[unread]
        seen = stripes.weight @ on_stripes
        unseen = columns.weight @ on_columns + whole * (tests.weight @ on_tests) / (tests.weight @ pattern)
        entries, read = math.prod(self._matrix.shape), stripes.weight.sum()
        residual = unit * math.sqrt(seen + unseen)
        fit = replace(fit, residual=residual, norm=math.hypot(norm(fit.s), residual))
        return fit, unit * math.sqrt(seen / read), unit * math.sqrt(unseen / (entries - read))

    def _misses(self, probed: Probed, fit: Fit) -> np.ndarray:
        assert fit.U is not None
        cols, preparation = probed.rows if self._matrix.flipped else probed.cols, fit.preparation
        values, mean = probed.values, 0 if preparation.mean is None else preparation.mean[cols]
        if preparation.fill:
            presence = self._run.presence().transposed() if self._matrix.flipped else self._run.presence()
            gaps = np.isnan(values) & presence.rows[probed.rows] & presence.cols[probed.cols]
            values = np.where(gaps, mean, values)
        prepared = (values - mean * preparation.center) * preparation.factor(cols)
        return np.nan_to_num(np.abs(prepared - probed.fitted(Factors(fit.U, fit.s, fit.Vt))))
