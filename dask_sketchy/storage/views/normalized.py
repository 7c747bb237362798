"""A source whose rows are each scaled to one sum."""

import copy
import math
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from dask_sketchy.storage.grid import Side, box_shape, flat_chunks
from dask_sketchy.storage.source import Box, Chunks, Reader, Source
from dask_sketchy.storage.views import stripes
from dask_sketchy.storage.views.base import Viewed, digest_of, floating, other_axes, own_copy
from dask_sketchy.storage.views.gather import Gatherer, ranges
from dask_sketchy.storage.views.masked import Masks

BLOCK_ENTRIES = 2**22


class Normalized(Viewed):
    """Missing entries add nothing to a row's sum, and a row of zeros stays as it is.

    Where chunks hold whole rows, each is summed as it is read. Otherwise the engine finds `totals` first, in a
    sweep. A reader that is used without them is still right, but reads each row twice.
    """

    def __init__(self, inner: Source, rows: tuple[int, ...], total: float) -> None:
        super().__init__(inner, rows)
        self.total, self.dtype, self.units, self.fixed_rows = total, floating(inner.dtype), None, rows
        self.cols, self.gatherer = other_axes(inner, rows), Gatherer(inner)
        self.chunks = inner.chunks or _chunks_of_whole_rows(inner, rows)
        grid = Gatherer(self).grid.grid
        self.has_whole_rows = self.chunks is not None and all(grid[axis] == 1 for axis in self.cols)
        self.chunkwise = inner.chunkwise or (self.has_whole_rows and inner.chunks is None)
        self.totals: np.ndarray | None = None
        self.masks = Masks(())

    def then_masked(self, masks: Masks) -> "Normalized":
        """For a sparse source. Entries that are left out count in the totals, but are never scaled."""
        other = copy.copy(self)
        other.masks, other.kept = Masks(self.masks.masks + masks.masks), masks.kept(self)
        return other

    def reader(self, reads: list[Reader]) -> Reader:
        remembered, lock = cache(partial(self._sums_of_rows, reads[0])), threading.Lock()

        def sums_of(box: Box) -> np.ndarray:
            with lock:
                return remembered(tuple(range(box[axis].start, box[axis].stop) for axis in self.rows))

        return partial(self.derive, reads, sums_of=sums_of)

    def derive(
        self, reads: list[Reader], box: Box, out: np.ndarray | None, sums_of: Callable[[Box], Any] | None = None
    ) -> Any:
        if self.sparse and not self.masks.keep_any(box):
            return stripes.empty(self.sparse, box_shape(box), self.dtype)
        sums = None
        if self.totals is not None:
            sums = self.totals[tuple(slice(None) if axis in self.cols else part for axis, part in enumerate(box))]
        elif sums_of and not self._spans_rows(box):
            sums = sums_of(box)
        values: Any = reads[0](box, out if self.dtype == self.inner.dtype else None)
        sums = self._sums(values) if sums is None else sums
        self._check(values, sums, box)
        factors = self.total / np.where(sums == 0, self.total, sums)
        if self.sparse:
            values = stripes.as_type(self.masks.of_stripe(values, box), self.dtype)
            stripes.scale(values, self.rows[0], factors.ravel().astype(self.dtype))
            return values
        values = own_copy(values, out, self.dtype)
        values *= factors.astype(values.dtype)
        return values

    def needs(self, box: Box) -> list[tuple[int, Box]]:
        return [(0, box)] if self.masks.keep_any(box) else []

    def facts(self) -> tuple[Any, ...]:
        return "normalize", self.total, digest_of(*self.masks.masks)

    def _spans_rows(self, box: Box) -> bool:
        return all(box[axis] == slice(0, self.shape[axis]) for axis in self.cols)

    def _sums(self, values: Any) -> Any:
        """The sum of each row's part in a box, with a length of 1 along the column axes."""
        if self.sparse:
            return np.expand_dims(stripes.line_sums(values, self.rows[0]), self.cols)
        with np.errstate(invalid="ignore"):
            sums = values.sum(self.cols, np.float64, keepdims=True)
            return np.nansum(values, self.cols, np.float64, keepdims=True) if np.isnan(sums).any() else sums

    def _sums_of_rows(self, read: Reader, rows: tuple[range, ...]) -> np.ndarray:
        wanted = dict(zip(self.rows, rows, strict=True))
        shape, chunks = self.shape, self.gatherer.grid.chunks
        across = Side(self.cols, tuple(shape[axis] for axis in self.cols), tuple(chunks[axis] for axis in self.cols))
        sums: Any = 0
        for run in across.runs(range(across.blocks), join=False):
            wanted |= zip(self.cols, ranges(run.box), strict=True)  # type: ignore[arg-type]
            sums = sums + self._sums(self.gatherer.read(read, [wanted[axis] for axis in range(len(self.shape))]))
        return sums

    def _check(self, values: Any, sums: np.ndarray, box: Box) -> None:
        """Refuse a row that has values, but a sum that nothing can scale."""
        unfit = (sums == 0) | ~np.isfinite(sums)
        if not unfit.any():
            return
        data = values.data if self.sparse else values
        in_unfit = stripes.spread(values, self.rows[0], unfit.ravel()) if self.sparse else unfit
        if (wrong := in_unfit & (data != 0) & (data == data)).any():
            entry = int(np.argmax(wrong))
            index = stripes.index_of(values, entry) if self.sparse else np.unravel_index(entry, data.shape)
            found = np.broadcast_to(sums, values.shape)[index]
            remedy = "No factor gives it another sum. Leave the row out with `where` first, or do not normalize."
            raise self.refusal(
                f"cannot be normalized: {found:g} is the sum of the row with a value", box, index, remedy
            )


def awaiting_totals(source: Source) -> list[Normalized]:
    """The steps of a view whose row totals take a sweep, in the order in which they apply."""
    if not isinstance(source, Viewed):
        return []
    waits = isinstance(source, Normalized) and not source.has_whole_rows and source.totals is None
    return awaiting_totals(source.inner) + [source] * waits  # type: ignore[list-item]


def with_totals(source: Source, totals: Sequence[np.ndarray]) -> Source:
    """A copy of the view in which the first steps that await totals have them: a number for each row."""
    steps = awaiting_totals(source)
    if not totals or not steps:
        return source
    assert isinstance(source, Viewed)
    found: Any = source.with_inputs(with_totals(source.inner, totals), *source.inputs[1:])
    if steps[-1] is source and len(steps) <= len(totals):
        by_axis = totals[len(steps) - 1].reshape([source.shape[axis] for axis in source.rows])
        found.totals = np.expand_dims(by_axis.transpose(np.argsort(source.rows)), found.cols)
    return found


def _chunks_of_whole_rows(source: Source, rows: tuple[int, ...]) -> Chunks | None:
    """For an array with no chunks. It is None if the fewest rows that are worth reading would be too large."""
    shape = tuple(source.shape[axis] for axis in rows)
    count, width = math.prod(shape), math.prod(source.shape) // math.prod(shape)
    least = source.shortest_run // source.dtype.itemsize if len(source.shape) - 1 in rows else 1
    least = min(max(least, 1), count)
    if least * width > BLOCK_ENTRIES:
        return None
    lines = max(least, min(BLOCK_ENTRIES // width, max(8, count // 64)))
    along = dict(zip(rows, flat_chunks(shape, lines), strict=True))
    return tuple(along.get(axis, length) for axis, length in enumerate(source.shape))
