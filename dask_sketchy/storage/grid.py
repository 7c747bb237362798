"""The chunk grid, seen from one side of the matrix."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from dask_sketchy.storage.source import Box, Chunks

Band = range | tuple[int, ...]
"""Some blocks of one side, by number. Its lines are those of each block in turn."""


class Segment(NamedTuple):
    """Some consecutive `lines` of a band, and the `box` that they fill along the side's own axes."""

    lines: slice
    box: Box


@dataclass(frozen=True)
class Side:
    """The rows, or the columns: some axes of an array, flattened in C order.

    A line is one row or column. A block is the lines that share a chunk; where the side has several
    axes, they need not be adjacent.
    """

    axes: tuple[int, ...]
    shape: tuple[int, ...]
    chunks: Chunks

    def __getstate__(self) -> dict[str, Any]:
        return {"axes": self.axes, "shape": self.shape, "chunks": self.chunks}  # without the cached arrays

    @property
    def length(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def grid(self) -> tuple[int, ...]:
        """Chunks along each axis."""
        pairs = zip(self.shape, self.chunks, strict=True)
        return tuple(len(c) if isinstance(c, tuple) else -(-n // c) for n, c in pairs)

    @property
    def blocks(self) -> int:
        return math.prod(self.grid)

    @cached_property
    def largest(self) -> int:
        """Lines in the largest block."""
        pairs = zip(self.shape, self.chunks, strict=True)
        return math.prod(max(c) if isinstance(c, tuple) else min(c, n) for n, c in pairs)

    @cached_property
    def edges(self) -> tuple[np.ndarray, ...]:
        """Where chunks start along each axis, and where the last one ends."""
        pairs = zip(self.shape, self.chunks, strict=True)
        return tuple(np.cumsum((0, *c)) if isinstance(c, tuple) else np.append(np.arange(0, n, c), n) for n, c in pairs)

    @cached_property
    def sizes(self) -> np.ndarray:
        """Lines in each block."""
        return reduce(np.multiply.outer, map(np.diff, self.edges), np.ones(1, np.int64)).ravel()

    def count(self, band: Band) -> int:
        """Lines in a band."""
        which = slice(band.start, band.stop, band.step) if isinstance(band, range) else list(band)
        return int(self.sizes[which].sum())

    def position(self, block: int) -> tuple[int, ...]:
        """A block's chunk number along each axis."""
        position = []
        for count in reversed(self.grid):
            block, index = divmod(block, count)
            position.append(index)
        return tuple(reversed(position))

    def runs(self, band: Band, *, join: bool) -> list[Segment]:
        """The boxes that hold a band: one for each block or, with `join`, as few as keep its order."""
        runs: list[Segment] = []
        stop = 0
        for block in band:
            pairs = zip(self.edges, self.position(block), strict=True)
            box = tuple(slice(int(edges[i]), int(edges[i + 1])) for edges, i in pairs)
            start, stop = stop, stop + math.prod(box_shape(box))
            if join and runs and (both := _joined(runs[-1].box, box)):
                runs[-1] = Segment(slice(runs[-1].lines.start, stop), both)
            else:
                runs.append(Segment(slice(start, stop), box))
        return runs

    def indices(self, band: Band) -> np.ndarray:
        """The matrix's index of each line in a band."""
        return np.concatenate([self._flat(run.box) for run in self.runs(band, join=True)])

    def selector(self, band: Band) -> np.ndarray | slice:
        """`indices`, as a slice where that is possible: NumPy then makes a view, not a copy."""
        indices = self.indices(band)
        return slice(int(indices[0]), int(indices[-1]) + 1) if (np.diff(indices) == 1).all() else indices

    def in_order(self, values: np.ndarray) -> np.ndarray:
        """Reorder an array's last axis from block-by-block order into the matrix's own order."""
        lines = self.selector(range(self.blocks))
        return values if isinstance(lines, slice) else values[..., np.argsort(lines)]

    def blocks_of(self, indices: np.ndarray) -> np.ndarray:
        """The block of each line."""
        blocks = np.zeros(len(indices), np.int64)
        if self.axes:
            for edges, along in zip(self.edges, np.unravel_index(indices, self.shape), strict=True):
                blocks = blocks * (len(edges) - 1) + np.searchsorted(edges, along, "right") - 1
        return blocks

    def blocks_in(self, box: Box) -> np.ndarray:
        """The blocks that have a line in a box."""
        pairs = zip(self.edges, box, strict=True)
        spans = (range(e.searchsorted(part.start, "right") - 1, e.searchsorted(part.stop)) for e, part in pairs)
        return np.ravel(np.ravel_multi_index(np.ix_(*spans), self.grid))

    def _flat(self, box: Box) -> np.ndarray:
        flat = np.zeros(1, np.int64)
        for length, part in zip(self.shape, box, strict=True):
            flat = np.add.outer(flat * length, np.arange(part.start, part.stop)).ravel()
        return flat


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def _joined(first: Box, second: Box) -> Box | None:
    """The box whose lines are those of `first` and then of `second`, if there is one."""
    for axis, (a, b) in enumerate(zip(first, second, strict=True)):
        if a != b:
            fits = a.stop == b.start and first[axis + 1 :] == second[axis + 1 :]
            return (*first[:axis], slice(a.start, b.stop), *first[axis + 1 :]) if fits else None
        if a.stop - a.start > 1:
            return None
    return None


def split(band: Band, parts: int) -> Iterator[Band]:
    """A band in consecutive parts of nearly equal size."""
    for part in range(parts):
        yield band[len(band) * part // parts : len(band) * (part + 1) // parts]


def as_band(blocks: Sequence[int] | np.ndarray) -> Band:
    """Increasing block numbers as a band; a range, which is smaller to send, where they have no gap."""
    if len(blocks) and blocks[-1] - blocks[0] == len(blocks) - 1:
        return range(int(blocks[0]), int(blocks[-1]) + 1)
    return tuple(np.asarray(blocks).tolist())


def flat_chunks(shape: tuple[int, ...], lines: int) -> Chunks:
    """Chunks whose blocks are runs of about `lines` adjacent lines."""
    chunks: list[int] = []
    for length in reversed(shape):
        chunks.append(max(1, min(length, lines)))
        lines //= length
    return tuple(reversed(chunks))
