"""One HDF5 dataset, read in the quickest way that its layout allows.

h5py takes one lock for every call, decompression included. So contiguous data is mapped, and chunks in the
common encodings are fetched as they are stored and decoded outside the lock.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import h5py
import numpy as np

from dask_sketchy.errors import DataError
from dask_sketchy.storage.formats.catalog import check_chunk, count_chunks, unwritten_note
from dask_sketchy.storage.formats.codecs import BYTE, Decoder, Encoding
from dask_sketchy.storage.formats.hdf5_file import fill_of, filters_of, load_filters, open_hdf5
from dask_sketchy.storage.formats.hdf5_index import Index, chunk_index, vector_runs
from dask_sketchy.storage.formats.hdf5_virtual import Member, absent_note, members_of
from dask_sketchy.storage.formats.location import LocalPath, Location, identity
from dask_sketchy.storage.formats.raw import RawSource, Runs
from dask_sketchy.storage.grid import box_shape
from dask_sketchy.storage.source import Box, Reader, Source, native
from dask_sketchy.text import printable

FILTERS = {1: "zlib", 2: "shuffle", 3: "fletcher32", 32001: "blosc", 32015: "zstd"}
SMALLEST_DIRECT_CHUNK = 2**13
"""Bytes below which HDF5's own loop over many chunks beats ours."""


def hdf5_source(
    location: Location,
    name: str,
    key: str,
    dataset: h5py.Dataset,
    shape: tuple[int, ...] | None = None,
    *,
    ours: bool = False,
) -> Source:
    """The dataset at `key`, padded with its fill value to `shape` if that is given."""
    if (dataset.is_virtual or dataset.external) and not isinstance(location, LocalPath):
        raise DataError(
            f"{printable(name)} keeps its values in other files, which cannot be followed over a URL; download them."
        )
    if dataset.shape is None:
        raise DataError(f"{printable(name)} is empty: it has a type but no shape. Choose another array.")
    source = Hdf5Source(location, name, key, dataset, shape or dataset.shape, ours)
    mappable = dataset.chunks is None and source.is_plain and source.is_written and not source.is_external
    offset = dataset.id.get_offset() if mappable else None  # a compact dataset has none
    return source if offset is None else RawSource(location, name, dataset.shape, dataset.dtype, offset)


