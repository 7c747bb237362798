"""The scores (X − mean) · basis, a tile at a time. Workers import this, so it keeps clear of scikit-learn."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_sketchy.engine.lazy import lazy_arrays, row_groups
from dask_sketchy.engine.patches import Patch, cut_all, tile_blocks
from dask_sketchy.engine.sweep import Outcome, Sweep
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.operand.tile import Tile
from dask_sketchy.storage.grid import Band
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import MemorySource


class Partial(NamedTuple):
    """For some rows, over some columns: the scores, how many entries are missing, and the column of one of them."""

    scores: np.ndarray
    gaps: np.ndarray
    column: np.ndarray


Scores = dict[Band, Partial]


@dataclass(frozen=True)
class ScoresFold:
    basis: np.ndarray
    present: np.ndarray

    def start(self) -> Scores:
        return {}

    def add(self, state: Scores, tile: Tile) -> Scores:
        cols = tile.matrix.cols.selector(tile.cols)
        gaps = column = np.zeros(len(tile.data), np.int64)
        if tile.missing is not None:
            missing = tile.missing & self.present[cols]
            gaps = missing.sum(axis=1)
            column = np.where(gaps, tile.col_indices[missing.argmax(axis=1)], 0)
        return self.merge([state, {tile.rows: Partial(tile.data @ self.basis[cols], gaps, column)}])

    def merge(self, states: list[Scores]) -> Scores:
        total: Scores = {}
        for state in states:
            for band, new in state.items():
                if old := total.get(band):
                    new = Partial(old.scores + new.scores, old.gaps + new.gaps, np.maximum(old.column, new.column))
                total[band] = new
        return total


def in_memory(matrix: Matrix) -> bool:
    return isinstance(matrix.source, MemorySource) and isinstance(matrix.source.array, np.ndarray)


def scores(matrix: Matrix, basis: np.ndarray, mean: np.ndarray, *, fill: bool, lazy: bool, memory: int | None) -> Any:
    """In the dtype of `basis`. Columns whose mean is NaN are ignored, and rows with no other entry score NaN."""
    present = ~np.isnan(mean)
    fold, tile = ScoresFold(np.nan_to_num(basis), present), tile_blocks(matrix, memory)
    sweep = Sweep("pca_transform", matrix, basis.dtype, fold, Preparation(center=True, mean=np.nan_to_num(mean)))
    assemble = partial(_assemble, features=int(present.sum()), fill=fill)
    if lazy:
        groups, heights = row_groups(matrix, tile)
        return lazy_arrays(sweep, groups, assemble, {"scores": (heights, basis.shape[1])})["scores"]
    # An array in memory is folded in this thread, which takes less time than sending it to a cluster.
    patches = cut_all(matrix, tile)
    return assemble(sweep, patches, sweep.merge(*map(sweep.fold_patch, patches)))["scores"]


def _assemble(
    sweep: Sweep[Scores], patches: list[Patch], outcome: Outcome[Scores], *, features: int, fill: bool
) -> dict[str, np.ndarray]:
    matrix, state = sweep.matrix, outcome.state
    blocks = range(min(patch.rows[0] for patch in patches), max(patch.rows[-1] for patch in patches) + 1)
    start = matrix.rows.count(range(blocks.start))
    rows = range(start, start + matrix.rows.count(blocks))
    first = next(iter(state.values()))
    out = np.zeros((len(rows), first.scores.shape[1]), first.scores.dtype)
    gaps, column = np.zeros((2, len(rows)), np.int64)
    for band, part in state.items():
        lines = matrix.rows.indices(band) - rows.start
        out[lines] += part.scores
        gaps[lines] += part.gaps
        column[lines] = np.maximum(column[lines], part.column)
    out[gaps == features], gaps[gaps == features] = np.nan, 0
    if gaps.any() and not fill:
        row = int(np.argmax(gaps > 0))
        raise ValueError(
            f"{matrix.name} has missing (NaN) entries in features that the PCA was fitted on: {gaps.sum()} in rows "
            f"{rows.start} to {rows.stop - 1}, one of them at {matrix.locate(rows[row], int(column[row]))}. "
            'Fill them in, or use missing="mean" to count each as its feature\'s mean.'
        )
    return {"scores": out}
