"""Reading some positions along each axis of a source, from the chunks that hold them and no others."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from dask_sketchy.storage.grid import Side, flat_chunks
from dask_sketchy.storage.source import Box, Reader, Source
from dask_sketchy.storage.views import stripes

WINDOW_ENTRIES = 2**18  # scattered positions of an array with no chunks are picked from windows of this size

Positions = range | np.ndarray
"""Positions along one axis. A range has a step of 1."""


class _Piece(NamedTuple):
    """Along one axis, the positions `within` the `span` that is read go to `target`."""

    span: slice
    within: slice | np.ndarray
    target: slice | np.ndarray


class Gatherer:
    """It keeps a source's grid, but not the source."""

    def __init__(self, source: Source) -> None:
        chunks = source.chunks or flat_chunks(source.shape, WINDOW_ENTRIES)
        self.grid = Side(tuple(range(len(source.shape))), source.shape, chunks)
        self.dtype, self.sparse, self.chunkwise = source.dtype, source.sparse, source.chunkwise

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "edges"}

    @cached_property
    def edges(self) -> tuple[np.ndarray, ...]:
        return self.grid.edges

    def boxes(self, wanted: Sequence[Positions]) -> list[Box]:
        """What `read` asks of the source."""
        return [tuple(piece.span for piece in pieces) for pieces in product(*self._pieces(wanted))]

    def read(self, read: Reader, wanted: Sequence[Positions], out: np.ndarray | None = None) -> Any:
        """The values at every combination of these positions, on the terms of a `Reader`."""
        along, shape = self._pieces(wanted), tuple(map(len, wanted))
        if self.sparse:
            return self._read_stripes(read, along)
        if all(len(pieces) == 1 for pieces in along):
            box = tuple(pieces[0].span for pieces in along)
            whole = all(_is_all(pieces[0].within, pieces[0].span) for pieces in along)
            return read(box, out) if whole else _picked(read(box, None), [pieces[0].within for pieces in along])
        values = np.empty(shape, self.dtype) if out is None else out
        for pieces in product(*along):
            spans, within, targets = zip(*pieces, strict=True)
            found = _picked(read(spans, None), within)
            if not np.can_cast(found.dtype, values.dtype):  # a Dask block may be wider than it declares
                with np.errstate(invalid="ignore"):
                    values = values.astype(np.result_type(values.dtype, found.dtype))
            values[_outer(targets, shape)] = found
        return values

    def _read_stripes(self, read: Reader, along: list[list[_Piece]]) -> Any:
        major = stripes.major_axis(self.sparse)
        found = []
        for pieces in product(*along):
            stripe: Any = read(tuple(piece.span for piece in pieces), None)
            for axis in (major, 1 - major):
                if not _is_all(pieces[axis].within, pieces[axis].span):
                    stripe = stripes.taken(stripe, axis, pieces[axis].within)
            found.append(stripe)
        if len(found) == 1:
            return found[0]
        order = np.argsort(np.r_[tuple(piece.target for piece in along[major])])
        joined = stripes.joined(found, major)
        return joined if (np.diff(order) == 1).all() else stripes.taken(joined, major, order)

    def _pieces(self, wanted: Sequence[Positions]) -> list[list[_Piece]]:
        if not self.chunkwise and all(isinstance(positions, range) for positions in wanted):
            return [[_Piece(slice(p[0], p[-1] + 1), slice(0, len(p)), slice(0, len(p)))] for p in wanted]
        return [self._along(edges, positions) for edges, positions in zip(self.edges, wanted, strict=True)]

    def _along(self, edges: np.ndarray, positions: Positions) -> list[_Piece]:
        """One piece for each chunk that the positions touch."""
        groups: list[tuple[int, Positions, slice | np.ndarray]] = []
        if isinstance(positions, range):
            first, last = edges.searchsorted([positions[0], positions[-1]], "right") - 1
            for chunk in range(first, last + 1):
                target = slice(max(int(edges[chunk]) - positions[0], 0), int(edges[chunk + 1]) - positions[0])
                groups.append((chunk, positions[target], slice(target.start, min(target.stop, len(positions)))))
        else:
            chunks = edges.searchsorted(positions, "right") - 1
            order = np.argsort(chunks, kind="stable")
            for places in np.split(order, np.flatnonzero(np.diff(chunks[order])) + 1):
                groups.append((chunks[places[0]], compact(positions[places]), _as_index(compact(places))))
        pieces = []
        for chunk, own, where in groups:
            low, high = (own[0], own[-1]) if isinstance(own, range) else (own.min(), own.max())
            start, stop = map(int, edges[chunk : chunk + 2] if self.chunkwise else (low, high + 1))
            pieces.append(_Piece(slice(start, stop), _as_index(own, start), where))
        return pieces


def compact(positions: Positions) -> Positions:
    """As a range, if they are adjacent and rising."""
    if isinstance(positions, range) or not (np.diff(positions) == 1).all():
        return positions
    return range(int(positions[0]), int(positions[-1]) + 1)


def ranges(box: Box) -> list[Positions]:
    return [range(part.start, part.stop) for part in box]


def _as_index(positions: Positions, start: int = 0) -> slice | np.ndarray:
    return slice(positions.start - start, positions.stop - start) if isinstance(positions, range) else positions - start


def _is_all(within: slice | np.ndarray, span: slice) -> bool:
    return isinstance(within, slice) and within == slice(0, span.stop - span.start)


def _picked(values: np.ndarray, within: Sequence[slice | np.ndarray]) -> np.ndarray:
    return values[_outer(within, values.shape)]


def _outer(index: Sequence[slice | np.ndarray], shape: tuple[int, ...]) -> tuple[Any, ...]:
    """An index that takes every combination. NumPy would pair several arrays entry by entry."""
    if sum(isinstance(part, np.ndarray) for part in index) <= 1:
        return tuple(index)
    return np.ix_(*(np.arange(*p.indices(n)) if isinstance(p, slice) else p for p, n in zip(index, shape, strict=True)))
