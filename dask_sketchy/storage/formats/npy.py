"""NumPy's .npy files. Only the header is parsed, so objects are never unpickled."""

from collections.abc import Iterator
from typing import IO

import numpy as np

from dask_sketchy.storage.formats.catalog import Catalog, Entry
from dask_sketchy.storage.formats.raw import RawSource, dense_strides
from dask_sketchy.storage.source import Source


class NpyCatalog(Catalog):
    format = "NumPy .npy"

    def scan(self) -> Iterator[Entry]:
        shape, _, dtype, _ = self._header()
        yield Entry("", shape, str(dtype), dtype.kind in "biufc")

    def find(self, name: str) -> Source | None:
        if name:
            return None
        shape, fortran, dtype, offset = self._header()
        if dtype.hasobject:
            raise TypeError(
                f"{self.shown} holds pickled Python objects, which are never loaded; save an array of numbers."
            )
        strides = dense_strides(shape, dtype, range(len(shape))[:: -1 if fortran else 1])
        return RawSource(self.location, self.label(name), shape, dtype, offset, strides)

    def _header(self) -> tuple[tuple[int, ...], bool, np.dtype, int]:
        with self.location.stream() as stream:
            return *npy_header(stream), stream.tell()


def npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type. It leaves the stream at the first value."""
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)
