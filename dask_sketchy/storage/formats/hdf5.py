"""HDF5 datasets."""

from collections.abc import Iterator
from contextlib import contextmanager

import h5py

from dask_sketchy.storage.formats.catalog import Catalog, Entry
from dask_sketchy.storage.formats.location import Location, identity
from dask_sketchy.storage.source import Reader, Source


class Hdf5Source(Source):
    def __init__(self, location: Location, name: str, dataset: h5py.Dataset) -> None:
        self.location, self.name, self.key = location, name, dataset.name
        self.shape, self.dtype, self.chunks = dataset.shape, dataset.dtype.newbyteorder("="), dataset.chunks

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with h5py.File(self.location.name, "r") as file:
            dataset = file[self.key]
            yield lambda box, out: dataset[box].astype(self.dtype, copy=False)

    def identity(self) -> str | None:
        return identity(self.location.stamp(), self.key)


class Hdf5Catalog(Catalog):
    format = "HDF5"

    def scan(self) -> Iterator[Entry]:
        with h5py.File(self.location.name, "r") as file:
            names: list[str] = []
            file.visit(names.append)
            for name in names:
                if isinstance(node := file[name], h5py.Dataset):
                    yield Entry(name, node.shape or (), str(node.dtype), node.dtype.kind in "biufc")

    def find(self, name: str) -> Source | None:
        with h5py.File(self.location.name, "r") as file:
            node = file.get(name or "/")
            return (
                Hdf5Source(self.location, self.label(name), node) if isinstance(node, h5py.Dataset) else None
            )
