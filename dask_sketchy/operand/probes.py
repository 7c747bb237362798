"""Single entries, drawn while a sweep reads. They are independent of a fit, so they can estimate its error."""

import math
from dataclasses import dataclass, fields

import numpy as np

from dask_sketchy.linalg.dense import pieces
from dask_sketchy.linalg.factors import Factors
from dask_sketchy.linalg.random import stratified_cells, stream
from dask_sketchy.linalg.sparse import SparsePlusOuter
from dask_sketchy.operand.tile import Tile


@dataclass(frozen=True)
class Probed:
    """Entries of A as they are stored, with NaN for a missing one. Each stands for `weight` entries."""

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    weight: np.ndarray

    @classmethod
    def join(cls, parts: list["Probed"]) -> "Probed":
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls)))

    def fitted(self, factors: Factors) -> np.ndarray:
        """The same entries of Â."""
        U, s, Vt = factors
        runs = pieces(len(self.rows), len(s))
        return np.concatenate([(U[self.rows[run]] * Vt.T[self.cols[run]]) @ s for run in runs])


@dataclass(frozen=True)
class Probe:
    """Draws a share `rate` of each tile's entries."""

    seed: int
    rate: float

    def __call__(self, tile: Tile) -> Probed:
        size = tile.data.size
        count = min(size, math.ceil(self.rate * size))
        key = stream(self.seed, f"probe {tile.rows[0]} {tile.cols[0]}")
        i, j = stratified_cells(key, tile.data.shape, count)
        values = (tile.data.S if isinstance(tile.data, SparsePlusOuter) else tile.data)[i, j]
        values = values if tile.missing is None else np.where(tile.missing[i, j], np.nan, values)
        return Probed(tile.row_indices[i], tile.col_indices[j], values, np.full(count, size / count))
