"""Joining sparse matrices, and dense ones of cells, by their rows. Columns are matched by name."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from dask_sketchy.storage.axes import Alignment, Axes, align, same
from dask_sketchy.storage.formats.boxes import between
from dask_sketchy.storage.formats.joined import JoinedSource, joined_name, joined_notes, naming
from dask_sketchy.storage.formats.location import identity
from dask_sketchy.storage.formats.rearranged import Aligned
from dask_sketchy.storage.formats.sparse.in_order import CutOnDemand, InOrder
from dask_sketchy.storage.formats.sparse.names import Columns, Names, Table
from dask_sketchy.storage.formats.sparse.stored import StoredSparse
from dask_sketchy.storage.source import Box, Coordinate, Reader, Source
from dask_sketchy.storage.sparse import Batch, SparseSource
from dask_sketchy.text import printable

Positions = np.ndarray | None
"""Where a part has each of the joined matrix's columns; None if they are in order already."""


def join_rows(parts: Sequence[Source]) -> Source:
    sparse = [part for part in parts if isinstance(part, SparseSource)]
    if 0 < len(sparse) < len(parts):
        dense = next(part for part in parts if not part.sparse)
        raise ValueError(
            printable(f"{sparse[0].name} is sparse, but {dense.name} is dense. Save every file in one of those ways.")
        )
    model = next((part for part in parts if None in _table(part, 1)), parts[0])
    positions = [_positions(part, model) for part in parts]
    joined: Source
    if sparse:
        joined = JoinedSparse(sparse, positions)
    else:
        pairs = zip(parts, positions, strict=True)
        joined = JoinedSource(
            [part if at is None else Aligned(part, Alignment((0, 1), (None, at))) for part, at in pairs]
        )
    if None in _table(model, 1) and (bare := next((part for part in parts if None not in _table(part, 1)), None)):
        joined.remarks += (
            printable(f"{bare.name} does not name its columns, so they are taken to be those of {model.name}."),
        )
    named = any(isinstance(part.labels, Names) for part in parts)
    return _JoinedNames(joined, parts, positions).attach(joined) if named else joined


def _table(part: Source, axis: int) -> Table:
    return part.labels.table(axis) if isinstance(part.labels, Names) else {}


def _positions(part: Source, model: Source) -> Positions:
    """10x's gene names repeat, and change between releases, so IDs count first where both files have them."""
    tables = _table(part, 1), _table(model, 1)

    def by(key: str | None) -> Positions:
        given, wanted = (
            Axes(s.name, s.shape, ("obs", "var"), {"var": Coordinate(("var",), t[key].astype(str))} if key in t else {})
            for s, t in zip((part, model), tables, strict=True)
        )
        return align(given, wanted, free=[0]).positions[1]

    if all("gene_ids" in table and len(np.unique(table["gene_ids"])) == len(table["gene_ids"]) for table in tables):
        with suppress(ValueError):  # the names may match even so
            return by("gene_ids")
    try:
        return by(None)
    except ValueError as error:
        ours, theirs = (table.get(None) for table in tables)
        odd = [] if ours is None or theirs is None else np.setxor1d(ours, theirs).tolist()
        example = f" Only one of them has {odd[0]!r}." if odd else ""
        raise ValueError(
            f"{error}{printable(example)} Files are joined by their rows, so give each the same columns first."
        ) from None


