"""Missing entries: noted tile by tile, and judged once the reading is done."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_sketchy.storage.grid import Band
from dask_sketchy.storage.matrix import Matrix


@dataclass(frozen=True)
class Holes:
    """A tile's missing entries: its empty rows and columns, and the strays that lie in neither."""

    empty_rows: np.ndarray
    empty_cols: np.ndarray
    strays: int
    first_stray: tuple[int, int] | None

    @classmethod
    def of(cls, missing: np.ndarray) -> "Holes":
        rows, cols = np.asarray(missing.all(axis=1)), np.asarray(missing.all(axis=0))
        strays = int(np.count_nonzero(missing) - missing.size + (~rows).sum() * (~cols).sum())
        if not strays:
            return cls(rows, cols, 0, None)
        i, j = np.unravel_index(np.argmax(missing & ~rows[:, None] & ~cols), missing.shape)
        return cls(rows, cols, strays, (int(i), int(j)))

    @classmethod
    def outside(cls, rows: np.ndarray, cols: np.ndarray) -> "Holes":
        """Those of a tile that has values wherever these rows cross these columns, and nowhere else."""
        return cls(~(rows & cols.any()), ~(cols & rows.any()), 0, None)


class Presence(NamedTuple):
    """Which rows and columns have a value, among the entries read, and the gaps within those."""

    rows: np.ndarray
    cols: np.ndarray
    gaps: int = 0
    first_gap: tuple[int, int] = (0, 0)

    def transposed(self) -> "Presence":
        return Presence(self.cols, self.rows, self.gaps, self.first_gap[::-1])


def survey(matrix: Matrix, tiles: Iterable[tuple[Band, Band]], holes: dict[tuple[Band, Band], Holes]) -> Presence:
    """Put together what the tiles show. A line that none of them crosses counts as present."""
    M, N = matrix.shape
    if not holes:
        return Presence(np.ones(M, bool), np.ones(N, bool))
    present, seen = (np.zeros(M, bool), np.zeros(N, bool)), (np.zeros(M, bool), np.zeros(N, bool))
    for tile in tiles:
        found = holes.get(tile)
        for axis, side in enumerate((matrix.rows, matrix.cols)):
            lines = side.selector(tile[axis])
            seen[axis][lines] = True
            present[axis][lines] |= True if found is None else ~(found.empty_rows, found.empty_cols)[axis]
    rows, cols = present[0] | ~seen[0], present[1] | ~seen[1]
    gaps = [gap for tile, found in holes.items() for gap in _gaps(matrix, tile, found, rows, cols)]
    return Presence(rows, cols, sum(n for n, _ in gaps), min((where for _, where in gaps), default=(0, 0)))


def _gaps(
    matrix: Matrix, tile: tuple[Band, Band], holes: Holes, rows: np.ndarray, cols: np.ndarray
) -> Iterable[tuple[int, tuple[int, int]]]:
    """How many of a tile's missing entries lie in rows and columns that are present, and one of each kind."""
    i, j = matrix.rows.indices(tile[0]), matrix.cols.indices(tile[1])
    if holes.first_stray:
        yield holes.strays, (int(i[holes.first_stray[0]]), int(j[holes.first_stray[1]]))
    for down, across in (
        (i[rows[i] & holes.empty_rows], j[cols[j]]),
        (i[~holes.empty_rows], j[cols[j] & holes.empty_cols]),
    ):
        if len(down) and len(across):
            yield len(down) * len(across), (int(down[0]), int(across[0]))


def refuse_gaps(matrix: Matrix, presence: Presence) -> None:
    if presence.gaps:
        raise ValueError(
            f"{matrix.name} has {presence.gaps} missing (NaN) {'entry' if presence.gaps == 1 else 'entries'} "
            f"among those read, outside wholly missing rows and columns; the first is at "
            f'{matrix.locate(*presence.first_gap)}. Fill them in, or use svd with missing="mean" '
            f"(--missing mean) to count each as its column's mean, "
            f'or with missing="fit" to fill them from the model.{_advice_on_rows(matrix)}'
        )


def _advice_on_rows(matrix: Matrix) -> str:
    """A fixed mask, such as land, leaves out whole columns only if the rows are the axis along which it is fixed."""
    if advice := matrix.advice_on_rows():
        return f" Or the gaps may be a fixed mask, such as land, seen along the wrong axis. {advice}"
    if matrix.rows_given or matrix.source.dims or (ndim := len(matrix.source.shape)) == 2:
        return ""
    return (
        " Or the gaps may be a fixed mask, such as land, seen along the wrong axis. "
        f"Pass rows={ndim - 1} (--rows {ndim - 1}) if time is the last axis."
    )
