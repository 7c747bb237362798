"""Missing entries are noted tile by tile, and are judged once the reading is done."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_sketchy.operand.tile import Tile
from dask_sketchy.storage.grid import Band
from dask_sketchy.storage.matrix import Matrix


@dataclass(frozen=True)
class Holes:
    """A tile's missing entries: its empty rows and columns, and the `strays`, which lie in neither."""

    empty_rows: np.ndarray
    empty_cols: np.ndarray
    strays: int
    first_stray: tuple[int, int] | None
    absent_rows: int | None = None
    """If the empty rows were only counted, their number. `empty_rows` is then an empty array."""
    first_row: int = 0
    """If they were only counted, the first row that is not empty."""

    @classmethod
    def in_tile(cls, tile: Tile) -> "Holes | None":
        if tile.missing is not None:
            return cls.of(tile.missing)
        return cls.outside(*tile.kept) if tile.is_sparse and not all(lines.all() for lines in tile.kept) else None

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
        """The holes of a tile that has values wherever these rows cross these columns, and nowhere else."""
        return cls(~(rows & cols.any()), ~(cols & rows.any()), 0, None)

    def counted(self) -> "Holes":
        """The same holes with the empty rows only counted. The tile must hold whole rows."""
        empty = self.empty_rows
        return replace(self, empty_rows=np.zeros(0, bool), absent_rows=int(empty.sum()), first_row=int(empty.argmin()))


class Presence(NamedTuple):
    """Which rows and columns have a value, among the entries read, and the gaps within those."""

    rows: np.ndarray
    cols: np.ndarray
    gaps: int = 0
    first_gap: tuple[int, int] = (0, 0)
    unmarked: tuple[int, int] = (0, 0)
    """How many rows and columns are wholly missing but are marked as present, because they were only counted."""

    @property
    def counts(self) -> tuple[int, int]:
        """How many rows and how many columns are present."""
        rows, cols = (int(marks.sum()) if marks.strides[0] else len(marks) for marks in (self.rows, self.cols))
        return rows - self.unmarked[0], cols - self.unmarked[1]

    def transposed(self) -> "Presence":
        return Presence(self.cols, self.rows, self.gaps, self.first_gap[::-1], self.unmarked[::-1])


def survey(matrix: Matrix, tiles: Iterable[tuple[Band, Band]], holes: dict[tuple[Band, Band], Holes]) -> Presence:
    """Put together what the tiles show. A line that none of them crosses counts as present."""
    marks, tiles = [], list(tiles) if holes else []
    for axis, side in enumerate((matrix.rows, matrix.cols)):
        empties = {tile: (found.empty_rows, found.empty_cols)[axis] for tile, found in holes.items()}
        if not any(empty.any() for empty in empties.values()):
            marks.append(np.broadcast_to(True, side.length))  # it takes no memory
            continue
        present, seen = np.zeros((2, side.length), bool)
        for tile in tiles:
            seen[lines := side.selector(tile[axis])] = True
            present[lines] |= ~empties[tile] if tile in empties else True
        marks.append(present | ~seen)
    rows, cols = marks
    gaps = [gap for tile, found in holes.items() for gap in _gaps(matrix, tile, found, rows, cols)]
    first, unmarked = min((at for _, at in gaps), default=(0, 0)), sum(h.absent_rows or 0 for h in holes.values())
    return Presence(rows, cols, sum(n for n, _ in gaps), first, (unmarked, 0))


def _gaps(
    matrix: Matrix, tile: tuple[Band, Band], holes: Holes, rows: np.ndarray, cols: np.ndarray
) -> Iterable[tuple[int, tuple[int, int]]]:
    """How many of a tile's missing entries lie in rows and columns that are present, and one of each kind."""
    i, j = matrix.rows.indices(tile[0]), matrix.cols.indices(tile[1])
    if holes.first_stray:
        yield holes.strays, (int(i[holes.first_stray[0]]), int(j[holes.first_stray[1]]))
    if holes.absent_rows is None:
        empty, others = i[rows[i] & holes.empty_rows], i[~holes.empty_rows]
    else:  # only the number of the others matters, and which is the first
        empty, others = i[:0], np.full(len(i) - holes.absent_rows, i[holes.first_row])
    for down, across in ((empty, j[cols[j]]), (others, j[cols[j] & holes.empty_cols])):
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
