"""Matrix Market files, read a few megabytes at a time.

NumPy parses the numbers. SciPy's reader holds the whole file, and takes a value such as `3,5` for 3.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import IO

import numpy as np

from dask_sketchy.errors import DataError
from dask_sketchy.storage.formats.catalog import Catalog, Entry
from dask_sketchy.storage.formats.location import Location
from dask_sketchy.storage.formats.plain_text import first_words, open_text
from dask_sketchy.storage.formats.sparse.in_order import InOrder
from dask_sketchy.storage.source import Source
from dask_sketchy.storage.sparse import Batch
from dask_sketchy.text import printable

BLOCK_CHARACTERS = 2**22
LONGEST_LINE = 2**20
NUMBERS_IN_A_VALUE = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
MIRRORS = {"general": None, "symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}


def is_matrix_market(location: Location) -> bool:
    return bool(re.match(r"%%?MatrixMarket", first_words(location), re.IGNORECASE))


class MatrixMarketCatalog(Catalog):
    format = "Matrix Market"

    def scan(self) -> Iterator[Entry]:
        yield Entry("", self._header().shape, "sparse")

    def find(self, name: str) -> Source | None:
        if name:
            return None
        source = self.matrix(self.label(name))
        prefix, found, suffix = self.location.filename.rpartition("matrix.mtx")
        if found and self.location.beside(f"{prefix}barcodes.tsv{suffix}").is_file():
            source.remarks = (
                f"{self.shown} seems to be 10x's, and alone it is read as stored: genes × cells, with no names. For "
                "cells × genes, give a folder that holds matrix.mtx, barcodes.tsv and features.tsv, gzipped or not.",
            )
        return source

    def matrix(self, name: str, *, transposed: bool = False) -> InOrder:
        header = self._header()
        shape, count = header.shape[:: -1 if transposed else 1], header.count * (1 + (header.symmetry != "general"))
        dtype = np.dtype(complex if header.field == "complex" else float)
        return InOrder(name, shape, dtype, count, partial(_batches, self.location, transposed), self.location.stamp)

    def _header(self) -> "_Header":
        with open_text(self.location) as text:
            return _read_header(self.shown, text)


@dataclass(frozen=True)
class _Header:
    shown: str
    dense: bool
    """Whether the file lists every value, column by column, with no indices."""
    field: str
    symmetry: str
    shape: tuple[int, ...]
    count: int
    lines: int

    @property
    def numbers(self) -> int:
        """How many numbers each line of entries holds."""
        return NUMBERS_IN_A_VALUE[self.field] + 2 * (not self.dense)


def _fault(shown: str, what: str) -> DataError:
    return DataError(f"The Matrix Market file {shown} {printable(what)}; correct it or write it again.")


def _read_header(shown: str, text: IO[str]) -> _Header:
    lines = ((n, line.strip()) for n, line in enumerate(iter(partial(text.readline, LONGEST_LINE), ""), start=1))
    banner = next((line for _, line in lines if line), "")
    _, kind, form, field, symmetry = [*banner.lower().split(), *[""] * 5][:5]
    known = kind == "matrix" and field in NUMBERS_IN_A_VALUE and symmetry in MIRRORS
    if not known or form not in ("coordinate", "array") or (form, field) == ("array", "pattern"):
        raise _fault(shown, f"starts with {banner[:80]!r}, not like '%%MatrixMarket matrix coordinate real general'")
    number, line = next(((n, line) for n, line in lines if line and not line.startswith("%")), (0, ""))
    dense, sizes = form == "array", _parsed([line])
    if sizes is None or sizes.shape != (1, 3 - dense) or not _is_whole(sizes, 0, 2**53).all():
        wanted = "rows and columns" if dense else "rows, columns and entries"
        found = f"has {line[:60]!r} on line {number}" if line else "ends"
        raise _fault(shown, f"{found} where the numbers of {wanted} belong")
    rows, cols, *listed = map(int, sizes[0])
    if symmetry != "general" and rows != cols:
        raise _fault(shown, f"is {symmetry}, but has {rows} rows and {cols} columns")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    count = listed[0] if listed else rows * cols if symmetry == "general" else triangle
    return _Header(shown, dense, field, symmetry, (rows, cols), count, number)


def _batches(location: Location, transposed: bool) -> Iterator[Batch]:
    with open_text(location) as text:
        header = _read_header(printable(location.name), text)
        for rows, cols, values in _mirrored(header, _entries(header, text)):
            yield (cols, rows, values) if transposed else (rows, cols, values)


def _entries(header: _Header, text: IO[str]) -> Iterator[Batch]:
    seen, line = 0, header.lines + 1
    while block := text.read(BLOCK_CHARACTERS):
        block += (rest := text.readline(LONGEST_LINE))
        if len(rest) == LONGEST_LINE:
            raise _fault(header.shown, f"has a line of over {LONGEST_LINE:,} characters")
        lines = block.rstrip("\0\x1a").split("\n")
        table = _table(header, lines, line)
        if seen + len(table) > header.count:
            raise _fault(header.shown, f"has more entries than the {header.count:,} that line {header.lines} declares")
        rows, cols = _dense_places(header, seen, len(table)) if header.dense else table.T[:2].astype(np.int64) - 1
        values = np.ones(len(table)) if header.field == "pattern" else table[:, -1]
        yield (
            rows,
            cols,
            np.ascontiguousarray(table[:, -2:]).view(complex)[:, 0] if header.field == "complex" else values,
        )
        seen, line = seen + len(table), line + len(lines) - 1
    if seen < header.count:
        raise _fault(
            header.shown, f"ends after {seen:,} of the {header.count:,} entries that line {header.lines} declares"
        )


def _table(header: _Header, lines: list[str], first: int) -> np.ndarray:
    """A row of numbers for each entry on these lines. Halving finds the line at fault."""
    table = _parsed(lines)
    if table is not None and not table.size:
        return np.empty((0, header.numbers))
    fits = table is not None and table.shape[1] == header.numbers
    if table is not None and fits and (header.dense or _is_whole(table[:, :2], 1, header.shape).all()):
        return table
    if half := len(lines) // 2:
        return np.concatenate([_table(header, lines[:half], first), _table(header, lines[half:], first + half)])
    wanted = f"a row from 1 to {header.shape[0]} and a column from 1 to {header.shape[1]}"
    wanted = wanted if fits else f"{header.numbers} plain numbers with spaces between them"
    raise _fault(header.shown, f"has {lines[0].strip()[:60]!r} on line {first}, where {wanted} belong")


def _parsed(lines: list[str]) -> np.ndarray | None:
    """Everything is returned as floats, since R writes even an index as `1e+05`. Fortran writes `1D+05`."""
    if not any(line.partition("%")[0].strip() for line in lines):
        return np.empty((0, 0))
    if not "".join(lines).encode().translate(None, b"0123456789 \t"):  # counts are quicker to parse as integers
        with suppress(OverflowError, ValueError):
            return np.loadtxt(lines, np.int64, ndmin=2).astype(float)
    for spelled in (lines, (line.replace("D", "e").replace("d", "e") for line in lines)):
        with suppress(ValueError):
            return np.loadtxt(spelled, comments="%", ndmin=2)
    return None


def _is_whole(numbers: np.ndarray, least: int, most: int | tuple[int, ...]) -> np.ndarray:
    return (numbers >= least) & (numbers <= most) & (numbers == np.floor(numbers))


def _dense_places(header: _Header, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a dense file's values. A symmetric one lists only its lower triangle."""
    numbers, height = np.arange(first, first + count), header.shape[0]
    if header.symmetry == "general":
        return numbers % max(height, 1), numbers // max(height, 1)
    ends = np.cumsum(np.arange(height - (header.symmetry == "skew-symmetric"), 0, -1))
    cols = np.searchsorted(ends, numbers, "right")
    return height - (ends[cols] - numbers), cols


def _mirrored(header: _Header, batches: Iterator[Batch]) -> Iterator[Batch]:
    """The batches, and for a symmetric file their mirror images too."""
    below = above = False
    for rows, cols, values in batches:
        yield rows, cols, values
        if mirror := MIRRORS[header.symmetry]:
            below, above = below or bool((rows > cols).any()), above or bool((rows < cols).any())
            if below and above:  # mirroring would double an entry that is listed on both sides
                raise _fault(header.shown, f"is {header.symmetry}, not general, but lists both sides of the diagonal")
            off = rows != cols
            yield cols[off], rows[off], mirror(values[off])
