"""Several arrays with the same rows, as one array: its row axes, and then all their columns along one flat axis."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np

from dask_sketchy.storage.axes import Axes, align, axis_names
from dask_sketchy.storage.formats.boxes import between
from dask_sketchy.storage.grid import box_shape
from dask_sketchy.storage.naming import with_dataset
from dask_sketchy.storage.source import Box, Chunks, Coordinate, Part, Reader, Source
from dask_sketchy.storage.views import stripes
from dask_sketchy.storage.views.base import Viewed, other_axes
from dask_sketchy.storage.views.gather import Gatherer, Positions, compact, ranges
from dask_sketchy.storage.views.selection import Selection
from dask_sketchy.text import printable

LARGEST_CHUNK = 2**25  # entries; the rows are cut finer than the datasets' own chunks only to stay below this


class SideBySide(Viewed):
    """The inputs' rows must be in one order, as `sharing_rows` leaves them."""

    def __init__(self, names: Sequence[str], inputs: Sequence[Source], rows: Sequence[tuple[int, ...]]) -> None:
        super().__init__(inputs[0], rows[0])
        self.names, self.inputs, self.input_rows = tuple(names), tuple(inputs), tuple(rows)
        self.name = with_dataset(self.name, "+".join(names))
        self.input_cols = [other_axes(*pair) for pair in zip(inputs, rows, strict=True)]
        self.gatherers = [Gatherer(source) for source in inputs]
        widths = [math.prod(s.shape[axis] for axis in cols) for s, cols in zip(inputs, self.input_cols, strict=True)]
        self.starts = [0, *accumulate(widths)]
        row_dims = tuple(axis_names(self.inner, self.rows)[axis] for axis in self.rows)
        self.dims = (*row_dims, "columns" if "column" in row_dims else "column")
        self.shape = (*(self.inner.shape[axis] for axis in self.rows), self.starts[-1])
        self.fixed_rows = tuple(range(len(self.rows)))
        self.dtype = np.result_type(*(source.dtype for source in inputs))
        self.units = self.units if len({source.units for source in inputs}) == 1 else None
        self.chunkwise, self.concurrency = True, min(source.concurrency for source in inputs)
        if any(source.sparse for source in inputs):
            self._cut_stripes()
        else:
            self.chunks = self._dense_chunks()

    def derive(self, reads: list[Reader], box: Box, out: np.ndarray | None) -> Any:
        found = []
        for number, wanted in self._wanted(box):
            values = self.gatherers[number].read(reads[number], wanted)
            order = self.input_rows[number] + self.input_cols[number]
            if not self.sparse:  # a dense chunk lies within one dataset
                return (
                    values.transpose(order)
                    .reshape(box_shape(box))
                    .astype(np.result_type(values, self.dtype), copy=False)
                )
            found.append(stripes.as_type(values.T if order[0] else values, self.dtype))
        return found[0] if len(found) == 1 else stripes.joined(found, 1)

    def needs(self, box: Box) -> list[tuple[int, Box]]:
        return [(number, part) for number, wanted in self._wanted(box) for part in self.gatherers[number].boxes(wanted)]

    def facts(self) -> tuple[Any, ...]:
        return "datasets", self.names

    def coordinates(self) -> dict[str, Coordinate]:
        """Those along the rows. Each part has the ones along its own columns."""
        found: dict[str, Coordinate] = {}
        for source, rows in zip(self.inputs, self.input_rows, strict=True):
            for name, coord in Axes.named(source, rows).along(rows).coords.items():
                if coord.dims:
                    found.setdefault(name, coord)
        return found

    def datasets(self) -> tuple[Part, ...]:
        each = zip(self.names, self.starts, self.inputs, self.input_rows, strict=False)
        return tuple(
            Axes.named(source, rows).as_part(name, start, rows, source.units) for name, start, source, rows in each
        )

    def _wanted(self, box: Box) -> Iterator[tuple[int, list[Positions]]]:
        """For each dataset that a chunk touches, the positions that it holds along each of that dataset's axes."""
        for number in between(self.starts, box[-1]):
            start, stop = self.starts[number : number + 2]
            shape = [self.inputs[number].shape[axis] for axis in self.input_cols[number]]
            ends = max(box[-1].start, start) - start, min(box[-1].stop, stop) - start - 1
            corners = zip(*(np.unravel_index(end, shape) for end in ends), strict=True)
            along = [*ranges(box[:-1]), *(range(int(low), int(high) + 1) for low, high in corners)]
            yield number, [along[i] for i in np.argsort(self.input_rows[number] + self.input_cols[number])]

    def _dense_chunks(self) -> Chunks:
        """The rows follow the dataset with the longest chunks, so that no chunk is read many times."""
        each = list(zip(self.gatherers, self.input_rows, self.input_cols, self.inputs, strict=True))
        across = np.concatenate([_flat_runs([g.edges[axis] for axis in cols]) for g, _, cols, _ in each])
        models = [(g, rows) for g, rows, _, source in each if source.chunks] or [each[0][:2]]
        down = [np.diff(min((g.edges[rows[i]] for g, rows in models), key=len)) for i in range(len(self.rows))]
        limit = max(LARGEST_CHUNK, int(across.max()), *(g.grid.largest for g in self.gatherers))
        while math.prod(int(lengths.max()) for lengths in down) * int(across.max()) > limit:
            longest = int(np.argmax([lengths.max() for lengths in down]))
            halves = np.stack([down[longest] - down[longest] // 2, down[longest] // 2], 1).ravel()
            down[longest] = halves[halves > 0]
        return tuple(tuple(lengths.tolist()) for lengths in (*down, across))

    def _cut_stripes(self) -> None:
        each = list(zip(self.inputs, self.input_rows, self.gatherers, strict=True))
        by_rows = {source.sparse and stripes.major_axis(source.sparse) == rows[0] for source, rows, _ in each}
        if len(by_rows) > 1:
            kinds = ", ".join(f"{n} is {s.sparse or 'dense'}" for n, s in zip(self.names, self.inputs, strict=True))
            raise ValueError(
                printable(f"Datasets side by side must be stored alike, but {kinds}. Convert one of them.")
            )
        if by_rows == {True}:
            edges = self.gatherers[0].edges[self.rows[0]]
            stored = np.zeros(len(edges) - 1, np.int64)
            for source, rows, gatherer in each:
                before, own = np.cumsum((0, *source.stored_values)), gatherer.edges[rows[0]]
                stored += before[own.searchsorted(edges[1:])] - before[own.searchsorted(edges[:-1], "right") - 1]
            self.sparse, self.stored_values = "csr", tuple(stored.tolist())
            self.chunks = (tuple(np.diff(edges).tolist()), self.shape[1])
        else:
            widths = np.concatenate([np.diff(gatherer.edges[1 - rows[0]]) for _, rows, gatherer in each])
            self.sparse, self.stored_values = "csc", sum((source.stored_values for source in self.inputs), ())
            self.chunks = (self.shape[0], tuple(widths.tolist()))
        self.kept = (None, None)


def sharing_rows(names: Sequence[str], sources: Sequence[Source], rows: tuple[int, ...]) -> SideBySide:
    """`rows` are axes of the first source. The others' are found by name, or else by number, and aligned by label."""
    first = sources[0]
    wanted = Axes.named(first, rows).along(rows)
    inputs, all_rows = [first], [rows]
    for source in sources[1:]:
        named = first.dims == axis_names(first, rows) and source.dims == axis_names(source, rows)
        try:
            if not named and max(rows) >= len(source.shape):
                raise ValueError(f"{source.name} has only {len(source.shape)} axes.")
            if named and (lacking := [dim for dim in wanted.dims or () if dim not in (source.dims or ())]):
                raise ValueError(f"{source.name} has dimensions {source.dims}, and so no {lacking[0]!r}.")
            own = tuple(map((source.dims or ()).index, wanted.dims or ())) if named else rows
            given = Axes.named(source, own).along(own)
            alignment = align(given if named else Axes(given.name, given.shape), wanted)
        except ValueError as error:
            raise ValueError(
                f"{printable(error)} Datasets side by side must have the same rows; name the axes that they share "
                "with rows= (--rows)."
            ) from None
        picks = {d: compact(p) for d, p in zip(given.dims or (), alignment.positions, strict=True) if p is not None}
        inputs.append(Selection(source, own, picks) if picks else source)
        all_rows.append(own)
    return SideBySide(names, inputs, all_rows)


def _flat_runs(edges: list[np.ndarray]) -> np.ndarray:
    """The lengths of the shortest runs of flattened axes that hold whole chunks."""
    lengths = [np.diff(along) for along in edges]
    cut = next((axis for axis, along in enumerate(lengths) if along.max() > 1), len(lengths))
    whole = [np.array([along.sum()]) for along in lengths[cut + 1 :]]
    return reduce(np.multiply.outer, lengths[: cut + 1] + whole, np.ones(1, np.int64)).ravel()
