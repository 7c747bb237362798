"""The scores of new rows, a tile at a time. Workers import this file, so it must not import scikit-learn."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dask_sketchy.engine.lazy import lazy_arrays, row_groups
from dask_sketchy.engine.patches import Patch, cut_all, tile_blocks
from dask_sketchy.engine.sweep import Outcome, Sweep
from dask_sketchy.errors import warn
from dask_sketchy.linalg.dense import double, eps, pieces
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.operand.tile import Tile
from dask_sketchy.storage.grid import Band
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import MemorySource
from dask_sketchy.storage.views.base import bases


class Partial(NamedTuple):
    """For some rows, over some columns: the scores, how many entries are missing, and the column of one of them."""

    scores: np.ndarray
    gaps: np.ndarray
    column: np.ndarray
    lost: np.ndarray | None = None
    """For each row that is still to be solved for, the Gram matrix of the basis over its gaps."""

    def plus(self, other: "Partial") -> "Partial":
        known = [part.lost for part in (self, other) if part.lost is not None]
        lost = known[0] + known[1] if len(known) == 2 else next(iter(known), None)
        return Partial(self.scores + other.scores, self.gaps + other.gaps, np.maximum(self.column, other.column), lost)


Scores = dict[Band, Partial]


@dataclass(frozen=True)
class Projection:
    """The fold that multiplies prepared rows by `basis`, which has one row for each column of the matrix.

    `basis` is zero in the columns that are not `present`, and those are ignored. A gap in any other column is an
    error if there is a `remedy` to suggest. Otherwise, with a `ridge` for each component, its row is scored by least
    squares on the entries that it has; and with none, the gap counts as whatever the preparation puts there.
    `basis` and `present` are NumPy arrays, or objects that read the rows for which they are indexed.
    """

    basis: Any
    present: Any
    remedy: str | None = None
    ridge: np.ndarray | None = None
    with_squares: bool = False
    """Whether one more column follows the scores, with each row's sum of squares."""
    count: int | None = None
    """How many columns are present. It must be given if `present` is not a NumPy array."""

    @classmethod
    def on(cls, Vt: np.ndarray, columns: np.ndarray, width: int, dtype: np.dtype, **options: Any) -> "Projection":
        """For a matrix of `width` columns, which has those of Vt at `columns`. Vt is NaN where it has no value."""
        basis, present = np.zeros((width, len(Vt)), dtype), np.zeros(width, bool)
        basis[columns], present[columns] = np.nan_to_num(Vt.T).conj(), ~np.isnan(Vt[0])
        return cls(basis, present, **options)

    @property
    def takes_sparse(self) -> bool:
        return not self.with_squares

    def start(self) -> Scores:
        return {}

    def add(self, state: Scores, tile: Tile) -> Scores:
        cols = tile.matrix.cols.selector(tile.cols)
        basis, present, lost = self.basis[cols], self.present[cols], None
        scores = tile.data @ basis
        if self.with_squares:
            scores = np.column_stack([scores, np.einsum("ij,ij,j->i", tile.data, tile.data, present)])
        gaps = column = np.zeros(len(scores), np.int64)
        if tile.is_sparse:  # only `where` can make gaps in it
            left_out = present & ~tile.kept[1]
            gaps, column = (
                np.where(tile.kept[0], left_out.sum(), present.sum()),
                column + tile.col_indices[left_out.argmax()],
            )
        elif tile.missing is not None and (missing := tile.missing & present).any():
            gaps = missing.sum(axis=1)
            column = np.where(gaps, tile.col_indices[missing.argmax(axis=1)], 0)
            if self.ridge is not None and len(basis) < len(self.basis):
                lost = _grams(basis, missing)
            elif self.ridge is not None:  # whole rows are solved at once, since their Gram matrices would fill memory
                rows = np.flatnonzero(gaps)
                for run in pieces(len(rows), basis.shape[1] ** 2):
                    scores[rows[run]] = self.solved(scores[rows[run]], _grams(basis, missing[rows[run]]))
        return self.merge([state, {tile.rows: Partial(scores, gaps, column, lost)}])

    def merge(self, states: list[Scores]) -> Scores:
        total: Scores = {}
        for state in states:
            for band, new in state.items():
                total[band] = total[band].plus(new) if band in total else new
        return total

    def solved(self, products: np.ndarray, lost: np.ndarray) -> np.ndarray:
        """The scores z for which z (B*B − lost + ridge) equals the products of the present entries with B."""
        return np.linalg.solve((self._damped_gram - lost).mT, products[..., None])[..., 0]

    @cached_property
    def _damped_gram(self) -> np.ndarray:
        assert self.ridge is not None
        # Even data with no noise needs a little ridge, or rounding would decide the scores that a row leaves open.
        least = eps(self.basis.dtype) ** (2 / 3)
        runs = pieces(len(self.basis), self.basis.shape[1])
        gram = sum(_grams(self.basis[run], self.present[run][None])[0] for run in runs)
        return gram + np.diag(np.maximum(self.ridge, least))


