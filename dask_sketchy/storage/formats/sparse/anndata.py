"""AnnData's layouts in HDF5 and Zarr, from release 0.5 on: sparse groups, and the tables `obs` and `var`."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import numpy as np

from dask_sketchy.errors import warn
from dask_sketchy.storage.formats import cf
from dask_sketchy.storage.formats.boxes import read_all
from dask_sketchy.storage.formats.catalog import sparse_shape
from dask_sketchy.storage.formats.location import join
from dask_sketchy.storage.formats.sparse import names
from dask_sketchy.storage.formats.sparse.stored import PARTS, StoredSparse
from dask_sketchy.storage.source import Source
from dask_sketchy.storage.stripes import Layout, damaged
from dask_sketchy.text import printable

_MATRIX = re.compile(r"(?P<root>.*?/)??(?:(?P<raw>raw[/.])X|layers/[^/]+|X)")


class Tree(Protocol):
    """An HDF5 file or a Zarr store."""

    def label(self, name: str) -> str: ...

    def attributes_at(self, path: str) -> dict[str, Any] | None:
        """The attributes of an array or a group, if there is one."""

    def stored(self, path: str) -> Source | None:
        """An array's values as they are stored, if there is one."""


def layout_of(name: str, attributes: Mapping[str, Any]) -> Layout:
    spelled = cf.text(attributes.get("h5sparse_format", attributes.get("encoding-type")))
    if spelled not in ("csr", "csc", "csr_matrix", "csc_matrix"):
        raise damaged(name, f"its format is {spelled!r}, which is neither csr nor csc")
    return "csr" if spelled.startswith("csr") else "csc"


def sparse_group(tree: Tree, path: str, attributes: Mapping[str, Any]) -> Source:
    name, parts = tree.label(path), [tree.stored(join(path, part)) for part in PARTS]
    return named(tree, path, StoredSparse(name, layout_of(name, attributes), sparse_shape(attributes) or (), parts))


def named(tree: Tree, path: str, source: Source) -> Source:
    """The source, with the names of its cells and genes if it is `X`, a layer or the raw matrix of an AnnData."""
    if not (match := _MATRIX.fullmatch(path)) or source.dims or len(source.shape) != 2:
        return source
    root = match["root"] or ""
    tables = f"{root}obs", f"{root}{match['raw'] or ''}var"
    if not any(_is_table(tree, table) for table in tables):
        return source
    if isinstance(source, cf.Variable):
        source.neighbour = None  # `obs` and `var` are tables, not CF's coordinate variables
    return _StoredNames(source, tree, root, tables).attach(source)


def read_vector(tree: Tree, path: str) -> np.ndarray | None:
    """The 1-D array at `path`, if there is one."""
    if (source := tree.stored(path)) is None or len(source.shape) != 1:
        return None
    if source.shape[0] * source.dtype.itemsize > cf.MAX_COORDINATE_BYTES:
        raise ValueError(f"it claims {source.shape[0]:,} values, which would take too much memory")
    return read_all(source) if source.shape[0] else np.empty(0, source.dtype)


def _is_table(tree: Tree, path: str) -> bool:
    with suppress(LookupError, TypeError, ValueError):  # then it is some other program's array
        return "_index" in (tree.attributes_at(path) or {}) or bool((old := tree.stored(path)) and old.dtype.names)
    return False


class _StoredNames(names.Names):
    def __init__(self, source: Source, tree: Tree, root: str, tables: tuple[str, str]) -> None:
        super().__init__(source.name, source.shape)
        self.tree, self.root, self.paths = tree, root, tables

    def columns(self, axis: int) -> names.Columns:
        try:
            yield from self._columns(self.paths[axis])
        except Exception as error:  # labels are not worth a finished computation
            warn(printable(f"The table {self.paths[axis]!r} of {self.name} is left out: {error}"))

    def _columns(self, path: str) -> names.Columns:
        attributes = self.tree.attributes_at(path) or {}
        if "_index" not in attributes:
            yield from self._records(path)
            return
        yield None, lambda: names.as_text(self._column(path, str(attributes["_index"])))
        for column in np.ravel(attributes.get("column-order", ())).tolist():
            yield str(column), partial(self._column, path, str(column))

    def _column(self, table: str, column: str) -> np.ndarray | None:
        path = join(table, column)
        read = partial(read_vector, self.tree)
        if (values := read(path)) is not None:
            # Release 0.7 kept the categories apart from their codes.
            return _decoded(values, read(f"{table}/__categories/{column}") if values.dtype.kind == "i" else None)
        if (codes := read(f"{path}/codes")) is not None:
            categories = self._column(path, "categories")
            return None if categories is None else names.categorical(codes, categories)
        values = read(f"{path}/values")
        return None if values is None else names.plain(values, read(f"{path}/mask"))

    def _records(self, path: str) -> names.Columns:
        """Before release 0.7 a table was one array of records, whose first field has the names."""
        records = read_vector(self.tree, path) if _is_table(self.tree, path) else None
        if records is not None and records.dtype.names:
            index, *others = records.dtype.names
            yield None, lambda: names.as_text(names.plain(records[index]))
            yield from ((column, partial(self._field, records, column)) for column in others)

    def _field(self, records: np.ndarray, column: str) -> np.ndarray | None:
        values, categories = records[column], f"{self.root}uns/{column}_categories"
        return _decoded(values, read_vector(self.tree, categories) if values.dtype.kind == "i" else None)


def _decoded(values: np.ndarray, categories: np.ndarray | None) -> np.ndarray | None:
    return names.plain(values) if categories is None else names.categorical(values, categories)
