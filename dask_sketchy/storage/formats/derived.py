"""Sources that are another source, seen differently."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dask_sketchy.storage.formats.location import identity
from dask_sketchy.storage.source import Box, Reader, Source


class Derived(Source):
    """A source that wraps `stored`, and has its attributes except where a subclass changes them."""

    def __init__(self, stored: Source) -> None:
        self.stored, self.name, self.dims, self.units = stored, stored.name, stored.dims, stored.units
        self.shape, self.dtype, self.chunks = stored.shape, stored.dtype, stored.chunks
        self.chunkwise, self.concurrency = stored.chunkwise, stored.concurrency

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with self.stored.open() as read:
            yield lambda box, out: self.derive(read, box, out)

    @abstractmethod
    def derive(self, read: Reader, box: Box, out: np.ndarray | None) -> np.ndarray:
        """A box's values, given the reader of `stored`."""

    def identity(self) -> str | None:
        return identity(self.stored.identity(), type(self).__name__)

    def notes(self) -> list[str]:
        return [*self.stored.notes(), *self.remarks]
