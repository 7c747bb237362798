"""Zarr arrays."""

from collections.abc import Iterator
from contextlib import contextmanager

import zarr

from dask_sketchy.storage.formats.catalog import Catalog, Entry
from dask_sketchy.storage.formats.location import Location, identity
from dask_sketchy.storage.source import Reader, Source


class ZarrSource(Source):
    def __init__(self, location: Location, name: str, key: str) -> None:
        self.location, self.name, self.key = location, name, key
        array = zarr.open_array(location.name, path=key, mode="r")
        self.shape, self.dtype, self.chunks = array.shape, array.dtype.newbyteorder("="), array.chunks

    @contextmanager
    def open(self) -> Iterator[Reader]:
        array = zarr.open_array(self.location.name, path=self.key, mode="r")
        yield lambda box, out: array[box].astype(self.dtype, copy=False)

    def identity(self) -> str | None:
        return identity(self.location.stamp(self.key), self.key)


class ZarrCatalog(Catalog):
    format = "Zarr"

    def scan(self) -> Iterator[Entry]:
        root = zarr.open(self.location.name, mode="r")
        for name, node in [("", root)] if isinstance(root, zarr.Array) else root.members(max_depth=None):
            if isinstance(node, zarr.Array):
                yield Entry(name, node.shape, str(node.dtype), node.dtype.kind in "biufc")

    def find(self, name: str) -> Source | None:
        if name not in [entry.name for entry in self.entries]:
            return None
        return ZarrSource(self.location, self.label(name), name)
