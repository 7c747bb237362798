"""Reducing vectors of any length to the points or pixels of a picture, a run of entries at a time."""

from collections.abc import Iterable, Sequence

import numpy as np

from dask_sketchy.analysis.plots.views import View


def binned(views: Sequence[View], runs: Iterable[tuple[int, np.ndarray]], count: int) -> list[np.ndarray]:
    """For each view, what to draw of each of `count` real vectors.

    Each run is the number of its first entry, and its values with a column for each vector. A large image is averaged
    over boxes. A long curve keeps the least and the greatest value of each stretch, so that no spike is lost.
    """
    pictures = [_Picture(view, count) for view in views]
    for start, values in runs:
        for picture in pictures:
            picture.add(start, values)
    return [picture.finished() for picture in pictures]


class _Picture:
    def __init__(self, view: View, count: int) -> None:
        self.view, shown = view, [view.axes[axis] for axis in view.shown]
        self.sizes = [view.bin_size(axis) for axis in shown]
        self.shape = tuple(len(view.bin_positions(axis)) for axis in shown)
        cells = (count, int(np.prod(self.shape)))
        if view.is_image:
            self.sums, self.counts = np.zeros(cells), np.zeros(cells, np.int32)
        else:
            self.least, self.greatest = np.full(cells, np.nan), np.full(cells, np.nan)

    def add(self, start: int, values: np.ndarray) -> None:
        view, lengths = self.view, [len(axis) for axis in self.view.axes]
        lines = np.arange(max(start, view.start), min(start + len(values), view.start + view.length))
        index = np.unravel_index(lines - view.start, lengths)
        seen = np.ones(len(lines), bool)
        for axis in set(range(len(lengths))) - set(view.shown):
            seen &= index[axis] == lengths[axis] // 2
        if not seen.any():
            return
        bins = [index[axis][seen] // size for axis, size in zip(view.shown, self.sizes, strict=True)]
        cells, values = np.ravel_multi_index(bins, self.shape), values[lines[seen] - start].T
        if view.is_image:
            span, cells = slice(cells.min(), cells.max() + 1), cells - cells.min()
            for sums, counts, vector in zip(self.sums, self.counts, values, strict=True):
                known = ~np.isnan(vector)
                sums[span] += np.bincount(cells, np.where(known, vector, 0))
                counts[span] += np.bincount(cells[known], minlength=span.stop - span.start)
        else:
            firsts = np.flatnonzero(np.diff(cells, prepend=-1))
            for extremes, extreme in ((self.least, np.fmin), (self.greatest, np.fmax)):
                extremes[:, cells[firsts]] = extreme(extremes[:, cells[firsts]], extreme.reduceat(values, firsts, 1))

    def finished(self) -> np.ndarray:
        if self.view.is_image:
            with np.errstate(invalid="ignore"):  # a box with no value is NaN
                return np.divide(self.sums, self.counts, out=self.sums).reshape(-1, *self.shape)
        if self.sizes == [1]:
            return self.least
        return np.stack([self.least, self.greatest], axis=-1).reshape(len(self.least), -1)
