"""MATLAB's .mat files, with axes in MATLAB's own order."""

import inspect
import struct
import threading
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import h5py
import numpy as np

from dask_sketchy.storage.formats.catalog import Catalog, Entry
from dask_sketchy.storage.formats.derived import Derived
from dask_sketchy.storage.formats.hdf5 import Hdf5Catalog
from dask_sketchy.storage.formats.hdf5_file import attributes_of
from dask_sketchy.storage.formats.hdf5_source import hdf5_source
from dask_sketchy.storage.formats.location import Location, identity, join
from dask_sketchy.storage.formats.sparse.in_order import InOrder
from dask_sketchy.storage.formats.sparse.stored import StoredSparse
from dask_sketchy.storage.memory import MemorySource
from dask_sketchy.storage.source import Box, Reader, Source
from dask_sketchy.storage.sparse import Batch, SparseArraySource
from dask_sketchy.text import printable

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
CLASSES = {"double": "float64", "single": "float32", "logical": "bool"} | {name: name for name in INTEGERS}

# The numbers that a v5 file gives to its elements and to the classes of its variables.
MATRIX, COMPRESSED = 14, 15
SPARSE, OPAQUE = 5, 17
COMPLEX = 0x800
V5_CLASSES = {1: "cell", 2: "struct", 4: "char", SPARSE: "sparse", 6: "double", 7: "single", 16: "function"}
V5_CLASSES |= enumerate((f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")), start=8)

_loading = threading.Lock()


class Mat73Catalog(Hdf5Catalog):
    """HDF5 with the axes reversed. Text, dates and objects are stored as integers, so the class decides."""

    format = "MATLAB v7.3"

    def entry(self, path: str, node: h5py.HLObject, attributes: dict[str, Any]) -> Entry:
        entry = super().entry(path, node, attributes)
        if isinstance(node, h5py.Group):
            return entry
        kind = str(attributes.get("MATLAB_class", "double"))
        # An empty array's values are its shape. They are never fetched from another file.
        empty = attributes.get("MATLAB_empty") and not (node.external or node.is_virtual)
        shape = tuple(map(int, node[:32].ravel())) if empty else entry.shape[::-1]
        return replace(entry, shape=shape) if kind in CLASSES else Entry(path, shape, kind, False)

    def sparse_shape(self, group: h5py.Group) -> tuple[int, ...] | None:
        rows = attributes_of(group).get("MATLAB_sparse")
        return None if rows is None else (int(rows), len(group.get("jc", [0])) - 1)

    def read_sparse(self, name: str, attributes: dict[str, Any]) -> Source:
        data, rows, starts = (self.stored(join(name, part)) for part in ("data", "ir", "jc"))
        if data is None and rows is None:  # MATLAB writes neither for a matrix of zeros
            data, rows = MemorySource(np.empty(0)), MemorySource(np.empty(0, np.int64))
        shape = int(attributes["MATLAB_sparse"]), (starts.shape[0] if starts and starts.shape else 1) - 1
        return StoredSparse(self.label(name), "csc", shape, [data, rows, starts], spare=True)

    def read_as(
        self, location: Location, name: str, key: str, dataset: h5py.Dataset, attributes: dict[str, Any]
    ) -> Source:
        entry = self.entry(name, dataset, attributes)
        _check_class(self.label(name), entry)
        if attributes.get("MATLAB_empty"):
            raise ValueError(f"{printable(self.label(name))} is empty, with shape {entry.shape}; choose another array.")
        return Reversed(hdf5_source(location, self.label(name), key, dataset))


class Reversed(Derived):
    def __init__(self, stored: Source) -> None:
        super().__init__(stored)
        self.shape, self.chunks = stored.shape[::-1], stored.chunks and stored.chunks[::-1]

    def derive(self, read: Reader, box: Box, out: np.ndarray | None) -> np.ndarray:
        return read(box[::-1], None).T


class Mat5Catalog(Catalog):
    """What MATLAB writes by default, and with -v6 and -v7."""

    format = "MATLAB v5"

    def scan(self) -> Iterator[Entry]:
        return (entry for entry, _ in self._variables())

    def load(self, name: str) -> Any:
        from scipy.io import loadmat

        # Where SciPy can, it is kept from converting a sparse matrix whose indices have not been checked yet.
        options = {"spmatrix": False} if "spmatrix" in inspect.signature(loadmat).parameters else {}
        with self.blamed(), self.location.stream() as stream:
            return loadmat(stream, variable_names=[name], **options)[name]

    def _variables(self) -> Iterator[tuple[Entry, tuple[int, int]]]:
        """Each variable with its flags and, if it is sparse, the number of values that it has room for."""
        with self.location.stream() as stream:
            stream.seek(126)
            order = "<" if stream.read(2) == b"IM" else ">"
            while len(tag := stream.read(8)) == 8 and any(tag):
                kind, size = struct.unpack(f"{order}II", tag)
                if kind not in (MATRIX, COMPRESSED):
                    raise ValueError(f"it has an element of type {kind} where a variable belongs")
                end, head = stream.tell() + size, stream.read(min(size, 4096))
                header = zlib.decompressobj().decompress(head, 1024)[8:] if kind == COMPRESSED else head
                if (entry := _entry(header, order)).name:  # the nameless one holds the insides of objects
                    yield entry, struct.unpack_from(f"{order}II", next(_fields(header, order)).ljust(8, b"\0"))
                stream.seek(end)

    def find(self, name: str) -> Source | None:
        if (entry := next((entry for entry in self.entries if entry.name == name), None)) is None:
            return None
        if entry.dtype == "sparse":
            flags, room = next(numbers for found, numbers in self._variables() if found == entry)
            dtype, entries = np.dtype(complex if flags & COMPLEX else float), partial(self._batches, name)
            return InOrder(self.label(name), entry.shape, dtype, room, entries, partial(self.stamp, name))
        _check_class(self.label(name), entry)
        return Mat5Source(self, entry)

    def _batches(self, name: str) -> Iterator[Batch]:
        return SparseArraySource(self.load(name), self.label(name)).batches()

    def stamp(self, name: str) -> str | None:
        return identity(self.location.stamp(), name)


class Mat5Source(MemorySource):
    """A variable is one compressed stream of at most 2 GB, so it is loaded whole when first needed."""

    def __init__(self, catalog: Mat5Catalog, entry: Entry) -> None:
        self.catalog, self.key, self.name = catalog, entry.name, catalog.label(entry.name)
        self.shape, self.dtype = entry.shape, np.dtype(entry.dtype)
        if np.prod(self.shape, dtype=float) > 2**32 or min(self.shape) < 0:
            raise ValueError(f"{self.key} claims shape {self.shape}, which is more than the format can hold")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "array"}

    @cached_property
    def array(self) -> np.ndarray:  # type: ignore[override]
        # Whole numbers may be stored in a narrower type than their class.
        return self.catalog.load(self.key).astype(self.dtype, copy=False)

    def open(self) -> AbstractContextManager[Reader]:
        with _loading:
            _ = self.array
        return super().open()

    def identity(self) -> str | None:
        return self.catalog.stamp(self.key)


def _check_class(name: str, entry: Entry) -> None:
    if not entry.numeric:
        raise TypeError(
            printable(
                f"{name} is a MATLAB {entry.dtype}, which is not numeric; save the matrix as a variable of its own."
            )
        )


def _entry(header: bytes, order: str) -> Entry:
    """A v5 variable, from its first bytes. SciPy's listing fails on objects, and does not say what is complex."""
    fields = _fields(header, order)
    (flags,) = struct.unpack_from(f"{order}I", next(fields))
    kind = "logical" if flags & 0x200 and flags & 0xFF != SPARSE else V5_CLASSES.get(flags & 0xFF, "object")
    shape = () if flags & 0xFF == OPAQUE else tuple(np.frombuffer(next(fields), f"{order}i4").tolist())
    name = next(fields).decode("latin1")
    if kind not in CLASSES:
        return Entry(name, shape, kind, kind == "sparse")
    dtype = np.result_type(CLASSES[kind], np.complex64) if flags & COMPLEX else CLASSES[kind]
    return Entry(name, shape, str(dtype), auxiliary=name.startswith("__"))


def _fields(data: bytes, order: str) -> Iterator[bytes]:
    """The content of each data element in turn. One of up to 4 bytes may share 8 bytes with its tag."""
    start = 0
    while True:
        kind, size = struct.unpack_from(f"{order}II", data, start)
        if small := kind >> 16:
            yield data[start + 4 : start + 4 + small]
        else:
            yield data[start + 8 : start + 8 + size]
            start += size + -size % 8
        start += 8
