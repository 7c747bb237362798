"""The .npz files of `scipy.sparse.save_npz`. Only plain arrays are parsed, so nothing is ever unpickled."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO

import numpy as np

from dask_sketchy.storage import stripes
from dask_sketchy.storage.formats import cf
from dask_sketchy.storage.formats.catalog import Catalog, Entry
from dask_sketchy.storage.formats.location import Location
from dask_sketchy.storage.formats.npy import npy_header
from dask_sketchy.storage.formats.sparse.in_order import InOrder
from dask_sketchy.storage.formats.sparse.stored import PARTS
from dask_sketchy.storage.source import Source
from dask_sketchy.storage.sparse import STRIPE_VALUES, Batch, SparseArraySource

MEMBERS = {"format.npy", "shape.npy", "data.npy"}
"""What marks a zip file as SciPy's."""


class NpzCatalog(Catalog):
    format = "SciPy .npz"

    def scan(self) -> Iterator[Entry]:
        with _Archive.opened(self.location) as archive:
            yield Entry("", archive.shape, "sparse")

    def find(self, name: str) -> Source | None:
        if name:
            return None
        with _Archive.opened(self.location) as archive:
            shape, data = archive.shape, archive.member("data")
        if data.dtype.kind not in "biufc":
            raise stripes.damaged(self.label(name), f"its data is {data.dtype}, not numbers")
        entries = partial(_batches, self.location)
        return InOrder(self.label(name), shape, data.dtype, data.size, entries, self.location.stamp)


class _Member:
    """An array in the archive, which is read from start to end."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream
        self.shape, _, self.dtype = npy_header(stream)
        self.size = int(np.prod(self.shape, dtype=object))

    def take(self, count: int) -> np.ndarray:
        return np.frombuffer(self.stream.read(count * self.dtype.itemsize), self.dtype, count)


class _Archive:
    def __init__(self, name: str, file: zipfile.ZipFile, stack: ExitStack) -> None:
        self.name, self.file, self.stack = name, file, stack
        self.layout, self.shape = cf.text(self.member("format").take(1)[0]), self._shape()

    @classmethod
    @contextmanager
    def opened(cls, location: Location) -> Iterator["_Archive"]:
        with ExitStack() as stack:
            file = stack.enter_context(zipfile.ZipFile(stack.enter_context(location.stream())))
            yield cls(location.name, file, stack)

    def member(self, part: str) -> _Member:
        if f"{part}.npy" not in self.file.namelist():
            raise stripes.damaged(self.name, f"it has no {part}")
        return _Member(self.stack.enter_context(self.file.open(f"{part}.npy")))

    def _shape(self) -> tuple[int, ...]:
        shape = self.member("shape")
        if shape.shape != (2,) or shape.dtype.kind not in "iu":
            raise stripes.damaged(self.name, "its shape is not two integers, as a matrix's is")
        return tuple(shape.take(2).tolist())


def _batches(location: Location) -> Iterator[Batch]:
    with _Archive.opened(location) as archive:
        if archive.layout in stripes.AXES:
            yield from _compressed(archive)
        elif archive.layout == "coo":
            yield from _coordinates(archive)
        else:  # blocks and diagonals are rare, so SciPy loads them whole
            import scipy.sparse

            with location.stream() as stream:
                yield from SparseArraySource(scipy.sparse.load_npz(stream), archive.name).batches()


def _compressed(archive: _Archive) -> Iterator[Batch]:
    name, layout = archive.name, archive.layout
    data, indices, pointers = map(archive.member, PARTS)
    stripes.check_parts(name, layout, archive.shape, data, indices, pointers)
    indptr = stripes.checked_indptr(name, layout, pointers.take(pointers.size), data.size)
    for start in range(0, data.size, STRIPE_VALUES):
        count = min(STRIPE_VALUES, data.size - start)
        first, last = np.searchsorted(indptr, [start, start + count - 1], "right") - 1
        within, places = np.clip(indptr[first : last + 2] - start, 0, count), indices.take(count)
        stripes.check_indices(name, layout, places, within, stripes.lines_first(layout, archive.shape)[1], first)
        rows, cols = stripes.lines_first(layout, (np.repeat(np.arange(first, last + 1), np.diff(within)), places))
        yield rows, cols, data.take(count)


def _coordinates(archive: _Archive) -> Iterator[Batch]:
    parts = row, col, data = [archive.member(part) for part in ("row", "col", "data")]
    if not row.shape == col.shape == data.shape == (data.size,) or not {row.dtype.kind, col.dtype.kind} <= set("iu"):
        found = ", ".join(f"{part.dtype} of shape {part.shape}" for part in parts)
        raise stripes.damaged(archive.name, f"its row, col and data do not give each value two indices: {found}")
    for start in range(0, data.size, STRIPE_VALUES):
        rows, cols, values = (part.take(min(STRIPE_VALUES, data.size - start)) for part in parts)
        stripes.check_coordinates(archive.name, archive.shape, rows, cols, start)
        yield rows, cols, values