class JoinedSparse(CutOnDemand):
    """CSC files with their columns in one order stay CSC. Otherwise it is CSR, and any CSC file is loaded whole."""

    def __init__(self, parts: Sequence[SparseSource], positions: Sequence[Positions]) -> None:
        by_columns = all(part.sparse == "csc" for part in parts) and all(at is None for at in positions)
        self.sparse, self.name = "csc" if by_columns else "csr", joined_name(parts)
        self.parts = [part if part.sparse == self.sparse else _by_rows(part) for part in parts]
        self.renumbered = [None if at is None else np.argsort(at) for at in positions]
        self.edges = [0, *itertools.accumulate(part.shape[0] for part in parts)]
        self.shape, self.dtype = (self.edges[-1], parts[0].shape[1]), np.result_type(*{part.dtype for part in parts})
        self.loaded_values = sum(part.loaded_values for part in self.parts)

    def cut(self) -> None:
        if self.sparse == "csc":
            indptr = sum(part.indptr() for part in self.parts if isinstance(part, StoredSparse))
            self.describe("csc", self.shape, np.asarray(indptr))
            return
        filled = [part for part in self.parts if part.shape[0]]
        self.stored_values = tuple(count for part in filled for count in part.stored_values)
        self.chunks = tuple(box[0].stop - box[0].start for part in filled for box in part.boxes()), self.shape[1]

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with closing(_OneOpen(self.parts)) as readers:
            yield partial(self._rows if self.sparse == "csr" else self._columns, readers)

    def batches(self) -> Iterator[Batch]:
        for part, first, renumbered in zip(self.parts, self.edges, self.renumbered, strict=False):
            for rows, cols, values in part.batches():
                yield rows.astype(np.int64) + first, cols if renumbered is None else renumbered[cols], values

    def identity(self) -> str | None:
        orders = [at is None or at.tolist() for at in self.renumbered]
        return identity(*(part.identity() for part in self.parts), self.sparse, self.chunks, orders)

    def notes(self) -> list[str]:
        own = (part.remarks if part.loaded_values else part.notes() for part in self.parts)  # one advice serves all
        return [*self.advice(), *joined_notes(self.name, own), *self.remarks]

    def _rows(self, readers: "_OneOpen", box: Box, out: np.ndarray | None) -> Any:
        number = between(self.edges, box[0])[0]
        first = self.edges[number]
        stripe = readers.read(number, (slice(box[0].start - first, box[0].stop - first), box[1]))
        stripe.data = stripe.data.astype(self.dtype, copy=False)
        if (renumbered := self.renumbered[number]) is None:
            return stripe
        indices = renumbered.astype(stripe.indices.dtype)[stripe.indices]
        return type(stripe)((stripe.data, indices, stripe.indptr), shape=stripe.shape)

    def _columns(self, readers: "_OneOpen", box: Box, out: np.ndarray | None) -> Any:
        import scipy.sparse

        pieces = [readers.read(n, (slice(0, part.shape[0]), box[1])) for n, part in enumerate(self.parts)]
        return scipy.sparse.vstack(pieces, format="csc", dtype=self.dtype)


def _by_rows(part: SparseSource) -> SparseSource:
    loaded = InOrder(part.name, part.shape, part.dtype, sum(part.stored_values), part.batches, part.identity)
    loaded.remarks = tuple(part.notes())
    return loaded


class _OneOpen:
    """Keeps open only the part that was read last: a task reads stripes in order, and descriptors are limited."""

    def __init__(self, parts: Sequence[Source]) -> None:
        self.parts, self.stack = parts, ExitStack()
        self.readers: dict[int, Reader] = {}

    def read(self, number: int, box: Box) -> Any:
        with naming(self.parts[number]):
            if number not in self.readers:
                self.close()
                self.readers[number] = self.stack.enter_context(self.parts[number].open())
            return self.readers[number](box, None)

    def close(self) -> None:
        self.readers.clear()
        self.stack.close()


class _JoinedNames(Names):
    """The rows keep the columns that every file has. The columns keep those on which all files agree."""

    def __init__(self, joined: Source, parts: Sequence[Source], positions: Sequence[Positions]) -> None:
        super().__init__(joined.name, joined.shape)
        self.parts, self.positions = parts, positions

    def columns(self, axis: int) -> Columns:
        tables = [_table(part, axis) for part in self.parts]
        for column in next(filter(None, tables), {}):
            if axis:
                pairs = zip(tables, self.positions, strict=True)
                found = [table[column][slice(None) if at is None else at] for table, at in pairs if column in table]
                yield column, partial(_agreed, found, column is None)
            elif all(column in table for table in tables):
                yield column, partial(_one_after_another, [table[column] for table in tables])


def _agreed(columns: list[np.ndarray], are_names: bool) -> np.ndarray | None:
    """Names that were matched by their IDs may differ, and are then the first file's."""
    coordinates = [Coordinate(("var",), column) for column in columns]
    return columns[0] if are_names or all(same(other, coordinates[0]) for other in coordinates) else None


def _one_after_another(columns: list[np.ndarray]) -> np.ndarray | None:
    return np.concatenate(columns) if len({column.dtype.kind in "OU" for column in columns}) == 1 else None
