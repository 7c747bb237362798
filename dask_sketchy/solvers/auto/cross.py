"""The chosen cross: a sample of stripes, and the column blocks that best predict the rest.

The stripes give a model of the rows, a = cVt + noise. Each unread row's coefficients c are then regressed
from its entries in the chosen columns. A few more chunks, which the fit never sees, give the error.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dask_sketchy.engine.pieces import Pieces, assemble, place, sum_pieces
from dask_sketchy.engine.run import Run
from dask_sketchy.engine.sweep import Tile
from dask_sketchy.linalg.cores import for_each
from dask_sketchy.linalg.dense import adjoint, double, eps, gram, times, unit_scale
from dask_sketchy.linalg.merge import svd_from_gram
from dask_sketchy.linalg.ridge import choose_blocks, ridge
from dask_sketchy.solvers.auto.cross_error import Probes
from dask_sketchy.solvers.auto.fit import Fit, Spectrum, learned
from dask_sketchy.solvers.auto.layout import Stripes
from dask_sketchy.solvers.auto.one_side import check_sample
from dask_sketchy.solvers.auto.passes import blind_fold
from dask_sketchy.solvers.auto.preparation import Preparation
from dask_sketchy.solvers.auto.request import Request
from dask_sketchy.storage.grid import Band, as_band
from dask_sketchy.storage.matrix import Matrix

STRIPE_SHARE = 0.4  # of the budget
TEST_SHARE = 0.04
MOST_TESTS = 128


class Cross(NamedTuple):
    """Row blocks read whole, so many times; column blocks read whole; and chunks that test the fit."""

    rows: int
    readings: int
    cols: int
    tests: int

    def chunks(self, matrix: Matrix) -> int:
        stripes = self.rows * self.readings * matrix.cols.blocks
        return stripes + (matrix.rows.blocks - self.rows) * self.cols + self.tests

    @classmethod
    def least(cls, matrix: Matrix, rank: int, readings: int) -> "Cross | None":
        """The smallest with `rank` lines each way, if that reads less than a pass."""
        rows, cols = (math.ceil(rank * side.blocks / side.length) for side in (matrix.rows, matrix.cols))
        least = cls(rows, readings, cols, 1)
        return least if least.chunks(matrix) < matrix.total_chunks else None

    @classmethod
    def within(cls, matrix: Matrix, rank: int, readings: int, budget: int) -> "Cross | None":
        """The one that spends a budget of chunks, which is less than a pass."""
        least, down, across = cls.least(matrix, rank, readings), matrix.rows.blocks, matrix.cols.blocks
        if least is None or least.chunks(matrix) > budget:
            return None
        spend = budget - min(math.ceil(TEST_SHARE * budget), MOST_TESTS, budget - least.chunks(matrix) + 1)
        stripe = readings * across
        rows = min(max(least.rows, round(STRIPE_SHARE * spend / stripe)), down - 1)
        cols = max(least.cols, (spend - rows * stripe) // (down - rows))
        rows = (spend - down * cols) // (stripe - cols)  # what rounding leaves goes to more stripes
        spare = budget - cls(rows, readings, cols, 0).chunks(matrix)
        return cls(rows, readings, cols, min(spare, MOST_TESTS, (down - rows) * (across - cols)))


@dataclass
class Regressed:
    """The coefficients C of some rows, with C*C, C's column sums, and the number of rows present."""

    gram: np.ndarray
    total: np.ndarray
    rows: int = 0
    C: Pieces = field(default_factory=dict)
    means: Pieces = field(default_factory=dict)
    """Of each row's entries in the chosen columns, where rows are centred."""


@dataclass(frozen=True)
class RegressionFold:
    """C = AW, for tiles that span the chosen columns. W is scaled so that C can be squared."""

    W: np.ndarray
    preparation: Preparation

    def start(self) -> Regressed:
        K, dtype = self.W.shape[1], double(self.W.dtype)
        return Regressed(np.zeros((K, K), dtype), np.zeros(K, dtype))

    def add(self, state: Regressed, tile: Tile) -> Regressed:
        if own := self.preparation.apply(tile):
            state.means[tile.rows] = own.mean[:, None]
        C = state.C[tile.rows] = times(tile.data, self.W)
        empty = np.zeros(len(C), bool) if tile.missing is None else tile.missing.all(axis=1)
        C[empty] = 0  # left out, although the sample could not tell the preparation so
        state.gram += gram(C)
        state.total += np.ones(len(C), C.dtype) @ C
        state.rows += len(C) - int(empty.sum())
        return state

    def merge(self, states: list[Regressed]) -> Regressed:
        return Regressed(
            np.sum([state.gram for state in states], axis=0),
            np.sum([state.total for state in states], axis=0),
            sum(state.rows for state in states),
            sum_pieces([state.C for state in states]),
            sum_pieces([state.means for state in states]),
        )


