"""The names of cells and genes, and what else is known of each, as coordinates that are read when first needed."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from dask_sketchy.errors import warn
from dask_sketchy.storage.formats.cf import MAX_COORDINATE_BYTES, text
from dask_sketchy.storage.source import Coordinate, Source
from dask_sketchy.text import printable

DIMS = ("obs", "var")

Table = dict[str | None, np.ndarray]
"""Columns by name. The one under None has the names of the cells or the genes themselves."""

Columns = Iterator[tuple[str | None, Callable[[], np.ndarray | None]]]
"""Each column's name, and a function that reads it; that returns None for a column that cannot be a coordinate."""


class Names(Mapping[str, Coordinate]):
    """A source's `labels`. No task needs them, so a pickled copy reads them again if it is asked."""

    def __init__(self, name: str, shape: tuple[int, ...]) -> None:
        self.name, self.shape = name, shape
        self._tables: dict[int, Table] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tables": {}}

    @abstractmethod
    def columns(self, axis: int) -> Columns: ...

    def table(self, axis: int) -> Table:
        """What is known of the rows (0) or the columns (1)."""
        if axis not in self._tables:
            self._tables[axis] = dict(self._usable(axis))
        return self._tables[axis]

    def attach(self, source: Source) -> Source:
        source.dims, source.labels = DIMS, self
        return source

    def __iter__(self) -> Iterator[str]:
        return iter(self._coordinates())

    def __len__(self) -> int:
        return len(self._coordinates())

    def __getitem__(self, name: str) -> Coordinate:
        return self._coordinates()[name]

    def _coordinates(self) -> dict[str, Coordinate]:
        """A name that both tables use, such as `total_counts`, becomes `obs_total_counts` and `var_total_counts`."""
        tables, found = (self.table(0), self.table(1)), {}
        taken = {*tables[0], *tables[1], *DIMS}
        for dim, table, other in zip(DIMS, tables, tables[::-1], strict=True):
            for column, values in table.items():
                name = dim if column is None else column
                if column is not None and (column in other or column in DIMS):
                    while name in taken:
                        name = f"{dim}_{name}"
                    taken.add(name)
                found[name] = Coordinate((dim,), values)
        return found

    def _usable(self, axis: int) -> Iterator[tuple[str | None, np.ndarray]]:
        for column, read in self.columns(axis):
            try:
                if (values := read()) is None:
                    continue
                if values.shape != (self.shape[axis],):
                    raise ValueError(f"it has shape {values.shape}, where {self.shape[axis]:,} values belong")
                yield column, values
            except Exception as error:  # labels are not worth a finished computation
                warn(printable(f"The coordinate {column or DIMS[axis]!r} of {self.name} is left out: {error}"))


def plain(values: np.ndarray, missing: np.ndarray | None = None) -> np.ndarray | None:
    """A column as numbers or strings, or None if it is neither. What is missing becomes NaN or an empty string."""
    if values.ndim != 1 or values.dtype.kind not in "biufOSTU":
        return None
    if values.dtype.kind in "biuf":
        values = values.astype(values.dtype.name)  # in this machine's byte order, and apart from the file or the frame
        return values if missing is None or not missing.any() else np.where(missing, np.nan, values)
    words = (values if missing is None else np.where(missing, "", values.astype(object))).tolist()
    kinds = set(map(type, words))
    if not all(issubclass(kind, str | bytes) for kind in kinds):
        return None
    words = words if kinds == {str} else list(map(text, words))
    _check_size(len(words), max(map(len, words), default=0))
    return np.array(words, str)


def as_text(values: np.ndarray | None) -> np.ndarray | None:
    return None if values is None else values.astype(str, copy=False)


def categorical(codes: np.ndarray, categories: np.ndarray) -> np.ndarray | None:
    """Each code's category as a string, and an empty one for −1.

    The array holds references to a few shared strings, so it takes 8 bytes a cell however long they are.
    """
    if (words := as_text(plain(categories))) is None:
        return None
    if codes.dtype.kind not in "iu" or (codes.size and not -1 <= int(codes.min()) <= int(codes.max()) < len(words)):
        raise ValueError(f"its codes do not all number one of its {len(words)} categories")
    _check_size(codes.size, max(map(len, words.tolist()), default=0))
    return np.array([*words.tolist(), ""], object)[codes]


def _check_size(count: int, longest: int) -> None:
    """NumPy pads every string to the longest, at 4 bytes a character; so does saving a result."""
    if 4 * count * longest > MAX_COORDINATE_BYTES:
        raise ValueError(f"{count:,} strings of up to {longest:,} characters would take too much memory")
