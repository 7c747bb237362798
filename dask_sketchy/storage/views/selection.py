"""Some positions along some axes of a source."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_sketchy.storage.axes import Axes, axis_names
from dask_sketchy.storage.source import Box, Coordinate, Part, Reader, Source
from dask_sketchy.storage.views import stripes
from dask_sketchy.storage.views.base import Viewed, digest_of
from dask_sketchy.storage.views.gather import Gatherer, Positions, compact

Picks = Mapping[str, int | Positions]
"""By the name of an axis, the positions to keep along it. A single number drops the axis."""


class Selection(Viewed):
    """`part_picks` is for datasets side by side: what `picks` keeps of the flat columns, in each dataset's terms."""

    def __init__(self, inner: Source, rows: tuple[int, ...], picks: Picks, part_picks: Sequence[Picks] = ()) -> None:
        super().__init__(inner, rows)
        names = axis_names(inner, rows)
        self.picks, self.part_picks, self.gatherer = dict(picks), tuple(part_picks), Gatherer(inner)
        self.positions = [as_positions(picks.get(name, range(n))) for name, n in zip(names, inner.shape, strict=True)]
        self.axes = [axis for axis, name in enumerate(names) if not isinstance(picks.get(name), int)]
        self.dims = tuple(names[axis] for axis in self.axes)
        self.shape = tuple(len(self.positions[axis]) for axis in self.axes)
        self.new_rows = tuple(self.axes.index(axis) for axis in rows if axis in self.axes)
        self.fixed_rows = None if inner.fixed_rows is None else self.new_rows
        if inner.chunks is not None:
            self.chunks = tuple(_chunks(self.gatherer.edges[axis], self.positions[axis]) for axis in self.axes)
        if self.sparse and len(self.axes) == 2:
            first, second = (
                None if mask is None else mask[at] for mask, at in zip(inner.kept, self.positions, strict=True)
            )
            self.kept, self.stored_values = (first, second), self._stored_values()

    def derive(self, reads: list[Reader], box: Box, out: np.ndarray | None) -> Any:
        wanted = self._wanted(box)
        if len(wanted) == len(box):
            return self.gatherer.read(reads[0], wanted, out)
        wide = None if out is None else out.reshape([len(positions) for positions in wanted])
        values = self.gatherer.read(reads[0], wanted, wide)
        return out if values is wide else values.reshape([len(wanted[axis]) for axis in self.axes])

    def needs(self, box: Box) -> list[tuple[int, Box]]:
        return [(0, part) for part in self.gatherer.boxes(self._wanted(box))]

    def facts(self) -> tuple[Any, ...]:
        found = [(p.start, p.stop) if isinstance(p, range) else digest_of(p) for p in self.positions]
        return "selection", found, self.axes

    def coordinates(self) -> dict[str, Coordinate]:
        return _picked(Axes.named(self.inner, self.rows).coords, self.picks)

    def datasets(self) -> tuple[Part, ...]:
        if not self.part_picks:
            return self.inner.datasets()
        parts: list[Part] = []
        for part, picks in zip(self.inner.datasets(), self.part_picks, strict=True):
            kept = {dim: picks.get(dim, range(n)) for dim, n in zip(part.dims, part.shape, strict=True)}
            lengths = {dim: len(positions) for dim, positions in kept.items() if not isinstance(positions, int)}
            changed = {"dims": tuple(lengths), "shape": tuple(lengths.values()), "coords": _picked(part.coords, picks)}
            parts.append(replace(part, start=parts[-1].columns.stop if parts else 0, **changed))  # type: ignore[arg-type]
        return tuple(parts)

    def _wanted(self, box: Box) -> list[Positions]:
        wanted = list(self.positions)
        for axis, part in zip(self.axes, box, strict=True):
            wanted[axis] = compact(wanted[axis][part])
        return wanted

    def _stored_values(self) -> tuple[int, ...]:
        """A bound for each stripe: what the stripes beneath it store, times the most that a line is repeated."""
        major = stripes.major_axis(self.sparse)
        assert self.chunks is not None
        repeats = [1 if isinstance(p, range) else int(np.bincount(p).max()) for p in self.positions]
        beneath = self.gatherer.edges[major].searchsorted(self.positions[major], "right") - 1
        stored, across = np.array(self.inner.stored_values), self.shape[1 - major]
        return tuple(
            min(int(stored[np.unique(own)].sum()) * repeats[0] * repeats[1], len(own) * across)
            for own in np.split(beneath, np.cumsum(self.chunks[major])[:-1])
        )


def as_positions(pick: int | Positions) -> Positions:
    return range(pick, pick + 1) if isinstance(pick, int) else pick


def _chunks(edges: np.ndarray, positions: Positions) -> tuple[int, ...]:
    """A chunk for each run of positions that lie in one chunk of the source."""
    if isinstance(positions, range):
        return tuple(np.diff(np.unique(edges.clip(positions.start, positions.stop))).tolist())
    chunks = edges.searchsorted(positions, "right")
    starts = np.flatnonzero(np.diff(chunks, prepend=-1))
    if len(starts) > 2 * len(np.unique(chunks)):  # in a shuffled list, each short run would read a whole chunk
        starts = np.arange(0, len(positions), np.diff(edges).max())
    return tuple(np.diff(starts, append=len(positions)).tolist())


def _picked(coords: Mapping[str, Coordinate], picks: Picks) -> dict[str, Coordinate]:
    found = {}
    for name, coord in coords.items():
        values = coord.values
        for axis, dim in reversed(list(enumerate(coord.dims))):
            if (pick := picks.get(dim)) is not None:
                values = np.asarray(values.take(pick, axis))
        dims = tuple(dim for dim in coord.dims if not isinstance(picks.get(dim), int))
        found[name] = replace(coord, dims=dims, values=values)
    return found
