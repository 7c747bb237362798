"""A tile: the part of the matrix that a fold is given at one time."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dask_sketchy.linalg.dense import norm
from dask_sketchy.linalg.sparse import SparsePlusOuter
from dask_sketchy.operand.moments import Moments, MomentsByBand
from dask_sketchy.storage.buffers import Buffer
from dask_sketchy.storage.grid import Band
from dask_sketchy.storage.matrix import Matrix


@dataclass
class Tile:
    """Some rows × some columns of the matrix. Its values are finite, and are valid until the next tile is read.

    They are in the working dtype, unless the fold `takes_integers`. If the source is sparse and the fold
    `takes_sparse`, `data` is a `SparsePlusOuter`, which `norm`, `times`, `residual_norm` and `@` all accept.
    """

    matrix: Matrix
    rows: Band
    cols: Band
    data: np.ndarray
    buffer: Buffer
    cache: dict[Any, Any]
    """For whatever the fold wants to keep from one tile of a task to the next."""
    norm: float = field(init=False)
    missing: np.ndarray | None = None
    """Where the source has NaN. `data` has zero there, or the value that fills the gap."""
    own_moments: Moments | None = None
    """The tile's own moments, if it was prepared with those."""
    moments: MomentsByBand = field(default_factory=dict)
    """The same by their band, for the fold to keep. It is empty if the preparation forgets them."""

    def __post_init__(self) -> None:
        self.norm = norm(self.data)
        if not math.isfinite(self.norm):
            self._replace_nan()

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.data, SparsePlusOuter)

    @cached_property
    def kept(self) -> tuple[np.ndarray, np.ndarray]:
        """For a sparse tile, which of its rows and which of its columns the source has not left out."""
        source, sides = self.matrix.source, ((self.matrix.rows, self.row_indices), (self.matrix.cols, self.col_indices))
        rows, cols = (
            np.ones(len(lines), bool) if (mask := source.kept[side.axes[0]]) is None else mask[lines]
            for side, lines in sides
        )
        return rows, cols

    @cached_property
    def row_indices(self) -> np.ndarray:
        return self.matrix.rows.indices(self.rows)

    @cached_property
    def col_indices(self) -> np.ndarray:
        return self.matrix.cols.indices(self.cols)

    @cached_property
    def rows_present(self) -> np.ndarray | None:
        """Which rows have a value, or None if nothing in the tile is missing."""
        if self.is_sparse:
            return None if self.kept[0].all() else self.kept[0]
        return None if self.missing is None else np.asarray(~self.missing.all(axis=1))

    def writeable(self) -> np.ndarray:
        """`data`, copied first if it is the user's own."""
        if not self.data.flags.writeable:
            self.data = self.buffer.copy(self.data, self.data.dtype)
        return self.data

    def _replace_nan(self) -> None:
        if isinstance(self.data, SparsePlusOuter):
            entries = self.data.S.tocoo()
            at = np.argmin(np.isfinite(entries.data))
            raise ValueError(
                f"{self.matrix.name} stores {entries.data[at]} (in {self.data.dtype}) at "
                f"{self.matrix.locate(self.row_indices[entries.row[at]], self.col_indices[entries.col[at]])}. "
                "A sparse matrix can have no gaps or infinities: replace it with a number, or use `where`."
            )
        self.missing = np.isnan(self.data)
        np.copyto(self.writeable(), 0, where=self.missing)
        self.norm = norm(self.data)
        if not math.isfinite(self.norm):
            i, j = np.unravel_index(np.argmax(np.abs(self.data)), self.data.shape)
            raise ValueError(
                f"{self.matrix.name} has an infinite value (or one too large for {self.data.dtype}) at "
                f"{self.matrix.locate(self.row_indices[i], self.col_indices[j])}. "
                "Replace it with a number, or with NaN to mark it as missing."
            )
