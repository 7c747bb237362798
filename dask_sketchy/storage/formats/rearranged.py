"""One file's array, laid out as a join needs it."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dask_sketchy.storage.axes import Alignment
from dask_sketchy.storage.formats.boxes import read_box
from dask_sketchy.storage.formats.derived import Derived
from dask_sketchy.storage.formats.location import identity
from dask_sketchy.storage.source import Box, Reader, Source


class _Part(Derived):
    @contextmanager
    def open(self) -> Iterator[Reader]:
        with copy.copy(self.stored).open() as read:  # whatever it loads is freed with the copy
            yield lambda box, out: self.derive(read, box, out)


class Step(_Part):
    """The array as one step of a new first axis."""

    def __init__(self, stored: Source, dims: tuple[str, ...] | None) -> None:
        super().__init__(stored)
        self.shape, self.dims = (1, *stored.shape), dims
        self.chunks = None if stored.chunks is None else (1, *stored.chunks)

    def derive(self, read: Reader, box: Box, out: np.ndarray | None) -> np.ndarray:
        inner = None if out is None else out[0]
        values = read(box[1:], inner)
        return out if out is not None and values is inner else values[None]


class Aligned(_Part):
    """The array with its axes, and the positions along them, in another order."""

    def __init__(self, stored: Source, alignment: Alignment) -> None:
        super().__init__(stored)
        self.alignment, self.chunkwise = alignment, False
        self.shape = tuple(stored.shape[axis] for axis in alignment.order)
        self.dims = stored.dims and tuple(stored.dims[axis] for axis in alignment.order)
        self.chunks = stored.chunks and tuple(stored.chunks[axis] for axis in alignment.order)

    def derive(self, read: Reader, box: Box, out: np.ndarray | None) -> np.ndarray:
        """Read the smallest box that holds the wanted entries, and pick them from it."""
        spans, within = list(box), []
        for part, axis, positions in zip(box, self.alignment.order, self.alignment.positions, strict=True):
            wanted = None if positions is None else positions[part]
            spans[axis] = part if wanted is None else slice(int(wanted.min()), int(wanted.max()) + 1)
            within.append(None if wanted is None else wanted - wanted.min())
        return Alignment(self.alignment.order, tuple(within)).apply(read_box(self.stored, read, tuple(spans)))

    def identity(self) -> str | None:
        positions = [None if found is None else found.tolist() for found in self.alignment.positions]
        return identity(super().identity(), self.alignment.order, positions)
