"""The error of a sampled sketch, from single entries drawn independently of the fit."""

import math
from dataclasses import dataclass, fields

import numpy as np

from dask_sketchy.engine.sweep import Tile
from dask_sketchy.linalg.core import Factors, estimated_norm
from dask_sketchy.linalg.dense import norm, pieces
from dask_sketchy.linalg.random import stratified_cells, stream

PROBES = 2**17


@dataclass(frozen=True)
class Probed:
    """Entries of A, each of which stands for `weight` entries."""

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
        return Probed(tile.row_indices[i], tile.col_indices[j], tile.data[i, j], np.full(count, size / count))


def probed_error(probed: Probed, factors: Factors, used: np.ndarray, unused_entries: int) -> tuple[float, float]:
    """Estimates of ‖A − Â‖_F and ‖A‖_F.

    The fit is closer on the entries that it `used`, so the others stand, alone, for all that it did not.
    """
    weight, entries = probed.weight.copy(), len(factors.U) * factors.Vt.shape[1]
    if used.any() and not used.all():
        weight[used] *= (entries - unused_entries) / weight[used].sum()
        weight[~used] *= unused_entries / weight[~used].sum()
    fitted, root = probed.fitted(factors), np.sqrt(weight * (entries / weight.sum()))
    residual = norm(root * (probed.values - fitted))
    return residual, estimated_norm(factors, norm(root * probed.values), norm(root * fitted))