def chosen_cross(run: Run, stripes: Stripes, cross: Cross, request: Request, preparation: Preparation) -> Fit:
    matrix = stripes.matrix
    first, rest = stripes.sample(run.seed, cross.rows)
    probes = Probes(run, matrix)
    fold = blind_fold(run, stripes.narrowed(), preparation, keep_left=True)
    sample = Spectrum.of(probes.sweep("sample_stripes", fold, stripes.cut(first)))
    check_sample(sample.summary, matrix)
    preparation = learned(preparation, sample.summary, matrix)

    # A row is c diag(s) Vt plus noise, which is whatever a model of the wanted rank leaves in the sample.
    rank = sample.rank_for(request)
    W, s, Vt = sample.factors(stripes.model)
    noise = max(sample.residual(rank), 10 * eps(run.dtype) * sample.summary.norm) or 1.0
    signal = s / noise * math.sqrt(matrix.shape[1])
    cols = _choose_columns(matrix, signal[:, None] * Vt, signal[:rank] ** 2, cross.cols)
    Vt = matrix.cols.in_order(Vt)
    chosen, level = _as_tiles_show(run, matrix, Vt, cols, preparation)
    unit = unit_scale(sample.summary.norm, run.dtype)
    centres_rows = matrix.flipped and preparation.center
    regression = RegressionFold(
        (ridge(signal[:, None] * chosen) * signal * unit).astype(run.dtype),
        replace(preparation, mean=None) if centres_rows else preparation,
    )
    regressed = probes.sweep("chosen_columns", regression, stripes.cut(rest, cols))
    probes.test(rest, cols, cross.tests)

    # Â = C Vt, so its SVD is that of C: the sample's own coefficients above the regressed ones.
    centre = regressed.total / (regressed.rows + sample.summary.rows) * (preparation.center and not centres_rows)
    C_gram = regressed.gram + np.diag((s * unit) ** 2) - np.outer(centre.conj(), regressed.total)
    if centres_rows:
        preparation = _with_row_means(preparation, matrix, regressed, level / unit)
    elif preparation.center:
        preparation = preparation.shifted(centre @ Vt / unit)
    kept = rank if request.energy is None else min(2 * rank + 5, len(s))
    values, T = svd_from_gram(C_gram, kept)
    to_U = T / np.where(values > 0, values, np.inf)
    U = sample.summary.left_times((W * (s * unit)) @ to_U, matrix.rows)

    def fill(band: Band) -> None:
        place(U, matrix.rows.indices(band), times(regressed.C.pop(band), to_U.astype(run.dtype)))

    for_each(fill, list(regressed.C), U.size)
    if centre.any():
        U -= (centre @ to_U).astype(run.dtype)
    return probes.judged(Fit(U, values / unit, adjoint(T).astype(run.dtype) @ Vt, 0, 0, False, preparation), request)


def _choose_columns(matrix: Matrix, L: np.ndarray, worth: np.ndarray, count: int) -> Band:
    blocks = np.split(L, np.cumsum(matrix.cols.sizes)[:-1], axis=1)
    return as_band(choose_blocks(blocks, worth, count))


def _as_tiles_show(
    run: Run, matrix: Matrix, Vt: np.ndarray, cols: Band, preparation: Preparation
) -> tuple[np.ndarray, np.ndarray]:
    """Vt's chosen columns, less their mean if tiles have each row's own mean taken out; and that mean."""
    indices = matrix.cols.indices(cols)
    chosen = Vt[:, indices].astype(double(Vt.dtype))
    if not (matrix.flipped and preparation.center):
        return chosen, np.zeros(len(Vt))
    present = run.presence().rows[indices]
    level = chosen @ present / max(present.sum(), 1)
    return chosen - np.outer(level, present), level


def _with_row_means(preparation: Preparation, matrix: Matrix, regressed: Regressed, level: np.ndarray) -> Preparation:
    """An unread row's mean is that of its chosen entries, less what the model expects those to differ by."""
    assert preparation.mean is not None
    seen = assemble(regressed.means, matrix.rows, 1, preparation.mean.dtype)[:, 0]
    expected = assemble({band: C @ level[:, None] for band, C in regressed.C.items()}, matrix.rows, 1, seen.dtype)
    return replace(preparation, mean=preparation.mean + seen).shifted(-expected[:, 0])
