"""A sparse matrix without the lines that `where` left out, and its result with those lines put back.

Left in, 28,000 unused genes of 30,000 would make every dense factor fifteen times as long as it need be.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_sketchy.engine.missing import Presence
from dask_sketchy.results.labels import Labels
from dask_sketchy.results.result import Result
from dask_sketchy.storage.axes import Axes
from dask_sketchy.storage.matrix import Matrix

_ALONG_ROWS = ("U", "row_weights")
_ALONG_COLUMNS = ("mean", "scale", "clipped_mean", "_gap_means")


@dataclass(frozen=True)
class Compact:
    """`matrix` has the `rows` and `cols` of `whole` that are marked."""

    whole: Matrix
    matrix: Matrix
    rows: np.ndarray
    cols: np.ndarray

    @classmethod
    def of(cls, whole: Matrix, rank: int | None, is_stored: bool) -> "Compact | None":
        """It is None for several datasets, if nothing is left out, or if too little is kept for the rank.

        If the result `is_stored` by the workers, a long side of stripes stays whole, as they must write it.
        """
        source = whole.source
        masks = _masks(whole)
        along = 0 if source.sparse == "csr" else 1
        if is_stored and masks[along].sum() > masks[1 - along].sum():
            masks[along] = np.broadcast_to(True, source.shape[along])
        if source.datasets() or all(mask.all() for mask in masks) or min(mask.sum() for mask in masks) < (rank or 1):
            return None
        dims = Axes.named(source, whole.rows.axes).dims or ()
        matrix = whole.isel({dim: mask for dim, mask in zip(dims, masks, strict=True) if not mask.all()})
        return cls(whole, matrix, masks[whole.rows.axes[0]], masks[whole.cols.axes[0]])

    def presence(self) -> Presence:
        masks = _masks(self.whole)
        return Presence(masks[self.whole.rows.axes[0]], masks[self.whole.cols.axes[0]])

    def restored(self, result: Result, weights: np.ndarray | None) -> Result:
        """The result of the whole matrix. `weights` are those that the user gave for all its columns, if any."""
        changed = {name: _spread(getattr(result, name), self.rows) for name in _ALONG_ROWS}
        changed |= {name: _spread(getattr(result, name), self.cols) for name in _ALONG_COLUMNS}
        Vt = None if result.Vt is None else _spread(result.Vt.T, self.cols).T
        if weights is None and result.weights is not None:
            weights = np.nan_to_num(_spread(result.weights, self.cols))
        settings = result.settings | {"view": list(self.whole.source.steps)}
        return replace(result, **changed, Vt=Vt, weights=weights, settings=settings, _labels=Labels.of(self.whole))


def _masks(matrix: Matrix) -> list[np.ndarray]:
    pairs = zip(matrix.source.kept, matrix.source.shape, strict=True)
    return [np.broadcast_to(True, length) if kept is None else kept for kept, length in pairs]


def _spread(values: Any, kept: np.ndarray) -> Any:
    if values is None or kept.all():
        return values
    whole = np.full((len(kept), *values.shape[1:]), np.nan, values.dtype)
    whole[kept] = values
    return whole
