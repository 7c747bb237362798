"""Converting a sparse matrix to an AnnData Zarr store with CSR in `X`, in bounded memory.

Entries may come in any order. Each batch is sorted by row and set aside on disk; then each stripe of the output
is gathered from all the batches.
"""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
import zarr
from tqdm import tqdm

from dask_sketchy.conversion.store import create_array, create_root
from dask_sketchy.errors import warn
from dask_sketchy.storage import stripes
from dask_sketchy.storage.formats.sparse.in_order import CutOnDemand
from dask_sketchy.storage.formats.sparse.names import DIMS, Names, Table
from dask_sketchy.storage.sparse import Batch, SparseSource, stripe_edges
from dask_sketchy.text import printable

CHUNK_VALUES = 2**18  # a stripe spans many chunks, so the two that it shares with its neighbours cost little


def write_anndata(source: SparseSource, path: Path, *, progress: bool) -> None:
    if 0 in source.shape:
        raise ValueError(f"{printable(source.name)} is empty, with shape {source.shape}; there is nothing to convert.")
    stripes.check_shape(source.name, "csr", source.shape)
    stripes.check_shape(source.name, "csc", source.shape)  # AnnData has a name for each column too
    advice = source.advice() if isinstance(source, CutOnDemand) else []
    for note in source.notes():
        if note not in advice:
            warn(note)
    root = create_root(path, _encoded("anndata", "0.1.0"))
    root.create_group("X", attributes=_encoded("csr_matrix", "0.1.0") | {"shape": list(source.shape)})
    # The file goes beside the output, since the system's folder for temporary files is often small or in memory.
    with TemporaryFile(dir=path) as file:
        spilled = _SpilledBatches(source, file)
        with tqdm(desc="read", unit=" values", unit_scale=True, leave=False, disable=not progress) as bar:
            for batch in source.batches():
                spilled.add(batch)
                bar.update(len(batch[0]))
        gathered = tqdm(spilled.stripes(), desc="write", unit=" stripes", leave=False, disable=not progress)
        _write_stripes(path, source, int(spilled.counts.sum()), gathered)
    for axis, dim in enumerate(DIMS):
        table = source.labels.table(axis) if isinstance(source.labels, Names) else {}
        _write_table(root, path, dim, table, source.shape[axis])


class _SpilledBatches:
    """Batches in a file, each as its rows, then its columns, then its values."""

    def __init__(self, source: SparseSource, file: IO[bytes]) -> None:
        self.source, self.file = source, file
        self.types = (stripes.index_type(*source.shape), stripes.index_type(*source.shape), source.dtype)
        self.counts = np.zeros(source.shape[0], np.int64)
        self.batches: list[tuple[int, int]] = []  # the offset and the length of each

    def add(self, batch: Batch) -> None:
        order = np.argsort(batch[0], kind="stable")
        rows, counts = np.unique(batch[0], return_counts=True)
        self.counts[rows] += counts
        self.batches.append((self.file.tell(), len(order)))
        for values, dtype in zip(batch, self.types, strict=True):
            self.file.write(values[order].astype(dtype, copy=False).data)

    def stripes(self) -> Iterator[Any]:
        edges = stripe_edges(np.concatenate([[0], np.cumsum(self.counts)]))
        cuts = [np.searchsorted(self._read(batch, 0, 0, batch[1]), edges) for batch in self.batches]
        for number, (first, last) in enumerate(itertools.pairwise(edges.tolist())):
            spans = [
                (batch, int(cut[number]), int(cut[number + 1])) for batch, cut in zip(self.batches, cuts, strict=True)
            ]
            rows, cols, values = (
                np.concatenate([np.empty(0, dtype), *(self._read(b, part, i, j) for b, i, j in spans if i < j)])
                for part, dtype in enumerate(self.types)
            )
            shape = last - first, self.source.shape[1]
            yield stripes.from_coordinates(self.source.name, shape, rows - first, cols, values)

    def _read(self, batch: tuple[int, int], part: int, start: int, stop: int) -> np.ndarray:
        (offset, length), dtype = batch, self.types[part]
        self.file.seek(offset + length * sum(kind.itemsize for kind in self.types[:part]) + start * dtype.itemsize)
        return np.frombuffer(self.file.read((stop - start) * dtype.itemsize), dtype, stop - start)


def _write_stripes(path: Path, source: SparseSource, most: int, gathered: Iterable[Any]) -> None:
    chunk, narrow = (max(1, min(CHUNK_VALUES, most)),), stripes.index_type(most, *source.shape)
    data = create_array(path, "X/data", (0,), chunk, source.dtype, None, {})
    indices = create_array(path, "X/indices", (0,), chunk, narrow, None, {})
    indptr = [np.zeros(1, narrow)]
    for stripe in gathered:
        indptr.append(stripe.indptr[1:].astype(narrow) + data.shape[0])
        if stripe.nnz:
            data.append(stripe.data)
            indices.append(stripe.indices)
    _write_vector(path, "X/indptr", np.concatenate(indptr), {})


def _write_table(root: zarr.Group, path: Path, dim: str, table: Table, length: int) -> None:
    columns = {name: values for name, values in table.items() if name is not None and _is_storable(name)}
    if lost := [name for name in table if name is not None and name not in columns]:
        warn(printable(f"The columns {lost} of {dim} are left out, since their names cannot be those of folders."))
    attributes = _encoded("dataframe", "0.2.0") | {"_index": "_index", "column-order": list(columns)}
    group = root.create_group(dim, attributes=attributes)
    names = table[None] if None in table else np.arange(length).astype(np.dtypes.StringDType())
    for name, values in ({"_index": names} | columns).items():
        if values.dtype != object:
            _write_column(path, f"{dim}/{name}", values)
            continue
        categories = sorted(set(values.tolist()) - {""})
        codes = {category: code for code, category in enumerate(categories)} | {"": -1}
        group.create_group(name, attributes=_encoded("categorical", "0.2.0") | {"ordered": False})
        _write_column(path, f"{dim}/{name}/categories", np.array(categories, str))
        _write_column(path, f"{dim}/{name}/codes", np.fromiter(map(codes.get, values), np.int32, length))


def _write_column(path: Path, name: str, values: np.ndarray) -> None:
    if values.dtype.kind in "TU":
        _write_vector(path, name, values.astype(np.dtypes.StringDType()), _encoded("string-array", "0.2.0"))
    else:
        _write_vector(path, name, values, _encoded("array", "0.2.0"))


def _write_vector(path: Path, name: str, values: np.ndarray, attributes: dict[str, Any]) -> None:
    chunk = (max(1, min(CHUNK_VALUES, len(values))),)
    create_array(path, name, values.shape, chunk, values.dtype, None, attributes)[...] = values


def _is_storable(name: str) -> bool:
    reserved = name in ("_index", "zarr.json") or name.startswith("__") or not name.strip(".")
    return not reserved and name.isprintable() and not set(name) & set("/\\") and len(name.encode()) < 256


def _encoded(kind: str, version: str) -> dict[str, Any]:
    return {"encoding-type": kind, "encoding-version": version}