class Hdf5Source(Source):
    chunks: tuple[int, ...] | None

    def __init__(
        self, location: Location, name: str, key: str, dataset: h5py.Dataset, shape: tuple[int, ...], ours: bool
    ) -> None:
        self.location, self.name, self.key, self.ours = location, name, key, ours
        self.shape, self.chunks, self.dtype = shape, dataset.chunks, decoded_type(dataset.dtype)
        self.is_plain = _is_plain(dataset) and shape == dataset.shape
        self.is_unencoded = self.is_plain and dataset.dtype.isnative and not filters_of(dataset)
        self.is_written = dataset.chunks is not None or dataset.id.get_storage_size() > 0
        self.is_virtual, self.is_external = dataset.is_virtual, bool(dataset.external)
        self.fill = fill_of(dataset) if dataset.dtype.kind in "biufc" else 0
        self.encoding: Encoding | None = None
        load_filters(name, dataset)
        if dataset.is_virtual:
            self.chunks = self._member_chunks(dataset)
        elif dataset.chunks is not None:
            check_chunk(name, dataset.chunks, dataset.dtype)
            self.encoding = self._direct_encoding(dataset)
        if self.encoding:
            self.chunkwise, self.concurrency = True, location.concurrency

    @contextmanager
    def open(self) -> Iterator[Reader]:
        if self.encoding and (index := self._index()) is not None:
            yield partial(self._read_remote, index, Decoder(self.encoding, reuse=False))
            return
        with self._dataset() as dataset:
            if self.encoding and self.concurrency == 1:
                # Room for a chunk that compression made larger; h5py reads the rare one that is larger still.
                buffer = np.empty(self.encoding.nbytes * 65 // 64 + 256, BYTE)
                yield partial(self._read_direct, dataset, buffer, Decoder(self.encoding, reuse=True))
            else:
                yield partial(self._read_sliced, dataset)

    def plain_runs(self) -> Runs | None:
        """Where a vector lies in its file, if all its chunks are stored just as NumPy holds them."""
        if not self.is_unencoded or self.is_virtual or self.ours or not self.chunks:
            return None
        version = self.location.stamp() or self
        return vector_runs(self.location, self.key, version, self.shape[0], self.chunks[0], self.dtype.itemsize)

    def identity(self) -> str | None:
        if self.is_external:
            return None
        members = self._members() if self.is_virtual else []
        stamps = (member.location.stamp() if member.location else "absent" for member in members)
        # Release 0.1.0 trusted a wrong index, so the checkpoints that it made with one must not be resumed.
        mended = ["unindexed"] if self.concurrency > 1 and self._index() is None else []
        return identity(self.location.stamp(), *stamps, self.key, self.shape, *mended)

    def notes(self) -> list[str]:
        if self.is_virtual:
            found = absent_note(self.name, self._members(), self.fill)
        elif self.chunks is None:
            found = unwritten_note(self.name, self.is_written or self.is_external, 1, self.fill)
        else:
            total = count_chunks(self.shape, self.chunks)
            found = unwritten_note(self.name, self._written_chunks(), total, self.fill)
        return [*found, *self.remarks]

    @contextmanager
    def _dataset(self) -> Iterator[h5py.Dataset]:
        with open_hdf5(self.location, ours=self.ours) as file:
            load_filters(self.name, dataset := file[self.key])
            yield dataset

    def _member_chunks(self, dataset: h5py.Dataset) -> tuple[int, ...] | None:
        """A virtual dataset has no chunks, but cutting across its sources' would decode them many times."""
        found = next((m.chunks for m in members_of(dataset, self.location.name, 1) if m.chunks), None)
        return (1,) * (len(self.shape) - len(found)) + found[-len(self.shape) :] if found else None

    def _direct_encoding(self, dataset: h5py.Dataset) -> Encoding | None:
        steps = [FILTERS.get(number, "another") for number in filters_of(dataset)]
        encoding = Encoding.of(dataset.chunks, dataset.dtype, range(dataset.ndim), steps)
        if not self.is_plain or not encoding or (steps and not encoding.compressor):  # see `_is_unfiltered`
            return None
        return encoding if encoding.nbytes >= SMALLEST_DIRECT_CHUNK or self.location.concurrency > 1 else None

    def _read_sliced(self, dataset: h5py.Dataset, box: Box, out: np.ndarray | None) -> np.ndarray:
        values = np.asarray(dataset[box])
        if values.shape != box_shape(box):
            padding = [(0, wanted - got) for wanted, got in zip(box_shape(box), values.shape, strict=True)]
            values = np.pad(values, padding, constant_values=self.fill)
        if values.dtype.names and self.dtype.kind == "c":
            real, imaginary = _complex_fields(values.dtype) or ()
            pairs, values = values, np.empty(values.shape, self.dtype)
            values.real, values.imag = pairs[real], pairs[imaginary]
        return values.astype(self.dtype, copy=False)

    def _read_direct(
        self, dataset: h5py.Dataset, buffer: np.ndarray, decode: Decoder, box: Box, out: np.ndarray | None
    ) -> np.ndarray:
        try:
            skipped, data = dataset.id.read_direct_chunk(tuple(part.start for part in box), out=buffer)
        except (OSError, RuntimeError, ValueError):  # slicing fills an unwritten chunk, and reports a damaged one
            return self._read_sliced(dataset, box, out)
        if _is_unfiltered(decode.encoding, skipped, len(data)):
            return self._read_sliced(dataset, box, out)
        return decode(data, box_shape(box), out)

    def _read_remote(self, index: Index, decode: Decoder, box: Box, out: np.ndarray | None) -> np.ndarray:
        if (chunk := index.get(tuple(part.start for part in box))) is None:
            return np.full(box_shape(box), self.fill, self.dtype)
        if _is_unfiltered(decode.encoding, chunk.filter_mask, chunk.size):
            with self._dataset() as dataset:
                return self._read_sliced(dataset, box, out)
        return decode(self.location.view(chunk.byte_offset, chunk.byte_offset + chunk.size), box_shape(box), out)

    def _index(self) -> Index | None:
        return chunk_index(self.location, self.key, self.location.stamp() or self) if self.concurrency > 1 else None

    def _written_chunks(self) -> int:
        if (index := self._index()) is not None:
            return len(index)
        with self._dataset() as dataset:
            return dataset.id.get_num_chunks()

    def _members(self) -> list[Member]:
        with self._dataset() as dataset:
            return members_of(dataset, self.location.name)


def _is_unfiltered(encoding: Encoding, skipped: int, size: int) -> bool:
    """HDF5 marks the filters that it skipped for a chunk, but not that it left an edge chunk as it was."""
    return bool(skipped or (encoding.compressor and size == encoding.nbytes))


def _is_plain(dataset: h5py.Dataset) -> bool:
    """Whether the stored bytes are NumPy's own. HDF5 also has 12-bit integers, VAX floats and the like."""
    dtype = dataset.dtype
    return dtype.kind in "biufc" and dataset.id.get_type() == h5py.h5t.py_create(dtype, logical=True)


def decoded_type(dtype: np.dtype) -> np.dtype:
    """The type of the values that are read: native, and complex for a pair of real and imaginary parts."""
    if fields := _complex_fields(dtype):
        return np.result_type(dtype[fields[0]], dtype[fields[1]], np.complex64)
    return np.dtype(native(dtype).str) if dtype.kind in "biufc" else dtype


def _complex_fields(dtype: np.dtype) -> tuple[str, ...] | None:
    names = dtype.names or ()
    spellings = [("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i")]
    paired = tuple(name.lower() for name in names) in spellings
    return names if paired and all(dtype[name].kind in "iuf" for name in names) else None