def ridge_for(noise: float, variances: np.ndarray) -> np.ndarray:
    """The noise's variance in one entry over each score's variance, as in probabilistic PCA."""
    return np.divide(noise, variances, out=np.ones(len(variances)), where=variances > 0)


def in_memory(matrix: Matrix) -> bool:
    return all(
        isinstance(base, MemorySource) and (bool(base.sparse) or isinstance(base.array, np.ndarray))
        for base in bases(matrix.source)
    )


def scores(
    name: str, matrix: Matrix, preparation: Preparation, projection: Projection, *, lazy: bool, memory: int | None
) -> Any:
    """The scores of the matrix's rows, in the basis's dtype. A row with no entry in any present column scores NaN."""
    for note in matrix.source.notes():
        warn(note)
    sweep, tile = Sweep(name, matrix, projection.basis.dtype, projection, preparation), tile_blocks(matrix, memory)
    if lazy:
        groups, heights = row_groups(matrix, tile)
        width = projection.basis.shape[1] + projection.with_squares
        return lazy_arrays(sweep, groups, _assemble, {"scores": (heights, width)})["scores"]
    # An array in memory is folded in this thread, which takes less time than sending it to a cluster.
    patches = cut_all(matrix, tile)
    return _assemble(sweep, patches, sweep.merge(*map(sweep.fold_patch, patches)))["scores"]


def _grams(basis: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """For each row of `chosen`, B*B over the rows of B that it marks."""
    rank = basis.shape[1]
    total = np.zeros((len(chosen), rank * rank), double(basis.dtype))
    for run in pieces(len(basis), max(rank * rank, len(chosen))):
        B = basis[run].astype(total.dtype)
        total += chosen[:, run].astype(total.dtype) @ (B.conj()[:, :, None] * B[:, None]).reshape(len(B), -1)
    return total.reshape(-1, rank, rank)


def _assemble(sweep: Sweep[Scores], patches: list[Patch], outcome: Outcome[Scores]) -> dict[str, np.ndarray]:
    matrix, projection, state = sweep.matrix, sweep.fold, outcome.state
    assert isinstance(projection, Projection)
    blocks = range(min(patch.rows[0] for patch in patches), max(patch.rows[-1] for patch in patches) + 1)
    start = matrix.rows.count(range(blocks.start))
    rows = range(start, start + matrix.rows.count(blocks))
    out = np.zeros((len(rows), next(iter(state.values())).scores.shape[1]), sweep.dtype)
    gaps, column = np.zeros((2, len(rows)), np.int64)
    for band, part in state.items():  # the tasks cut the rows alike, so each band has all its columns by now
        lines = matrix.rows.indices(band) - rows.start
        out[lines], gaps[lines], column[lines] = part.scores, part.gaps, part.column
        if part.lost is not None:
            some = part.gaps > 0
            out[lines[some]] = projection.solved(part.scores[some], part.lost[some])
    empty = gaps == (projection.count or projection.present.sum())
    out[empty], gaps[empty] = np.nan, 0
    if gaps.any() and projection.remedy:
        row = int(np.argmax(gaps > 0))
        raise ValueError(
            f"{matrix.name} has missing (NaN) entries in columns that were fitted: {gaps.sum()} in rows {rows.start} "
            f"to {rows.stop - 1}, one of them at {matrix.locate(rows[row], int(column[row]))}. {projection.remedy}"
        )
    return {"scores": out}
