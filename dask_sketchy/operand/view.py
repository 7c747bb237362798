"""The matrix as a solver sees it: prepared, and perhaps transposed.

The preparation belongs to the user's columns, which are the rows of a transposed view. Solvers leave that
distinction to this file.
"""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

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
    def is_sparse(self) -> bool:
        return self.matrix.source.sparse is not None

    @property
    def prepares_rows(self) -> bool:
        """Whether it is this view's rows, and not its columns, that each have a mean, a deviation and a weight."""
        return self.matrix.flipped

    @property
    def stripes_need_moments(self) -> bool:
        """Whether a sweep must find the moments before stripes of whole rows can be prepared."""
        if not (preparation := self.preparation).needs_moments:
            return False
        if self.prepares_rows:  # a stripe knows its rows' moments, but not which columns are wholly missing
            return preparation.fill and not preparation.center
        # Centring alone can be put right when stripes are merged.
        return preparation.scale or preparation.fill or preparation.row_weights is not None

    @property
    def holds_integers(self) -> bool:
        """Whether the values are integers, both as they are stored and after the preparation."""
        return self.matrix.dtype.kind in "iu" and not (self.preparation.changes_values or self.is_sparse)

    def column_factor(self) -> np.ndarray | float:
        """What each of this view's columns is multiplied by, in the order in which a stripe has them."""
        return 1.0 if self.prepares_rows else self.preparation.factor(self.cols.selector(range(self.cols.blocks)))

    def prepare(self, tile: Tile) -> None:
        """Prepare a tile in place. The engine calls this once for each tile, before any fold sees it."""
        if not self.preparation.changes_values:
            return
        rows, cols = self.sides(tile.row_indices, tile.col_indices)
        if tile.is_sparse:
            A, own = self.preparation.apply_sparse(self._turned(tile.data), self.sides(*tile.kept), rows, cols)
            tile.data = self._turned(A)
        else:
            own = self.preparation.apply(self._turned(tile.writeable()), self._turned(tile.missing), rows, cols)
        tile.own_moments, tile.norm = own, norm(tile.data)
        if own and not (self.prepares_rows and self.preparation.forgets_rows):
            tile.moments = {self.sides(tile.rows, tile.cols)[1]: own}

    def moments_of(self, tile: Tile, with_spread: bool) -> MomentsByBand:
        """The moments of the user's columns in a tile that is not prepared yet. Its values may be overwritten."""
        rows, weights = self.sides(tile.row_indices, tile.col_indices)[0], self.preparation.row_weights
        weights = None if weights is None else weights[rows]
        if tile.is_sparse:
            weights = self.sides(*tile.kept)[0] * (1.0 if weights is None else weights)
            moments = Moments.of_sparse(self._turned(tile.data), weights, with_spread)
        else:
            moments = Moments.by_centring(
                self._turned(tile.writeable()), self._turned(tile.missing), with_spread, weights
            )
        return {self.sides(tile.rows, tile.cols)[1]: moments}

    def knowing(self, found: MomentsByBand) -> "View":
        """This view with the means and deviations that some tiles have shown, if they have shown any."""
        if not found:
            return self
        return self.with_preparation(self.preparation.knowing(of_all_columns(found, self.upright().cols)))

    def prepared_entries(self, probed: Probed, present: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Single entries, prepared. `present` marks the user's rows and columns; entries outside them are NaN."""
        (rows, cols), preparation = self.sides(probed.rows, probed.cols), self.preparation
        values = probed.values[None].astype(np.result_type(probed.values, np.float64))
        missing = np.isnan(values)
        replace(preparation, rows_present=None, row_weights=None).apply(values, missing, slice(None), cols)
        values *= 1 if preparation.row_weights is None else preparation.row_weights[rows]
        left_out = ~(present[0][rows] & present[1][cols]) if preparation.fill else True
        return np.where(missing[0] & left_out, np.nan, values[0])

    def _turned(self, values: Any) -> Any:
        """A tile's values with the user's rows as their rows, or back again."""
        return values.T if self.matrix.flipped and values is not None else values
