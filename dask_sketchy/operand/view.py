"""The matrix as a solver sees it: prepared, and perhaps transposed.

The preparation belongs to the user's columns, which are the rows of a transposed view. Solvers leave that
distinction to this file.
"""

from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from dask_sketchy.linalg.dense import norm
from dask_sketchy.operand.moments import Moments, MomentsByBand, of_all_columns
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.operand.probes import Probed
from dask_sketchy.operand.tile import Tile
from dask_sketchy.storage.grid import Side
from dask_sketchy.storage.matrix import Matrix

T = TypeVar("T")


@dataclass(frozen=True)
class View:
    matrix: Matrix
    preparation: Preparation = field(default_factory=Preparation)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def rows(self) -> Side:
        return self.matrix.rows

    @property
    def cols(self) -> Side:
        return self.matrix.cols

    def transposed(self) -> "View":
        return replace(self, matrix=self.matrix.transposed())

    def upright(self) -> "View":
        """This view with the user's rows as its rows."""
        return self.transposed() if self.matrix.flipped else self

    def sides(self, of_rows: T, of_cols: T) -> tuple[T, T]:
        """Turn a pair for the user's rows and columns into one for this view's, or the other way round."""
        return (of_cols, of_rows) if self.matrix.flipped else (of_rows, of_cols)

    def as_stored(self) -> "View":
        """This view with no preparation. Its policy on gaps stays."""
        return replace(self, preparation=Preparation(fill=self.preparation.fill))

    def with_preparation(self, preparation: Preparation) -> "View":
        return replace(self, preparation=preparation)

    @property
    def prepares_rows(self) -> bool:
        """Whether it is this view's rows, and not its columns, that each have a mean, a deviation and a weight."""
        return self.matrix.flipped

    @property
    def stripes_need_moments(self) -> bool:
        """Whether a sweep must find the moments before stripes of whole rows can be prepared."""
        if (preparation := self.preparation).mean is not None:
            return False
        if self.prepares_rows:  # a stripe knows its rows' moments, but not which columns are wholly missing
            return preparation.fill and not preparation.center
        return preparation.scale or preparation.fill  # centring alone can be put right when stripes are merged

    @property
    def holds_integers(self) -> bool:
        """Whether the values are integers, both as they are stored and after the preparation."""
        return self.matrix.dtype.kind in "iu" and not self.preparation.changes_values

    def column_factor(self) -> np.ndarray | float:
        """What each of this view's columns is multiplied by, in the order in which a stripe has them."""
        return 1.0 if self.prepares_rows else self.preparation.factor(self.cols.selector(range(self.cols.blocks)))

    def prepare(self, tile: Tile) -> None:
        """Prepare a tile in place. The engine calls this once for each tile, before any fold sees it."""
        if self.preparation.changes_values:
            rows, cols = self.sides(tile.row_indices, tile.col_indices)
            if own := self.preparation.apply(*self._upright_values(tile), rows, cols):
                tile.moments = {self.sides(tile.rows, tile.cols)[1]: own}
            tile.norm = norm(tile.data)

    def moments_of(self, tile: Tile) -> MomentsByBand:
        """The moments of the user's columns in a tile, whose values are overwritten."""
        return {self.sides(tile.rows, tile.cols)[1]: Moments.by_centring(*self._upright_values(tile), True)}

    def knowing(self, found: MomentsByBand) -> "View":
        """This view with the means and deviations that some tiles have shown, if they have shown any."""
        if not found:
            return self
        return self.with_preparation(self.preparation.knowing(of_all_columns(found, self.upright().cols)))

    def prepared_entries(self, probed: Probed, present: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Single entries, prepared. `present` marks the user's rows and columns; entries outside them are NaN."""
        rows, cols = self.sides(probed.rows, probed.cols)
        values = probed.values[None].astype(np.result_type(probed.values, np.float64))
        missing = np.isnan(values)
        replace(self.preparation, rows_present=None).apply(values, missing, slice(None), cols)
        left_out = ~(present[0][rows] & present[1][cols]) if self.preparation.fill else True
        return np.where(missing[0] & left_out, np.nan, values[0])

    def _upright_values(self, tile: Tile) -> tuple[np.ndarray, np.ndarray | None]:
        A, missing = tile.writeable(), tile.missing
        return (A.T, None if missing is None else missing.T) if self.matrix.flipped else (A, missing)
