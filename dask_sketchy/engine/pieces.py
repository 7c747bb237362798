"""Arrays along one side of the matrix, built up a band at a time."""

from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from dask_sketchy.storage.grid import Band, Side

Term = TypeVar("Term", bound=Any)
Pieces = dict[Band, np.ndarray]
"""The sum of arrays that each have one row for each line of their band, and are zero elsewhere."""

LONG_RUN = 64


def add_piece(pieces: Pieces, band: Band, values: np.ndarray) -> None:
    """Add in place. `values` may be kept and changed, so the caller must not use it again."""
    if band in pieces:
        pieces[band] += values
    else:
        pieces[band] = values


def sum_pieces(terms: list[dict[Band, Term]]) -> dict[Band, Term]:
    """Add the terms band by band, and leave them as they are."""
    total: dict[Band, Term] = {}
    for pieces in terms:
        for band, values in pieces.items():
            total[band] = total[band] + values if band in total else values
    return total


def place(whole: np.ndarray, lines: np.ndarray, values: np.ndarray) -> None:
    """whole[lines] = values. Long runs of adjacent lines go as slices, which is several times quicker."""
    starts = np.flatnonzero(np.diff(lines, prepend=-2) != 1)
    if len(lines) < LONG_RUN * len(starts):
        whole[lines] = values
        return
    for start, stop in pairwise([*starts, len(lines)]):
        whole[lines[start] : lines[start] + stop - start] = values[start:stop]


def assemble(pieces: Pieces, side: Side, width: int, dtype: np.dtype) -> np.ndarray:
    """The side.length × width array, in the matrix's order. It empties `pieces`, to need no more memory."""
    by_columns = any(values.flags.fnc for values in pieces.values())  # as they are, since transposing is slow
    whole = np.zeros((side.length, width), dtype, "F" if by_columns else "C")
    while pieces:
        band, values = pieces.popitem()
        whole[side.selector(band)] += values
    return whole
